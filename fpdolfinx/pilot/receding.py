"""Absorbing sides that move away for good, and so leave some paths running for ever."""

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.forcing import in_time
from fpdolfinx.model.timeline import ENDLESS, early_edges, first_stretch_of
from fpdolfinx.model.walls import Kind, Wall
from fpdolfinx.pilot.ensemble import DRAINED, Ensemble
from fpdolfinx.pilot.verdicts import from_sampling
from fpdolfinx.wording import option

STEPS = 1500  # The bound on the work.
OUTRUN = 12.0  # A side this many spreads ahead of the paths is met by under 1e-30 of a Gaussian.
GAINING = 1.3  # It is still gaining on them if its lead grows by this factor while the time doubles.
OUTRUN_MESSAGE = (
    "the mean time is infinite: the absorbing sides move away faster than the paths follow, so some paths never end. "
    "Get the survival curve from `evolve`."
)


def some_never_end(finding: str) -> str:
    return f"{finding} {option('given_exit')} gives the chance of ending, and the times of the paths that do."


def _last_approach(wall: Wall) -> float:
    """The last time at which a side is seen to move in, or infinity if it does not recede for good."""
    if wall.track is None:
        return np.inf
    line = first_stretch_of([wall.track], ENDLESS)
    times = np.union1d(line.knots, [edge.after for edge in line.edges])
    with np.errstate(invalid="ignore"):
        moves = np.diff(wall.outward * in_time(wall.track, times))
    last = float(times[1:][moves < 0].max(initial=0))
    return last if (moves[times[1:] > last] > 0).any() else np.inf


def _lead(ensemble: Ensemble) -> float:
    """How far the nearest absorbing side is from the paths, in their spreads."""
    x = ensemble.x
    walls = ensemble.dynamics.walls_of(Kind.ABSORB)
    return min(float(-wall.overshoot(x).mean() / (x[:, wall.axis].std() + TINY)) for wall in walls)


def require_exits_in_reach(model: Dynamics, dynamics: Dynamics, sample: Array, until: Expr, mode: int) -> None:
    """Refuse a passage whose exits all outrun the paths. `dynamics` is the `model` in coordinates that follow them."""
    exits = model.walls_of(Kind.ABSORB)
    if until != ex.ZERO or not exits or any(jump.to for jump in model.jumps):
        return
    settled = max(map(_last_approach, exits))
    if settled == np.inf:
        return
    settled = max(settled, early_edges(dynamics, ENDLESS)[-1].time)
    ensemble = Ensemble(dynamics, sample, mode=mode)
    leads = [_lead(ensemble)]
    with np.errstate(all="ignore"):
        while len(leads) < STEPS and ensemble.survival > DRAINED and not ensemble.escaped and ensemble.step():
            leads.append(_lead(ensemble))
            earlier = leads[np.searchsorted(ensemble.times, ensemble.time / 2) - 1]
            has_spread = min(leads) < leads[0] / GAINING
            if has_spread and ensemble.time > 2 * settled and leads[-1] > GAINING * earlier > OUTRUN:
                raise from_sampling(some_never_end(OUTRUN_MESSAGE))
