"""Looks over a model's whole domain, at every scale, for faults that need no solving to find."""

import numpy as np

from fpdolfinx.arrays import TINY, Array, grid_points
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import factors
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.walls import Kind


def ladder(low: float, high: float, centre: float, near: float, far: float, count: int) -> Array:
    """Points inside (low, high), at distances from `centre` that grow geometrically."""
    steps = np.geomspace(near, far, count)
    points = [centre - 1.0137 * steps, centre + steps]  # Unequal, so that none falls on a diagonal.
    if np.isfinite(high - low):
        points.append(low + (high - low) * (np.arange(count) + 0.4871) / count)
    joined = np.unique(np.concatenate(points))
    return joined[(joined > low) & (joined < high)]


def survey_points(dynamics: Dynamics, count: int = 50) -> Array:
    """A grid over the domain, or in three or more dimensions a seeded sample of one."""
    count *= 40 if dynamics.dimension == 1 else 1
    axes = [
        ladder(low, high, dynamics.home[axis], 1.1e-9 * (1 + 0.07 * axis), 1e9, count)
        for axis, (low, high) in enumerate(zip(dynamics.low, dynamics.high, strict=True))
    ]
    if dynamics.dimension <= 2:
        return grid_points(axes)
    random = np.random.default_rng(0)
    return np.stack([random.choice(axis, 5000) for axis in axes], axis=-1)


def survey(dynamics: Dynamics) -> None:
    """Refuse gaps between regions, coefficients that are not finite, and resets that land outside."""
    x = survey_points(dynamics)
    region = dynamics.region_at(x)
    if (region < 0).any():
        raise dynamics.gap(_plainest(x[region < 0]))
    for index, law in enumerate(dynamics.laws):
        inside = np.full(region.shape, True) if dynamics.controlled else region == index
        name = f"{'action' if dynamics.controlled else 'region'} '{law.name}'"
        if not any(node.op in ex.LOGIC for node in ex.walk(law.where)):  # One part may guard another.
            _check_roots(dynamics, f"{name}, where", law.where, x, region >= index)
        for key, entries in (("drift", law.drift), ("noise", law.noise_entries), ("cost", [law.cost])):
            for expr in entries:
                _check_roots(dynamics, f"{name}, {key}", expr, x, inside)
                _check_poles(dynamics, f"{name}, {key}", expr, x, inside)
    for wall in dynamics.walls_of(Kind.RESET):
        arrival = wall.foot(x.reshape(-1, dynamics.dimension))
        arrival = arrival[wall.is_reached(*dynamics.coefficients(arrival))]
        image = wall.image(arrival)
        outside = ~((image >= dynamics.low) & (image <= dynamics.high)).all(axis=1)
        if outside.any() and not dynamics.controlled:
            point = _plainest(arrival[outside])
            raise BadInput(
                f"boundary '{wall.name}', to: the reset lands outside the domain, sending {dynamics.describe(point)} "
                f"to {dynamics.describe(wall.image(point))}. Change `to`, or widen the domain."
            )


def refuse_poles(dynamics: Dynamics, name: str, expr: Expr) -> None:
    """An expression with a pole in the domain has no expectation, though quadrature would give it one."""
    x = survey_points(dynamics)
    _check_poles(dynamics, name, expr, x, np.full(x.shape[:-1], True))


def _plainest(points: Array) -> Array:
    """The point whose coordinates are nearest 1 in size, as the easiest to read."""
    best: Array = points[np.abs(np.log(np.abs(points) + TINY)).sum(axis=1).argmin()]
    return best


def _not_finite(dynamics: Dynamics, name: str, point: Array, cause: str) -> BadInput:
    return BadInput(
        f"{name}: it is not finite at "
        f"{dynamics.describe(point)} ({cause}). Change it, or keep the state away with a [domain]."
    )


def _check_roots(dynamics: Dynamics, name: str, expr: Expr, x: Array, inside: Array) -> None:
    for node in ex.walk(expr):
        if node.op in ("sqrt", "log") or (node.op == "^" and (node.args[1].op != "number" or node.args[1].value % 1)):
            negative = inside & (ex.evaluate(node.args[0], x) < 0)
            if negative.any():
                what = "a fractional power" if node.op == "^" else node.op
                raise _not_finite(dynamics, name, _plainest(x[negative]), f"{what} of a negative number")


def _check_poles(dynamics: Dynamics, name: str, expr: Expr, x: Array, inside: Array) -> None:
    divisors = []
    for node in ex.walk(expr):
        if node.op == "/":
            divisors.append(node.args[1])
        elif node.op == "tan":
            divisors.append(ex.apply("cos", node.args[0]))
        elif node.op == "^" and node.args[1].op == "number" and node.args[1].value < 0:
            divisors.append(node.args[0])
    levels = [level for divisor in divisors for level in (factors(divisor) if dynamics.dimension <= 2 else [divisor])]
    for level in (level.args[0] if level.op == "abs" else level for level in levels):
        positive = ex.evaluate(level, x) > 0
        for axis in range(x.ndim - 1):
            at, sign, here = (np.moveaxis(array, axis, 0) for array in (x, positive, inside))
            crossing = (sign[1:] != sign[:-1]) & here[1:] & here[:-1]
            if not crossing.any():
                continue
            a, b = at[:-1][crossing], at[1:][crossing]
            root = bisect(level, a, b)
            near, far = (np.abs(ex.evaluate(expr, root + share * (b - a))) for share in (1e-7, 1e-3))
            if (pole := near > 30 * far).any():
                raise _not_finite(dynamics, name, _plainest(root[pole]).round(12), "a division by zero")


def bisect(level: Expr, a: Array, b: Array) -> Array:
    """Where an expression changes sign between each pair of points."""
    positive = ex.evaluate(level, a) > 0
    for _ in range(55):
        middle = (a + b) / 2
        same = ((ex.evaluate(level, middle) > 0) == positive)[:, None]
        a, b = np.where(same, middle, a), np.where(same, b, middle)
    return a
