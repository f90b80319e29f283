"""Has Gmsh mesh a layout, with its pieces, walls and switching curves as physical groups."""

from itertools import pairwise
from typing import Any

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import NotConverged
from fpdolfinx.geometry.layout import Layout
from fpdolfinx.meshing.arcs import Drawing, draw, stations
from fpdolfinx.meshing.gmsh_process import GmshFailure, ask_gmsh
from fpdolfinx.meshing.isoparametric import curve_cells, is_tangled
from fpdolfinx.meshing.mesh import Mesh, Tagged
from fpdolfinx.meshing.sizes import Sizes
from fpdolfinx.meshing.tagging import running_part
from fpdolfinx.wording import option

CUSP = 4e-3  # Where curves touch, no cell is small enough to bend. One this small, in spreads, is left straight.
SHRINK = 2.5  # How much smaller cells are made where they cross or fold.
ATTEMPTS = 25  # That many times take a cell from the size of the box to below rounding.
# The bound on Gmsh's work, which is about a hundred times what it needs.
SECONDS = 20.0
SECONDS_PER_CELL = 2e-3


def generate(layout: Layout, sizes: Sizes) -> Mesh:
    """A conforming mesh of where paths run.

    Curves that come close or turn sharply get smaller cells until it is sound.
    """
    if not layout.arcs:
        return running_part(_on_a_line(layout, sizes), layout.partition)
    is_curved = not all(arc.level.straight for arc in layout.arcs)
    for _ in range(ATTEMPTS):
        drawing = draw(layout, sizes)
        if not (is_curved and len(faulty := drawing.crossings())):
            flat = _in_a_plane(layout, drawing, sizes)
            mesh = curve_cells(flat, layout.partition)
            if not (tangled := is_tangled(mesh)).any():
                return running_part(mesh, layout.partition)
            faulty = mesh.points[mesh.cells[tangled]]
            if _longest_edges(faulty).max() < CUSP:
                mesh = curve_cells(flat, layout.partition, flat.facets.number[tangled])
                if not is_tangled(mesh).any():
                    return running_part(mesh, layout.partition)
        smaller = np.repeat(_longest_edges(faulty) / SHRINK, faulty.shape[1])
        points = np.vstack([faulty.reshape(-1, 2), sizes.points])
        values = np.concatenate([smaller, sizes.values])
        sizes = Sizes.graded(points, values, layout.box.scaled(layout.frame))
    where = layout.partition.dynamics.describe(layout.frame.physical(faulty[0, 0]))
    raise NotConverged(
        f"the switching curves cannot be meshed near {where}, where they touch. Move them apart or across."
    )


def _longest_edges(corners: Array) -> Array:
    return np.asarray(length(corners - np.roll(corners, 1, axis=1)).max(axis=1))


def _on_a_line(layout: Layout, sizes: Sizes) -> Mesh:
    ends = layout.junctions[:, 0]

    def inside(a: float, b: float) -> Array:
        return a + stations(b - a, lambda along: sizes((a + along)[:, None]), 2)[1:-1]

    points = np.unique(np.concatenate([ends, *(inside(a, b) for a, b in pairwise(ends))]))
    point_tags = np.zeros(len(points), int)
    point_tags[np.searchsorted(points, ends)] = layout.tags
    piece = np.array(layout.spans)[np.searchsorted(ends, points[:-1], "right") - 1]
    return _from_gmsh(layout, len(points), "mesh_line", points, piece + 1, point_tags)


def _in_a_plane(layout: Layout, drawing: Drawing, sizes: Sizes) -> Mesh:
    faces, piece = drawing.faces()
    tags = np.array([arc.level.tag for arc in drawing.arcs])
    corners = sizes.points[sizes.triangles]
    table = np.hstack([corners[..., 0], corners[..., 1], 0 * corners[..., 0], sizes.values[sizes.triangles]])
    return _from_gmsh(
        layout, sizes.count(), "mesh_plane", drawing.points, drawing.segments, tags, faces, piece + 1, table
    )


def _from_gmsh(layout: Layout, cells_expected: float, job: str, *arguments: Any) -> Mesh:
    """The mesh, tagged from Gmsh's physical groups. Those of cells count from 1, and pieces from 0."""
    try:
        points, cells, facets = ask_gmsh(job, *arguments, seconds=SECONDS + SECONDS_PER_CELL * cells_expected)
    except GmshFailure as problem:
        raise NotConverged(
            f"Gmsh could not mesh the switching curves: {problem}. Try a larger {option('tol')}."
        ) from None

    def joined(groups: dict[int, Array]) -> Tagged:
        tags = np.repeat(list(groups), [len(corners) for corners in groups.values()])
        return Tagged(np.sort(np.vstack(list(groups.values())), axis=1), tags)

    corners, tags = joined(cells)
    return Mesh(layout.frame, points, corners, tags - 1, layout.pieces, joined(facets), layout.partition.outline)
