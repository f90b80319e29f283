"""The moments at which a model's forcing jumps, and a grid of times that follows it in between."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import switches, zero_levels
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.survey import bisect

SAMPLES = 20_001  # Even samples of a span of time. Round each time that a formula names there are more, at every scale.
CHANGE = 0.25  # The most that a forcing may change between two knots, as a share of its range.
MOST_KNOTS = 20_000
PHASES = 24
ENDLESS = 1e6  # Stands in for a span with no end.


def forcings(expressions: Sequence[Expr]) -> list[Expr]:
    """The largest parts of some expressions that depend on time alone."""
    found, waiting = [], [expr for expr in expressions if ex.varies(expr)]
    while waiting:
        node = waiting.pop()
        if ex.has(node, "state"):
            waiting += [arg for arg in node.args if ex.varies(arg)]
        else:
            found.append(node)
    return list(dict.fromkeys(found))


def in_time(expr: Expr, times: Array) -> Array:
    return ex.evaluate(expr, np.zeros((len(times), 1)), times)


def _named_times(parts: Sequence[Expr]) -> list[float]:
    """The zeros of every part that is linear in time, as the centre of a pulse is."""
    as_state = {ex.TIME: ex.coordinate(0)}
    linear = {
        node
        for part in parts
        if not ex.has(part, "table")
        for node in ex.walk(part)
        if ex.degree(ex.substitute(node, as_state)) == 1
    }
    values = [in_time(node, np.array([0.0, 1.0])) for node in linear]
    return [float(first / (first - second)) for first, second in values if first != second]


def _samples(parts: Sequence[Expr], end: float) -> Array:
    scales = end * np.geomspace(1e-12, 1, 300)
    times = np.concatenate(
        [
            np.linspace(0, end, SAMPLES),
            *(named + np.concatenate([-scales, [0], scales]) for named in _named_times(parts)),
        ]
    )
    return np.unique(times[(times >= 0) & (times <= end)])


def breaks(expressions: Sequence[Expr], end: float) -> Array:
    """The times within (0, end) at which a switch in time changes over."""
    return _breaks(tuple(forcings(expressions)), min(end, ENDLESS))


@lru_cache(maxsize=64)
def _breaks(parts: tuple[Expr, ...], end: float) -> Array:
    found, as_state = [np.empty(0)], {ex.TIME: ex.coordinate(0)}
    for switch in switches(list(parts)):
        times = _samples([switch], end)
        for level in zero_levels(ex.substitute(switch, as_state)):
            positive = ex.evaluate(level, times[:, None]) > 0
            change = np.flatnonzero(positive[1:] != positive[:-1])
            found.append(bisect(level, times[change, None], times[change + 1, None])[:, 0])
    times = np.unique(np.concatenate(found))
    times = times[(times > 1e-14 * end) & (times < end * (1 - 1e-12))]
    return np.asarray(times[np.diff(times, prepend=0) > 1e-13 * times])


def epochs(expressions: Sequence[Expr], end: float) -> tuple[float, ...]:
    """A time for each way that the switches in time stand."""
    edges = np.concatenate([[0], breaks(expressions, end), [min(end, ENDLESS)]])
    times = edges[:-1] + 0.3719 * np.minimum(np.diff(edges), np.maximum(edges[:-1], 1e-3 * min(end, 1)))
    signs = np.array([in_time(switch, times) > 0 for switch in (*switches(forcings(expressions)), ex.ONE)]).T
    return tuple(times[np.sort(np.unique(signs, axis=0, return_index=True)[1])].tolist())


def knots(expressions: Sequence[Expr], end: float) -> Array:
    """Times from 0 to the end, with the breaks, between which no forcing changes by much. No step may pass over one."""
    return _knots(tuple(forcings(expressions)), min(end, ENDLESS) or 1.0)


@lru_cache(maxsize=64)
def _knots(parts: tuple[Expr, ...], end: float) -> Array:
    times, sharp = _samples(parts, end), _breaks(parts, end)
    smooth, change = (
        np.searchsorted(sharp, times[1:] * (1 + 1e-12)) == np.searchsorted(sharp, times[:-1] * (1 - 1e-12)),
        np.zeros(len(times) - 1),
    )
    for part in parts:
        values = np.nan_to_num(in_time(part, times), posinf=0, neginf=0)
        nearby = np.minimum(
            np.ptp(values), np.maximum(np.maximum.accumulate(np.abs(values)), np.median(np.abs(values))) * 4
        )
        is_a_burst = np.ptp(values) > 1e3 * np.median(np.abs(values)) and np.abs(values[-1]) < 0.5 * np.ptp(values)
        change = np.maximum(
            change, np.abs(np.diff(values)) * smooth / ((np.ptp(values) if is_a_burst else nearby[1:]) + TINY)
        )
    covered = np.concatenate([[0], np.cumsum(change)]) / CHANGE
    covered *= min(np.ceil(covered[-1] - 0.01), MOST_KNOTS) / (covered[-1] + TINY)
    # The first and the last percent of a change are marked too, so that a long step does not run into a brief pulse.
    levels = np.union1d(np.arange(1, covered[-1] - 0.5), _quiet_edges(times, covered))
    return np.unique(np.concatenate([[0, end], sharp, np.interp(levels, covered, times)]))


def _quiet_edges(times: Array, covered: Array) -> Array:
    """Levels of the change near each end of any span that is far longer than its neighbour."""
    whole = np.append(np.arange(0, covered[-1] - 0.5), covered[-1])
    spans = np.diff(np.concatenate([[0], np.interp(whole[1:-1], covered, times), times[-1:]]))
    if len(spans) < 2:
        return np.empty(0)
    shares = np.array([1e-4, 1e-2, 0.2])[:, None]
    before, after = np.flatnonzero(spans[:-1] > 10 * spans[1:]), np.flatnonzero(spans[1:] > 10 * spans[:-1])
    return np.concatenate([(whole[before] + shares).ravel(), (whole[after + 2] - shares).ravel()])


def phases(period: float) -> Array:
    """The times within a period at which a cycle is reported."""
    return period * np.arange(PHASES) / PHASES
