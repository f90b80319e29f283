"""Damps the highest modes of each cell, which the flow would otherwise feed.

Where two flows meet, Galerkin's method has modes that vary quickly along the curve, and grow. The
terms here act only on what a lower degree cannot represent. So they conserve mass, leave the equations
of the low moments exact, and fade with the cell's Péclet number as the mesh is refined.
"""

from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.fem.forms import quadrature_order
from fpdolfinx.fem.space import Space
from fpdolfinx.geometry.frame import Box
from fpdolfinx.linalg.backend import PETSc
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import inverse

BAND = 0.08  # The share of the box's width, next to a cut, that holds only the far tail.
ALONG = 0.04  # The strength along a thin cell. Without it some modes grow; 0.25 spoils very thin layers.
THIN = 0.3  # The height over the length at which a cell counts as thin.
PECLET = 10.0  # The Péclet number from which the stabilisation is at full strength.
SWEPT = 150.0  # That at which a broad cell is damped far harder, lest wiggles run upstream through it.


@cache
def filters(dimension: int, degree: int, top: int) -> Array:
    """Mean squares of a polynomial's high modes on the reference cell, for the stabilisation at degree `top`.

    They are of the top modes, of the two top modes, and of the two top modes along each edge.
    """
    points, weights = reference.quadrature(dimension, quadrature_order(degree))
    root = np.sqrt(weights / weights.sum())[:, None]
    basis = reference.values(degree, points)

    def above(lower: int, values: Array) -> Array:
        smooth = np.linalg.qr(root * reference.values(lower, points))[0]
        rest = root * values - smooth @ (smooth.T @ (root * values))
        return np.asarray(rest.T @ rest)

    found = np.zeros((5, basis.shape[1], basis.shape[1]))
    if top >= 2:
        found[0] = above(top - 1, basis)
    if top >= 4:
        found[1] = above(top - 2, basis)
    if top >= 4 and dimension == 2:
        first, second = reference.slopes(degree, points)
        found[2:] = [above(top - 3, slope) / (2 * top) ** 2 for slope in (second - first, second, first)]
    return found


def strengths(space: Space, b: Array, diffusion: Array) -> Array:
    """The weight of each filter in each of this rank's cells, given b and D at the quadrature points."""
    corners = space.mesh.points[space.mesh.cells[space.mine]]
    velocity = np.moveaxis(b @ inverse(corners[:, 1:] - corners[:, :1]), -1, 0)
    crossings = reduce(np.maximum, map(np.abs, [*velocity, sum(velocity)])).mean(axis=1)
    edges = length(corners[:, [-1, -1, 1]] - corners[:, [1, 0, 0]])
    longest = edges.max(axis=1)
    volume = space.weights.sum(axis=1)
    peclet = length(b).mean(axis=1) * longest / (np.einsum("cpii->cp", diffusion).mean(axis=1) + 1e-200)
    thin = 2 * volume < THIN * longest**2
    base = crossings * volume * np.minimum(peclet / PECLET, 1)
    swept = np.minimum(peclet / SWEPT, 1) * ~thin * (space.degree >= 4)
    found = np.zeros((len(base), 5))
    found[:, 0] = base * (1 + 20 * swept)
    found[:, 1] = base * 6 * swept**2
    found[np.arange(len(base)), 2 + edges.argmax(axis=1)] = ALONG * base * thin
    return found


def add_stabilisation(matrix: Any, space: Space, strength: Array) -> None:
    """Add the stabilisation to a matrix on the copies."""
    table = filters(space.mesh.dimension, space.degree, space.degree).reshape(5, -1)
    rows = space.copies[space.mine].astype(PETSc.IntType)
    for part in (slice(start, start + 4096) for start in range(0, len(rows), 4096)):
        matrix.setValuesRCV(rows[part], rows[part], strength[part] @ table, PETSc.InsertMode.ADD)
    matrix.assemble()


def stabilisation_of(copies: Array, space: Space, strength: Array) -> Array:
    """The stabilisation, which is symmetric, times a vector on the copies."""
    filtered = copies[space.copies[space.mine]] @ filters(space.mesh.dimension, space.degree, space.degree)
    return space.summed(np.einsum("cf,fcn->cn", strength, filtered))


class Safeguards(NamedTuple):
    """The diffusion that is added, by quadrature point and axis, and the strength of each filter in each cell."""

    softening: Array
    strengths: Array


def safeguards_for(space: Space, box: Box | None, b: Array, diffusion: Array) -> Safeguards:
    """Diffusion is added across a cut where the flow runs into it, within the band next to it.

    Without it probability would pile up on the cut in a layer that no mesh resolves, and feed growing modes.
    Whatever lies in the band is counted as error.
    """
    softening = np.zeros(b.shape)
    if box is not None:
        bounds = box.scaled(space.mesh.frame)
        for axis, upper in np.argwhere(box.cut):
            band = BAND * np.ptp(bounds[axis])
            nearness = np.maximum(1 - np.abs(space.xi[..., axis] - bounds[axis, upper]) / band, 0)
            softening[..., axis] += band * nearness**2 * np.maximum(b[..., axis] * (1 if upper else -1), 0)
    return Safeguards(softening, strengths(space, b, diffusion + softening[..., None] * np.eye(b.shape[-1])))
