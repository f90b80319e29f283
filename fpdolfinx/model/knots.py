"""A grid of times that follows a model's forcing between its jumps, so that no time step passes over a change."""

from collections.abc import Sequence

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.forcing import bounds_between, in_time

SAMPLES = 2001  # The first samples of a span. More are added wherever a forcing's bounds call for them.
FEW = 37  # So many of them show whether the terms of a forcing cancel.
RESOLVED = 0.02  # A forcing is resolved if its bounds between two samples are within this share of its range.
PARTS = 8  # A gap between two samples that is not resolved is cut into this many.
SAMPLES_PER_KNOT = 60  # The bound on the samples, for each knot that is allowed. A sine takes about 30.
CHANGE = 0.25  # The most that a forcing may change between two knots, as a share of its range.
# Next to a long quiet span, knots also mark where these shares of the change have happened. A long step would
# otherwise run into the foot of a brief pulse.
FEET = (1e-4, 1e-2, 0.2)
QUIET = 10.0  # A span counts as quiet if it is this many times as long as its neighbour.
GRADING = 3.0  # Toward a moment at which a coefficient is infinite, each knot is this many times nearer than the last.
LEFT_OUT = 1e-8  # That goes on until only this share of the coefficient's integral is left.
NEAREST = 1e-12  # A time closer than this to another, relative to its size, is lost in rounding.
UNBOUNDED = 1.2  # A coefficient that grows by this factor over each of the last gradings has no bound.


def _range(values: Array) -> float:
    finite = values[np.isfinite(values)]
    return float(np.ptp(finite)) if len(finite) else 0.0


def _resolved(part: Expr, times: Array, gaps: Array, most: int) -> tuple[Array, bool]:
    """The times, with more wherever a forcing might change unseen, and whether that took few enough."""
    start = times[:-1]
    end = times[1:]
    is_smooth = ~np.isin(start, gaps)
    start = start[is_smooth]
    end = end[is_smooth]
    added = [times]
    values = in_time(part, times)
    shares = np.linspace(0, 1, PARTS + 1)
    while len(start):
        low, high = bounds_between(part, start, end)
        with np.errstate(invalid="ignore"):
            is_rough = high - low > RESOLVED * _range(values) + NEAREST * np.abs(low)
        is_rough &= end - start > PARTS * NEAREST * end
        if len(values) + PARTS * is_rough.sum() > SAMPLES_PER_KNOT * most:
            return np.unique(np.concatenate(added)), False
        cuts = start[is_rough, None] + (end - start)[is_rough, None] * shares
        added.append(cuts[:, 1:-1].ravel())
        values = np.append(values, in_time(part, added[-1]))
        start = cuts[:, :-1].ravel()
        end = cuts[:, 1:].ravel()
    return np.unique(np.concatenate(added)), True


def _uncancelled(part: Expr, times: Array) -> list[Expr]:
    """A forcing, or its terms if they cancel to rounding, as those of a side and a flow that move together do."""
    if part.op not in ("+", "-", "*", "/", "neg"):
        return [part]
    varying = [arg for arg in part.args if ex.varies(arg)]
    terms = [term for arg in varying for term in _uncancelled(arg, times)]
    cancels = part.op in "+-" and _range(in_time(part, times)) < NEAREST * _range(in_time(part.args[0], times))
    return terms if cancels or terms != varying else [part]


def _yardstick(values: Array) -> Array | float:
    """What a change is measured against: the range, or for a forcing that keeps growing, its size so far."""
    sizes = np.abs(values)
    whole = float(np.ptp(values))
    is_a_burst = whole > 1e3 * np.median(sizes) and sizes[-1] < 0.5 * whole
    if is_a_burst:
        return whole
    return np.minimum(whole, 4 * np.maximum(np.maximum.accumulate(sizes), np.median(sizes)))[1:]


def _feet(times: Array, covered: Array) -> Array:
    """Levels of the change near each end of any span that is far longer than its neighbour."""
    whole = np.append(np.arange(0, covered[-1] - 0.5), covered[-1])
    spans = np.diff(np.concatenate([[0], np.interp(whole[1:-1], covered, times), times[-1:]]))
    if len(spans) < 2:
        return np.empty(0)
    shares = np.array(FEET)[:, None]
    before = np.flatnonzero(spans[:-1] > QUIET * spans[1:])
    after = np.flatnonzero(spans[1:] > QUIET * spans[:-1])
    return np.concatenate([(whole[before] + shares).ravel(), (whole[after + 2] - shares).ravel()])


def smooth_knots(parts: Sequence[Expr], before: Array, after: Array, end: float, most: int) -> tuple[Array, bool]:
    """Times between which no forcing changes by much, and whether the `most` allowed were enough.

    The forcings may jump between each of the times `before` and its partner `after`.
    """
    early = end * np.geomspace(NEAREST, 1 / SAMPLES, 40)
    times = np.concatenate([np.linspace(0, end, SAMPLES), early])
    times = times[times > after[np.searchsorted(before, times, "right") - 1]]
    times = np.union1d(times, np.concatenate([before[1:], after]))
    times = times[times <= end]
    parts = list(dict.fromkeys(term for part in parts for term in _uncancelled(part, times[:: 1 + len(times) // FEW])))
    is_complete = True
    for part in parts:
        times, is_resolved = _resolved(part, times, before, most)
        is_complete &= is_resolved
    if len(times) < 2:
        return np.empty(0), True
    change = np.zeros(len(times) - 1)
    for part in parts:
        values = np.nan_to_num(in_time(part, times), posinf=0, neginf=0)
        with np.errstate(all="ignore"):
            change = np.fmax(change, np.minimum(np.abs(np.diff(values)) / (_yardstick(values) + TINY), 1))
    change[np.isin(times[:-1], before)] = 0
    covered = np.concatenate([[0], np.cumsum(change)]) / CHANGE
    count = np.ceil(covered[-1] - 0.01)
    covered *= min(count, most) / (covered[-1] + TINY)
    levels = np.union1d(np.arange(1, covered[-1] - 0.5), _feet(times, covered))
    return np.interp(levels, covered, times), bool(is_complete and count <= most)


def graded_knots(coefficient: Expr, moment: float, other: float) -> Array:
    """Times that close in on a moment from the side of another, if a function of time is infinite there.

    Such a coefficient need only be integrable, as 1/sqrt(t) is. Each step then takes a like share of what is left.
    """
    span = other - moment
    nearest = max(NEAREST * moment, 1e-30 * abs(span))
    distances = abs(span) / GRADING ** np.arange(1, np.log(abs(span) / nearest) / np.log(GRADING))
    times = moment + np.sign(span) * distances
    sizes = np.abs(in_time(coefficient, times))
    if len(sizes) < 4 or not (sizes[-3:] > UNBOUNDED * sizes[-4:-1]).all():
        return np.empty(0)
    left = np.cumsum(np.nan_to_num(sizes * distances)[::-1])[::-1]
    return np.asarray(times[left > LEFT_OUT * left[0]])
