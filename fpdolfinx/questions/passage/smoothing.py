"""Reads a survival curve and its slope through the ripples that a sharp front makes.

Where no noise acts, fronts never smooth out. Each time that one crosses a cell, the curve gets a ripple, and the
ripples in its slope shrink only as the root of the cell size. Their moments vanish to high order, so a local polynomial
fit recovers the accuracy wherever the true curve is smooth (Mock and Lax, 1978).
"""

from functools import cache

import numpy as np

from fpdolfinx.arrays import Array

NODES = np.linspace(-1, 1, 33)  # The samples of a window.
DEGREE = 7
# A window reaches this share of its time each way, over the root of the cells along an axis. So it shrinks as the mesh
# is refined, and yet holds ever more ripples.
REACH = 3.0
WIDEST = 0.4
FOR_A_CHECK = 1.5  # The check's window is so much wider, so that their difference shows the error of the fit too.


@cache
def _filters() -> Array:
    """The rows that give the fit's value and slope in the middle of a window."""
    weights = (1 - (0.97 * NODES) ** 2) ** 2
    return np.asarray(np.linalg.pinv(weights[:, None] * np.vander(NODES, DEGREE + 1, increasing=True))[:2] * weights)


def window_share(cells_along: float, *, is_a_check: bool) -> float:
    return float(min(REACH / cells_along**0.5, WIDEST)) * (FOR_A_CHECK if is_a_check else 1)


def windows(times: Array, share: float) -> Array:
    """The times to sample, in a row for each that is wanted."""
    return np.asarray(times[:, None] * (1 + share * NODES))


def fitted(samples: Array, times: Array, share: float) -> tuple[Array, Array]:
    """The curve and its slope, from its samples in the windows."""
    value, slope = _filters() @ samples.T
    return value, slope / np.where(times > 0, share * times, np.inf)
