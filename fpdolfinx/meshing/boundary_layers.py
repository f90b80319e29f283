"""Cuts cells into thin layers where the flow meets a wall or a switching curve."""

from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.geometry.tags import SEAM
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.meshing.splitting import edges_of, subdivided

# An edge is cut within these fractions of its length: past the first the cut would be lost in rounding, and past the
# others it would leave a sliver at the far end, or meet the cuts from there.
SHALLOWEST = 1e-9
DEEPEST = 0.55
DEEPEST_FROM_BOTH = 0.4
# The sine of the least angle at which an edge leaves a layer. One that is itself a border does so only at a junction.
EDGE_SLOPE = 0.01
BORDER_SLOPE = 0.25
ALONG_AN_EDGE = 1e300  # The length that is given to a diagonal which would cut off no area.


def _first_cuts(mesh: Mesh, thickness: Array) -> Array:
    """For each end of each edge: the fraction of its length at which it leaves the first layer there, or infinity."""
    cell, local = mesh.borders
    at = (np.arange(len(cell))[:, None], mesh.border_nodes(1))
    normal = mesh.normals(reference.nodes(mesh.dimension, 1), cell, local)[at].reshape(-1, mesh.dimension)
    thickness = thickness.ravel()
    count = len(mesh.pieces.regions)
    ends, edge = edges_of(mesh)

    # Match each corner that has a layer with the edges that start from it, within the same piece.
    layered = np.flatnonzero(thickness < np.inf)
    corners = (mesh.cells[cell][at] * count + mesh.piece[cell, None]).ravel()[layered]
    layered = layered[np.argsort(corners)]
    corners = np.sort(corners)
    starts = ends[edge] * count + mesh.piece[:, None, None]
    low = np.searchsorted(corners, starts, "left")
    high = np.searchsorted(corners, starts, "right")
    cell, local, end, nth = np.nonzero(np.arange((high - low).max()) < (high - low)[..., None])
    source = layered[low[cell, local, end] + nth]
    chosen = edge[cell, local]

    reach = mesh.points[ends[chosen, 1 - end]] - mesh.points[ends[chosen, end]]
    depth = -np.einsum("ni,ni->n", reach, normal[source])
    is_border = mesh.facet_tags[chosen] > 0 if mesh.dimension == 2 else False
    leaves = depth > np.where(is_border, BORDER_SLOPE, EDGE_SLOPE) * length(reach)
    fractions = np.full((len(ends), 2), np.inf)
    np.minimum.at(fractions, (chosen[leaves], end[leaves]), thickness[source[leaves]] / depth[leaves])
    return _alike_on_copies(mesh, ends, fractions)


def _alike_on_copies(mesh: Mesh, ends: Array, fractions: Array) -> Array:
    """Give the copies of an edge, in other modes and across a seam, the same cuts."""
    is_seam = mesh.facet_tags == SEAM if mesh.dimension == 2 else np.zeros(len(ends), bool)
    if not (mesh.pieces.modes.any() or is_seam.any()):
        return fractions
    x = (mesh.points[ends] - mesh.points.min(axis=0)) / np.ptp(mesh.points, axis=0)
    x = np.where(is_seam[:, None, None] & (x == 1).all(axis=1, keepdims=True), 0, x).round(13)
    from_each_end = np.stack([x, x[:, ::-1]], axis=1).reshape(2 * len(ends), -1)
    group = np.unique(from_each_end, axis=0, return_inverse=True)[1].ravel()
    least = np.full(group.max() + 1, np.inf)
    np.minimum.at(least, group, fractions.ravel())
    return least[group].reshape(fractions.shape)


class _Cuts(NamedTuple):
    """By edge, and in order along it: the `fractions` at which it is cut, and the `numbers` of the new points.

    Rows are filled up with -1 among the numbers.
    """

    fractions: Array
    numbers: Array


def _cuts(first: Array, growth: float, points: int) -> _Cuts:
    """Each layer is `growth` times as thick as the last, and from the third on, where it has faded, the square."""
    count = int(np.log(1 / np.clip(first.min(), SHALLOWEST, 1)) / np.log(growth**2)) + 3
    ladder = np.cumsum(growth ** np.maximum(2.0 * np.arange(count) - 1, 0))
    depths = np.clip(first, SHALLOWEST, 1)[..., None] * ladder
    is_cut = depths < np.where(first.max(axis=1) < DEEPEST, DEEPEST_FROM_BOTH, DEEPEST)[:, None, None]
    fractions = np.hstack([depths[:, 0], 1 - depths[:, 1, ::-1]])
    is_cut = np.hstack([is_cut[:, 0], is_cut[:, 1, ::-1]])
    return _Cuts(fractions, np.where(is_cut, points - 1 + np.cumsum(is_cut).reshape(is_cut.shape), -1))


def _rings(corners: Array, edge: Array, cuts: _Cuts) -> tuple[Array, Array]:
    """For some cells: the points in order round each, filled up with -1, and their barycentric coordinates."""
    dimension = corners.shape[1] - 1
    unit = np.eye(dimension + 1)
    numbers = []
    shares = []
    for local, start, end in [(2, 0, 1), (0, 1, 2), (1, 2, 0)] if dimension == 2 else [(0, 0, 1)]:
        low, high = sorted([start, end])
        way = slice(None, None, 1 if start < end else -1)
        along = cuts.fractions[edge[:, local], way, None]
        numbers += [corners[:, [start]], cuts.numbers[edge[:, local], way]]
        shares += [np.tile(unit[start], (len(corners), 1, 1)), (1 - along) * unit[low] + along * unit[high]]
    if dimension == 1:
        numbers.append(corners[:, [1]])
        shares.append(np.tile(unit[1], (len(corners), 1, 1)))
    ring = np.hstack(numbers)
    order = np.argsort(ring < 0, axis=1, kind="stable")[:, : (ring >= 0).sum(axis=1).max()]
    return np.take_along_axis(ring, order, 1), np.take_along_axis(np.hstack(shares), order[..., None], 1)


def _triangles(ring: Array, shares: Array) -> tuple[Array, Array]:
    """Triangulate triangles with points on their edges, always cutting off the shortest diagonal.

    Length is measured in the logarithms of the barycentric coordinates, so that points at like depths in a layer are
    joined, and its cells lie along it. Gives the children, and the row that each is from.
    """
    shares = np.where(ring[..., None] >= 0, shares, 1)
    places = np.log(shares + np.where(shares > 0, shares, 1).min(axis=1, keepdims=True) / 3)
    on_edges = (shares == 0) @ [1, 2, 4]
    is_left = ring >= 0
    count = is_left.sum(axis=1, keepdims=True)
    previous = (np.arange(ring.shape[1]) - 1) % count
    following = (np.arange(ring.shape[1]) + 1) % count
    children = []
    parents = []
    for taken in range(ring.shape[1] - 2):
        rows = np.flatnonzero(count[:, 0] - taken >= 3)
        before = rows[:, None], previous[rows]
        after = rows[:, None], following[rows]
        diagonal = np.where(on_edges[before] & on_edges[after], ALONG_AN_EDGE, length(places[before] - places[after]))
        ear = np.where(is_left[rows], diagonal, np.inf).argmin(axis=1)
        left = previous[rows, ear]
        right = following[rows, ear]
        children.append(np.column_stack([ring[rows, left], ring[rows, ear], ring[rows, right]]))
        parents.append(rows)
        is_left[rows, ear] = False
        following[rows, left] = right
        previous[rows, right] = left
    return np.vstack(children), np.concatenate(parents)


def add_boundary_layers(mesh: Mesh, thickness: Array, growth: float) -> tuple[Mesh, Array]:
    """The mesh with thin cells across each layer, and each new cell's parent.

    `thickness` is that of the first cell, at each corner of each of the mesh's borders. Each next is `growth` times as
    thick.
    """
    ends, edge = edges_of(mesh)
    cuts = _cuts(_first_cuts(mesh, thickness), growth, len(mesh.points))
    is_cut = cuts.numbers >= 0
    split = np.flatnonzero(is_cut.any(axis=1)[edge].any(axis=1))
    if not len(split):
        return mesh, np.arange(len(mesh.cells))
    start, end = mesh.points[ends[np.nonzero(is_cut)[0]].T]
    points = np.vstack([mesh.points, start + cuts.fractions[is_cut, None] * (end - start)])

    ring, shares = _rings(mesh.cells[split], edge[split], cuts)
    if mesh.dimension == 1:
        rows, place = np.nonzero(ring[:, 1:] >= 0)
        children = np.column_stack([ring[rows, place], ring[rows, place + 1]])
    else:
        children, rows = _triangles(ring, shares)
    whole = np.delete(np.arange(len(mesh.cells)), split)
    order = np.argsort(rows, kind="stable")
    cells = np.vstack([mesh.cells[whole], children[order]])
    parent = np.concatenate([whole, split[rows[order]]])

    corners = None
    if mesh.curved is not None:
        outer = mesh.points[mesh.cells[parent]]
        corners = (points[cells] - outer[:, :1]) @ np.linalg.inv(outer[:, 1:] - outer[:, :1])
    tagged = np.flatnonzero(mesh.facet_tags).tolist() if mesh.dimension == 2 else []
    added = {index: cuts.numbers[index, is_cut[index]].tolist() for index in tagged}
    return subdivided(mesh, points, cells, parent, corners, added), parent
