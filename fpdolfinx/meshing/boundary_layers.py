"""Cuts cells into thin layers where the flow meets a wall or a switching curve."""

from itertools import pairwise
from math import dist, inf, log

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.geometry.tags import SEAM
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.meshing.splitting import edges_of, subdivided

# An edge is cut within these fractions of its length: past the first the cut would be lost in rounding, and past the
# others it would leave a sliver at the far end, or meet the cuts from there.
SHALLOWEST, DEEPEST, DEEPEST_FROM_BOTH = 1e-9, 0.55, 0.4
# The sine of the least angle at which an edge leaves a layer. One that is itself a border does so only at a junction.
EDGE_SLOPE, BORDER_SLOPE = 0.01, 0.25


def _first_cuts(mesh: Mesh, thickness: Array) -> Array:
    """For each end of each edge: the fraction of its length at which it leaves the first layer there, or infinity."""
    cell, local = mesh.borders
    at = (np.arange(len(cell))[:, None], mesh.border_nodes(1))
    normal = mesh.normals(reference.nodes(mesh.dimension, 1), cell, local)[at].reshape(-1, mesh.dimension)
    thickness, count = thickness.ravel(), len(mesh.pieces.regions)
    ends, edge = edges_of(mesh)

    # Match each corner that has a layer with the edges that start from it, within the same piece.
    layered = np.flatnonzero(thickness < np.inf)
    corners = (mesh.cells[cell][at] * count + mesh.piece[cell, None]).ravel()[layered]
    layered, corners = layered[np.argsort(corners)], np.sort(corners)
    starts = ends[edge] * count + mesh.piece[:, None, None]
    low = np.searchsorted(corners, starts, "left")
    high = np.searchsorted(corners, starts, "right")
    cell, local, end, nth = np.nonzero(np.arange((high - low).max()) < (high - low)[..., None])
    source, chosen = layered[low[cell, local, end] + nth], edge[cell, local]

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


def _cuts(first: Array, growth: float) -> dict[int, list[float]]:
    """For each edge that leaves a border through a layer, the fractions at which to cut it."""
    cuts = {}
    for index in np.flatnonzero(first.min(axis=1) < DEEPEST).tolist():
        limit = DEEPEST_FROM_BOTH if first[index].max() < DEEPEST else DEEPEST
        near, far = (_ladder(max(start, SHALLOWEST), growth, limit) for start in first[index].tolist())
        cuts[index] = near + [1 - fraction for fraction in reversed(far)]
    return cuts


def _ladder(start: float, growth: float, limit: float) -> list[float]:
    """Depths of layers, each `growth` times as thick as the last, and faster once the layer has faded."""
    depths, depth, thickness = [], start, start
    while depth < limit:
        depths.append(depth)
        thickness *= growth ** min(len(depths), 2)
        depth += thickness
    return depths


def _triangles(corner: list[int], added: list[list[int]], cuts: list[list[float]]) -> list[tuple[int, int, int]]:
    """Triangulate a triangle with points on its edges, always cutting off the shortest diagonal.

    Length is measured in the logarithms of the barycentric coordinates, so that points at like depths
    in a layer are joined, and its cells lie along it.
    """
    shares = [
        (1.0, 0.0, 0.0),
        *((1 - t, t, 0.0) for t in cuts[2]),
        (0.0, 1.0, 0.0),
        *((0.0, 1 - t, t) for t in cuts[0]),
    ]
    shares += [(0.0, 0.0, 1.0), *((1 - t, 0.0, t) for t in reversed(cuts[1]))]
    floors = [min(share for share in column if share) / 3 for column in zip(*shares, strict=True)]
    places = [[log(share + floor) for share, floor in zip(each, floors, strict=True)] for each in shares]
    edges = [(not a) + 2 * (not b) + 4 * (not c) for a, b, c in shares]
    ring = list(
        zip([corner[0], *added[2], corner[1], *added[0], corner[2], *added[1][::-1]], places, edges, strict=True)
    )

    def diagonal(index: int) -> float:
        before, after = ring[index - 1], ring[(index + 1) % len(ring)]
        return inf if before[2] & after[2] else dist(before[1], after[1])

    found = []
    while len(ring) > 3:
        best = min(range(len(ring)), key=diagonal)
        found.append((ring[best - 1][0], ring[best][0], ring[(best + 1) % len(ring)][0]))
        del ring[best]
    return [*found, (ring[0][0], ring[1][0], ring[2][0])]


def add_boundary_layers(mesh: Mesh, thickness: Array, growth: float) -> tuple[Mesh, Array]:
    """The mesh with thin cells across each layer, and each new cell's parent.

    `thickness` is that of the first cell, at each corner of each of the mesh's borders. Each next is `growth` times as
    thick.
    """
    cuts = _cuts(_first_cuts(mesh, thickness), growth)
    ends, edge = edges_of(mesh)
    added: dict[int, list[int]] = {}
    points = mesh.points.tolist()
    for index, fractions in cuts.items():
        a, b = (points[end] for end in ends[index])
        added[index] = list(range(len(points), len(points) + len(fractions)))
        points += [[p + fraction * (q - p) for p, q in zip(a, b, strict=True)] for fraction in fractions]
    split = np.isin(edge, list(cuts)).any(axis=1)
    cells: list[tuple[int, ...]] = list(map(tuple, mesh.cells[~split].tolist()))
    parents = np.flatnonzero(~split).tolist()
    for cell in np.flatnonzero(split).tolist():
        corner, along = mesh.cells[cell].tolist(), [added.get(index, []) for index in edge[cell].tolist()]
        children: list[tuple[int, ...]]
        if mesh.dimension == 1:
            children = list(pairwise([corner[0], *along[0], corner[1]]))
        else:
            children = list(_triangles(corner, along, [cuts.get(index, []) for index in edge[cell].tolist()]))
        cells += children
        parents += [cell] * len(children)
    all_points, all_cells, parent = np.array(points), np.array(cells), np.array(parents)
    corners = None
    if mesh.curved is not None:
        outer = mesh.points[mesh.cells[parent]]
        corners = (all_points[all_cells] - outer[:, :1]) @ np.linalg.inv(outer[:, 1:] - outer[:, :1])
    return subdivided(mesh, all_points, all_cells, parent, corners, added), parent
