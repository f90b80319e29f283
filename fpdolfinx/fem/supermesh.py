"""Cuts cells into simplices, each of which a map takes into a single cell of the mesh.

A test function that is taken where a jump lands has a kink on the preimage of every facet. Quadrature over whole cells
would miss those kinks by the same share on any mesh. Over the simplices it is exact for an affine map, as in the
supermesh of Farrell and Maddison (Computer Methods in Applied Mechanics and Engineering 200, 2011). For any other map
they still cover each cell exactly, so no probability is lost.
"""

from typing import NamedTuple

import numpy as np
import shapely

from fpdolfinx.arrays import Array
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Mesh, determinant, inverse

FLAT = 1e-9  # An image with less than this share of its cell's size has collapsed, as under a reset.
SLIVER = 1e-11  # A simplex with less than this share of its cell is rounding.
COVERED = 1e-7  # An image is within the mesh if less than this share of it is not.
WITHIN = 1e-9  # A corner is in a cell if no barycentric coordinate is below minus this.


class Simplices(NamedTuple):
    """For each: the index of its cell in the list that was given, and its corners in that cell's reference cell."""

    owner: Array
    corners: Array

    @property
    def edges(self) -> Array:
        return np.asarray(self.corners[:, 1:] - self.corners[:, :1])

    @property
    def shares(self) -> Array:
        return np.abs(determinant(self.edges))


def barycentric_depth(local: Array) -> Array:
    """The least barycentric coordinate of reference points. It is negative outside the cell."""
    return np.asarray(np.minimum(local.min(axis=-1), 1 - local.sum(axis=-1)))


def pulled_back(corners: Array, points: Array) -> Array:
    """The reference coordinates of a list of points in each of some straight simplices."""
    return np.asarray((points - corners[:, :1]) @ inverse(corners[:, 1:] - corners[:, :1]))


def simplices(mesh: Mesh, cells: Array, images: Array, modes: Array, is_moved: Array) -> Simplices:
    """`images` are the scaled places at which each cell's corners land, in `modes`. Only a cell that moves is cut."""
    own = mesh.points[mesh.cells[cells]]
    size = np.abs(determinant(images[:, 1:] - images[:, :1]))
    is_cut = is_moved & (size > FLAT * np.abs(determinant(own[:, 1:] - own[:, :1])))
    target = mesh.locate(images[is_cut].mean(axis=1), modes[is_cut])[0]
    depth = barycentric_depth(pulled_back(mesh.points[mesh.cells[target]], images[is_cut]))
    is_cut[is_cut] = (target < 0) | (depth.min(axis=1) < -WITHIN)

    parts = []
    for mode in np.unique(modes[is_cut]):
        chosen = np.flatnonzero(is_cut & (modes == mode))
        targets = mesh.points[mesh.cells[mesh.mode == mode]]
        part = (_on_a_line if mesh.dimension == 1 else _in_a_plane)(images[chosen], targets)
        is_covered = np.abs(np.bincount(part.owner, part.shares, len(chosen)) - 1) < COVERED
        is_cut[chosen] = is_covered
        kept = is_covered[part.owner] & (part.shares > SLIVER)
        parts.append(Simplices(chosen[part.owner[kept]], part.corners[kept]))
    whole = np.flatnonzero(~is_cut)
    parts.append(Simplices(whole, np.tile(reference.nodes(mesh.dimension, 1), (len(whole), 1, 1))))
    return Simplices(*map(np.concatenate, zip(*parts, strict=True)))


def _on_a_line(images: Array, targets: Array) -> Simplices:
    ends = images[..., 0]
    vertices = np.concatenate([[-np.inf], np.unique(targets), [np.inf]])
    first = np.searchsorted(vertices, ends.min(axis=1), "right") - 1
    counts = np.searchsorted(vertices, ends.max(axis=1)) - first
    owner = np.repeat(np.arange(len(ends)), counts)
    left = first[owner] + np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
    spans = vertices[left[:, None] + [0, 1]]
    shares = (spans - ends[owner, :1]) / np.diff(ends)[owner]
    return Simplices(owner, np.clip(shares, 0, 1)[..., None])


def _in_a_plane(images: Array, targets: Array) -> Simplices:
    """Two triangles overlap in a convex polygon, which is cut into a fan."""
    sources = shapely.polygons(images)
    cells = shapely.polygons(targets)
    owner, cell = shapely.STRtree(cells).query(sources, "intersects")
    overlaps = shapely.intersection(sources[owner], cells[cell])
    has_area = shapely.get_type_id(overlaps) == shapely.GeometryType.POLYGON
    points, polygon = shapely.get_coordinates(overlaps[has_area], return_index=True)
    apex = np.searchsorted(polygon, polygon)
    after_last = np.searchsorted(polygon, polygon, "right")
    second = np.flatnonzero((np.arange(len(points)) > apex) & (np.arange(len(points)) < after_last - 2))
    fans = points[np.column_stack([apex[second], second, second + 1])]
    owner = owner[has_area][polygon[second]]
    return Simplices(owner, pulled_back(images[owner], fans))
