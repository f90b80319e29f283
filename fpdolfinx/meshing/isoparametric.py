"""Bends the cells along curved switching boundaries, so that high degrees keep their order."""

from functools import cache

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.geometry.curves import Level
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Mesh, determinant

_DEGREE = reference.GEOMETRY_DEGREE


@cache
def _blending() -> Array:
    """For each edge, how a shift of its inner nodes moves all of a cell's nodes.

    The shift s(1 - s) q(s) along the edge from a to b extends as λa λb q((1 + λb - λa)/2).
    """
    barycentric = reference.values(1, reference.nodes(2, _DEGREE))
    blends = []
    for (a, b), on_edge in zip(reference.FACET_CORNERS[2], reference.facet_nodes(2, _DEGREE), strict=True):
        first = barycentric[:, a]
        second = barycentric[:, b]
        modes = (first * second)[:, None] * np.vander((1 + second - first) / 2, _DEGREE - 1)
        blends.append(modes @ np.linalg.inv(modes[on_edge[2:]]))
    return np.array(blends)


def bend(nodes: Array, cell: Array, local: Array, shifts: Array) -> None:
    """Shift the inner geometry nodes of some facets, and the other nodes of their cells to suit."""
    np.add.at(nodes, cell, _blending()[local] @ shifts)


def curve_cells(mesh: Mesh, partition: Partition, straight_facets: Array | None = None) -> Mesh:
    """The mesh with each border facet that joins two points of a curve moved onto that curve."""
    levels = [Level(expr, mesh.frame) for expr in partition.levels]
    if mesh.dimension == 1 or all(level.straight for level in levels):
        return mesh
    cell, local = mesh.borders
    ends = mesh.points[mesh.facets.corners[mesh.facets.number[cell, local]]]
    span = length(ends[:, 1] - ends[:, 0])
    miss = np.array(
        [
            np.where(level.distance(ends).max(axis=1) < 1e-3 * span, level.distance(ends.mean(axis=1)), np.inf)
            for level in levels
        ]
    )
    left = np.zeros(len(cell), bool)
    for extreme in (mesh.points.min(axis=0), mesh.points.max(axis=0)):
        left |= (ends == extreme).all(axis=1).any(axis=1)
    if straight_facets is not None:
        left |= np.isin(mesh.facets.number[cell, local], straight_facets)
    followed = np.where((miss.min(axis=0) < 0.3 * span) & ~left, miss.argmin(axis=0), -1)
    straight = mesh.at(reference.nodes(2, _DEGREE))
    nodes = straight.copy()
    for index, level in enumerate(levels):
        here = followed == index
        if here.any() and not level.straight:
            chord = straight[cell[here, None], reference.facet_nodes(2, _DEGREE)[local[here], 2:]]
            bend(nodes, cell[here], local[here], level.project(chord) - chord)
    return mesh.changed(curved=nodes) if np.abs(nodes - straight).max() > 1e-11 else mesh


def is_tangled(mesh: Mesh) -> Array:
    """Which cells have been bent so far that they fold over."""
    corners = mesh.points[mesh.cells]
    straight = determinant(corners[:, 1:] - corners[:, :1])
    ratio = determinant(mesh.jacobian(reference.quadrature(mesh.dimension, 10)[0])) * straight[:, None]
    return np.asarray(ratio.min(axis=1) <= 0)
