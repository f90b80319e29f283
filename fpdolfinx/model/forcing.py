"""Functions of time alone: their bounds over a span, and the moments at which they change branch."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import deciding_value, is_switching
from fpdolfinx.model.calculus import differentiate
from fpdolfinx.model.expression import FIRST_INSTANT, Expr
from fpdolfinx.model.intervals import Interval, enclosure

PARTS = 16  # A span that may hold a root is cut into this many. More parts make fewer rounds through Python.
NARROWEST = 4e-16  # A span this short, relative to its time, is a rounding error long.
# A switch's first root is its root at time 0, off by rounding, if it comes this many times earlier than its second.
ROUNDED_ZERO = 1e13
FEW_CHANGES = 2000  # So many show how a switch behaves, where there is no end to look to.
SHORTER = 32  # A span with too many is shortened by this factor at a time.
SPANS_PER_CHANGE = 4  # Near a root, a few spans stay in doubt at each round.


class TooManyChanges(BadInput):
    """A span of time holds more changes of branch than the caller has allowed."""


def forcings(expressions: Sequence[Expr]) -> list[Expr]:
    """The largest parts of some expressions that depend on time alone."""
    found = []
    waiting = [expr for expr in expressions if ex.varies(expr)]
    while waiting:
        node = waiting.pop()
        if ex.has(node, "state") or ex.has(node, "score"):
            waiting += [arg for arg in node.args if ex.varies(arg)]
        else:
            found.append(node)
    return list(dict.fromkeys(found))


def in_time(expr: Expr, times: Array) -> Array:
    return ex.evaluate(expr, np.zeros((len(times), 1)), times)


def switching_nodes(parts: Sequence[Expr]) -> list[Expr]:
    """The comparisons, and the other functions with branches, within some forcings."""
    return list(dict.fromkeys(node for part in parts for node in ex.walk(part) if is_switching(node)))


def branch_at(node: Expr, times: Array) -> Array:
    """A number for the branch that a switching node takes at each time."""
    return _branch_number(node)(in_time(deciding_value(node), times))


def _branch_number(node: Expr) -> Callable[[Array], Array]:
    """It never falls as the node's deciding value grows, so a branch holds between two values that share it."""
    if node.op in ex.STAIRS:
        return lambda value: np.floor(np.nan_to_num(value))
    if node.op in ("sign", "==", "!="):
        return lambda value: np.sign(np.nan_to_num(value))
    if node.op in ("<", ">="):
        return lambda value: 1.0 * (value >= 0)
    return lambda value: 1.0 * (value > 0)


def bounds_between(expr: Expr, start: Array, end: Array) -> Interval:
    """Bounds on a forcing over spans of time within which it does not jump.

    Plain interval arithmetic overestimates where t stands more than once. The mean value theorem tightens that, and
    where the slope keeps its sign the values at the two ends are exact bounds.
    """
    span = {ex.TIME: Interval(start, end)}
    plain = enclosure(expr, span)
    slope = enclosure(differentiate(expr, ex.TIME), span)
    first = in_time(expr, start)
    last = in_time(expr, end)
    with np.errstate(all="ignore"):
        reach = np.maximum(np.maximum(-slope.low, slope.high), 0) * (end - start) / 2
        reach = np.where((slope.low >= 0) | (slope.high <= 0), 0, reach)
        low = np.fmax(plain.low, np.minimum(first, last) - reach)
        high = np.fmin(plain.high, np.maximum(first, last) + reach)
    return Interval(np.fmin(low, np.fmin(first, last)), np.fmax(high, np.fmax(first, last)))


def _linear_root(value: Expr) -> float | None:
    if ex.degree(ex.substitute(value, {ex.TIME: ex.coordinate(0)})) != 1:
        return None
    slope = float(in_time(differentiate(value, ex.TIME), np.zeros(1))[0])
    return float(-in_time(value, np.zeros(1))[0] / slope) if slope else np.inf


@lru_cache(maxsize=256)
def changes(node: Expr, end: float, most: int) -> Array:
    """The times up to an end at which a switching node changes branch, each to rounding.

    Raises TooManyChanges if there seem to be more than `most`.
    """
    if not is_switching(node):
        return np.empty(0)
    value = deciding_value(node)
    if node.op not in ex.STAIRS and (root := _linear_root(value)) is not None:
        return np.array([root] if FIRST_INSTANT < root <= end else [])
    inner = np.unique(np.concatenate([[], *(changes(each, end, most) for each in switching_nodes([value]))]))
    clear = 8 * NARROWEST * inner  # The value may jump at an inner change, so the spans stop short of each.
    start = np.append(FIRST_INSTANT, inner + clear)
    stop = np.append(inner - clear, end)
    jumps = inner[branch_at(node, inner - clear) != branch_at(node, inner + clear)]
    found = np.union1d(jumps, _isolated(node, start[start < stop], stop[start < stop], most))
    if len(found) > most:
        raise _too_many(end, most)
    return found


@lru_cache(maxsize=256)
def early_changes(node: Expr, end: float) -> Array:
    """A node's changes up to an end, or if there are very many, only the first of them."""
    while end > FIRST_INSTANT:
        with suppress(TooManyChanges):
            return changes(node, end, FEW_CHANGES)
        end /= SHORTER
    raise _too_many(end, FEW_CHANGES)


def is_rounded_zero(times: Array) -> bool:
    """Whether the first of a node's changes belongs to time 0, as that of cos(t - pi/2) > 0 does."""
    return len(times) > 1 and bool(times[1] > ROUNDED_ZERO * times[0])


def _isolated(node: Expr, start: Array, end: Array, most: int) -> Array:
    """Branch and bound: drop each span over which the branch is certain, and cut up the rest."""
    value = deciding_value(node)
    number = _branch_number(node)
    found = [np.empty(0)]
    shares = np.linspace(0, 1, PARTS + 1)
    while len(start):
        bounds = bounds_between(value, start, end)
        is_open = number(bounds.low) != number(bounds.high)
        is_narrow = end - start <= NARROWEST * end
        settled = is_open & is_narrow
        found.append(end[settled][branch_at(node, start[settled]) != branch_at(node, end[settled])])
        start = start[is_open & ~is_narrow]
        end = end[is_open & ~is_narrow]
        if len(start) > SPANS_PER_CHANGE * most:
            raise _too_many(float(end[-1]), most)
        cuts = start[:, None] + (end - start)[:, None] * shares
        cuts[:, -1] = end
        has_length = cuts[:, 1:] > cuts[:, :-1]
        start = cuts[:, :-1][has_length]
        end = cuts[:, 1:][has_length]
    return np.concatenate(found)


def _too_many(end: float, most: int) -> TooManyChanges:
    return TooManyChanges(
        f"a switch in t changes over more than {most:,} times by time {end:.3g}, or its two sides cannot be told "
        "apart. Ask for earlier times, or give the model a `period` and ask for the long run."
    )
