"""Has Gmsh mesh a layout, with the switching curves embedded as interior facets."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import shapely

from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import NotConverged
from fpdolfinx.meshing.bending import bend, is_tangled
from fpdolfinx.meshing.layout import Arc, Layout
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.meshing.session import gmsh_model
from fpdolfinx.meshing.sizes import GRADING, Sizes

TURN = 0.4  # The most that a curve may turn along one cell, in radians.
CUSP = 4e-3  # Where curves touch, no cell is small enough to bend. One this small is left straight.
_OPTIONS = {
    "Mesh.Algorithm": 6,
    "Mesh.ElementOrder": 1,
    "Mesh.RecombineAll": 0,
    "Mesh.MeshSizeFactor": 1,
    "Mesh.MeshSizeMin": 0,
    "Mesh.MeshSizeMax": 1e22,
    "Mesh.MeshSizeFromPoints": 0,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.LcIntegrationPrecision": 1e-2,
    "Mesh.RandomFactor": 1e-12,
    "Geometry.AutoCoherence": 0,
    "Geometry.Tolerance": 1e-14,
}


def generate(layout: Layout, sizes: Sizes) -> Mesh:
    """A conforming mesh. Curves that come close or turn sharply get smaller cells until it is sound."""
    if not layout.arcs:
        return _line_mesh(layout, sizes)
    crowded = np.empty((0, 3))
    for _ in range(25):
        if len(crowded):
            points, values = np.vstack([crowded[:, :2], sizes.points]), np.concatenate([crowded[:, 2], sizes.values])
            sizes = Sizes.graded(points, values, layout.box.scaled(layout.frame))
        points, segments, outer = _divide_arcs(layout, sizes)
        crowded = _crossings(points, segments) if not all(arc.level.straight for arc in layout.arcs) else crowded
        if len(crowded):
            continue
        flat = _tagged(layout, *_triangulate(points, segments, outer, sizes))
        mesh = bend(flat, layout.partition)
        tangled = is_tangled(mesh)
        if not tangled.any():
            return mesh
        corners = mesh.points[mesh.cells[tangled]]
        longest = length(corners - np.roll(corners, 1, axis=1)).max(axis=1)
        if (
            longest.max() < CUSP
            and not is_tangled(mesh := bend(flat, layout.partition, flat.facets.number[tangled])).any()
        ):
            return mesh
        crowded = np.column_stack([corners.reshape(-1, 2), np.repeat(longest / 2.5, 3)])
    where = layout.partition.dynamics.describe(layout.frame.physical(crowded[0, :2]))
    raise NotConverged(
        f"the switching curves cannot be meshed near {where}, where they touch. Move them apart or across."
    )


def _stations(total: float, size_at: Callable[[Array], Array], least: int) -> Array:
    """Distances along an arc that divide it into parts of the sizes wanted."""
    along = np.linspace(0, total, 33)
    for _ in range(60):
        size = size_at(along)
        coarse = np.diff(along) > 0.7 * np.minimum(size[1:], size[:-1])
        if not coarse.any():
            break
        along = np.sort(
            np.concatenate([along, (along[:-1, None] + np.diff(along)[:, None] * [0.25, 0.5, 0.75])[coarse].ravel()])
        )
    count = np.concatenate([[0], np.cumsum(2 * np.diff(along) / (size[1:] + size[:-1]))])
    return np.asarray(np.interp(np.linspace(0, count[-1], max(least, int(count[-1] + 0.7)) + 1), count, along))


def _line_mesh(layout: Layout, sizes: Sizes) -> Mesh:
    ends = layout.junctions[:, 0]
    inner = [a + _stations(b - a, lambda s, a=a: sizes((a + s)[:, None]), 2)[1:-1] for a, b in pairwise(ends)]  # type: ignore[misc]
    points = np.unique(np.concatenate([ends, *inner]))[:, None]
    with gmsh_model(_OPTIONS) as gmsh:
        _draw(gmsh, np.column_stack([points, 0 * points]), np.arange(len(points) - 1)[:, None] + [0, 1])
        gmsh.model.geo.synchronize()
        gmsh.model.mesh.generate(1)
        found, cells = _read_back(gmsh, 1)
    return _tagged(layout, found, cells, np.arange(len(points))[:, None])


def _divide(arc: Arc, sizes: Sizes) -> Array:
    """The points inside an arc."""
    steps = np.diff(arc.line, axis=0)
    along = np.concatenate([[0], np.cumsum(length(steps))])
    limit = np.full(len(along), 1e30)
    if not arc.level.straight:
        normal = arc.level.gradient(arc.line)
        turn = np.abs(np.diff(np.unwrap(2 * np.arctan2(normal[:, 1], normal[:, 0])))) / 2
        radius = np.maximum(np.diff(along), 1e-6) / np.maximum(np.nan_to_num(turn), 1e-12)
        limit = TURN * np.minimum(np.append(radius, np.inf), np.append(np.inf, radius))
        ahead = np.minimum.accumulate(limit - GRADING * along) + GRADING * along
        limit = np.minimum(ahead, np.minimum.accumulate((limit + GRADING * along)[::-1])[::-1] - GRADING * along)

    def point_at(distance: Array) -> Array:
        return np.column_stack([np.interp(distance, along, column) for column in arc.line.T])

    def size_at(distance: Array) -> Array:
        return np.minimum(sizes(point_at(distance)), np.interp(distance, along, limit))

    inner = point_at(_stations(along[-1], size_at, 1 if arc.level.straight else 3)[1:-1])
    return inner if arc.level.straight else arc.level.project(inner)


def _divide_arcs(layout: Layout, sizes: Sizes) -> tuple[Array, Array, Array]:
    """Points, the segments between them, and which segments lie on the box."""
    points, outer = list(layout.junctions), []
    segments: list[tuple[int, int]] = []
    for arc in layout.arcs:
        inner = _divide(arc, sizes)
        chain = [arc.ends[0], *range(len(points), len(points) + len(inner)), arc.ends[1]]
        points.extend(inner)
        segments += pairwise(chain)
        outer += [arc.outer] * (len(chain) - 1)
    return np.array(points), np.array(segments), np.array(outer)


def _crossings(points: Array, segments: Array) -> Array:
    """The ends of chords that cross, each with a smaller size to try."""
    chords = shapely.linestrings(points[segments])
    ends = points[segments[np.unique(shapely.STRtree(chords).query(chords, predicate="crosses"))]]
    return np.column_stack([ends.reshape(-1, 2), np.repeat(length(ends[:, 1] - ends[:, 0]) / 2.5, 2)])


def _draw(gmsh: Any, points: Array, segments: Array) -> None:
    geo = gmsh.model.geo
    for tag, (x, y) in enumerate(points.tolist(), 1):
        geo.addPoint(x, y, 0, tag=tag)
    for tag, (a, b) in enumerate((segments + 1).tolist(), 1):
        geo.addLine(a, b, tag)
        geo.mesh.setTransfiniteCurve(tag, 2)


def _read_back(gmsh: Any, dimension: int) -> tuple[Array, Array]:
    """Points and cells. The drawn points come first, in their order."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(tags)
    cells = np.searchsorted(tags[order], gmsh.model.mesh.getElementsByType(dimension)[1]).reshape(-1, dimension + 1)
    return coordinates.reshape(-1, 3)[order, :dimension], np.sort(cells, axis=1)


def _triangulate(points: Array, segments: Array, outer: Array, sizes: Sizes) -> tuple[Array, Array, Array]:
    with gmsh_model(_OPTIONS) as gmsh:
        _draw(gmsh, points, segments)
        geo, tags = gmsh.model.geo, np.arange(1, len(segments) + 1)
        start, end = np.moveaxis(points[segments] - points[segments[outer]].mean(axis=(0, 1)), 1, 0)
        turning = np.sign(start[:, 0] * end[:, 1] - start[:, 1] * end[:, 0]).astype(int)
        order = np.argsort(np.arctan2(*(start + end)[outer].T[::-1]))
        surface = geo.addPlaneSurface([geo.addCurveLoop((turning * tags)[outer][order].tolist())])
        geo.synchronize()
        gmsh.model.mesh.embed(1, tags[~outer].tolist(), 2, surface)
        corners = sizes.points[sizes.triangles]
        table = np.hstack([corners[..., 0], corners[..., 1], 0 * corners[..., 0], sizes.values[sizes.triangles]])
        view = gmsh.view.add("sizes")
        gmsh.view.addListData(view, "ST", len(table), table.ravel())
        field = gmsh.model.mesh.field.add("PostView")
        gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
        gmsh.model.mesh.field.setAsBackgroundMesh(field)
        try:
            gmsh.model.mesh.generate(2)
        except Exception as problem:  # Gmsh raises nothing more specific.
            raise NotConverged(f"Gmsh could not mesh the switching curves: {problem}. Try a larger --tol.") from None
        return *_read_back(gmsh, 2), np.sort(segments, axis=1)


def _tagged(layout: Layout, points: Array, cells: Array, fences: Array) -> Mesh:
    """Give each patch between the drawn facets the piece that most of it lies in."""
    bare = Mesh(layout.frame, points, cells, np.zeros(len(cells), int))
    ends = bare.facets.corners
    fenced = np.isin(ends[:, 0] * len(points) + ends[:, -1], fences[:, 0] * len(points) + fences[:, -1])
    patch = bare.patches(np.flatnonzero(fenced))
    piece, pieces = layout.partition.classify(layout.frame.physical(points[cells].mean(axis=1)))
    votes = np.zeros((patch.max() + 1, len(pieces)))
    np.add.at(votes, (patch, piece), bare.sizes)
    mesh = bare.with_pieces(votes.argmax(axis=1)[patch], pieces)
    return mesh.trimmed()
