"""Interval arithmetic: bounds that hold for every value of an expression over a range of its variables.

Sampling can step over a brief pulse, and a bound cannot. Rounding is not directed, so a bound may be off by that much.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr


class Interval(NamedTuple):
    """Arrays of lower and upper bounds. Both are NaN where the expression is nowhere defined."""

    low: Array
    high: Array

    def holds(self, value: float) -> Array:
        return np.asarray((self.low <= value) & (value <= self.high))


def _hull(*values: Array) -> Interval:
    stacked = np.array(np.broadcast_arrays(*values))
    return Interval(np.fmin.reduce(stacked), np.fmax.reduce(stacked))


def _unbounded_where(is_unbounded: Array, bounds: Interval) -> Interval:
    return Interval(np.where(is_unbounded, -np.inf, bounds.low), np.where(is_unbounded, np.inf, bounds.high))


def _negative(a: Interval) -> Interval:
    return Interval(-a.high, -a.low)


def _sum(a: Interval, b: Interval) -> Interval:
    bounds = Interval(a.low + b.low, a.high + b.high)
    return _unbounded_where(np.isnan(bounds.low) != np.isnan(bounds.high), bounds)


def _difference(a: Interval, b: Interval) -> Interval:
    return _sum(a, _negative(b))


def _product(a: Interval, b: Interval) -> Interval:
    return _hull(a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high)


def _quotient(a: Interval, b: Interval) -> Interval:
    return _unbounded_where(b.holds(0), _hull(a.low / b.low, a.low / b.high, a.high / b.low, a.high / b.high))


def _magnitude(a: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(a.low, -a.high), 0), np.maximum(-a.low, a.high))


def _not_negative(a: Interval) -> Interval:
    """The part of an interval on which roots and logarithms are defined."""
    return Interval(np.where(a.high < 0, np.nan, np.maximum(a.low, 0)), np.where(a.high < 0, np.nan, a.high))


def _power(base: Interval, exponent: Interval) -> Interval:
    is_whole = np.ndim(exponent.low) == 0 and exponent.low == exponent.high and exponent.low % 1 == 0
    if not is_whole:
        base = _not_negative(base)
    elif exponent.low % 2 == 0:
        base = _magnitude(base)
    bounds = _hull(*(np.power(each, other) for each in base for other in exponent))
    return _unbounded_where((exponent.low < 0) & (base.low < 0) & (base.high >= 0), bounds)


def _passes(a: Interval, first: float, spacing: float) -> Array:
    """Whether an interval holds any of the points first + k spacing."""
    return np.asarray(~(np.floor((a.high - first) / spacing) < np.ceil((a.low - first) / spacing)))


def _wave(function: Callable[[Array], Array], crest: float, a: Interval) -> Interval:
    ends = _hull(function(a.low), function(a.high))
    low = np.where(_passes(a, crest + np.pi, 2 * np.pi), -1.0, ends.low)
    return Interval(low, np.where(_passes(a, crest, 2 * np.pi), 1.0, ends.high))


def _remainder(a: Interval, b: Interval) -> Interval:
    whole = _increasing("floor", _quotient(a, b))
    within_a_step = _difference(a, _product(b, whole))
    anywhere = _hull(np.zeros(()), *b)
    return Interval(*(np.where(whole.low == whole.high, *each) for each in zip(within_a_step, anywhere, strict=True)))


def _comparison(op: str, a: Interval, b: Interval) -> Interval:
    gap = _difference(a, b)
    middle = np.where(gap.holds(0), 0.0, gap.low)
    return _hull(*(1.0 * ex.COMPARISONS[op](each, 0) for each in (*gap, middle)))


def _increasing(op: str, *arguments: Interval) -> Interval:
    """For an operation that never falls as an argument grows."""
    operation = ex.operation(op)
    return Interval(operation(*(each.low for each in arguments)), operation(*(each.high for each in arguments)))


_RULES: dict[str, Callable[..., Interval]] = {
    "+": _sum,
    "-": _difference,
    "*": _product,
    "/": _quotient,
    "^": _power,
    "neg": _negative,
    "abs": _magnitude,
    "mod": _remainder,
    "not": lambda a: Interval(1 - a.high, 1 - a.low),
    "and": lambda a, b: _increasing("min", a, b),
    "or": lambda a, b: _increasing("max", a, b),
    "sqrt": lambda a: _increasing("sqrt", _not_negative(a)),
    "log": lambda a: _increasing("log", _not_negative(a)),
    "cosh": lambda a: _increasing("cosh", _magnitude(a)),
    "sin": lambda a: _wave(np.sin, np.pi / 2, a),
    "cos": lambda a: _wave(np.cos, 0.0, a),
    "tan": lambda a: _unbounded_where(_passes(a, np.pi / 2, np.pi), _increasing("tan", a)),
}


def _enclosure(expr: Expr, ranges: Mapping[Expr, Interval]) -> Interval:
    if expr.op == "number":
        return Interval(np.asarray(expr.value), np.asarray(expr.value))
    if not expr.args:
        return ranges[expr]
    arguments = [_enclosure(arg, ranges) for arg in expr.args]
    if expr.op in ex.COMPARISONS:
        return _comparison(expr.op, *arguments)
    return _RULES[expr.op](*arguments) if expr.op in _RULES else _increasing(expr.op, *arguments)


def enclosure(expr: Expr, ranges: Mapping[Expr, Interval]) -> Interval:
    """Bounds on an expression, given those on the time and the coordinates that it uses."""
    with np.errstate(all="ignore"):
        bounds = _enclosure(expr, ranges)
    shape = np.broadcast_shapes(*(np.shape(each.low) for each in ranges.values()))
    return Interval(np.broadcast_to(bounds.low, shape), np.broadcast_to(bounds.high, shape))
