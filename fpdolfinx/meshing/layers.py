"""Cuts cells into thin layers where the flow meets a wall or a switching curve."""

from itertools import pairwise
from math import dist, inf, log

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.meshing.splitting import edges_of, subdivided

THINNEST = 2e-9  # In spreads. Points closer to a wall than this could not be told from it.


def _layer_widths(mesh: Mesh, is_cut: Array, blunt: float) -> tuple[Array, Array, Array, Array]:
    """At each corner of each border facet: the vertex, its piece, the normal, and the layer's width.

    Where the flow runs at a border with speed u against diffusion D, and something changes there,
    the density has a layer of width D/u. Where no noise crosses a wall, a path with speed u turns
    round within u³/(D s²) of it, s being the rate at which u changes along the wall.
    """
    cell, local = mesh.borders
    vertices = reference.nodes(mesh.dimension, 1)
    at = (np.arange(len(cell))[:, None], reference.FACET_CORNERS[mesh.dimension][local])
    normal = mesh.normals(vertices, cell, local)[at]
    drift, diffusion, _ = mesh.coefficients(vertices, cell)
    with np.errstate(all="ignore"):
        speed = np.einsum("fci,fci->fc", drift[at], normal)
        across = np.einsum("fci,fcij,fcj->fc", normal, diffusion[at], normal)
        twin, other = mesh.facets.twin[cell, local], mesh.border_twins
        changes = (np.abs(speed + speed[other]) > 0.02 * speed) | (np.abs(across - across[other]) > 0.02 * across)
        changes |= ((twin < 0) | mesh.is_landing)[:, None]
        noisy = across > 1e-9 * np.einsum("fcii->fc", diffusion[at])
        width = np.where(changes & noisy & (speed > 0), across / speed, np.inf)
        vertex = mesh.cells[cell][at]
        if mesh.dimension == 2:
            change = np.abs(np.diff(speed, axis=1))
            shear = change / length(np.diff(mesh.points[vertex], axis=1))
            turn = 0.1 * (np.abs(speed) + 0.3 * change) ** 3 / (np.einsum("fcii->fc", diffusion[at]) * shear**2)
            noise_jumps = (noisy & (np.abs(across - across[other]) > 1e-3 * across))[twin >= 0].any()
            grazed = ((twin < 0) | noise_jumps)[:, None] & ~noisy & (shear > 0) & ~is_cut[:, None]
            thinnest = max(turn[grazed].min(initial=np.inf), THINNEST)
            width = np.where(grazed, np.maximum(turn, thinnest * np.where(twin < 0, blunt, 1)[:, None]), width)
        width[is_cut] = np.inf
    return (
        vertex.ravel(),
        np.repeat(mesh.piece[cell], vertex.shape[1]),
        normal.reshape(-1, mesh.dimension),
        width.ravel(),
    )


def _cuts(mesh: Mesh, first: float, growth: float, is_cut: Array, blunt: float) -> dict[int, list[float]]:
    """For each edge that leaves a border through a layer, the fractions at which to cut it."""
    vertex, piece, normal, width = _layer_widths(mesh, is_cut, blunt)
    ends, edge = edges_of(mesh)
    order = np.flatnonzero(width < np.inf)
    owners = (vertex * len(mesh.pieces) + piece)[order]
    order, owners = order[np.argsort(owners)], np.sort(owners)
    keys = ends[edge] * len(mesh.pieces) + mesh.piece[:, None, None]
    low, high = (np.searchsorted(owners, keys, side) for side in ("left", "right"))
    cell, local, end, nth = np.nonzero(np.arange((high - low).max()) < (high - low)[..., None])
    source = order[low[cell, local, end] + nth]
    chosen = edge[cell, local]
    reach = mesh.points[ends[chosen, 1 - end]] - mesh.points[ends[chosen, end]]
    depth = -np.einsum("ni,ni->n", reach, normal[source])
    leaves = depth > 0.25 * length(reach)
    if mesh.dimension == 2:  # An edge that is itself a border leaves a layer only at a junction.
        on_border = np.isin(chosen, mesh.facets.number[mesh.borders])
        leaves = np.where(on_border, leaves, depth > 0.01 * length(reach))
    starts = np.full((len(ends), 2), np.inf)
    np.minimum.at(starts, (chosen[leaves], end[leaves]), (first * width[source] / np.where(leaves, depth, 1))[leaves])
    cuts = {}
    for index in np.flatnonzero(starts.min(axis=1) < 0.55).tolist():
        limit = 0.4 if starts[index].max() < 0.55 else 0.55
        near, far = (_ladder(max(start, 1e-9), growth, limit) for start in starts[index].tolist())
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


def add_layers(mesh: Mesh, first: float, growth: float, is_cut: Array, blunt: float = 1.0) -> tuple[Mesh, Array]:
    """The mesh with thin cells across each layer, and each new cell's parent.

    The thinnest is `first` layer widths thick. `is_cut` marks the borders that only cut the domain off.
    `blunt` thickens the layers at walls that no noise crosses.
    """
    cuts = _cuts(mesh, first, growth, is_cut, blunt)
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
    return subdivided(mesh, all_points, all_cells, parent, corners), parent
