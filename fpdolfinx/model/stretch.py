"""Stretched coordinates, in which a wall that paths cannot reach, or a power tail, becomes an ordinary tail."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr

# How far a box may go, in factors of e. Beyond these, squares underflow and fourth powers overflow.
TOWARD_ZERO, TOWARD_INFINITY = 330.0, 150.0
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
        y, a, b, f = ex.coordinate(self.axis), ex.number(self.a), ex.number(self.b), ex.apply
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


class Stretches(tuple[Stretch, ...]):
    """The maps of those axes that are stretched. With none, the solver works in the model's own coordinates."""

    def original(self, y: Array) -> Array:
        """The model's coordinates of some of the solver's points."""
        return self._mapped(y, [each.x for each in self])

    def stretched(self, x: Array) -> Array:
        """The solver's coordinates of some of the model's points.

        They are not finite on a wall that is out of reach.
        """
        return self._mapped(x, [each.y(ex.coordinate(each.axis)) for each in self])

    def slopes(self, y: Array) -> Array:
        """dx/dy on each axis."""
        return self._mapped(y, [each.slope for each in self], np.ones(y.shape))

    def _mapped(self, points: Array, formulas: list[Expr], others: Array | None = None) -> Array:
        mapped = np.array(points if others is None else others, float)
        for each, formula in zip(self, formulas, strict=True):
            mapped[..., each.axis] = ex.evaluate(formula, np.asarray(points, float))
        return mapped

    def on(self, axis: int) -> Stretch:
        return next((each for each in self if each.axis == axis), Stretch(axis))

    def within(self, bounds: Array) -> "Stretches":
        """The same maps, for a domain whose sides have moved to these."""

        def moved(each: Stretch) -> Stretch:
            low, high = bounds[each.axis].tolist()
            if each.shape is Shape.BETWEEN:
                return replace(each, a=low, b=high - low)
            return replace(each, a={Shape.ABOVE: low, Shape.BELOW: high}.get(each.shape, each.a))

        return Stretches(map(moved, self))

    def as_array(self) -> Array:
        return np.array([[each.axis, each.shape, each.a, each.b] for each in self], float).reshape(-1, 4)

    @classmethod
    def from_array(cls, rows: Array) -> "Stretches":
        return cls(Stretch(int(axis), Shape(int(shape)), a, b) for axis, shape, a, b in rows.tolist())


PLAIN = Stretches()


@dataclass(frozen=True)
class Motion:
    """A coordinate that moves: x = centre(t) + scale(t) y."""

    axis: int
    centre: Expr
    scale: Expr

    @property
    def x(self) -> Expr:
        return ex.apply("+", self.centre, ex.apply("*", self.scale, ex.coordinate(self.axis)))

    def y(self, x: Expr) -> Expr:
        return ex.apply("/", ex.apply("-", x, self.centre), self.scale)
