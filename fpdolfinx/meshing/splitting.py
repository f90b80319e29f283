"""Splits cells into smaller ones, which keep the shape of a curved parent."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Mesh, Tagged


def subdivided(
    mesh: Mesh, points: Array, cells: Array, parent: Array, corners: Array | None, added: Mapping[int, Sequence[int]]
) -> Mesh:
    """The mesh of some smaller cells, which inherit the tags and the curved shape of their parents.

    `corners` are the children's in the reference cell. `added` lists, in order, the new points on each tagged edge.
    """
    order = np.argsort(cells, axis=1)
    cells = np.take_along_axis(cells, order, 1)
    curved = None
    if mesh.curved is not None and corners is not None:
        corners = np.take_along_axis(corners, order[..., None], 1)
        inside = reference.values(1, reference.nodes(2, mesh.geometry_degree)) @ corners
        basis = reference.values(mesh.geometry_degree, inside.reshape(-1, 2))
        curved = basis.reshape(len(cells), inside.shape[1], -1) @ mesh.curved[parent]
        points[cells] = curved[:, :3]
    tagged = mesh.tagged if mesh.dimension == 1 else _split_tags(mesh, added)
    return replace(mesh, points=points, cells=cells, piece=mesh.piece[parent], tagged=tagged, curved=curved)


def _split_tags(mesh: Mesh, added: Mapping[int, Sequence[int]]) -> Tagged:
    rows = []
    for edge in np.flatnonzero(mesh.facet_tags).tolist():
        first, last = mesh.facets.corners[edge].tolist()
        rows += [(*sorted(ends), mesh.facet_tags[edge]) for ends in pairwise([first, *added.get(edge, ()), last])]
    return Tagged(np.array(rows)[:, :2], np.array(rows)[:, 2])


def edges_of(mesh: Mesh) -> tuple[Array, Array]:
    """The ends of each edge, and each cell's edges."""
    if mesh.dimension == 1:
        return mesh.cells, np.arange(len(mesh.cells))[:, None]
    return mesh.facets.corners, mesh.facets.number


def refine(mesh: Mesh, times: int = 1) -> Mesh:
    """Halve every edge."""
    template = np.array([[0, 2], [2, 1]] if mesh.dimension == 1 else [[0, 5, 4], [1, 5, 3], [2, 4, 3], [3, 4, 5]])
    for _ in range(times):
        ends, edge = edges_of(mesh)
        points = np.vstack([mesh.points, mesh.points[ends].mean(axis=1)])
        cells = np.hstack([mesh.cells, len(mesh.points) + edge])[:, template].reshape(-1, mesh.dimension + 1)
        parent = np.repeat(np.arange(len(mesh.cells)), len(template))
        corners = None if mesh.curved is None else np.tile(reference.nodes(2, 2)[template], (len(mesh.cells), 1, 1))
        middles = {edge: [len(mesh.points) + edge] for edge in np.flatnonzero(mesh.facet_tags).tolist()}
        mesh = subdivided(mesh, points, cells, parent, corners, middles)
    return mesh
