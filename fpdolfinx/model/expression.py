"""Expression trees, and their values on arrays of points."""

import operator
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.model.distributions import DISTRIBUTIONS

type DrawKey = tuple[str, int]
"""The entry that a draw stands in, and its place within the text."""

type Scores = Mapping[DrawKey, Any] | None
"""The standard normal score of each draw. One that has none is at its median."""


class Expr(NamedTuple):
    """A node: a `number`, a `name` as typed, a `parameter`, the `time`, the coordinate `state`, or an operation.

    The last argument of a random draw is its `score`.
    """

    op: str
    args: tuple["Expr", ...] = ()
    value: Any = None


def _erf(values: Any) -> Any:
    from scipy.special import erf  # It is slow to load, and few models need it.

    return erf(values)


def _floor(values: Any) -> Any:
    """It takes complex numbers too, for derivatives by a complex step."""
    return np.floor(np.real(values))


def _mod(dividend: Any, divisor: Any) -> Any:
    return dividend - divisor * _floor(np.divide(dividend, divisor))


FIRST_INSTANT = 1e-30
"""The time at which whatever holds from the start is evaluated. At 0 itself, a coefficient may be 0 times infinity."""

STAIRS = ("floor", "mod")
SMOOTH_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "atan": np.arctan,
    "sinh": np.sinh,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "erf": _erf,
}
DRAWS = tuple(DISTRIBUTIONS)
FUNCTIONS = (*SMOOTH_FUNCTIONS, "abs", "sign", "min", "max", *STAIRS, "past", *DRAWS)
COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
LOGIC: dict[str, Callable[..., Any]] = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul}  # For two numbers, these beat NumPy's.
_CONDITIONS = COMPARISONS | LOGIC
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "neg": np.negative,
    "abs": np.abs,
    "sign": np.sign,
    "min": np.minimum,
    "max": np.maximum,
    "floor": _floor,
    "mod": _mod,
    "past": lambda now, _lag: now,  # Only the simulator keeps a history.
    "asinh": np.arcsinh,  # For stretched coordinates. Models cannot name it.
    **SMOOTH_FUNCTIONS,
    **{name: distribution.value for name, distribution in DISTRIBUTIONS.items()},
}


def number(value: float) -> Expr:
    return Expr("number", (), float(value))


def coordinate(index: int) -> Expr:
    return Expr("state", (), index)


def parameter(name: str) -> Expr:
    return Expr("parameter", (), name)


ZERO = number(0)
ONE = number(1)
TIME = Expr("time")


def is_condition(expr: Expr) -> bool:
    return expr.op in _CONDITIONS


def walk(expr: Expr) -> Iterator[Expr]:
    """Every node of a tree."""
    stack = [expr]
    while stack:
        node = stack.pop()
        yield node
        stack.extend(node.args)


def names(expr: Expr) -> list[str]:
    return list(dict.fromkeys(node.value for node in walk(expr) if node.op == "name"))


def apply(op: str, *args: Expr) -> Expr:
    """The node for an operation, worked out at once if its arguments are numbers."""
    if all(arg.op == "number" for arg in args):
        if op in _ARITHMETIC:
            return number(_ARITHMETIC[op](args[0].value, args[1].value))
        with np.errstate(all="ignore"):
            return number(value_of(Expr(op, args), None))
    if op == "*" and ZERO in args:
        return ZERO
    if op in "+-" and args[1] == ZERO:
        return args[0]
    if op == "+" and args[0] == ZERO:
        return args[1]
    if (op in ("*", "/") and args[1] == ONE) or (op == "/" and args[0] == ZERO):
        return args[0]
    if op == "*" and args[0] == ONE:
        return args[1]
    return Expr(op, args)


def total(terms: list[Expr]) -> Expr:
    return reduce(lambda a, b: apply("+", a, b), terms, ZERO)


def has(expr: Expr, op: str) -> bool:
    return any(node.op == op for node in walk(expr))


def longest_lag(*expressions: Expr) -> float:
    """That of any past(...) in them, or 0."""
    return float(
        max((node.args[1].value for expr in expressions for node in walk(expr) if node.op == "past"), default=0)
    )


def varies(expr: Expr) -> bool:
    """Whether an expression depends on time."""
    return has(expr, "time")


def operation(op: str) -> Callable[..., Any]:
    """The NumPy function for an operation that is not a condition."""
    return _OPERATIONS[op]


def substitute(expr: Expr, meaning: Mapping[Expr, Expr]) -> Expr:
    """The tree with some of its leaves replaced, and its constant parts worked out."""
    if not expr.args:
        return meaning.get(expr, expr)
    return apply(expr.op, *[substitute(arg, meaning) for arg in expr.args])


def value_of(expr: Expr, x: Any, t: Any = 0.0, scores: Scores = None) -> Any:
    """As `evaluate`, but a constant stays a scalar and NumPy's warnings are the caller's."""
    op, args, value = expr
    if op == "number":
        return value
    if op == "state":
        return x[..., value]
    if op == "time":
        return t
    if op == "score":
        return scores.get(value, 0.0) if scores else 0.0
    values = [value_of(arg, x, t, scores) for arg in args]
    if op in _CONDITIONS:
        return _CONDITIONS[op](*values) * 1.0
    if op == "^" and args[1].op == "number":
        return np.asarray(values[0]) ** values[1]  # The operator has fast paths, such as squaring.
    return _OPERATIONS[op](*values)


def evaluate(expr: Expr, x: Array, t: Any = 0.0, scores: Scores = None) -> Array:
    """Values at points whose last axis holds the coordinates. A condition gives 1 or 0."""
    out = np.empty(x.shape[:-1], dtype=x.dtype)
    with np.errstate(all="ignore"):
        out[...] = value_of(expr, x, t, scores)
    return out


def derivative(expr: Expr, x: Array, axis: int) -> Array:
    """The partial derivative of an expression without kinks, exact to rounding by a complex step."""
    if expr.op == "number":
        return np.zeros(x.shape[:-1])
    step = 1e-100
    shifted = x.astype(complex)
    shifted[..., axis] += 1j * step
    return evaluate(_real_powers(expr), shifted).imag / step


def _real_powers(expr: Expr) -> Expr:
    """Whole powers are split, since a large complex power of a negative number loses the step."""
    if not expr.args:
        return expr
    args = tuple(_real_powers(arg) for arg in expr.args)
    if expr.op == "^" and args[1].op == "number" and abs(args[1].value) >= 100 and args[1].value % 1 == 0:
        many, rest = divmod(args[1].value, 64)
        inner = Expr("^", (Expr("^", (args[0], number(64))), number(many)))
        return Expr("*", (inner, Expr("^", (args[0], number(rest)))))
    return expr._replace(args=args)


def gradient(expr: Expr, x: Array) -> Array:
    return np.stack([derivative(expr, x, axis) for axis in range(x.shape[-1])], axis=-1)


def degree(expr: Expr) -> float:
    """An upper bound on the degree in the state: infinite unless it is a polynomial."""
    if not expr.args:
        return float(expr.op == "state")
    degrees = [degree(arg) for arg in expr.args]
    if not any(degrees):
        return 0.0
    if expr.op in ("+", "-", "neg"):
        return max(degrees)
    if expr.op == "*":
        return sum(degrees)
    if expr.op == "/" and degrees[1] == 0:
        return degrees[0]
    if expr.op == "^" and expr.args[1].op == "number" and expr.args[1].value > 0 and expr.args[1].value % 1 == 0:
        return float(degrees[0] * expr.args[1].value)
    return np.inf
