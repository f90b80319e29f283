"""What the pilot does differently for a quasi-stationary distribution."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import NoDensity
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.far_decay import far_decays
from fpdolfinx.model.walls import Kind
from fpdolfinx.pilot.ends import FAR, SLACK, End
from fpdolfinx.pilot.ensemble import SIZE, Ensemble, scattered
from fpdolfinx.pilot.hybrid import require_return

DYING = 0.1  # The share of paths that may end in one step. With many more, few ancestors are left.
DEPTHS = np.geomspace(1e-9, 1e12, 15)  # How far from an absorbing side paths are started, in turn, on a half line.
NO_SURVIVORS = (
    "no path survives for long, so survivors have no long-run density. `passage` and `evolve` follow them until then."
)
SURVIVORS_SPREAD = (
    "the survivors spread for ever: far out, nothing brings them back at a steady rate, so they have no long-run "
    "density. Add a force that does, or a wall under [domain]; `evolve` and `passage` work without one."
)


class Survivors(Ensemble):
    """A Fleming-Viot ensemble, which never drains. Its `survival` is 0 only if all its paths have ended at once."""

    _longest = np.inf

    def step(self, limit: float = np.inf) -> bool:
        before = self.survival
        is_sound = super().step(min(limit, self._longest))
        if self.survival < before:
            self._longest = self.steps[-1] * DYING / (1 - self.survival / before)
            self.survival = 0.5 if self.survival else 0.0
        else:
            self._longest *= 2
        return is_sound


def starts_inside(dynamics: Dynamics) -> Iterator[Array]:
    """Swarms that are spread between two sides, and lie ever further from an absorbing side that faces an open one."""
    walls = dynamics.walls_of(Kind.ABSORB)
    shares = np.random.default_rng(0).uniform(0.05, 0.95, (dynamics.dimension, SIZE))
    for depth in DEPTHS:
        x = scattered(dynamics, dynamics.home)
        for wall in walls:
            width = dynamics.widths[wall.axis]
            if np.isinf(width):
                width = depth * max(abs(wall.position), 1) - wall.overshoot(dynamics.home)
            x[:, wall.axis] = wall.position - wall.outward * width * shares[wall.axis]
        yield x
        if all(np.isfinite(dynamics.widths[wall.axis]) for wall in walls):
            return


def with_walls_in_reach(model: Dynamics, dynamics: Dynamics) -> Dynamics:
    """The model, in which a side that the solver's `dynamics` has put out of reach absorbs nothing."""
    in_reach = {(wall.axis, wall.upper) for wall in dynamics.walls}
    lost = [wall for wall in model.walls_of(Kind.ABSORB) if (wall.axis, wall.upper) not in in_reach]
    if not lost:
        return model
    return replace(model, walls=tuple(replace(w, kind=Kind.REFLECT) if w in lost else w for w in model.walls))


def require_survivors_to_return(dynamics: Dynamics, frame: Frame) -> None:
    """On a line whose coefficients tend to constants, those decide. Otherwise paths are started far out."""
    ends = far_decays(dynamics, frame.centre, float(frame.scale[0]))
    if any(end and not end.rate for end in ends):
        raise NoDensity(SURVIVORS_SPREAD)
    if not all(ends):
        require_return(dynamics, frame)


def require_quick_return(model: Dynamics) -> None:
    """Refuse a regular line whose paths return from far out ever more slowly, or not at all.

    Survival then falls more slowly than any exponential. The rate out there is about f²/4D + D/d².
    """
    for end in (End(model, 0, upper) for upper in (False, True)):
        if not end.is_open:
            continue
        drift, diffusion = end.along(FAR)
        with np.errstate(all="ignore"):
            rate = np.log(drift**2 / diffusion + diffusion / FAR**2)
            slows = rate[:, -1] - rate[:, 0] < -SLACK * np.log(FAR[-1] / FAR[0])
            slows &= (np.diff(rate) < 0).all(axis=1)
        if slows.all() or (end.peclet > 1 - SLACK).all():
            raise NoDensity(SURVIVORS_SPREAD)
