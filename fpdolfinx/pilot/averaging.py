"""Lets the pilot get through modes that switch far more quickly than the state moves.

Such switching acts as the mean drift of the modes, plus a diffusion in proportion to the square of their differences
over the rate. Both stay as they are if the switching is slowed by a factor, and the differences are shrunk by its root.
"""

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.model.dynamics import Dynamics

SLOWER = 10.0  # The factor by which switching is slowed at a time.
ALIKE = 30.0  # Switches whose rates are within this factor of the quickest are slowed with it.
MANY_SWITCHES = 1e4  # The drift is averaged over so many.
MOST_MODES = 20  # The mean drift takes a linear solve for each path, of this size at most.


class Averaging:
    """`slowing` is the factor on each jump's waiting time."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self.slowing = np.ones(len(dynamics.jumps))
        self._has_slowed = False
        self._is_switch = np.array([jump.rate is not None and not jump.to for jump in dynamics.jumps], bool)
        self._is_switch &= dynamics.mode_count <= MOST_MODES

    def _peaks(self, rates: Array) -> Array:
        return np.asarray(rates.max(axis=1, initial=0) * self._is_switch)

    def quickest(self, rates: Array) -> float:
        """The highest rate of a switch, given that of each jump for each path."""
        return float(self._peaks(rates).max(initial=0))

    def slow_down(self, rates: Array) -> None:
        is_quick = self._peaks(rates) > self.quickest(rates) / ALIKE
        self._has_slowed = True
        self.slowing[is_quick | (self.slowing > 1)] *= SLOWER

    def drift(self, own: Array, x: Array, mode: Array, t: float) -> Array:
        """The drift of paths, given their `own` under the model."""
        if not self._has_slowed:
            return own
        dynamics = self._dynamics
        count = dynamics.mode_count
        generator = np.zeros((len(x), count, count))
        for jump in (jump for jump, slowing in zip(dynamics.jumps, self.slowing, strict=True) if slowing > 1):
            for source in range(count):
                rate = np.nan_to_num(jump.intensity(x, source, t), posinf=0)
                generator[:, source, jump.to_mode] += rate
                generator[:, source, source] -= rate
        generator *= MANY_SWITCHES / np.maximum(np.abs(generator).max(axis=(1, 2), keepdims=True), 1e-100)
        drifts = np.stack([dynamics.coefficients(x, mode=each, t=t)[0] for each in range(count)], axis=1)
        mean = np.linalg.solve(np.eye(count) - generator, np.nan_to_num(drifts))[np.arange(len(x)), mode]
        return np.asarray(mean + (own - mean) / np.sqrt(self.slowing.max()))
