"""Verdicts on models with modes, jumps or periodic forcing, which no single flow decides."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from fpdolfinx.arrays import TINY, Array, length
from fpdolfinx.errors import NoDensity
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.survey import survey_points
from fpdolfinx.model.timeline import first_stretch
from fpdolfinx.pilot.ensemble import SIZE, Ensemble
from fpdolfinx.pilot.verdicts import LEAKS, from_sampling

FAR_OUT = 1e5  # In spreads. Out there, noise that does not grow with the state no longer matters.
STEPS = 1200  # The bound on the work, for paths that neither leave nor return.
# The factors on the paths' median distance that settle it.
RETURNED = 0.3
LEFT = 1e3
STALLED = 60  # Paths that have hardly moved after twice so many steps, of a steady length, are left.
MOMENTS = 100  # About the most times within a period at which a jump is tried.
STEADY = 5.0  # So does growth by this factor in each half of a long run.


def require_one_class(dynamics: Dynamics) -> None:
    """Refuse modes that fall into groups which no jump leads out of."""
    count = dynamics.mode_count
    x = survey_points(dynamics, 12).reshape(-1, dynamics.dimension)
    if count == 1:
        return
    leads = np.zeros((count, count), bool)
    times = np.zeros(1)
    if dynamics.varies:
        line = first_stretch(dynamics, dynamics.period or 1.0)
        times = np.concatenate([[edge.after for edge in line.edges], (line.knots[1:] + line.knots[:-1]) / 2])
        times = times[:: 1 + len(times) // MOMENTS]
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


def _far_out(dynamics: Dynamics, frame: Frame) -> Array:
    direction = np.random.default_rng(0).standard_normal((SIZE, dynamics.dimension)) * np.isinf(dynamics.widths)
    x = frame.physical(FAR_OUT * direction / (length(direction)[:, None] + TINY))
    return np.where((x < dynamics.low) | (x > dynamics.high), 2 * frame.centre - x, x)


def has_one_far_field(dynamics: Dynamics, frame: Frame) -> bool:
    """Whether the flow far out is the same at all times, as under a force that is only added, and nothing jumps."""
    if dynamics.is_hybrid or not dynamics.varies:
        return not dynamics.is_hybrid
    with np.errstate(all="ignore"):
        x = _far_out(dynamics, frame)
        times = first_stretch(dynamics, dynamics.period or 1.0).knots[:50]
        drifts = np.array([dynamics.coefficients(x, t=t)[0] for t in (times[1:] + times[:-1]) / 2]) / frame.scale
        return bool(np.median(length(np.ptp(drifts, axis=0)) / length(drifts[0])) < 100 / FAR_OUT)


def _has_stalled(ensemble: Ensemble, growth: float) -> bool:
    """In a plane, paths may come nearer along one direction before they leave along another."""
    change = growth - 1 if ensemble.dynamics.dimension == 1 else abs(growth - 1)
    return change < 0.01 and ensemble.time < 3 * ensemble.times[STALLED]


def require_return(dynamics: Dynamics, frame: Frame) -> None:
    """Refuse a model whose paths, started far out, run further away, though each mode or moment alone may be stable."""
    if not np.isinf(dynamics.widths).any() or dynamics.chart.stretches:
        return
    ensemble = Ensemble(dynamics, _far_out(dynamics, frame), mode=np.arange(SIZE) % dynamics.mode_count)
    growths: list[float] = []
    with np.errstate(all="ignore"):
        while len(growths) < STEPS and ensemble.step():
            growths.append(np.median(length(frame.scaled(ensemble.x))) / FAR_OUT)
            if growths[-1] < RETURNED * (1e-2 if len(growths) < 30 else 1):
                return
            if len(growths) == 2 * STALLED and _has_stalled(ensemble, growths[-1]):
                return  # The steps are set by the jumps, and would take far too long to tell.
            is_steady = len(growths) > STEPS / 4 and growths[-1] > STEADY * max(STEADY, *growths[: len(growths) // 2])
            if growths[-1] > LEFT or is_steady:
                raise from_sampling(LEAKS)
