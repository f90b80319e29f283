"""The times at which a passage is solved, and the curves between them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpdolfinx.arrays import Array

LOWEST = -200.0  # The logarithm that stands for a likelihood of 0.

type Curves = Callable[[Array], Array]
"""At positive times: the logarithm of each exit's flux, and then that of the survival."""


@dataclass(frozen=True)
class Clock:
    """Times between each two `edges`: close together after each, where all changes fast, and past `typical` geometric.

    The hand goes round once, from k to k + 1, between edges k and k + 1.
    """

    edges: Array
    typical: float

    @property
    def _rates(self) -> Array:
        return np.arcsinh(np.sqrt(np.diff(self.edges) / self.typical))

    def times(self, steps: int) -> Array:
        """The ends of so many steps in each round, after time 0."""
        shares = np.arange(1, steps + 1) / steps
        return np.append(0, self.edges[:-1, None] + self.typical * np.sinh(self._rates[:, None] * shares) ** 2)

    def hand(self, times: Array) -> tuple[Array, Array]:
        """The round that each time is in, and its share of that round."""
        which = np.clip(np.searchsorted(self.edges, times) - 1, 0, len(self.edges) - 2)
        return which, np.arcsinh(np.sqrt((times - self.edges[which]) / self.typical)) / self._rates[which]


def cubic(table: Array, steps: int, which: Array, place: Array) -> Array:
    """Lagrange's cubic through the rows of a table with `steps` columns a round, at places counted in columns."""
    place = np.clip(place, 0, steps - 0.5)
    first = np.clip(place.astype(int) - 1, 0, steps - 4)
    a = place - first
    b, c, d = a - 1, a - 2, a - 3
    weights = np.array([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])
    near = table[:, which * steps + first + np.arange(4)[:, None]]
    return np.asarray(np.minimum((near * weights).sum(axis=1), near.max(axis=1) + 1))
