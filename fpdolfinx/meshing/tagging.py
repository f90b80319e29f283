"""Tags a mesh that Gmsh did not make for us, trims a mesh to where paths run, and names its tags."""

from dataclasses import replace

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.geometry.curves import Level
from fpdolfinx.geometry.partition import BEYOND, Partition, Pieces
from fpdolfinx.geometry.tags import CUT, SEAM, UNTIL, curve_tag, is_curve, jump_tag, wall_tag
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
    x = mesh.frame.physical(mesh.points[corners[outer]])
    extent = np.ptp(mesh.bounds, axis=1)
    for index, wall in enumerate(partition.dynamics.walls):
        rounding = ON_WALL * extent[wall.axis] + 4 * np.spacing(abs(wall.position))
        tags[outer[(np.abs(wall.overshoot(x)) <= rounding).all(axis=1)]] = wall_tag(index)
    for axis in partition.dynamics.periodic:
        on_side = np.abs(x[..., axis, None] - partition.dynamics.bounds[axis]) <= ON_WALL * extent[axis]
        tags[outer[on_side.all(axis=1).any(axis=1)]] = SEAM
    return mesh.with_facet_tags(tags)


def just_beyond(mesh: Mesh, cell: Array, local: Array) -> Array:
    """A point a little outside each of some facets, which is not scaled."""
    middles = reference.nodes(mesh.dimension, 1)[reference.FACET_CORNERS[mesh.dimension]].mean(axis=1)
    at = (np.arange(len(cell)), local)
    outward = mesh.normals(middles, cell, local)[at]
    return mesh.frame.physical(mesh.at(middles, cell)[at] + PROBE * mesh.sizes[cell, None] * outward)


def tag_stopping_edges(mesh: Mesh, partition: Partition) -> Mesh:
    """Retag the cuts beyond which the stopping condition holds, for a mesh that ends just there."""
    cell, local = (each[mesh.border_tags == CUT] for each in mesh.borders)
    if partition.until == ex.ZERO or not len(cell):
        return mesh
    tags = mesh.facet_tags.copy()
    tags[mesh.facets.number[cell, local][ex.evaluate(partition.until, just_beyond(mesh, cell, local)) > 0]] = UNTIL
    return mesh.with_facet_tags(tags)


def running_part(mesh: Mesh, partition: Partition) -> Mesh:
    """A copy, for each mode, of the cells in which paths run.

    The facets that border on the rest are tagged as exits.
    """
    dynamics = partition.dynamics
    outer = mesh.border_tags == SEAM
    if (outer & (mesh.border_opposites == np.arange(len(outer)))).any():
        raise BadInput(
            "the mesh's nodes on the two sides of a periodic coordinate do not match. Make the mesh periodic."
        )
    if not dynamics.is_hybrid and (mesh.region >= 0).all():
        return mesh
    parts = [_in_mode(mesh, partition, mode) for mode in range(dynamics.mode_count)]
    if not (parts := [part for part in parts if len(part.cells)]):
        raise BadInput("there is no place where paths can run: everywhere, a jump fires or they have ended.")
    first_point = np.cumsum([0, *(len(part.points) for part in parts)])
    first_piece = np.cumsum([0, *(len(part.pieces.regions) for part in parts)])
    return replace(
        mesh,
        points=np.vstack([part.points for part in parts]),
        cells=np.vstack([part.cells + first for part, first in zip(parts, first_point, strict=False)]),
        piece=np.concatenate([part.piece + first for part, first in zip(parts, first_piece, strict=False)]),
        pieces=Pieces(*map(np.concatenate, zip(*(part.pieces for part in parts), strict=True))),
        tagged=Tagged(
            np.vstack([part.tagged.corners + first for part, first in zip(parts, first_point, strict=False)]),
            np.concatenate([part.tagged.tags for part in parts]),
        ),
        curved=None
        if mesh.curved is None
        else np.concatenate([part.curved for part in parts if part.curved is not None]),
    )


def _in_mode(mesh: Mesh, partition: Partition, mode: int) -> Mesh:
    dynamics = partition.dynamics
    identities = [partition.identity(point, mode) for point in mesh.pieces.witnesses]
    same_as = np.array([identities.index(identity) for identity in identities])[mesh.piece]
    region = np.array([identity[0] for identity in identities])[mesh.piece]
    (cell, local) = mesh.borders
    tags = mesh.border_tags.copy()
    across = cell[mesh.border_opposites]
    tags[is_curve(tags) & (same_as[cell] == same_as[across])] = 0
    tags[region[across] == BEYOND] = UNTIL
    fires = BEYOND - 1 - region[across]
    facets = mesh.facets.number[cell, local]
    for index, wall in enumerate(dynamics.walls):  # A guard may hold on a wall alone.
        if not wall.is_exit and (on_wall := (tags == wall_tag(index)) & (fires < 0)).any():
            middles = mesh.frame.physical(mesh.points[mesh.facets.corners[facets[on_wall]]].mean(axis=1))
            guards = np.array([dynamics.guard_at(wall.foot(middles), mode, time) for time in partition.epochs])
            fires[on_wall] = np.where(guards.min(axis=0) >= 0, guards[0], -1)
    for index in np.unique(fires[fires >= 0]).tolist():
        tags[fires == index] = jump_tag(dynamics, index)

    kept = region >= 0
    is_tagged = (region[cell] >= 0) & (tags > 0)
    facets, first = np.unique(facets[is_tagged], return_index=True)
    used, cells = np.unique(mesh.cells[kept], return_inverse=True)
    distinct, piece = np.unique(same_as[kept], return_inverse=True)
    regions = np.array([identities[each][0] for each in distinct], int)
    return replace(
        mesh,
        points=mesh.points[used],
        cells=cells.reshape(-1, mesh.dimension + 1),
        piece=piece,
        pieces=Pieces(regions, mesh.pieces.witnesses[distinct], np.full(len(distinct), mode)),
        tagged=Tagged(np.searchsorted(used, mesh.facets.corners[facets]), tags[is_tagged][first]),
        curved=None if mesh.curved is None else mesh.curved[kept],
    )


def named_groups(mesh: Mesh, dynamics: Dynamics) -> tuple[dict[str, Array], dict[str, Array]]:
    """By physical name: the cells of each region; and the facets of each wall, the cuts and each switching curve."""
    cells = {law.name: np.flatnonzero(mesh.region == index) for index, law in enumerate(dynamics.laws)}
    names = {wall_tag(index): wall.name for index, wall in enumerate(dynamics.walls)}
    names |= {jump_tag(dynamics, index): jump.name for index, jump in enumerate(dynamics.jumps)}
    names |= {CUT: "cut", UNTIL: "until", SEAM: "seam"}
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
