"""A Gaussian that the density is divided by, so that the unknowns stay near 1."""

from dataclasses import dataclass

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.geometry.frame import Frame

FLOOR = 1e-13  # It levels off at this share of its peak, where cells are too large for quadrature to follow it.


@dataclass(frozen=True)
class Envelope:
    """A Gaussian weight that the density is divided by.

    In a lightly damped oscillator, discretisation error accumulates over many periods. Its density is nearly Gaussian,
    so the quotient is nearly constant, and has almost no such error.
    """

    centre: Array
    covariance: Array

    def at(self, frame: Frame, xi: Array) -> tuple[Array, Array]:
        """Its values at scaled points, and the gradient of their logarithm."""
        offset = xi - frame.scaled(self.centre)
        pull = offset @ np.linalg.inv(self.covariance / np.outer(frame.scale, frame.scale))
        gaussian = np.exp(-(offset * pull).sum(axis=-1) / 2)
        return gaussian + FLOOR, -pull * (gaussian / (gaussian + FLOOR))[..., None]
