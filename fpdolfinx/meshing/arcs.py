"""Divides the arcs of a layout into the segments that Gmsh is given, and finds the faces between them."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import shapely

from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import OutOfWork
from fpdolfinx.geometry.layout import Arc, Layout
from fpdolfinx.geometry.tags import SEAM
from fpdolfinx.meshing.sizes import GRADING, Sizes

TURN = 0.4  # The most that a curve may turn along one cell, in radians. Degree 4 then follows a circle to 1e-8.


# The bounds on the work of dividing one arc.
MOST_STATIONS = 300_000
MOST_QUARTERINGS = 60


class Drawing(NamedTuple):
    """Points, the segments between them, and the arc that each segment is part of."""

    points: Array
    segments: Array
    arcs: list[Arc]

    def crossings(self) -> Array:
        """The ends of the segments that cross others, as the chords of curves may where those come close."""
        chords = shapely.linestrings(self.points[self.segments])
        crossing = np.unique(shapely.STRtree(chords).query(chords, predicate="crosses"))
        return np.asarray(self.points[self.segments[crossing]])

    def faces(self) -> tuple[list[list[list[int]]], Array]:
        """The loops of each face, as signed segments counted from 1 with the face on their left, and its piece."""
        index = {point: number for number, point in enumerate(map(tuple, self.points.tolist()))}
        signed = {(a, b): number for number, (a, b) in enumerate(self.segments.tolist(), 1)}
        signed |= {(b, a): -number for (a, b), number in signed.items()}
        spans = length(np.diff(self.points[self.segments], axis=1)[:, 0])
        faces = []
        pieces = []
        for polygon in shapely.polygonize(shapely.linestrings(self.points[self.segments])).geoms:
            face = shapely.geometry.polygon.orient(polygon)
            rings = ([index[point] for point in ring.coords] for ring in (face.exterior, *face.interiors))
            faces.append([[signed[ends] for ends in pairwise(ring)] for ring in rings])
            longest = max(faces[-1][0], key=lambda number: spans[abs(number) - 1])
            pieces.append(self.arcs[abs(longest) - 1].beside[longest < 0])
        return faces, np.array(pieces)


def draw(layout: Layout, sizes: Sizes) -> Drawing:
    points = list(layout.junctions)
    arcs = []
    segments: list[tuple[int, int]] = []
    for arc in layout.arcs:
        inner = _divide(arc, partial(_on_both_sides, sizes, arc, layout) if arc.level.tag == SEAM else sizes)
        chain = [arc.ends[0], *range(len(points), len(points) + len(inner)), arc.ends[1]]
        points.extend(inner)
        segments += pairwise(chain)
        arcs += [arc] * (len(chain) - 1)
    return Drawing(np.array(points), np.array(segments), arcs)


def _on_both_sides(sizes: Sizes, arc: Arc, layout: Layout, xi: Array) -> Array:
    """The lesser of the sizes on the two sides of a seam, so that both are divided alike."""
    is_across = arc.line[0] == arc.line[-1]
    return np.asarray(
        np.min([sizes(np.where(is_across, end, xi)) for end in layout.box.scaled(layout.frame).T], axis=0)
    )


def stations(total: float, size_at: Callable[[Array], Array], least: int) -> Array:
    """Distances along an arc that divide it into parts of the sizes wanted."""
    along = np.linspace(0, total, 33)
    for attempt in range(1, MOST_QUARTERINGS + 1):
        size = size_at(along)
        coarse = np.diff(along) > 0.7 * np.minimum(size[1:], size[:-1])
        if not coarse.any():
            break
        if len(along) > MOST_STATIONS or attempt == MOST_QUARTERINGS:
            raise OutOfWork(
                "a wall or a switching curve would need more cells than any mesh may have. Smooth it, or move it."
            )
        along = np.sort(
            np.concatenate([along, (along[:-1, None] + np.diff(along)[:, None] * [0.25, 0.5, 0.75])[coarse].ravel()])
        )
    count = np.concatenate([[0], np.cumsum(2 * np.diff(along) / (size[1:] + size[:-1]))])
    return np.asarray(np.interp(np.linspace(0, count[-1], max(least, int(count[-1] + 0.7)) + 1), count, along))


def _divide(arc: Arc, sizes: Callable[[Array], Array]) -> Array:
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

    inner = point_at(stations(along[-1], size_at, 1 if arc.level.straight else 3)[1:-1])
    return inner if arc.level.straight else arc.level.project(inner)
