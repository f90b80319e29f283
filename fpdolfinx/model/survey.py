"""Points that cover a model's whole domain, at every scale, and the places between them where a sign changes."""

import numpy as np

from fpdolfinx.arrays import Array, grid_points
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr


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


def bisect(level: Expr, a: Array, b: Array) -> Array:
    """Where an expression changes sign between each pair of points."""
    positive = ex.evaluate(level, a) > 0
    for _ in range(55):
        middle = (a + b) / 2
        same = ((ex.evaluate(level, middle) > 0) == positive)[:, None]
        a = np.where(same, middle, a)
        b = np.where(same, b, middle)
    return a
