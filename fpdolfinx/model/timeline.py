"""A model's timeline: the edges at which anything jumps, and the knots that follow its forcing in between."""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import FIRST_INSTANT, Expr
from fpdolfinx.model.forcing import (
    FEW_CHANGES,
    SHORTER,
    TooManyChanges,
    branch_at,
    changes,
    early_changes,
    forcings,
    in_time,
    is_rounded_zero,
    switching_nodes,
)
from fpdolfinx.model.knots import graded_knots, smooth_knots

SAME_TIME = 1e-12  # Times that differ by less than this share of their size are one. Roots are good to a few 1e-15.
CLEARANCE = 1e-13  # Coefficients are taken this share of the time away from an edge, so as to be on one side of it.
MOST_EDGES = 200_000
ENDLESS = 1e6  # Stands in for a span with no end.
PHASES = 24  # The times within a period at which a cycle is reported.
MOST_GRADED = 200  # The edges that are tried for an infinite coefficient. Error control alone serves any later ones.
IMPULSE = 1e6  # A forcing this many times larger within one edge than beside it is a pulse that rounding has hidden.
SOME_STATE = 0.3719  # A value of each coordinate at which no coefficient is likely to vanish by chance.


class Edge(NamedTuple):
    """A moment at which a coefficient or a side jumps, or a jump fires, and times just `before` and `after` it."""

    time: float
    before: float
    after: float


@dataclass(frozen=True, eq=False)
class Timeline:
    """From time 0, which is always the first of the `edges`, to an `end`."""

    end: float
    edges: tuple[Edge, ...]
    _parts: tuple[Expr, ...]
    _coefficients: tuple[Expr, ...]
    _most: int

    @cached_property
    def _columns(self) -> Array:
        return np.array(self.edges).T

    @property
    def edge_times(self) -> Array:
        return np.asarray(self._columns[0])

    def edge_at(self, time: float) -> Edge | None:
        """The edge that is at a time, to rounding."""
        edge = self.edges[bisect_right(self.edges, time * (1 + SAME_TIME), key=attrgetter("before")) - 1]
        return edge if time * (1 - SAME_TIME) <= edge.after else None

    def next_edge(self, time: float) -> Edge | None:
        """The first edge that is later than a time by more than rounding."""
        index = int(np.searchsorted(self._columns[1], time * (1 + SAME_TIME), "right"))
        return self.edges[index] if index < len(self.edges) else None

    def just_after(self, time: float) -> float:
        """The time at which to evaluate whatever holds from this one on."""
        edge = self.edge_at(time)
        return time if edge is None else edge.after

    def just_before(self, time: float) -> float:
        edge = self.edge_at(time)
        return time if edge is None else edge.before

    @cached_property
    def _smooth(self) -> tuple[Array, bool]:
        return smooth_knots(self._parts, self._columns[1], self._columns[2], self.end, self._most)

    @property
    def is_resolved(self) -> bool:
        """Whether the knots follow every change of the forcing."""
        return self._smooth[1]

    @cached_property
    def knots(self) -> Array:
        """Times from 0 to the end, with the edges, between which no forcing changes by much."""
        ends = np.union1d(np.minimum(self.edge_times, self.end), [self.end])
        found = [self._smooth[0]]
        for first, last in pairwise(ends[:MOST_GRADED].tolist()):
            for coefficient in self._coefficients:
                found += [graded_knots(coefficient, first, last), graded_knots(coefficient, last, first)]
        between = np.concatenate(found)
        return np.union1d(ends, between[[self.edge_at(time) is None for time in between.tolist()]])

    def pattern(self, time: float) -> tuple[float, ...]:
        """How the switches in time stand. Between any two edges at which they stand alike, the model has one form."""
        return tuple(_patterns(self._parts, np.array([time]))[0].tolist())

    def patterns(self, times: Array) -> Array:
        return _patterns(self._parts, times)


def _patterns(parts: Sequence[Expr], times: Array) -> Array:
    """A staircase only changes a coefficient's value, so its steps are left out."""
    nodes = [node for node in switching_nodes(parts) if node.op not in ex.STAIRS]
    return np.array([branch_at(node, times) for node in nodes]).reshape(len(nodes), len(times)).T


def timeline(dynamics: Dynamics, end: float, observed: Iterable[Expr] = (), most: int = MOST_EDGES) -> Timeline:
    """The edges are those of the model and of any `observed` expressions. Raises TooManyChanges past `most`."""
    end = end or 1.0
    sides = [part for each in dynamics.chart.motions for part in (each.centre, each.scale)]
    parts = tuple(forcings([*dynamics.expressions, *sides, *observed]))
    set_times = tuple(jump.times for jump in dynamics.jumps if jump.times)
    return _timeline(parts, _coefficients(dynamics), set_times, dynamics.period, end, most)


def _coefficients(dynamics: Dynamics) -> tuple[Expr, ...]:
    """Those that might be infinite at some moment, as functions of time at one state."""
    state = {ex.coordinate(axis): ex.number(SOME_STATE) for axis in range(dynamics.dimension)}
    entries = [
        entry for law in dynamics.laws for entry in (*law.drift, *(each for row in law.diffusion for each in row))
    ]
    entries += [jump.rate for jump in dynamics.jumps if jump.rate]
    suspects = (entry for entry in entries if ex.varies(entry) and any(ex.has(entry, op) for op in ("/", "^", "log")))
    return tuple(dict.fromkeys(ex.substitute(entry, state) for entry in suspects))


@lru_cache(maxsize=64)
def _timeline(
    parts: tuple[Expr, ...],
    coefficients: tuple[Expr, ...],
    set_times: tuple[tuple[float, ...], ...],
    period: float | None,
    end: float,
    most: int,
) -> Timeline:
    reach = end * (1 + 4 * SAME_TIME)
    found = [_repeated(np.array(times), period, reach, most) for times in set_times]
    first = FIRST_INSTANT
    for node in switching_nodes(parts):
        times = changes(node, reach, most)
        if is_rounded_zero(times):
            first = max(first, 2 * times[0])
        found.append(times)
    times = np.unique(np.concatenate([[], *found]))
    edges = [Edge(0.0, 0.0, first)]
    times = times[times > first]
    for cluster in np.split(times, np.flatnonzero(np.diff(times) > SAME_TIME * times[1:]) + 1) if len(times) else ():
        edges.append(Edge(float(cluster[0]), cluster[0] * (1 - CLEARANCE), cluster[-1] * (1 + CLEARANCE)))
        if len(cluster) > 1:
            _require_no_impulse(parts, cluster, edges[-1])
    return Timeline(end, tuple(edges), parts, coefficients, most)


def _repeated(times: Array, period: float | None, end: float, most: int) -> Array:
    if period:
        if end / period * len(times) > most:
            raise TooManyChanges(f"a jump fires more than {most:,} times by time {end:.3g}. Ask for earlier times.")
        times = (times + period * np.arange(end // period + 1)[:, None]).ravel()
    return np.asarray(times[times <= end])


def _require_no_impulse(parts: Sequence[Expr], cluster: Array, edge: Edge) -> None:
    if cluster[-1] - cluster[0] < CLEARANCE / 10 * edge.time:
        return
    for part in parts:
        within = np.abs(in_time(part, (cluster[1:] + cluster[:-1]) / 2)).max()
        if within > IMPULSE * max(np.abs(in_time(part, np.array(edge[1:]))).max(), 1):
            raise BadInput(
                f"a pulse at time {edge.time:.6g} is briefer than rounding can follow. "
                "Write it as a [[jump]] with `times`."
            )


def _first_stretch(up_to: Callable[[float], Timeline], end: float) -> Timeline:
    end = min(end, ENDLESS) or 1.0
    while end > FIRST_INSTANT:
        with suppress(TooManyChanges):
            if (found := up_to(end)).is_resolved:
                return found
        end /= SHORTER
    raise BadInput("the model changes with t too quickly to follow, however short the time. Smooth its forcing.")


def first_stretch(dynamics: Dynamics, end: float) -> Timeline:
    """The timeline up to an end, or for a forcing that keeps changing, only far enough to show how it behaves."""
    return _first_stretch(lambda until: timeline(dynamics, until, most=FEW_CHANGES), end)


def first_stretch_of(expressions: Sequence[Expr], end: float) -> Timeline:
    """The same for some expressions alone."""
    parts = tuple(forcings(expressions))
    return _first_stretch(lambda until: _timeline(parts, (), (), None, until, FEW_CHANGES), end)


def early_edges(dynamics: Dynamics, end: float, observed: Iterable[Expr] = ()) -> list[Edge]:
    """Edges that stand for all up to an end: the first few of each switch in time, and of each jump's `times`."""
    sides = [part for each in dynamics.chart.motions for part in (each.centre, each.scale)]
    end = min(end, ENDLESS) * (1 + 4 * SAME_TIME)
    found = [early_changes(node, end) for node in switching_nodes(forcings([*dynamics.expressions, *sides, *observed]))]
    found += [np.array(jump.times) for jump in dynamics.jumps]
    times = np.unique(np.concatenate([[], *found]))
    times = times[(times > FIRST_INSTANT) & (times <= end)]
    times = times[np.diff(times, prepend=0) > SAME_TIME * times]
    return [Edge(0.0, 0.0, FIRST_INSTANT), *(Edge(t, t * (1 - SAME_TIME), t * (1 + SAME_TIME)) for t in times.tolist())]


def epochs(edges: Sequence[Edge], expressions: Sequence[Expr], end: float) -> tuple[float, ...]:
    """A time for each way that the switches in time stand, between some edges and up to an end."""
    starts = np.array([edge.after for edge in edges])
    lengths = np.diff(starts, append=max(min(end, ENDLESS), starts[-1]))
    times = starts + SOME_STATE * np.minimum(lengths, np.maximum(starts, 1e-3 * min(end, 1)))
    first = np.unique(_patterns(forcings(expressions), times), axis=0, return_index=True)[1]
    return tuple(times[np.sort(first)].tolist())


def phases(period: float) -> Array:
    """The times within a period at which a cycle is reported."""
    return period * np.arange(PHASES) / PHASES
