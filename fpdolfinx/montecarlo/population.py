"""Paths that differ from each other by what is drawn once for each: parameters, and the start."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.calculus import as_ito
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import FIRST_INSTANT, DrawKey, Expr
from fpdolfinx.model.symbolic import SymbolicDynamics
from fpdolfinx.model.transitions import Transition
from fpdolfinx.model.walls import Wall
from fpdolfinx.montecarlo.families import OWN
from fpdolfinx.montecarlo.writer import out_of_range
from fpdolfinx.wording import option

# The scores at which a population is sampled, to find its time scales and to check it. The first is near the median but
# not on it, since a median of 0 would take whole terms out of the model.
TYPICAL = 0.0731
FAR = 1.6

type Scores = Mapping[DrawKey, Array]


def sample_scores(keys: Iterable[DrawKey]) -> list[dict[DrawKey, float]]:
    """A typical path's scores, then those of a few unusual ones. Each draw is high in some and low in others."""
    order = {key: index for index, key in enumerate(keys)}
    typical = {key: TYPICAL * (1 + index / 7) for key, index in order.items()}
    turns = (1, -1) if len(order) > 1 else (1,)
    unusual = [{key: far * turn**index for key, index in order.items()} for turn in turns for far in (FAR, -FAR)]
    return [typical, *unusual]


def with_own_values(expr: Expr, keys: Mapping[DrawKey, Expr]) -> Expr:
    """The expression with a leaf in place of each largest part that is fixed along a path, but differs between them."""
    leaves = [node for node in ex.walk(expr) if not node.args and node.op != "number"]
    is_drawn = [leaf.op == "score" and leaf.value in keys for leaf in leaves]
    if not any(is_drawn):
        return expr
    if all(is_drawn):
        return Expr(OWN, (), expr)
    return expr._replace(args=tuple(with_own_values(arg, keys) for arg in expr.args))


def own_dynamics(symbolic: SymbolicDynamics, typical: Dynamics, bind: Callable[[Expr], Expr]) -> Dynamics:
    """The dynamics of all paths at once. `bind` evaluates a live expression, but for each path's own values.

    A side that is drawn has a `track`, as one that moves does. Positions and bounds remain those of `typical`.
    """
    if symbolic.period and ex.has(bind(symbolic.period), OWN):
        raise BadInput("period: all paths share one, so it cannot be drawn. Leave it out, and ask for set times.")
    for axis in symbolic.periodic:
        if any(ex.has(bind(end), OWN) for end in symbolic.domain[axis]):
            raise BadInput(
                f"domain, '{symbolic.state[axis]}': the turn of a periodic coordinate cannot be drawn. "
                "Measure the coordinate in turns, and put the draw in its drift and noise."
            )
    nodes = (node for law in symbolic.laws for expr in law.expressions for node in ex.walk(expr))
    if any(node.op == "past" and ex.has(bind(node.args[1]), OWN) for node in nodes):
        raise BadInput("the lag of past(...) cannot be drawn. Give it a number, and sweep over that.")
    resets = {side.name: Transition(side.name, side.to) for side in symbolic.sides if side.to}

    def wall(old: Wall) -> Wall:
        end = symbolic.domain[old.axis][old.upper]
        track = bind(end)
        return replace(old, jump=old.jump and resets[old.name], track=None if track.op == "number" else track)

    def timed(live: Transition, fixed: Transition) -> Transition:
        times = tuple(map(bind, live.set_times))
        return replace(live, set_times=times if any(each.op == OWN for each in times) else fixed.set_times)

    jumps = tuple(map(timed, symbolic.jumps, typical.own_jumps))
    dynamics = replace(typical, laws=symbolic.laws, walls=tuple(map(wall, typical.walls)), own_jumps=jumps).mapped(bind)
    return replace(dynamics, laws=tuple(map(as_ito, dynamics.laws))) if symbolic.is_stratonovich else dynamics


@dataclass(frozen=True)
class Sample:
    """The model and the start of one path."""

    dynamics: Dynamics
    start: Array


@dataclass(frozen=True)
class Population:
    """`dynamics` and `observed` have a leaf for each value that is a path's own. `start` is empty unless it is drawn.

    `draws` has all that are made for each path, by key and inner first. Those `of_the_start` feed nothing else.
    `samples` are at the `sample_scores`.
    """

    dynamics: Dynamics
    observed: tuple[Expr, ...]
    start: tuple[Expr, ...]
    draws: Mapping[DrawKey, Expr]
    of_the_start: tuple[DrawKey, ...]
    samples: tuple[Sample, ...]
    parameters: tuple[str, ...] = ()
    """The names of those that are drawn."""
    recorded: tuple[Expr, ...] = ()
    until: Expr = ex.ZERO

    @cached_property
    def has_own_dynamics(self) -> bool:
        times = [time for jump in self.dynamics.jumps for time in jump.set_times]
        return any(ex.has(expr, OWN) for expr in (*self.dynamics.expressions, *times))

    @cached_property
    def is_mixture(self) -> bool:
        """Whether paths differ for good, so that an average over time along one is not that across them all."""
        return self.has_own_dynamics or any(ex.has(expr, OWN) for expr in self.observed)

    def _fault(self, what: str) -> BadInput:
        places = [f"parameter '{name}'" for name in self.parameters] + ([option("start")] if self.start else [])
        return BadInput(
            f"{' or '.join(places)}: for some paths {what}. "
            "Use a draw with a narrower range, such as uniform or lognormal, or bound it with min or max."
        )

    def scores(self, random: np.random.Generator, count: int) -> Scores:
        """Those of some new paths."""
        scores = {key: random.standard_normal(count) for key in self.draws}
        for node in self.draws.values():
            if self.values(out_of_range(node), scores).any():
                raise self._fault(f"the arguments of {node.op}(...) give it a negative width")
        for jump in self.dynamics.jumps:
            if any((self.values(time, scores) < 0).any() for time in jump.set_times if time.op == OWN):
                raise self._fault(f"jump '{jump.name}' is set for a time before 0")
        return scores

    def values(self, expr: Expr, scores: Scores, t: float = FIRST_INSTANT, x: Array | None = None) -> Array:
        """For each path, the value of an expression. One that holds the state needs `x`."""
        leaves = {node: node.value for node in ex.walk(expr) if node.op == OWN}
        count = len(next(iter(scores.values())))
        found = ex.evaluate(ex.substitute(expr, leaves), np.zeros((count, 1)) if x is None else x, t, scores)
        if not np.isfinite(found).all():
            raise self._fault("an expression of what is drawn is not a finite number")
        return found

    def bounds(self, scores: Scores, t: float = 0.0) -> Array:
        """Each path's domain: low or high, by path and coordinate."""
        count = len(next(iter(scores.values())))
        bounds = np.repeat(self.dynamics.bounds.T[:, None], count, axis=1)
        for wall in self.dynamics.walls:
            if wall.track:
                bounds[int(wall.upper), :, wall.axis] = self.values(wall.track, scores, t)
        if (is_empty := (bounds[0] >= bounds[1]).any(axis=0)).any():
            name = self.dynamics.state[int(is_empty.argmax())]
            raise self._fault(f"the low end of the domain of {name} is not below its high end")
        return bounds
