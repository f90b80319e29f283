"""A policy that can be called on points."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.arrays import Array, grid_points
from fpdolfinx.model.chart import Chart

if TYPE_CHECKING:
    from fpdolfinx.meshing.field import Field


class Policy:
    """Gives the name of the best action at points.

    Near a cut the best action leans on a wall that the model does not have. So a point there, or
    beyond, takes the action of the last trusted point on its line to the density's centre.
    """

    def __init__(self, scores: "Field", trusted: Array, actions: list[str]) -> None:
        self._scores = scores
        self._trusted = trusted
        self.actions = tuple(actions)

    def _contents(self) -> list[Any]:
        """What ranks compare, to see that they have the same policy."""
        return [self.actions, self._trusted, self._scores.values]

    def _indices(self, x: Array) -> Array:
        (low, high, centre) = self._trusted
        chart = self._scores.mesh.frame.chart
        x = np.nan_to_num(chart.to_solver(x), nan=-1e100, posinf=1e100, neginf=-1e100)
        out = np.maximum((x - centre) / (high - centre), (x - centre) / (low - centre)).max(axis=1, initial=1)
        return np.asarray(self._scores.nearest(chart.to_model(centre + (x - centre) / out[:, None])).argmin(axis=0))

    def __call__(self, points: Any) -> Array:
        x, shape = inputs.points(points, self._trusted.shape[1])
        return np.array(self.actions)[self._indices(x)].reshape(shape)

    def _table(self) -> tuple[Array, Array, Chart]:
        """Scores on a grid, and its bounds and centre, and its coordinates.

        A line is given a second, idle coordinate.
        """
        plane = self._trusted.shape[1] == 2
        x = grid_points([np.linspace(low, high, 400 if plane else 50_000) for low, high in self._trusted[:2].T])
        chart = self._scores.mesh.frame.chart
        scores = np.moveaxis(
            self._scores.nearest(chart.to_model(x.reshape(-1, x.shape[-1]))).reshape(-1, *x.shape[:-1]), 0, -1
        )
        if not plane:
            return np.stack([scores, scores], axis=1), np.repeat(self._trusted, 2, axis=1), chart
        return np.ascontiguousarray(scores), self._trusted, chart
