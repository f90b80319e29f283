"""The reference interval and triangle: Lagrange bases and quadrature, from Basix."""

from functools import cache, lru_cache
from typing import Any

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.runtime.dependencies import needing

with needing("DOLFINx"):
    import basix

GEOMETRY_DEGREE = 4
MANY = 1000  # Past so many points, products in NumPy are several times as quick as Basix.
FEW = 100  # No set of nodes or of quadrature points has more.
CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle}
FACET_CORNERS = {1: np.array([[0], [1]]), 2: np.array([[1, 2], [0, 2], [0, 1]])}


@cache
def element(dimension: int, degree: int) -> Any:
    return basix.create_element(basix.ElementFamily.P, CELL_TYPES[dimension], degree, basix.LagrangeVariant.gll_warped)


def nodes(dimension: int, degree: int) -> Array:
    return np.asarray(element(dimension, degree).points)


def values(degree: int, points: Array) -> Array:
    """The basis at reference points: points by functions."""
    if points.shape[1] == 2 and len(points) > MANY:
        return np.asarray(_bernstein(degree, points) @ _from_bernstein(degree))
    return _tabulated(degree, 0, points)[0]


def interpolated(degree: int, nodal: Array, cell: Array, points: Array) -> Array:
    """Values at one reference point in each of a list of cells, given all values by cell and node."""
    if points.shape[1] == 2 and nodal.ndim == 2 and len(points) > max(MANY, len(nodal)):
        coefficients = _from_bernstein(degree) @ nodal.T
        return np.asarray(np.einsum("np,np->p", coefficients.take(cell, axis=1), _bernstein(degree, points).T))
    return np.asarray(np.einsum("...pn,pn->...p", nodal[..., cell, :], values(degree, points)))


def _tabulated(degree: int, derivatives: int, points: Array) -> Array:
    """Solves ask for the same few points again and again, so those tables are kept."""
    if len(points) > FEW:
        return np.asarray(element(points.shape[1], degree).tabulate(derivatives, np.ascontiguousarray(points))[..., 0])
    return _table(degree, derivatives, points.shape[1], np.asarray(points, float).tobytes())


@lru_cache(256)
def _table(degree: int, derivatives: int, dimension: int, points: bytes) -> Array:
    table = element(dimension, degree).tabulate(derivatives, np.frombuffer(points).reshape(-1, dimension).copy())
    table.flags.writeable = False
    return np.asarray(table[..., 0])


def _bernstein(degree: int, points: Array) -> Array:
    """The products of so many barycentric coordinates."""
    powers = np.empty((degree + 1, 3, len(points)))
    powers[0] = 1
    powers[1] = 1 - points[:, 0] - points[:, 1], *points.T
    for power in range(2, degree + 1):
        np.multiply(powers[power - 1], powers[1], out=powers[power])
    products = np.empty(((degree + 1) * (degree + 2) // 2, len(points)))
    pairs = ((i, j) for i in range(degree + 1) for j in range(degree + 1 - i))
    for product, (i, j) in zip(products, pairs, strict=True):
        np.multiply(powers[degree - i - j, 0], powers[i, 1], out=product)
        product *= powers[j, 2]
    return products.T


@cache
def _from_bernstein(degree: int) -> Array:
    return np.linalg.inv(_bernstein(degree, nodes(2, degree)))


def slopes(degree: int, points: Array) -> Array:
    """The basis's reference gradients: directions by points by functions."""
    return _tabulated(degree, 1, points)[1:]


@cache
def quadrature(dimension: int, order: int) -> tuple[Array, Array]:
    points, weights = basix.make_quadrature(CELL_TYPES[dimension], order)
    return np.asarray(points), np.asarray(weights)


@cache
def facet_nodes(dimension: int, degree: int) -> Array:
    """The nodes of each facet: its corners, then those between in order."""
    return np.array(element(dimension, degree).entity_closure_dofs[dimension - 1])


@cache
def lattice(dimension: int, parts: int) -> tuple[Array, Array]:
    """Points and cells that cut the reference cell into equal small ones."""
    if dimension == 1:
        return np.linspace(0, 1, parts + 1)[:, None], np.arange(parts)[:, None] + np.arange(2)
    pairs = [(i, j) for j in range(parts + 1) for i in range(parts + 1 - j)]
    at = {pair: index for index, pair in enumerate(pairs)}
    upright = [(at[i, j], at[i + 1, j], at[i, j + 1]) for i, j in pairs if i + j < parts]
    inverted = [(at[i + 1, j], at[i + 1, j + 1], at[i, j + 1]) for i, j in pairs if i + j < parts - 1]
    return np.array(pairs) / parts, np.array(upright + inverted)
