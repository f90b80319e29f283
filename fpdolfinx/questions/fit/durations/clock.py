"""The times at which a passage is solved, and the curves between them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.montecarlo.compiling import compiled

LOWEST = -200.0  # The logarithm that stands for a likelihood of 0.


class Solve(NamedTuple):
    """At positive times, `curves` gives the logarithm of each exit's flux, and then that of the survival.

    `doubt` is the share of the probability that a coarser solve puts elsewhere.
    """

    curves: Callable[[Array], Array]
    doubt: float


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


@compiled
def cubic(table: Array, steps: int, which: Array, place: Array) -> Array:
    """Lagrange's cubic through the rows of a table with `steps` columns a round, at places counted in columns."""
    out = np.empty((len(table), len(place)))
    for index in range(len(place)):
        at = min(max(place[index], 0.0), steps - 0.5)
        first = min(max(int(at) - 1, 0), steps - 4)
        a, column = at - first, which[index] * steps + first
        b, c, d = a - 1, a - 2, a - 3
        for row in range(len(table)):
            p, q, r, s = table[row, column], table[row, column + 1], table[row, column + 2], table[row, column + 3]
            value = (a * b * c * s - b * c * d * p) / 6 + a * d * (c * q - b * r) / 2
            out[row, index] = min(value, max(p, q, r, s) + 1)
    return out
