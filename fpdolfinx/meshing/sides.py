"""Tells what each facet on the outside of a mesh is."""

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.meshing.partition import Partition
from fpdolfinx.model import expression as ex

INTERIOR, CUT, UNTIL = -1, -2, -3


def sides_of(mesh: Mesh, partition: Partition) -> Array:
    """For each of the mesh's borders: the index of the model's wall, or INTERIOR, CUT or UNTIL."""
    cell, local = mesh.borders
    side = np.where(mesh.facets.twin[cell, local] < 0, CUT, INTERIOR)
    if partition.until != ex.ZERO:
        outer = np.flatnonzero(side == CUT)
        middles = np.array([[0.0], [1.0]] if mesh.dimension == 1 else [[0.5, 0.5], [0.0, 0.5], [0.5, 0.0]])
        at = (np.arange(len(outer)), local[outer])
        step = 1e-3 * mesh.sizes[cell[outer], None] * mesh.normals(middles, cell[outer], local[outer])[at]
        beyond = mesh.frame.physical(mesh.at(middles, cell[outer])[at] + step)
        side[outer[ex.evaluate(partition.until, beyond) > 0]] = UNTIL
    corners = mesh.points[mesh.facets.corners[mesh.facets.number[cell, local]]]
    extent = np.ptp(mesh.points, axis=0)
    for index, wall in enumerate(partition.dynamics.walls):
        position = (wall.position - mesh.frame.centre[wall.axis]) / mesh.frame.scale[wall.axis]
        on_wall = (np.abs(corners[..., wall.axis] - position) <= 1e-10 * extent[wall.axis]).all(axis=1)
        side[on_wall & (side != INTERIOR)] = index
    return side
