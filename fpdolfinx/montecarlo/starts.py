"""What each path of a block has at time 0: its draws, its place and its mode."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import FIRST_INSTANT, Expr
from fpdolfinx.model.landing import RandomScores, cross
from fpdolfinx.model.starts import MOST_TRIES
from fpdolfinx.model.timeline import Edge
from fpdolfinx.model.walls import Kind
from fpdolfinx.montecarlo.compiling import LANES
from fpdolfinx.montecarlo.population import Population, Scores
from fpdolfinx.montecarlo.schedule import Schedule, picked
from fpdolfinx.wording import option

# Each block has a stream of random numbers for each purpose. Stream 0 is that of the compiled loop.
PLACES = 1
CLOCKS = 2
OWN_DRAWS = 3
FIRST_JUMPS = 4
OFFSETS = 5


class Beginning(NamedTuple):
    """`scores` are those of the draws that are made once for each path."""

    x: Array
    mode: Array
    is_running: Array
    scores: Scores


def stream(schedule: Schedule, block: int, purpose: int) -> np.random.Generator:
    """It depends on nothing else, such as the thread or rank."""
    return np.random.default_rng(np.random.SeedSequence(schedule.seed, spawn_key=(block, purpose)))


def beginning(
    dynamics: Dynamics, schedule: Schedule, population: Population | None, block: int, until: Expr = ex.ZERO
) -> Beginning:
    """A block's paths once all that fires at time 0 has done so. If their dynamics differ, that is left to the loop.

    A start that is random is cut off where `until` holds.
    """
    random = stream(schedule, block, PLACES)
    scores = population.scores(stream(schedule, block, OWN_DRAWS), LANES) if population else {}
    bounds = population.bounds(scores) if population else dynamics.bounds.T
    mode = np.full(LANES, schedule.mode, np.int64)
    if schedule.cloud is not None:
        x, mode = picked(schedule.cloud, random, LANES)
    elif population and population.start:
        x, scores = _drawn(population, scores, schedule.spread, bounds, random)
    else:
        x = np.tile(schedule.start, (LANES, 1))
        if population:
            x = np.clip(x, bounds[0], bounds[1]) if schedule.may_move else x
            _require_inside(dynamics, x, bounds, *Kind)

        def has_ended(x: Array) -> Array:
            found = population.values(population.until, scores, x=x) if population else ex.evaluate(until, x)
            return np.asarray((found > 0) & schedule.spread.any())

        x = _spread_out(dynamics, x, schedule.spread, bounds, random, has_ended)
    if population and population.has_own_dynamics:
        return Beginning(x, mode, np.full(LANES, True), scores)
    drawer = RandomScores(stream(schedule, block, FIRST_JUMPS))
    landing = cross(dynamics, x, mode, Edge(0.0, 0.0, FIRST_INSTANT), drawer=drawer)
    return Beginning(landing.x, landing.mode, landing.is_running, scores)


def _require_inside(dynamics: Dynamics, x: Array, bounds: Array, *kinds: Kind) -> None:
    """Refuse a start that is past a side of one of these kinds, in that path's own domain."""
    for wall in dynamics.walls_of(*kinds):
        if (is_past := wall.outward * (x - bounds[int(wall.upper)])[:, wall.axis] > 0).any():
            raise BadInput(
                f"{option('start')}: some paths would start outside their own domain, as at "
                f"{dynamics.describe(x[is_past][0])}. Start further in, or bound what is drawn with min or max."
            )


def _drawn(
    population: Population, scores: Scores, spread: Array, bounds: Array, random: np.random.Generator
) -> tuple[Array, Scores]:
    """Starts with draws, and the scores in the end. One outside the domain is drawn again, but keeps its model."""
    dynamics = population.dynamics
    x = np.empty((LANES, dynamics.dimension))
    outside = np.full(LANES, True)
    for _ in range(MOST_TRIES if population.of_the_start or spread.any() else 1):
        centres = np.column_stack([population.values(entry, scores) for entry in population.start])
        _require_inside(dynamics, centres, bounds, *(kind for kind in Kind if kind is not Kind.ABSORB))
        x[outside] = dynamics.wrapped(centres + spread * random.standard_normal(x.shape))[outside]
        outside = ((x < bounds[0]) | (x > bounds[1])).any(axis=1)
        outside |= population.values(population.until, scores, x=x) > 0
        if not outside.any():
            break
        again = {key: np.where(outside, random.standard_normal(LANES), scores[key]) for key in population.of_the_start}
        scores = {**scores, **again}
    _require_inside(dynamics, x, bounds, *Kind)
    return x, scores


def _spread_out(
    dynamics: Dynamics,
    centres: Array,
    spread: Array,
    bounds: Array,
    random: np.random.Generator,
    has_ended: Callable[[Array], Array],
) -> Array:
    """Points of a Gaussian round each centre. Those outside the domain, or that have ended, are drawn again."""
    x = centres + spread * random.standard_normal(centres.shape)
    for _ in range(MOST_TRIES):
        x = dynamics.wrapped(x)
        if not (outside := (x < bounds[0]) | (x > bounds[1]) | has_ended(x)[:, None]).any():
            return np.asarray(x)
        x = np.where(outside, centres + spread * random.standard_normal(x.shape), x)
    raise BadInput(f"{option('spread')} is far wider than the room that paths have to start in. Make it narrower.")
