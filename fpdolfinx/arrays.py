"""The array type used in annotations, and helpers that many modules need."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]

EPSILON = 1e-16  # The relative rounding of one operation in double precision.
TINY = 1e-300  # Keeps a divisor or a logarithm's argument from being 0, and changes no other value.


def grid_points(axes: list[Array]) -> Array:
    """The tensor grid of these axes, with the coordinates along a last axis."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


def between(ends: Array, count: int) -> Array:
    """Evenly spaced values, or points, from the first of two ends to the second."""
    return np.linspace(ends[0], ends[1], count)


def length(vectors: Array) -> Array:
    """Euclidean lengths along the last axis."""
    if vectors.shape[-1] == 2:  # NumPy is slow along so short an axis.
        return np.sqrt(vectors[..., 0] * vectors[..., 0] + vectors[..., 1] * vectors[..., 1])
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def by_component(shape: tuple[int, ...], components: int = 1) -> Array:
    """An empty array of vectors or matrices, whose last so many axes vary the slowest in memory.

    Arithmetic on it then runs along its long axes, which is several times as quick, and the results keep that layout.
    """
    leading = len(shape) - components
    stored = np.empty((*shape[leading:], *shape[:leading]))
    return stored.transpose(*range(components, len(shape)), *range(components))


def members_of(group: Array) -> list[Array]:
    """For each group, counted from 0, the indices that are in it, in order."""
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
