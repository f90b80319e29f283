"""Damps the highest modes of each cell, which the flow would otherwise feed.

Where two flows meet, Galerkin's method has modes that vary quickly along the curve, and grow. The
terms here act only on what a lower degree cannot represent. So they conserve mass, leave the equations
of the low moments exact, and fade with the cell's Péclet number as the mesh is refined.
"""

from functools import cache
from typing import Any

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.fem.backend import PETSc
from fpdolfinx.fem.forms import quadrature_order
from fpdolfinx.fem.space import Space
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import inverse

ALONG = 0.25  # The strength along a thin cell. From 0.1 to 0.5 is stable and costs no accuracy.
THIN = 0.3  # The height over the length at which a cell counts as thin.
PECLET = 10.0  # The Péclet number from which the damping is at full strength.
SWEPT = 15.0  # This many times past that, a broad cell is damped harder, lest wiggles run upstream through it.


@cache
def _filters(dimension: int, degree: int) -> Array:
    """Mean squares on the reference cell: of the top modes; of the two top modes along each edge; and of those in all."""
    points, weights = reference.quadrature(dimension, quadrature_order(degree))

    def above(lower: int, values: Array) -> Array:
        root = np.sqrt(weights / weights.sum())[:, None]
        smooth = np.linalg.qr(root * reference.values(lower, points))[0]
        rest = root * values - smooth @ (smooth.T @ (root * values))
        return np.asarray(rest.T @ rest)

    filters = np.zeros((5, *[len(reference.nodes(dimension, degree))] * 2))
    filters[0] = above(degree - 1, reference.values(degree, points))
    if degree >= 4:
        filters[4] = above(degree - 2, reference.values(degree, points))
    if dimension == 2 and degree >= 4:
        first, second = reference.slopes(degree, points)
        filters[1:4] = [above(degree - 3, slope) / (2 * degree) ** 2 for slope in (second - first, second, first)]
    return filters


def add_damping(matrix: Any, space: Space, b: Array, diffusion: Array) -> None:
    """Add the damping to a matrix on the copies, given b and D at the quadrature points."""
    mesh, count = space.mesh, len(space.mine)
    if space.degree < 2:
        return
    corners = mesh.points[mesh.cells[space.mine]]
    velocity = b @ inverse(corners[:, 1:] - corners[:, :1])
    crossings = np.maximum(np.abs(velocity).max(axis=-1), np.abs(velocity.sum(axis=-1))).mean(axis=1)
    edges = length(corners[:, [-1, -1, 1]] - corners[:, [1, 0, 0]])
    longest, volume = edges.max(axis=1), space.weights.sum(axis=1)
    carried, spread = length(b).mean(axis=1) * longest, PECLET * np.einsum("cpii->cp", diffusion).mean(axis=1)
    strength = np.zeros((count, 5))
    strength[:, 0] = crossings * volume * carried / (np.maximum(carried, spread) + 1e-300)
    strength[np.arange(count), 1 + edges.argmax(axis=1)] = ALONG * strength[:, 0] * (2 * volume < THIN * longest**2)
    if space.degree >= 4:
        unresolved = np.minimum(carried / (SWEPT * spread + 1e-300), 1) * (2 * volume >= THIN * longest**2)
        strength[:, 4] = 6 * unresolved**2 * strength[:, 0]
        strength[:, 0] *= 1 + 20 * unresolved
    filters = _filters(mesh.dimension, space.degree).reshape(5, -1)
    rows = space.copies[space.mine].astype(PETSc.IntType)
    for part in (slice(start, start + 4096) for start in range(0, count, 4096)):
        matrix.setValuesRCV(rows[part], rows[part], strength[part] @ filters, PETSc.InsertMode.ADD)
    matrix.assemble()
