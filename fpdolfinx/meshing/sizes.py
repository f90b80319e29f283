"""The cell size wanted at each place."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import Delaunay

from fpdolfinx.arrays import Array, grid_points, length

GRADING = 0.7


@dataclass(frozen=True, eq=False)
class Sizes:
    """Sizes at scattered points in scaled coordinates, linear in between."""

    points: Array
    values: Array

    @classmethod
    def graded(cls, points: Array, values: Array, bounds: Array) -> "Sizes":
        """Cover a box, with sizes that grow no faster than GRADING times the distance."""
        width = np.ptp(bounds, axis=1)
        largest = min(width.max() / 5, width.min() * 2)
        rim = grid_points(
            [np.linspace(low - 0.02 * w, high + 0.02 * w, 5) for (low, high), w in zip(bounds, width, strict=True)]
        )
        rim = rim.reshape(-1, len(bounds))
        points, first = np.unique(np.vstack([points, rim]), axis=0, return_index=True)
        sizes = cls(points, np.concatenate([np.minimum(values, largest), np.full(len(rim), largest)])[first])
        if len(bounds) == 1:
            a = np.arange(len(points) - 1)
            b = np.arange(1, len(points))
        else:
            a = sizes.triangles.ravel()
            b = np.roll(sizes.triangles, 1, axis=1).ravel()
        a, b = np.concatenate([a, b]), np.concatenate([b, a])
        rise = GRADING * length(points[a] - points[b])
        while (steep := sizes.values[a] > 1.01 * (sizes.values[b] + rise)).any():
            np.minimum.at(sizes.values, a[steep], (sizes.values[b] + rise)[steep])
        return sizes

    @cached_property
    def _delaunay(self) -> Delaunay:
        return Delaunay(self.points)

    @property
    def triangles(self) -> Array:
        return np.asarray(self._delaunay.simplices)

    def count(self) -> float:
        """Roughly how many cells a mesh with these sizes has."""
        if self.points.shape[1] == 1:
            return float((2 * np.diff(self.points[:, 0]) / (self.values[1:] + self.values[:-1])).sum())
        corners = self.points[self.triangles]
        areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
        return float((2.3 * areas / self.values[self.triangles].mean(axis=1) ** 2).sum())

    def __call__(self, xi: Array) -> Array:
        if xi.shape[1] == 1:
            return np.asarray(np.interp(xi[:, 0], self.points[:, 0], self.values))
        cell = self._delaunay.find_simplex(xi, tol=1e-9)
        transform = self._delaunay.transform[cell]
        share = np.einsum("nij,nj->ni", transform[:, :2], xi - transform[:, 2])
        share = np.clip(np.column_stack([share, 1 - share.sum(axis=1)]), 0, 1)
        found = (share * self.values[self.triangles[cell]]).sum(axis=1)
        return np.where(found > 0, found, self.values.max())
