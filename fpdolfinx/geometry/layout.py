"""The drawing that Gmsh is given: a box, the arcs between pieces, and the junctions where they end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import shapely

from fpdolfinx.arrays import Array, between, length
from fpdolfinx.geometry.crossing import noise_crosses, trace
from fpdolfinx.geometry.curves import Level, meet
from fpdolfinx.geometry.frame import Box, Frame
from fpdolfinx.geometry.partition import Partition, Pieces, scaled_coefficients, smooth_laws
from fpdolfinx.geometry.tags import CUT, SEAM, curve_tag, wall_tag
from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import unrolled
from fpdolfinx.model.dynamics import Law
from fpdolfinx.model.walls import Kind

OFF_CENTRE = 0.4863  # Where a span is sampled: near its middle, but off the round numbers that curves tend to lie on.
# How far from an arc its sides are sampled, in spreads: past rounding, and inside any piece that can be meshed.
PROBE = 1e-8
# The depth of the wall cells is at most these shares of the box and of the spread. That is about one cell, and no
# figure depends on it.
WALL_CELLS = (0.05, 0.25)


@dataclass(frozen=True)
class Arc:
    """A polyline along one curve, from one junction to another, with the pieces on its left and its right."""

    line: Array
    level: Level
    ends: tuple[int, int]
    outer: bool
    beside: tuple[int, int] = (-1, -1)


@dataclass(frozen=True)
class Layout:
    """On a line there are no arcs: the junctions have `tags`, and `spans` holds the piece between each two."""

    partition: Partition
    frame: Frame
    box: Box
    pieces: Pieces
    junctions: Array
    arcs: Sequence[Arc] = ()
    tags: Sequence[int] = ()
    spans: Sequence[int] = ()


def _with_wall_cells(partition: Partition, frame: Frame, box: Box) -> Box:
    """The box with room beyond each stick wall. Nothing passes its far side, which is tagged as a cut."""
    bounds = box.bounds.copy()
    depths = np.minimum(WALL_CELLS[0] * np.ptp(bounds, axis=1), WALL_CELLS[1] * frame.scale)
    for wall in partition.dynamics.walls_of(Kind.STICK):
        if bounds[wall.axis, int(wall.upper)] == wall.position:
            bounds[wall.axis, int(wall.upper)] += wall.outward * depths[wall.axis]
    return replace(box, bounds=bounds)


def lay_out(partition: Partition, frame: Frame, box: Box) -> Layout:
    box = _with_wall_cells(partition, frame, box)
    bounds = box.scaled(frame)
    levels = _sides(partition, frame, box)
    lines = []
    owners = []
    curves = [(index, each) for index, expr in enumerate(partition.levels) for each in unrolled(expr, box.bounds)]
    for index, expr in curves:
        level = Level(expr, frame, curve_tag(index))
        fresh = [line for line in level.trace(bounds) if not any(_runs_along(line, known) for known in levels)]
        lines += fresh
        owners += [level] * len(fresh)
        levels += [level] if fresh else []
    if len(bounds) == 1:
        tags = {line[0, 0]: level.tag for line, level in zip(lines, owners, strict=True)}
        tags = {point: tag for point, tag in tags.items() if bounds[0, 0] < point < bounds[0, 1]}
        return _on_a_line(partition, frame, box, tags | {bounds[0, 0]: levels[0].tag, bounds[0, 1]: levels[1].tag})
    arcs, junctions = _arrange(lines, levels, bounds)
    arcs, pieces = _between_pieces(partition, frame, arcs, bounds)
    first = partition.dynamics.at_time(partition.epochs[0])
    modes = range(partition.dynamics.mode_count)
    laws = [tuple(law for mode in modes for law in smooth_laws(first, point, mode)) for point in pieces.witnesses]
    arcs = _split_at_turns(laws, frame, arcs, junctions)
    for axis in partition.dynamics.periodic:
        arcs = _mirrored(arcs, junctions, axis, bounds)
    used = {end: index for index, end in enumerate(sorted({end for arc in arcs for end in arc.ends}))}
    arcs = [replace(arc, ends=(used[arc.ends[0]], used[arc.ends[1]])) for arc in arcs]
    return Layout(partition, frame, box, pieces, np.array([junctions[end] for end in used]), arcs)


def _sides(partition: Partition, frame: Frame, box: Box) -> list[Level]:
    """The sides of the box, each tagged as a wall, a seam or a cut."""
    walls = {(wall.axis, wall.position): wall_tag(index) for index, wall in enumerate(partition.dynamics.walls)}
    walls |= {(axis, end): SEAM for axis in partition.dynamics.periodic for end in box.bounds[axis]}
    return [
        Level(ex.apply("-", ex.coordinate(axis), ex.number(end)), frame, walls.get((axis, end), CUT))
        for axis, ends in enumerate(box.bounds)
        for end in ends
    ]


def _runs_along(line: Array, level: Level) -> bool:
    return bool((level.distance(line[1:-1] if len(line) > 2 else line) < 1e-9).all())


def _on_a_line(partition: Partition, frame: Frame, box: Box, tags: dict[float, int]) -> Layout:
    points = np.array(sorted(tags))
    piece, pieces = partition.classify(frame.physical((points[:-1] + OFF_CENTRE * np.diff(points))[:, None]))
    starts = np.concatenate([[True], piece[1:] != piece[:-1]])
    junctions = points[np.append(starts, True)]
    return Layout(
        partition, frame, box, pieces, junctions[:, None], (), [tags[x] for x in junctions], piece[starts].tolist()
    )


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
    middle: Array = line[len(line) // 2] if len(line) > 2 else line[0] + OFF_CENTRE * (line[1] - line[0])
    return middle


def _between_pieces(partition: Partition, frame: Frame, arcs: list[Arc], bounds: Array) -> tuple[list[Arc], Pieces]:
    """Find the piece on each side of each arc, and drop the arcs inside the box that have the same on both."""
    probes = []
    for arc in arcs:
        middle = arc.level.project(_middle(arc.line))
        ahead = np.diff(arc.line, axis=0)[(len(arc.line) - 1) // 2]
        normal = arc.level.gradient(middle)
        leftward = normal / length(normal) * np.sign(normal @ [-ahead[1], ahead[0]])
        step = leftward * (PROBE + 1e-13 * np.abs(middle + frame.centre / frame.scale).max())
        inward = middle + step * np.sign(step @ (bounds.mean(axis=1) - middle))
        probes += [inward, inward] if arc.outer else [middle + step, middle - step]
    piece, pieces = partition.classify(frame.physical(np.array(probes)))
    sided = [replace(arc, beside=tuple(pair)) for arc, pair in zip(arcs, piece.reshape(-1, 2).tolist(), strict=True)]
    return [arc for arc in sided if arc.outer or arc.beside[0] != arc.beside[1]], pieces


def _split_at_turns(laws: list[tuple[Law, ...]], frame: Frame, arcs: list[Arc], junctions: list[Array]) -> list[Arc]:
    """Split straight arcs where the flow across them turns, which adds to the junctions."""
    split = []
    for arc in arcs:
        if not arc.level.straight:
            split.append(arc)
            continue
        turns = _turning_points(arc, frame, [law for piece in set(arc.beside) for law in laws[piece]])
        chain = [arc.ends[0], *range(len(junctions), len(junctions) + len(turns)), arc.ends[1]]
        junctions.extend(turns)
        split += [replace(arc, line=np.array([junctions[a], junctions[b]]), ends=(a, b)) for a, b in pairwise(chain)]
    return split


def _mirrored(arcs: list[Arc], junctions: list[Array], axis: int, bounds: Array) -> list[Arc]:
    """Split the arcs on the two sides of a seam at the same places."""
    along = 1 - axis
    rounding = 1e-7 * np.ptp(bounds[1 - axis])
    on_seam = [arc.outer and arc.line[0, axis] == arc.line[-1, axis] for arc in arcs]
    ends = sorted(
        {end for arc, chosen in zip(arcs, on_seam, strict=True) if chosen for end in arc.ends},
        key=lambda end: junctions[end][along],
    )
    places: list[float] = []
    for end in ends:
        places += [junctions[end][along]] if not places or junctions[end][along] - places[-1] > rounding else []
        junctions[end][along] = places[-1]
    split = [arc for arc, chosen in zip(arcs, on_seam, strict=True) if not chosen]
    for arc in (arc for arc, chosen in zip(arcs, on_seam, strict=True) if chosen):
        low, high = sorted(arc.ends, key=lambda end: junctions[end][along])
        inner = [place for place in places if junctions[low][along] < place < junctions[high][along]]
        chain = [low, *range(len(junctions), len(junctions) + len(inner)), high]
        junctions += [np.where(np.arange(2) == along, place, junctions[low]) for place in inner]
        split += [replace(arc, line=np.array([junctions[a], junctions[b]]), ends=(a, b)) for a, b in pairwise(chain)]
    return split


def _turning_points(arc: Arc, frame: Frame, laws: list[Law]) -> list[Array]:
    """Where the flow changes direction across a straight arc that no noise crosses."""
    start = arc.line[0]
    span = arc.line[1] - arc.line[0]
    normal = np.array([span[1], -span[0]]) / length(span)
    found = []
    for law in laws:
        share = np.linspace(1e-6, 1 - 1e-6, 64)
        drift, diffusion, _ = scaled_coefficients(law, frame, start + share[:, None] * span)
        if noise_crosses(diffusion, normal, trace(diffusion).max()).any():
            continue
        speed = np.nan_to_num(drift, posinf=0, neginf=0) @ normal
        for index in np.flatnonzero(
            speed[1:] * speed[:-1] < -((1e-10 * np.abs(drift[np.isfinite(drift)]).max(initial=0)) ** 2)
        ):
            ends = share[index : index + 2]
            values = speed[index : index + 2]
            for _ in range(2):
                fine = between(ends, 256)
                along = (
                    np.nan_to_num(scaled_coefficients(law, frame, start + fine[:, None] * span)[0], posinf=0, neginf=0)
                    @ normal
                )
                turn = int(np.argmax(along[1:] * along[:-1] <= 0))
                ends = fine[turn : turn + 2]
                values = along[turn : turn + 2]
            found.append(ends[0] + (ends[1] - ends[0]) * values[0] / (values[0] - values[1]))
    shares = np.sort(found)
    return [start + share * span for share in shares[np.diff(shares, prepend=0.0) > 1e-6]]
