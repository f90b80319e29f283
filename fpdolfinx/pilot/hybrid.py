"""Verdicts on models with modes, jumps or periodic forcing, which no single flow decides."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from fpdolfinx.arrays import length
from fpdolfinx.errors import NoDensity
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.survey import survey_points
from fpdolfinx.pilot.ensemble import SIZE, Ensemble
from fpdolfinx.pilot.verdicts import LEAKS, from_sampling

FAR_OUT = 1e5  # In spreads. Out there, noise that does not grow with the state no longer matters.
STEPS, LONGER = 150, 8  # A first look, and how many more are taken while the paths neither leave nor return.
RETURNED, LEFT = 0.3, 1e3  # The factors on the paths' median distance that settle it.


def require_one_class(dynamics: Dynamics) -> None:
    """Refuse modes that fall into groups which no jump leads out of."""
    count, x = dynamics.mode_count, survey_points(dynamics, 12).reshape(-1, dynamics.dimension)
    if count == 1:
        return
    leads, times = (
        np.zeros((count, count), bool),
        np.linspace(0, dynamics.period or 0, 16 if dynamics.varies else 1, endpoint=False),
    )
    for jump in (jump for jump in dynamics.own_jumps if jump.to_mode is not None):
        places = np.vstack([x, *(wall.foot(x) for wall in dynamics.walls)])
        rates = (ex.evaluate(jump.when, places, t) * ex.evaluate(jump.rate or ex.ONE, places, t) for t in times)
        leads[jump.acts_in(np.arange(count)), jump.to_mode] |= any((rate > 0).any() for rate in rates)
    group = connected_components(leads, connection="strong")[1]
    closed = [each for each in np.unique(group) if not leads[group == each][:, group != each].any()]
    if len(closed) > 1:
        first, second = (dynamics.modes[int((group == each).argmax())] for each in closed[:2])
        raise NoDensity(
            f"the model has many densities: the modes '{first}' and '{second}' never lead to each other, so each "
            "keeps its own. "
            "Add jumps between them, or use `evolve`."
        )


def require_return(dynamics: Dynamics, frame: Frame) -> None:
    """Refuse a model whose paths, started far out, run further away, though each mode or moment alone may be stable."""
    is_open, random = np.isinf(dynamics.widths), np.random.default_rng(0)
    if not is_open.any() or dynamics.stretches:
        return
    direction = random.standard_normal((SIZE, dynamics.dimension)) * is_open
    x = frame.physical(FAR_OUT * direction / length(direction)[:, None])
    x = np.where((x < dynamics.low) | (x > dynamics.high), 2 * frame.centre - x, x)
    ensemble = Ensemble(dynamics, x, mode=random.integers(dynamics.mode_count, size=SIZE))
    ensemble.follow(dynamics.period or np.inf)
    with np.errstate(all="ignore"):
        for step in range(STEPS * LONGER):
            if not ensemble.step():
                return
            growth = np.median(length(frame.scaled(ensemble.x))) / FAR_OUT
            if growth < RETURNED * (1e-2 if step < STEPS / 5 else 1):
                return
            if growth > LEFT:
                raise from_sampling(LEAKS)
