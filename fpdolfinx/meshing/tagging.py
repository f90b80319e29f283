"""Tags a mesh that Gmsh did not make for us, trims a mesh to where paths run, and names its tags."""

from dataclasses import replace

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.geometry.curves import Level
from fpdolfinx.geometry.partition import BEYOND, Partition
from fpdolfinx.geometry.tags import CUT, UNTIL, curve_tag, is_curve, wall_tag
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Mesh, Tagged
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics

ON_WALL = 1e-10  # A corner this close to a wall, as a share of the mesh's extent, is on it. Files keep 16 digits.
PROBE = 1e-3  # How far outside a facet the stopping condition is tried, in cell sizes.


def tag_by_position(mesh: Mesh, partition: Partition) -> Mesh:
    """Give each cell the piece that holds its centre, and tag the facets between pieces and round the mesh."""
    piece, pieces = partition.classify(mesh.frame.physical(mesh.points[mesh.cells].mean(axis=1)))
    return tag_facets(mesh.changed(piece=piece, pieces=pieces, outline=partition.outline), partition)


def tag_facets(mesh: Mesh, partition: Partition) -> Mesh:
    corners, number, opposite = mesh.facets
    tags = np.zeros(len(corners), int)
    curves = np.unique(number[(opposite >= 0) & (mesh.piece[opposite // opposite.shape[1]] != mesh.piece[:, None])])
    tags[curves] = curve_tag(partition.nearest_level(mesh.frame, mesh.points[corners[curves]]))
    outer = number[opposite < 0]
    tags[outer] = CUT
    x, extent = mesh.frame.physical(mesh.points[corners[outer]]), np.ptp(mesh.bounds, axis=1)
    for index, wall in enumerate(partition.dynamics.walls):
        rounding = ON_WALL * extent[wall.axis] + 4 * np.spacing(abs(wall.position))
        tags[outer[(np.abs(wall.overshoot(x)) <= rounding).all(axis=1)]] = wall_tag(index)
    return mesh.with_facet_tags(tags)


def tag_stopping_edges(mesh: Mesh, partition: Partition) -> Mesh:
    """Retag the cuts beyond which the stopping condition holds, for a mesh that ends just there."""
    cell, local = (each[mesh.border_tags == CUT] for each in mesh.borders)
    if partition.until == ex.ZERO or not len(cell):
        return mesh
    middles = reference.nodes(mesh.dimension, 1)[reference.FACET_CORNERS[mesh.dimension]].mean(axis=1)
    at = (np.arange(len(cell)), local)
    beyond = mesh.at(middles, cell)[at] + PROBE * mesh.sizes[cell, None] * mesh.normals(middles, cell, local)[at]
    tags = mesh.facet_tags.copy()
    tags[mesh.facets.number[cell, local][ex.evaluate(partition.until, mesh.frame.physical(beyond)) > 0]] = UNTIL
    return mesh.with_facet_tags(tags)


def running_part(mesh: Mesh) -> Mesh:
    """The mesh less its cells where paths have ended. The curves that border on those are tagged UNTIL."""
    if (kept := mesh.region != BEYOND).all():
        return mesh
    tags, number = mesh.facet_tags.copy(), mesh.facets.number
    tags[np.intersect1d(number[kept], number[~kept])] = UNTIL
    facets = np.intersect1d(number[kept], np.flatnonzero(tags))
    used, cells = np.unique(mesh.cells[kept], return_inverse=True)
    return replace(
        mesh,
        points=mesh.points[used],
        cells=cells.reshape(-1, mesh.dimension + 1),
        piece=mesh.piece[kept],
        tagged=Tagged(np.searchsorted(used, mesh.facets.corners[facets]), tags[facets]),
        curved=None if mesh.curved is None else mesh.curved[kept],
    )


def named_groups(mesh: Mesh, dynamics: Dynamics) -> tuple[dict[str, Array], dict[str, Array]]:
    """By physical name: the cells of each region; and the facets of each wall, the cuts and each switching curve."""
    cells = {law.name: np.flatnonzero(mesh.region == index) for index, law in enumerate(dynamics.laws)}
    names = {wall_tag(index): wall.name for index, wall in enumerate(dynamics.walls)} | {CUT: "cut", UNTIL: "until"}
    curves = np.unique(mesh.facet_tags[is_curve(mesh.facet_tags)])
    names |= {tag: f"switch {count}" for count, tag in enumerate(curves, 1)}
    facets: dict[str, Array] = {}
    for tag, name in names.items():
        if len(members := np.flatnonzero(mesh.facet_tags == tag)):
            facets[f"{name} (side)" if name in cells or name in facets else name] = members
    return {name: members for name, members in cells.items() if len(members)}, facets


def ends_on_a_curve(mesh: Mesh, partition: Partition) -> bool:
    """Whether a cut runs along a switching curve, with the far side left out."""
    corners = mesh.points[mesh.facets.corners[mesh.facet_tags == CUT]]
    rounding = ON_WALL * np.ptp(mesh.points)
    return any((Level(level, mesh.frame).distance(corners) < rounding).all(axis=1).any() for level in partition.levels)
