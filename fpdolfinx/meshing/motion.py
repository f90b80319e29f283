"""Moves a mesh's nodes so that it fits the same model at other parameters, or another frame.

Nodes on a wall or a switching curve stay on it, and may slide along it. The displacement of the rest is the harmonic
extension of theirs. Short edges are made stiff, so that small cells and thin layers move as a whole.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fpdolfinx.arrays import Array, length
from fpdolfinx.geometry.crossing import noise_crosses
from fpdolfinx.geometry.curves import Level
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.geometry.partition import Identity, Partition, scaled_coefficients, smooth_laws
from fpdolfinx.geometry.tags import CUT, SEAM
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.isoparametric import bend, is_tangled
from fpdolfinx.meshing.mesh import Mesh, determinant
from fpdolfinx.meshing.splitting import edges_of
from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import unrolled
from fpdolfinx.model.walls import Kind

ON_CURVE = 1e-4  # A facet follows a curve if its ends are within this share of its length. Bent cells miss by less.
ROUNDING = 1e-13  # A distance below this share of the coordinates is none.
AT_A_TURN = 1e-7  # In spreads. The layout places a turning point more closely than this.
CROSSING = 1e-3  # The sine of the least angle at which two curves fix a point between them.
# A node is drawn to its curve this many times as stiffly as to its neighbours. Each iteration leaves the inverse of
# that to go. Much more would lose the sliding of a thin layer in rounding.
PENALTY = 1e4
MOST_ITERATIONS = 30  # The normals are not renewed, so a curve that turns by a tenth of a radian needs about a dozen.


class _Turn(NamedTuple):
    """A `node` at which the flow in a `piece` changes its direction across a straight `curve` that no noise crosses."""

    node: int
    curve: int
    piece: int


class MeshMotion:
    """What holds each node of a mesh in place, under the partition that the mesh was made for."""

    def __init__(self, mesh: Mesh, partition: Partition) -> None:
        self._mesh = mesh
        self._partition = partition
        self._witnesses = _witnesses(mesh)
        self._curves = self._curves_of(partition, mesh.frame)
        self._rounding = ROUNDING * np.abs(mesh.points + mesh.frame.centre / mesh.frame.scale).max()

        cell, local = mesh.borders
        self._corners = mesh.facets.corners[mesh.facets.number[cell, local]]
        ends = mesh.points[self._corners]
        span = length(ends[:, -1] - ends[:, 0])
        distances = np.array([curve.distance(ends).max(axis=1) for curve in self._curves]).reshape(-1, len(cell))
        is_cut = mesh.border_tags == CUT
        self._follows = (distances <= ON_CURVE * span + 100 * self._rounding) & ~is_cut
        """By curve and border."""
        self._is_known = bool((self._follows.any(axis=0) | is_cut).all())
        self._nodes = [np.unique(self._corners[follows]) for follows in self._follows]
        self._offsets = [_offset(c, mesh.points[nodes]) for c, nodes in zip(self._curves, self._nodes, strict=True)]
        is_across = ends[:, 0] == ends[:, -1]
        self._on_cuts = [np.unique(self._corners[is_cut & is_across[:, axis]]) for axis in range(mesh.dimension)]
        self._turns = list(self._turning_points()) if mesh.dimension == 2 else []

    def _curves_of(self, partition: Partition, frame: Frame) -> list[Level]:
        """The finite sides, and then all other curves, in an order that does not depend on the parameters."""
        sides = [
            ex.apply("-", ex.coordinate(axis), ex.number(end))
            for axis, ends in enumerate(partition.dynamics.bounds)
            for end in ends[np.isfinite(ends)]
        ]
        levels = [each for level in partition.levels for each in unrolled(level, self._mesh.bounds)]
        return [Level(expr, frame) for expr in (*sides, *levels)]

    def _flow_across(self, partition: Partition, curve: Level, piece: int) -> Level | None:
        """The speed across a straight curve, under one piece's law. None if noise crosses it."""
        witness = self._witnesses[piece]
        dynamics = partition.dynamics.at_time(partition.epochs[0])
        laws = smooth_laws(dynamics, curve.frame.physical(witness), self._mesh.pieces.modes[piece])
        if len(laws) != 1:
            return None
        slope = curve.gradient(witness)
        if noise_crosses(scaled_coefficients(laws[0], curve.frame, witness)[1], slope / length(slope)):
            return None
        weights = slope / curve.frame.scale
        terms = [ex.apply("*", ex.number(weight), push) for weight, push in zip(weights, laws[0].drift, strict=True)]
        return Level(ex.total(terms), curve.frame)

    def _turning_points(self) -> Iterator[_Turn]:
        """The density is singular at these, so they must stay nodes. At a junction the two curves see to that."""
        mesh = self._mesh
        is_free = np.bincount(np.concatenate([*self._nodes, *self._on_cuts]), minlength=len(mesh.points)) == 1
        pieces = mesh.piece[mesh.borders[0]]
        for index, curve in enumerate(self._curves):
            for piece in np.unique(pieces[self._follows[index]]).tolist() if curve.straight else ():
                if (speed := self._flow_across(self._partition, curve, piece)) is None:
                    continue
                nodes = np.unique(self._corners[self._follows[index] & (pieces == piece)])
                for node in nodes[is_free[nodes] & (speed.distance(mesh.points[nodes]) < AT_A_TURN)].tolist():
                    normals = np.array([each.gradient(mesh.points[node]) for each in (curve, speed)])
                    if abs(determinant(normals)) > CROSSING * length(normals).prod():
                        is_free[node] = False
                        yield _Turn(node, index, piece)

    def moved(self, partition: Partition, frame: Frame | None = None) -> Mesh | None:
        """The same cells, fitted to another partition. Cuts keep their place in the frame, which may be another.

        None if that cannot be done: curves have met or parted, a new one has come, or a cell would fold over.
        """
        mesh = self._mesh
        frame = frame or mesh.frame
        if frame is mesh.frame and partition.outline == mesh.outline and not self._turns:
            return mesh
        curves = self._curves_of(partition, frame)
        if not self._is_known or len(curves) != len(self._curves):
            return None
        pairs = zip(self._curves, curves, strict=True)
        if mesh.dimension == 2 and any(before.straight and not after.straight for before, after in pairs):
            return None
        held = list(zip(curves, self._nodes, self._offsets, strict=True))
        for node, curve, piece in self._turns:
            if (speed := self._flow_across(partition, curves[curve], piece)) is not None:
                before = self._flow_across(self._partition, self._curves[curve], piece)
                assert before is not None
                held.append((speed, np.array([node]), _offset(before, mesh.points[[node]])))
        points = self._displaced([each for each in held if len(each[1])], frame, partition)
        if points is None:
            return None
        found = mesh.changed(frame=frame, outline=partition.outline)
        if points is not mesh.points:
            found = found.changed(points=points, curved=self._bent(points, curves))
            if (volume_ratios(mesh, found) <= 0).any() or (found.curved is not None and is_tangled(found).any()):
                return None
        found = found.changed(pieces=mesh.pieces._replace(witnesses=frame.physical(_witnesses(found))))
        return found if _has_its_pieces(found, partition) else None

    def _displaced(self, held: list[tuple[Level, Array, Array]], frame: Frame, partition: Partition) -> Array | None:
        """The points, with those that are `held` at their old offsets from their new curves."""
        old = self._mesh.points
        rounding = max(self._rounding, ROUNDING * np.abs(frame.centre / frame.scale).max())

        def misses(points: Array) -> Array:
            on_curves = [offset - _offset(curve, points[nodes]) for curve, nodes, offset in held]
            on_cuts = [(old - points)[nodes, axis] for axis, nodes in enumerate(self._on_cuts)]
            return np.concatenate([*on_curves, *on_cuts])

        if np.abs(miss := misses(old)).max(initial=0) <= rounding:
            return old
        if not np.isfinite(miss).all():
            return None
        normals = [curve.gradient(old[nodes]) for curve, nodes, _ in held]
        normals += [np.tile(np.eye(old.shape[1])[axis], (len(nodes), 1)) for axis, nodes in enumerate(self._on_cuts)]
        nodes = np.concatenate([*(nodes for _, nodes, _ in held), *self._on_cuts])
        extension = _Extension(self._mesh, nodes, np.vstack(normals))
        points = old
        for _ in range(MOST_ITERATIONS):
            points = points + extension(miss)
            if np.abs(miss := misses(points)).max() <= rounding:
                return self._squared_off(points, frame, partition)
        return None

    def _squared_off(self, points: Array, frame: Frame, partition: Partition) -> Array:
        """The points with those on the sides exactly there, since sides are found by comparing coordinates."""
        sides = frame.scaled(partition.dynamics.bounds.T).T
        for (axis, upper), nodes in zip(np.argwhere(np.isfinite(sides)), self._nodes, strict=False):
            points[nodes, axis] = sides[axis, upper]
        for axis, nodes in enumerate(self._on_cuts):
            points[nodes, axis] = self._mesh.points[nodes, axis]
        return points

    def _bent(self, points: Array, curves: list[Level]) -> Array | None:
        """The geometry nodes of curved cells, once their corners are at these points."""
        mesh = self._mesh
        if mesh.curved is None:
            return None
        nodes = mesh.curved + mesh.linear(points - mesh.points)
        followed = self._follows.argmax(axis=0)
        for index, (before, after) in enumerate(zip(self._curves, curves, strict=True)):
            if (here := self._follows[index] & (followed == index)).any() and not after.straight:
                cell, local = (each[here] for each in mesh.borders)
                inner = cell[:, None], reference.facet_nodes(2, mesh.geometry_degree)[local, 2:]
                offset = mesh.curved[inner] - before.project(mesh.curved[inner])
                bend(nodes, cell, local, after.project(nodes[inner]) + offset - nodes[inner])
        return np.asarray(nodes)


class _Extension:
    """Gives the displacement of all nodes, from those of some `nodes` along their `normals`.

    The copies of a node in other modes move with it, and so does its image across a seam, along the seam.
    """

    def __init__(self, mesh: Mesh, nodes: Array, normals: Array) -> None:
        self._shape = mesh.points.shape
        place = np.arange(len(mesh.points))
        if mesh.pieces.modes.any():
            place = np.unique(mesh.points, axis=0, return_inverse=True)[1].ravel()
        unknown = place[:, None] * mesh.dimension + np.arange(mesh.dimension)
        if mesh.dimension == 2 and (seam := mesh.border_tags == SEAM).any():
            corners = mesh.cells[mesh.borders[0][:, None], mesh.border_nodes(1)]
            own = corners[seam].ravel()
            image = corners[mesh.border_opposites[seam]].ravel()
            gap = np.abs(mesh.points[own] - mesh.points[image])
            np.minimum.at(unknown, (own, gap.argmin(axis=1)), unknown[image, gap.argmin(axis=1)])
            least = np.full((place.max() + 1, 2), unknown.max())
            np.minimum.at(least, place, unknown)
            unknown = least[place]
        self._unknown = np.unique(unknown, return_inverse=True)[1].reshape(self._shape)
        size = self._unknown.max() + 1

        ends = edges_of(mesh)[0]
        stiffness = np.repeat(1 / length(mesh.points[ends[:, 1]] - mesh.points[ends[:, 0]]), mesh.dimension)
        first = self._unknown[ends[:, 0]].ravel()
        second = self._unknown[ends[:, 1]].ravel()
        diagonal = np.bincount(first, stiffness, size) + np.bincount(second, stiffness, size)

        self._held = self._unknown[nodes]
        normals = normals / length(normals)[:, None]
        self._pull = PENALTY * diagonal[self._held].max(axis=1, keepdims=True) * normals
        blocks = self._pull[:, :, None] * normals[:, None, :]
        rows = np.broadcast_to(self._held[:, :, None], blocks.shape).ravel()
        columns = np.broadcast_to(self._held[:, None, :], blocks.shape).ravel()
        every = np.arange(size)
        values = np.concatenate([diagonal * (1 + ROUNDING), -stiffness, -stiffness, blocks.ravel()])
        places = np.concatenate([every, first, second, rows]), np.concatenate([every, second, first, columns])
        matrix = sparse.csc_array((values, places), (size, size))
        matrix.eliminate_zeros()
        self._factors = splu(matrix, "MMD_AT_PLUS_A", 0, relax=1, panel_size=1, options={"SymmetricMode": True})

    def __call__(self, moves: Array) -> Array:
        load = np.bincount(self._held.ravel(), (self._pull * moves[:, None]).ravel(), self._factors.shape[0])
        return np.asarray(self._factors.solve(load)[self._unknown])


def _offset(curve: Level, xi: Array) -> Array:
    """The signed distance from a curve, to first order."""
    with np.errstate(all="ignore"):
        return np.asarray(curve.value(xi) / length(curve.gradient(xi)))


def _witnesses(mesh: Mesh) -> Array:
    """A scaled point well inside each piece: the centre of its largest cell."""
    found = mesh.frame.scaled(mesh.pieces.witnesses)
    order = np.argsort(mesh.sizes)
    centre = reference.nodes(mesh.dimension, 1).mean(axis=0, keepdims=True)
    found[mesh.piece[order]] = mesh.at(centre)[order, 0]  # The largest is written last.
    return found


def volume_ratios(before: Mesh, after: Mesh) -> Array:
    """The factor by which each cell has grown. It is negative for one that has turned over."""
    old, new = (
        determinant(each.points[each.cells[:, 1:]] - each.points[each.cells[:, :1]]) for each in (before, after)
    )
    return np.asarray(new / old)


def _has_its_pieces(mesh: Mesh, partition: Partition) -> bool:
    """Whether the mesh lies within the domain, and each of its pieces within one of the partition's, of its region."""
    dynamics = partition.dynamics
    bounds = dynamics.bounds
    for wall in dynamics.walls_of(Kind.STICK):  # Its cells lie beyond it.
        bounds[wall.axis, int(wall.upper)] = wall.outward * np.inf
    low, high = mesh.frame.scaled(bounds.T)
    slack = ROUNDING * 100 * np.abs(mesh.points + mesh.frame.centre / mesh.frame.scale).max()
    if ((mesh.points < low - slack) | (mesh.points > high + slack)).any():
        return False
    corners = reference.nodes(mesh.dimension, 1)
    x = mesh.frame.physical(mesh.at((corners + corners.mean(axis=0)) / 2)).reshape(-1, mesh.dimension)
    piece = np.repeat(mesh.piece, len(corners))
    pattern = partition.patterns(x)[1]
    seen: dict[int, Identity] = {}
    for index in np.unique(pattern * len(mesh.pieces.regions) + piece, return_index=True)[1].tolist():
        identity = partition.identity(x[index], mesh.pieces.modes[piece[index]])
        if seen.setdefault(piece[index], identity) != identity or identity[0] != mesh.pieces.regions[piece[index]]:
            return False
    return True
