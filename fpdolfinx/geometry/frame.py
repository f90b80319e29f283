"""The scaled coordinates that meshes and solves use, and the box that cuts off an open domain."""

from dataclasses import dataclass

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.model.chart import PLAIN, Chart


@dataclass(frozen=True)
class Frame:
    """x = centre + scale ξ.

    The frame of a stored mesh also has the `chart` that leads on to the model's coordinates.
    """

    centre: Array
    scale: Array
    chart: Chart = PLAIN

    def original(self, xi: Array) -> Array:
        return self.chart.to_model(self.physical(xi))

    def scaled(self, x: Array) -> Array:
        return (x - self.centre) / self.scale

    def physical(self, xi: Array) -> Array:
        return self.centre + self.scale * xi

    @property
    def volume(self) -> float:
        return float(np.prod(self.scale))


@dataclass(frozen=True)
class Box:
    """Physical bounds, as an array of [low, high] by coordinate, and which of those sides are cuts."""

    bounds: Array
    cut: Array

    def scaled(self, frame: Frame) -> Array:
        return frame.scaled(self.bounds.T).T
