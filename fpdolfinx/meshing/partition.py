"""Divides the state space into pieces, within each of which everything is smooth."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.meshing.curves import Level
from fpdolfinx.meshing.frame import Frame
from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import resolve, switches, zero_levels
from fpdolfinx.model.dynamics import Dynamics, Law, Wall
from fpdolfinx.model.expression import Expr

BEYOND = -1


@dataclass(frozen=True)
class Piece:
    """A region between kinks. `laws` holds its smooth law, or one for each action.

    `region` is BEYOND where the stopping condition holds. `banks` tells the side of each curve that
    resets land on, and `marks` holds whatever else sets it apart from its neighbours.
    """

    region: int
    laws: tuple[Law, ...] = ()
    banks: tuple[bool, ...] = ()
    marks: tuple[object, ...] = ()


@dataclass(frozen=True)
class Partition:
    """A model, the expressions whose kinks the mesh must follow too, and a condition that ends paths."""

    dynamics: Dynamics
    observed: tuple[Expr, ...] = ()
    until: Expr = ex.ZERO

    @cached_property
    def _switches(self) -> list[Expr]:
        own = [expr for law in self.dynamics.laws for expr in law.expressions]
        return switches([*own, *self.observed, self.until])

    @cached_property
    def _landings(self) -> list[Expr]:
        return [line for wall in self.dynamics.walls_of("reset") if (line := _landing_line(wall)) is not None]

    @cached_property
    def _silences(self) -> list[Expr]:
        """Curves on which the noise in a coordinate dies out, so that paths may be unable to cross."""
        rows = ([entry for entry in row if entry != ex.ZERO] for law in self.dynamics.laws for row in law.noise)
        return [level for row in rows if row for level in zero_levels(row[0]) if ex.degree(level) <= 8]

    @cached_property
    def levels(self) -> list[Expr]:
        """Smooth expressions whose zeros hold every border between pieces."""
        found = [level for switch in self._switches for level in zero_levels(switch)]
        return list(dict.fromkeys([*found, *self._landings, *self._silences]))

    def classify(self, x: Array) -> tuple[Array, tuple[Piece, ...]]:
        """The distinct pieces at a list of points, and each point's index among them."""
        tests = [*self._switches, *self._landings, *self._silences, ex.ONE]
        signs = np.packbits(np.stack([ex.evaluate(test, x) > 0 for test in tests], axis=1), axis=1)
        size = signs.shape[1]
        keys = signs.view(f"u{size}" if size in (1, 2, 4, 8) else f"V{size}")  # Integers sort far faster than bytes.
        _, first, group = np.unique(keys[:, 0], return_index=True, return_inverse=True)
        found = [self._piece_at(x[index]) for index in first]
        pieces = {piece: index for index, piece in enumerate(sorted(dict.fromkeys(found), key=lambda p: p.region))}
        return np.array([pieces[piece] for piece in found])[group], tuple(pieces)

    def nearest_level(self, frame: Frame, corners: Array) -> Array:
        """For each facet, given its scaled corners, the index of the level that it follows most closely."""
        distances = [Level(level, frame).distance(corners).sum(axis=1) for level in self.levels]
        return np.asarray(np.argmin(distances or [np.zeros(len(corners))], axis=0))

    def _piece_at(self, point: Array) -> Piece:
        if ex.evaluate(self.until, point):
            return Piece(BEYOND)
        region = int(self.dynamics.region_at(point))
        if region < 0:
            raise self.dynamics.gap(point)
        laws = self.dynamics.laws if self.dynamics.controlled else self.dynamics.laws[region : region + 1]
        smooth = tuple(
            Law(
                law.name,
                tuple(resolve(entry, point) for entry in law.drift),
                tuple(tuple(resolve(entry, point) for entry in row) for row in law.noise),
                cost=resolve(law.cost, point),
            )
            for law in laws
        )
        banks = tuple(bool(ex.evaluate(line, point) > 0) for line in self._landings)
        sides = tuple(bool(ex.evaluate(level, point) > 0) for level in self._silences)
        return Piece(region, smooth, banks, (sides, *(resolve(expr, point) for expr in self.observed)))


def _landing_line(wall: Wall) -> Expr | None:
    """The straight line, or in one dimension the point, that a reset lands on."""
    for axis, entry in enumerate(wall.to):
        if all(node.value == wall.axis for node in ex.walk(entry) if node.op == "state"):
            position = float(ex.evaluate(entry, np.full(len(wall.to), wall.position)))
            return ex.apply("-", ex.coordinate(axis), ex.number(position))
    if max(ex.degree(entry) for entry in wall.to) > 1:
        return None
    start, end = wall.image(np.where(np.arange(2) == wall.axis, wall.position, np.array([[0.0], [1.0]])))
    normal = np.array([end[1] - start[1], start[0] - end[0]])
    terms = [ex.apply("*", ex.number(normal[axis]), ex.coordinate(axis)) for axis in range(2)]
    return ex.total([*terms, ex.number(-normal @ start)])


def scaled_coefficients(law: Law, frame: Frame, xi: Array) -> tuple[Array, Array, Array]:
    """f, D and ∇·D of a smooth law, in the frame's coordinates."""
    x, scale = frame.physical(xi), frame.scale
    drift, divergence = np.empty(xi.shape), np.zeros(xi.shape)
    diffusion = np.empty((*xi.shape, len(scale)))
    with np.errstate(all="ignore"):
        for i, row in enumerate(law.diffusion):
            drift[..., i] = ex.value_of(law.drift[i], x) / scale[i]
            for j, entry in enumerate(row):
                diffusion[..., i, j] = ex.value_of(entry, x) / (scale[i] * scale[j])
                if entry.op != "number":
                    divergence[..., i] += ex.derivative(entry, x, j) / scale[i]
    return drift, diffusion, divergence
