"""Points where the flow comes to rest, in scaled coordinates. Each may hold a well that no path has found."""

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.walls import Kind

MOST = 300  # The cells that are looked into, nearest first.


def _drift(dynamics: Dynamics, frame: Frame, xi: Array) -> Array:
    """Past a wall that reflects, the flow points back in. Past any other there is none."""
    x = frame.physical(xi.reshape(-1, xi.shape[-1]))
    drift = dynamics.coefficients(np.clip(x, dynamics.low, dynamics.high))[0] / frame.scale
    if dynamics.periodic:
        drift[(dynamics.wrapped(x) != x).any(axis=1)] = np.nan  # Other turns only repeat this one.
    for wall in dynamics.walls:
        past = wall.overshoot(x) > 0
        along = length(np.delete(drift[past], wall.axis, axis=1)) + 1e-100
        drift[past, wall.axis] = -wall.outward * along if wall.kind is Kind.REFLECT else np.nan
    return np.asarray(drift.reshape(xi.shape))


def _turning(drift: Array) -> Array:
    """Which cells of a stack of grids have both signs of each component among their corners."""
    low = high = drift
    for axis in range(1, drift.ndim - 1):
        before, after = ((slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None)))
        low = np.minimum(low[before], low[after])
        high = np.maximum(high[before], high[after])
    return np.asarray(np.logical_and.reduce(np.moveaxis((low <= 0) & (high > 0), -1, 0)))


def zeros(dynamics: Dynamics, frame: Frame, near: float, far: float) -> Array:
    """Where the drift may vanish between two distances, from a polar grid and ever finer ones in its cells."""
    plane = dynamics.dimension == 2

    def placed(logarithm: Array, angle: Array | None = None) -> Array:
        """From the logarithm of the distance, which on a line bears the sign, and in a plane the angle."""
        if angle is None:
            return np.asarray(near * np.sign(logarithm) * np.exp(np.abs(logarithm)))[..., None]
        distance = near * np.exp(logarithm)
        return np.moveaxis(np.array([distance * np.cos(angle), distance * np.sin(angle)]), 0, -1)

    reach = np.log(far / near)
    corners, width = (
        (np.array([[0, 0.013]]), np.array([reach, 2 * np.pi])) if plane else (-np.array([[reach]]), 2 * reach)
    )
    for parts in np.array([[200, 128], [6, 6], [6, 6]] if plane else [[20_000], [30]]):
        width = width / parts
        steps = np.ix_(*(np.arange(count + 1) for count in parts))
        first = np.expand_dims(corners.T, tuple(range(2, len(parts) + 2)))
        grids = placed(*(start + size * step for start, size, step in zip(first, width, steps, strict=True)))
        grid, *place = np.nonzero(_turning(_drift(dynamics, frame, grids)))
        corners = corners[grid] + width * np.column_stack(place)
        corners = corners[np.argsort(np.abs(corners[:, 0]), kind="stable")[:MOST]]
    return placed(*(corners + width / 2).T)


def is_equilibrium(dynamics: Dynamics, frame: Frame, xi: Array) -> Array:
    """Which points have a zero of the flow close by that is not a saddle, by the flow's winding round them."""
    angles = np.linspace(0, 2 * np.pi, 33) + 0.013
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) if dynamics.dimension == 2 else np.array([[-1.0], [1.0]])
    radii = length(xi)[:, None] * np.geomspace(0.2, 2e-4, 7)
    drift = _drift(dynamics, frame, xi[:, None, None] + radii[..., None, None] * ring)
    if dynamics.dimension == 1:
        return np.asarray(((drift[..., 0, 0] > 0) & (drift[..., 1, 0] < 0)).any(axis=1))
    drift = drift / np.abs(drift).max(axis=2, keepdims=True)
    turns = np.diff(np.unwrap(np.arctan2(drift[..., 1], drift[..., 0])))
    return np.asarray(((turns.sum(axis=-1) > 6) & (np.abs(turns).max(axis=-1) < 2.9)).any(axis=1))
