"""Tells the wall cells, which hold the probability on stick walls, from the rest of a mesh."""

from dataclasses import replace

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.geometry.partition import Pieces
from fpdolfinx.geometry.tags import wall_tag
from fpdolfinx.meshing.mesh import Mesh, Tagged
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.walls import Kind


def stick_walls(mesh: Mesh, dynamics: Dynamics) -> Array:
    """A row for each, as results store them: its axis, 1 or -1 for outward, its scaled position, and its tag."""
    rows = [
        (wall.axis, wall.outward, mesh.frame.scaled(wall.foot(mesh.frame.centre))[wall.axis], wall_tag(index))
        for index, wall in enumerate(dynamics.walls)
        if wall.kind is Kind.STICK
    ]
    return np.array(rows, float).reshape(-1, 4)


def beyond(mesh: Mesh, walls: Array) -> Array:
    """By stick wall and cell: whether the cell is one of that wall's."""
    if not len(walls):
        return np.zeros((0, len(mesh.cells)), bool)
    centres = mesh.points[mesh.cells].mean(axis=1)
    return np.array([outward * (centres[:, int(axis)] - position) > 0 for axis, outward, position, _ in walls])


def feet(xi: Array, walls: Array) -> Array:
    """Scaled points, with any in wall cells put on their walls."""
    xi = np.array(xi)
    for axis, outward, position, _ in walls:
        xi[..., int(axis)] = (np.minimum if outward > 0 else np.maximum)(xi[..., int(axis)], position)
    return xi


def without_wall_cells(mesh: Mesh, walls: Array) -> Mesh:
    """The mesh of the domain itself. Its cells keep their order, and the facets on a stick wall get that wall's tag."""
    is_beyond = beyond(mesh, walls)
    if not is_beyond.any():
        return mesh
    kept = ~is_beyond.any(axis=0)
    cell, local = mesh.borders
    tags = mesh.border_tags.copy()
    for own, tag in zip(is_beyond, walls[:, 3], strict=True):
        tags[own[cell[mesh.border_opposites]]] = tag
    facets, first = np.unique(mesh.facets.number[cell, local][kept[cell]], return_index=True)
    used, cells = np.unique(mesh.cells[kept], return_inverse=True)
    distinct, piece = np.unique(mesh.piece[kept], return_inverse=True)
    return replace(
        mesh,
        points=mesh.points[used],
        cells=cells.reshape(-1, mesh.dimension + 1),
        piece=piece,
        pieces=Pieces(*(each[distinct] for each in mesh.pieces)),
        tagged=Tagged(np.searchsorted(used, mesh.facets.corners[facets]), tags[kept[cell]][first]),
        curved=None if mesh.curved is None else mesh.curved[kept],
    )
