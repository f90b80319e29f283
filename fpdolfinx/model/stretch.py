"""Stretched coordinates, in which a wall that paths cannot reach, or a power tail, becomes an ordinary tail."""

import math
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr

# How far a box may go, in factors of e. Beyond these, squares underflow and fourth powers overflow.
TOWARD_ZERO = 330.0
TOWARD_INFINITY = 150.0
NEAREST = 1e-11  # Closer to a wall than this share of its position, rounding spoils the distance to it.


class Shape(IntEnum):
    """x in terms of the solver's y. The numbers are stored in results."""

    PLAIN = 0  # x = y
    ABOVE = 1  # x = a + b exp(y)
    BELOW = 2  # x = a - b exp(-y)
    BETWEEN = 3  # x = a + b/(1 + exp(-y))
    SINH = 4  # x = a + b sinh(y)


@dataclass(frozen=True)
class Stretch:
    """An increasing map from the solver's coordinate y to the model's x, on one axis."""

    axis: int
    shape: Shape = Shape.PLAIN
    a: float = 0.0
    b: float = 1.0

    @cached_property
    def _formulas(self) -> tuple[Expr, Expr, Expr]:
        y = ex.coordinate(self.axis)
        a = ex.number(self.a)
        b = ex.number(self.b)
        f = ex.apply
        if self.shape is Shape.PLAIN:
            return y, ex.ONE, ex.ZERO
        if self.shape is Shape.SINH:
            return f("+", a, f("*", b, f("sinh", y))), f("*", b, f("cosh", y)), f("tanh", y)
        if self.shape is Shape.ABOVE:
            return f("+", a, slope := f("*", b, f("exp", y))), slope, ex.ONE
        falling = f("exp", f("neg", y))
        if self.shape is Shape.BELOW:
            return f("-", a, slope := f("*", b, falling)), slope, ex.number(-1)
        half = f("/", y, ex.number(2))
        slope = f("/", ex.number(self.b / 4), f("^", f("cosh", half), ex.number(2)))
        return f("+", a, f("/", b, f("+", ex.ONE, falling))), slope, f("neg", f("tanh", half))

    @property
    def x(self) -> Expr:
        return self._formulas[0]

    @property
    def slope(self) -> Expr:
        """dx/dy."""
        return self._formulas[1]

    @property
    def bend(self) -> Expr:
        """The second derivative over the first."""
        return self._formulas[2]

    def y(self, x: Expr) -> Expr:
        """The inverse map, of an expression."""
        f = ex.apply
        if self.shape is Shape.PLAIN:
            return x
        u = f("/", f("-", x, ex.number(self.a)), ex.number(self.b))
        if self.shape is Shape.SINH:
            return f("asinh", u)
        if self.shape is Shape.BELOW:
            return f("neg", f("log", f("neg", u)))
        return f("log", u if self.shape is Shape.ABOVE else f("/", u, f("-", ex.ONE, u)))

    @property
    def reach(self) -> tuple[float, float]:
        """The range of y in which coefficients can be computed."""

        def depth(wall: float) -> float:
            return min(-math.log(NEAREST * abs(wall) / self.b), TOWARD_ZERO) if wall else TOWARD_ZERO

        far = TOWARD_INFINITY
        return {
            Shape.PLAIN: (-math.inf, math.inf),
            Shape.ABOVE: (-depth(self.a), far),
            Shape.BELOW: (-far, depth(self.a)),
            Shape.BETWEEN: (-depth(self.a), depth(self.a + self.b)),
            Shape.SINH: (-far, far),
        }[self.shape]
