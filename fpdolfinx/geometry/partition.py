"""Divides the state space into pieces, within each of which everything is smooth."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.geometry.curves import Level
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import MAX_FACTORED, choices, resolve, switches, zero_levels
from fpdolfinx.model.dynamics import Dynamics, Law
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.walls import Kind, Wall

BEYOND = -1


class Pieces(NamedTuple):
    """What a mesh knows of its pieces, by tag: each one's region, and a point in it in the model's own units.

    The region is BEYOND where the stopping condition holds.
    """

    regions: Array
    witnesses: Array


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
        return [line for wall in self.dynamics.walls_of(Kind.RESET) if (line := _landing_line(wall)) is not None]

    @cached_property
    def _silences(self) -> list[Expr]:
        """Curves on which the noise in a coordinate dies out, so that paths may be unable to cross."""
        rows = ([entry for entry in row if entry != ex.ZERO] for law in self.dynamics.laws for row in law.noise)
        return [level for row in rows if row for level in zero_levels(row[0]) if ex.degree(level) <= MAX_FACTORED]

    @cached_property
    def levels(self) -> list[Expr]:
        """Smooth expressions whose zeros hold every border between pieces."""
        found = [level for switch in self._switches for level in zero_levels(switch)]
        return list(dict.fromkeys([*found, *self._landings, *self._silences]))

    @cached_property
    def outline(self) -> str:
        """A digest of all that decides the pieces and walls.

        A mesh serves any model with the outline it was made for.
        """
        dynamics = self.dynamics
        regions = [(law.where, switches(law.expressions)) for law in dynamics.laws]
        walls = [(wall.axis, wall.position) for wall in dynamics.walls]
        return hashlib.sha256(
            repr((regions, walls, self._landings, self._silences, self.observed, self.until)).encode()
        ).hexdigest()

    def classify(self, x: Array) -> tuple[Array, Pieces]:
        """The distinct pieces at a list of points, and each point's index among them."""
        tests = [*self._switches, *self._landings, *self._silences, ex.ONE]
        signs = np.packbits(np.stack([ex.evaluate(test, x) > 0 for test in tests], axis=1), axis=1)
        size = signs.shape[1]
        patterns = signs.view(
            f"u{size}" if size in (1, 2, 4, 8) else f"V{size}"
        )  # Integers sort far faster than bytes.
        _, first, pattern = np.unique(patterns[:, 0], return_index=True, return_inverse=True)
        found = [self._identity(x[index]) for index in first]
        distinct = sorted(dict.fromkeys(found), key=lambda identity: identity[0])
        witnesses = x[[first[found.index(identity)] for identity in distinct]]
        pieces = Pieces(np.array([identity[0] for identity in distinct]), witnesses)
        return np.array([distinct.index(identity) for identity in found])[pattern], pieces

    def nearest_level(self, frame: Frame, corners: Array) -> Array:
        """For each facet, given its scaled corners, the index of the level that it follows most closely."""
        distances = [Level(level, frame).distance(corners).sum(axis=1) for level in self.levels]
        return np.asarray(np.argmin(distances or [np.zeros(len(corners))], axis=0))

    def _identity(self, point: Array) -> tuple[Any, ...]:
        """The region at a point, then whatever else sets its piece apart from its neighbours."""
        if ex.evaluate(self.until, point):
            return (BEYOND,)
        region = int(self.dynamics.region_at(point))
        if region < 0:
            raise self.dynamics.gap(point)
        entries = (entry for law in self._laws_of(region) for entry in (law.cost, *law.drift, *law.noise_entries))
        branches = tuple(choices(entry, point) for entry in entries)
        sides = tuple(bool(ex.evaluate(level, point) > 0) for level in self._silences)
        return region, branches, self.banks(point), sides, *(resolve(expr, point) for expr in self.observed)

    def _laws_of(self, region: int) -> tuple[Law, ...]:
        return self.dynamics.laws if self.dynamics.controlled else self.dynamics.laws[region : region + 1]

    def banks(self, point: Array) -> tuple[bool, ...]:
        """The side that a point lies on, of each curve that resets land on."""
        return tuple(bool(ex.evaluate(line, point) > 0) for line in self._landings)

    def smooth_laws(self, pieces: Pieces) -> list[tuple[Law, ...]]:
        """For each piece: its law, or one for each action, without kinks and carried on past its edges."""

        def smooth(law: Law, point: Array) -> Law:
            drift = tuple(resolve(entry, point) for entry in law.drift)
            noise = tuple(tuple(resolve(entry, point) for entry in row) for row in law.noise)
            return Law(law.name, drift, noise, cost=resolve(law.cost, point))

        return [
            () if region == BEYOND else tuple(smooth(law, point) for law in self._laws_of(region))
            for region, point in zip(pieces.regions, pieces.witnesses, strict=True)
        ]


def _landing_line(wall: Wall) -> Expr | None:
    """The straight line, or in one dimension the point, that a reset lands on."""
    for axis, entry in enumerate(wall.to):
        if all(node.value == wall.axis for node in ex.walk(entry) if node.op == "state"):
            position = float(ex.evaluate(entry, np.full(len(wall.to), wall.position)))
            return ex.apply("-", ex.coordinate(axis), ex.number(position))
    if max(ex.degree(entry) for entry in wall.to) > 1:
        return None
    start, end = wall.image(np.array([[0.0, 0.0], [1.0, 1.0]]))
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
