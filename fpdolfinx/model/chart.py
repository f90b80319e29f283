"""The chart between the model's coordinates x and the solver's y, which maps each axis by itself."""

from dataclasses import dataclass, replace

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.stretch import Shape, Stretch


@dataclass(frozen=True)
class Motion:
    """A coordinate that follows moving sides: x = centre(t) + scale(t) y."""

    axis: int
    centre: Expr
    scale: Expr

    bend = ex.ZERO
    reach = -np.inf, np.inf

    @property
    def x(self) -> Expr:
        return ex.apply("+", self.centre, ex.apply("*", self.scale, ex.coordinate(self.axis)))

    @property
    def slope(self) -> Expr:
        return self.scale

    def y(self, x: Expr) -> Expr:
        return ex.apply("/", ex.apply("-", x, self.centre), self.scale)


class Chart(tuple[Stretch | Motion, ...]):
    """The maps of those axes that have one. With none, the solver works in the model's own coordinates."""

    @property
    def stretches(self) -> list[Stretch]:
        return [each for each in self if isinstance(each, Stretch)]

    @property
    def motions(self) -> list[Motion]:
        return [each for each in self if isinstance(each, Motion)]

    def on(self, axis: int) -> Stretch | Motion:
        return next((each for each in self if each.axis == axis), Stretch(axis))

    def rewritten(self, expr: Expr) -> Expr:
        """An expression of the model's coordinates, in terms of the solver's."""
        return ex.substitute(expr, {ex.coordinate(each.axis): each.x for each in self}) if self else expr

    def to_model(self, y: Array, t: Array | float = 0.0) -> Array:
        return self._mapped(y, y, [each.x for each in self], t)

    def to_solver(self, x: Array, t: Array | float = 0.0) -> Array:
        """The solver's coordinates are not finite on a wall that is out of reach."""
        return self._mapped(x, x, [each.y(ex.coordinate(each.axis)) for each in self], t)

    def slopes(self, y: Array) -> Array:
        """dx/dy on each axis, at time 0."""
        return self._mapped(y, np.ones(y.shape), [each.slope for each in self], 0.0)

    def _mapped(self, points: Array, others: Array, formulas: list[Expr], t: Array | float) -> Array:
        mapped = np.array(others, float)
        for each, formula in zip(self, formulas, strict=True):
            mapped[..., each.axis] = ex.evaluate(formula, np.asarray(points, float), t)
        return mapped

    def carried(self, y: Array, before: float, after: float) -> Array:
        """The solver's coordinates at a later time, of points that stand still while the sides move."""
        y = np.array(y, float)
        for each in self.motions:
            offset = ex.evaluate(each.x, y, before) - ex.evaluate(each.centre, y, after)
            with np.errstate(over="ignore"):  # Sides that have met leave every point beyond one of them.
                y[..., each.axis] = offset / np.maximum(ex.evaluate(each.scale, y, after), TINY)
        return y

    def at_time(self, t: float) -> "Chart":
        now = {ex.TIME: ex.number(t)}
        motions = (Motion(m.axis, ex.substitute(m.centre, now), ex.substitute(m.scale, now)) for m in self.motions)
        return Chart([*self.stretches, *motions])

    def within(self, bounds: Array) -> "Chart":
        """The same stretches, for a domain whose sides have moved to these."""

        def moved(each: Stretch) -> Stretch:
            low, high = bounds[each.axis].tolist()
            if each.shape is Shape.BETWEEN:
                return replace(each, a=low, b=high - low)
            return replace(each, a={Shape.ABOVE: low, Shape.BELOW: high}.get(each.shape, each.a))

        return Chart(map(moved, self.stretches))

    def as_array(self) -> Array:
        """The stretches, as results store them. Motions are stored as the place of each snapshot."""
        return np.array([[each.axis, each.shape, each.a, each.b] for each in self.stretches], float).reshape(-1, 4)

    @classmethod
    def from_array(cls, rows: Array) -> "Chart":
        return cls(Stretch(int(axis), Shape(int(shape)), a, b) for axis, shape, a, b in rows.tolist())


PLAIN = Chart()
