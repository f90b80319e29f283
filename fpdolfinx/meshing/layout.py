"""The drawing that Gmsh is given: a box, the arcs between pieces, and the junctions where they end."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import shapely

from fpdolfinx.arrays import Array, between, length
from fpdolfinx.meshing.curves import Level, meet
from fpdolfinx.meshing.frame import Box, Frame
from fpdolfinx.meshing.partition import Partition, Piece, scaled_coefficients
from fpdolfinx.model import expression as ex


@dataclass(frozen=True)
class Arc:
    """A polyline along one curve, from one junction to another."""

    line: Array
    level: Level
    ends: tuple[int, int]
    outer: bool


@dataclass(frozen=True)
class Layout:
    """In one dimension there are junctions only."""

    partition: Partition
    frame: Frame
    box: Box
    junctions: Array
    arcs: list[Arc]


def lay_out(partition: Partition, frame: Frame, box: Box) -> Layout:
    bounds = box.scaled(frame)
    sides = [
        Level(ex.apply("-", ex.coordinate(axis), ex.number(end)), frame)
        for axis, ends in enumerate(box.bounds)
        for end in ends
    ]
    levels, lines = list(sides), []
    for level in (Level(expr, frame) for expr in partition.levels):
        fresh = [line for line in level.trace(bounds) if not any(_runs_along(line, known) for known in levels)]
        lines += fresh
        levels += [level] * bool(fresh)
    if len(bounds) == 1:
        return Layout(partition, frame, box, _switch_points(partition, frame, bounds[0], lines), [])
    arcs, junctions = _arrange(lines, levels, bounds)
    arcs = _keep_borders(partition, frame, arcs, junctions)
    used = {end: index for index, end in enumerate(sorted({end for arc in arcs for end in arc.ends}))}
    arcs = [Arc(arc.line, arc.level, (used[arc.ends[0]], used[arc.ends[1]]), arc.outer) for arc in arcs]
    return Layout(partition, frame, box, np.array([junctions[end] for end in used]), arcs)


def _runs_along(line: Array, level: Level) -> bool:
    return bool((level.distance(line[1:-1] if len(line) > 2 else line) < 1e-9).all())


def _switch_points(partition: Partition, frame: Frame, ends: Array, zeros: list[Array]) -> Array:
    points = np.unique([*ends, *(zero[0, 0] for zero in zeros if ends[0] < zero[0, 0] < ends[1])])
    piece, _ = partition.classify(frame.physical((0.5137 * points[1:] + 0.4863 * points[:-1])[:, None]))
    return points[np.concatenate([[True], piece[1:] != piece[:-1], [True]])][:, None]


def _arrange(lines: list[Array], levels: list[Level], bounds: Array) -> tuple[list[Arc], list[Array]]:
    """Cut the curves where they cross each other and the box. The first four levels are its sides."""
    outline = shapely.box(*bounds.T.ravel())
    corners = shapely.get_coordinates(outline)
    grid = 2.0 ** np.floor(np.log2(1e-10 * np.abs(bounds).max()))
    drawn = [shapely.LineString(line) for line in [*pairwise(corners), *lines]]
    junctions: list[Array] = []
    placed: dict[tuple[float, ...], int] = {}

    def junction(rough: Array, own: Level) -> int:
        if (key := tuple(rough)) not in placed:
            distance = np.array([np.inf if level is own else level.distance(rough) for level in levels])
            point = meet(own, levels[distance.argmin()], rough) if distance.min() < 0.02 else own.project(rough)
            point = np.where(np.abs(point - bounds[:, 0]) < 100 * grid, bounds[:, 0], point)
            point = np.where(np.abs(point - bounds[:, 1]) < 100 * grid, bounds[:, 1], point)
            same = [index for index, known in enumerate(junctions) if length(known - point) < 100 * grid]
            junctions.extend([] if same else [np.clip(point, *bounds.T)])
            placed[key] = same[0] if same else len(junctions) - 1
        return placed[key]

    arcs: dict[tuple[object, ...], Arc] = {}
    for part in shapely.get_parts(shapely.union_all(drawn, grid_size=grid)):
        line = shapely.get_coordinates(part)
        middle = _middle(line)
        if (np.abs(middle - np.clip(middle, *bounds.T)) > 4 * grid).any():
            continue
        own = int(np.argmin([level.distance(middle) for level in levels]))
        ends = junction(line[0], levels[own]), junction(line[-1], levels[own])
        if ends[0] != ends[1] or len(line) > 4:
            inner = line[:0] if levels[own].straight else line[1:-1]
            line = np.vstack([junctions[ends[0]], inner, junctions[ends[1]]])
            arcs[own, *sorted(ends), *(middle if len(inner) else ())] = Arc(line, levels[own], ends, own < 4)
    return list(arcs.values()), junctions


def _middle(line: Array) -> Array:
    middle: Array = line[len(line) // 2] if len(line) > 2 else 0.5137 * line[0] + 0.4863 * line[1]
    return middle


def _keep_borders(partition: Partition, frame: Frame, arcs: list[Arc], junctions: list[Array]) -> list[Arc]:
    """Drop arcs with one piece on both sides, and split others where the flow across them turns."""
    probes = []
    for arc in arcs:
        middle = arc.level.project(_middle(arc.line))
        normal = arc.level.gradient(middle)
        step = normal / length(normal) * (1e-8 + 1e-13 * np.abs(frame.centre / frame.scale).max())
        inward = middle + step * np.sign(step @ (np.mean(junctions, axis=0) - middle))
        probes += [inward, inward] if arc.outer else [middle - step, middle + step]
    piece, pieces = partition.classify(frame.physical(np.array(probes)))
    kept = []
    for arc, (left, right) in zip(arcs, piece.reshape(-1, 2), strict=True):
        if left == right and not arc.outer:
            continue
        if not arc.level.straight:
            kept.append(arc)
            continue
        turns = _turning_points(arc, frame, [pieces[index] for index in {left, right}])
        chain = [arc.ends[0], *range(len(junctions), len(junctions) + len(turns)), arc.ends[1]]
        junctions.extend(turns)
        kept += [Arc(np.array([junctions[a], junctions[b]]), arc.level, (a, b), arc.outer) for a, b in pairwise(chain)]
    return kept


def _turning_points(arc: Arc, frame: Frame, pieces: list[Piece]) -> list[Array]:
    """Where the flow changes direction across a straight arc that no noise crosses."""
    start, span = arc.line[0], arc.line[1] - arc.line[0]
    normal = np.array([span[1], -span[0]]) / length(span)
    found = []
    for law in (law for piece in pieces for law in piece.laws):
        share = np.linspace(1e-6, 1 - 1e-6, 64)
        drift, diffusion, _ = scaled_coefficients(law, frame, start + share[:, None] * span)
        if (diffusion @ normal @ normal).max() > 1e-12 * diffusion.max():
            continue
        speed = drift @ normal
        for index in np.flatnonzero(speed[1:] * speed[:-1] < -1e-20 * np.abs(drift).max() ** 2):
            ends, values = share[index : index + 2], speed[index : index + 2]
            for _ in range(2):
                fine = between(ends, 256)
                along = scaled_coefficients(law, frame, start + fine[:, None] * span)[0] @ normal
                turn = int(np.argmax(along[1:] * along[:-1] <= 0))
                ends, values = fine[turn : turn + 2], along[turn : turn + 2]
            found.append(ends[0] + (ends[1] - ends[0]) * values[0] / (values[0] - values[1]))
    shares = np.sort(found)
    return [start + share * span for share in shares[np.diff(shares, prepend=0.0) > 1e-6]]
