"""Quadrature over the random draws of jumps: a point lands in many places, each with its probability.

A test function has a kink on every facet, so the range of each draw is split where the landing passes one. On a line
that is done for every vertex. In a plane it is done for the model's curves, and for a grid that is about as fine as the
mesh. Two degrees use different rules, and the rules grow with the mesh, so the error estimate covers them.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import switches, unrolled, zero_levels
from fpdolfinx.model.draw_rules import EDGES, Function, Kinks, Nodes, Scores, split_rule
from fpdolfinx.model.draws import negative_width
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.landing import Landing
from fpdolfinx.model.transitions import Transition

LATER = 0.37  # The score of a draw that has no nodes yet. It is off the median, where a jump's size may be 0.
NEGLIGIBLE = 1e-14  # A branch with less probability than this is not split by any further draw.
AT_ONCE = 300_000  # About so many branches are made at a time, which bounds the memory.
MOST_BRANCHES = 1e8  # The bound on the work for one matrix, which is about two minutes.
SAME_PLACE = 1e-8  # In spreads. Landings this close together count as one.
PLANE_REACH = 9.0  # The largest score in a plane. Beyond it lies a probability of 1e-19.
MOST_TURNS = 8  # A jump along a periodic coordinate is split at the mesh's vertices for so many turns each way.
FEW = 16  # So few points can each afford a far finer rule, and need one, as no neighbours fill its gaps.
# The lines of the grid in a plane, for each cell along one side of the mesh: for many points, and for few.
LINES_PER_CELL = (0.5, 3.0)

type Destination = Callable[..., Landing]
"""Where points land, given their places and modes. It takes the keywords `drawer` and `strict` as `land` does."""


class Branches(NamedTuple):
    """For each: the index of the point that it starts from, its probability, and where it ends."""

    owner: Array
    weights: Array
    landing: Landing


class _Open(NamedTuple):
    """Branches whose first jumps have `scores`, by jump in order of firing and by draw."""

    owner: Array
    weights: Array
    scores: Array

    def take(self, rows: Array) -> "_Open":
        return _Open(*(each[rows] for each in self))

    def continued(self, jump: Transition, rows: Array, scores: Scores, weights: Array | float = 1.0) -> "_Open":
        """Some of them, with these scores for their next jump."""
        stage = np.zeros((len(rows), 1, self.scores.shape[2]))
        for index, key in enumerate(jump.draws):
            stage[:, 0, index] = scores.get(key, 0.0)
        return _Open(self.owner[rows], self.weights[rows] * weights, np.concatenate([self.scores[rows], stage], axis=1))


class Recorder:
    """A drawer that gives out known scores, and notes each path's first jump that has none yet.

    `pending` has that jump's index in `jumps`, or -1, and `source` the state that it fires from.
    """

    def __init__(self, x: Array, scores: Array | None = None) -> None:
        self._scores = np.empty((len(x), 0, 0)) if scores is None else scores
        self._made = np.zeros(len(x), int)
        self.jumps: list[tuple[Transition, float]] = []
        self.pending = np.full(len(x), -1)
        self.source = np.zeros(x.shape)

    def __call__(self, jump: Transition, here: Array, source: Array, t: float) -> Scores:
        rows = np.flatnonzero(here)
        stage = self._made[rows]
        self._made[rows] += 1
        if (is_new := stage == self._scores.shape[1]).any():
            if (jump, t) not in self.jumps:
                self.jumps.append((jump, t))
            self.pending[rows[is_new]] = self.jumps.index((jump, t))
            self.source[rows[is_new]] = source[is_new]
        known = np.flatnonzero(stage < self._scores.shape[1])
        places = (rows[known] * self._scores.shape[1] + stage[known]) * self._scores.shape[2]
        chosen = {key: np.full(len(rows), LATER) for key in jump.draws}
        for index, scores in enumerate(chosen.values()):
            scores[known] = self._scores.take(places + index)
        return chosen

    def distinct(self, landing: Landing, rows: Array, *labels: Array) -> tuple[Array, Array]:
        """Sorts some paths into sets with the same labels, whose next draws lead to the same places, as under a reset.

        Gives the index among the `rows` of one from each set, and the set of each.
        """
        matters = np.zeros((len(self.jumps) + 1, self.source.shape[1]))
        for index, (jump, _) in enumerate(self.jumps):
            matters[index, [node.value for entry in jump.to for node in ex.walk(entry) if node.op == "state"]] = 1
        source = self.source * matters[self.pending]
        keys = np.column_stack([source, self.pending, landing.x, landing.mode, landing.fired, *labels])[rows]
        _, first, alike = np.unique(np.nan_to_num(keys), axis=0, return_index=True, return_inverse=True)
        return first, alike.ravel()


class Branching:
    """Follows some points through every jump with a draw, also where one leads straight to another."""

    def __init__(
        self, mesh: Mesh, degree: int, dynamics: Dynamics, until: Expr, destination: Destination, x: Array, mode: Array
    ) -> None:
        self._mesh = mesh
        self._degree = degree
        self._dynamics = dynamics
        self._until = until
        self._destination = destination
        self._x = x
        self._mode = mode
        self._is_few = len(x) <= FEW
        self._cells = len(mesh.cells) / dynamics.mode_count
        self._work = 0

    def __iter__(self) -> Iterator[Branches]:
        count = len(self._x)
        most = max(len(jump.draws) for jump in self._dynamics.jumps)
        return self._followed(_Open(np.arange(count), np.ones(count), np.empty((count, 0, most))))

    def _land(self, branches: _Open) -> tuple[Landing, Recorder]:
        x = self._x[branches.owner]
        recorder = Recorder(x, branches.scores)
        return self._destination(x, self._mode[branches.owner], drawer=recorder, strict=False), recorder

    def _followed(self, branches: _Open) -> Iterator[Branches]:
        landing, recorder = self._land(branches)
        pending = np.where(branches.weights < NEGLIGIBLE, -1, recorder.pending)
        if (is_done := pending < 0).any():
            yield Branches(branches.owner[is_done], branches.weights[is_done], landing.take(is_done))
        for index, (jump, t) in enumerate(recorder.jumps):
            rows = np.flatnonzero(pending == index)
            if branches.scores.size and len(rows):  # Those that come to the same reset go on as one.
                first, alike = recorder.distinct(landing, rows, branches.owner)
                branches.weights[rows[first]] = np.bincount(alike, branches.weights[rows])
                rows = rows[first]
            size = self._first_batch(jump)
            while len(rows):
                some, rows = rows[:size], rows[size:]
                nodes = self._rule(branches.take(some), jump, t, recorder.source[some])
                self._count(jump, len(nodes.owner))
                size = max(AT_ONCE * len(some) // len(nodes.owner), 1)
                yield from self._followed(branches.continued(jump, some[nodes.owner], nodes.scores, nodes.weights))

    def _count(self, jump: Transition, branches: int) -> None:
        self._work += branches
        if self._work > MOST_BRANCHES:
            raise BadInput(
                f"jump '{jump.name}', to: its draws, with those of any jumps that it leads straight to, need more "
                "quadrature than is allowed. Use fewer draws, or `simulate`."
            )

    def _first_batch(self, jump: Transition) -> int:
        panels = 2 * len(EDGES) + sum(len(each) for each in self._thresholds) / self._mesh.dimension
        per_point = panels * self._points * (self._unsplit(jump) or panels * self._points) ** (len(jump.draws) - 1)
        return max(int(AT_ONCE / per_point), 1)

    @property
    def _points(self) -> int:
        """In each panel. On a line they integrate a test function almost exactly."""
        return self._degree + 1 if self._mesh.dimension == 1 else max(self._degree - 1, 3) + self._is_few

    def _unsplit(self, jump: Transition) -> int:
        """The nodes for each draw but the last, which smooths the kinks out. With 0, all are split."""
        outer = len(jump.draws) - 1
        if not outer or (outer == 1 and self._is_few):
            return 0
        for_the_mesh = self._cells / 2 if self._mesh.dimension == 1 else np.sqrt(self._cells) / 8
        return self._degree + 1 + int((min(for_the_mesh, 100) * (8 if self._is_few else 1)) ** (1 / outer))

    @cached_property
    def _thresholds(self) -> list[Array]:
        """By axis, the places at which a landing's range is split."""
        mesh = self._mesh
        found = []
        for axis, places in enumerate(mesh.frame.physical(mesh.points).T):
            if mesh.dimension == 2:
                lines = int(LINES_PER_CELL[self._is_few] * np.sqrt(self._cells)) + 2
                places = np.quantile(places, np.linspace(0, 1, lines))
            if axis in self._dynamics.periodic:
                places = places + self._dynamics.widths[axis] * np.arange(-MOST_TURNS, MOST_TURNS + 1)[:, None]
            found.append(np.unique(places))
        return found

    @cached_property
    def _curves(self) -> list[Expr]:
        """In a plane, those on which a test function may have a step or a kink that refinement does not remove."""
        if self._mesh.dimension == 1:
            return []
        found = switches([*self._dynamics.expressions, self._until])
        levels = dict.fromkeys(level for switch in found for level in zero_levels(switch))
        return [each for level in levels for each in unrolled(level, self._mesh.bounds)]

    def _rule(self, branches: _Open, jump: Transition, t: float, source: Array) -> Nodes:
        mesh = self._mesh
        bounds = mesh.bounds

        def evaluate(expr: Expr) -> Function:
            return lambda rows, scores: ex.evaluate(expr, source[rows], t, scores)

        def on_curve(level: Expr) -> Function:
            return lambda rows, scores: ex.evaluate(level, self._dynamics.wrapped(jump.image(source[rows], t, scores)))

        def final(rows: Array, scores: Scores) -> Landing:
            return self._land(branches.continued(jump, rows, scores))[0]

        def outcome(rows: Array, scores: Scores) -> Array:
            landing = final(rows, scores)
            held = np.clip(landing.x, *bounds.T) * landing.is_running[:, None] / (SAME_PLACE * mesh.frame.scale)
            is_past = (landing.x < self._dynamics.low) | (landing.x > self._dynamics.high)
            return np.column_stack([held, landing.mode, landing.ended, landing.fired, is_past])

        def along(axis: int) -> Function:
            return lambda rows, scores: final(rows, scores).x[:, axis]

        drawn = [axis for axis, entry in enumerate(jump.to) if ex.has(entry, "score")]
        kinks = [Kinks(evaluate(jump.to[axis]), self._thresholds[axis]) for axis in drawn]
        kinks += [Kinks(on_curve(level), np.zeros(1)) for level in self._curves]
        if any(other.is_guard or other.set_times for other in self._dynamics.own_jumps if other.to and other != jump):
            kinks += [Kinks(along(axis), each) for axis, each in enumerate(self._thresholds)]
        for node in jump.draws.values():
            if np.isnan(ex.evaluate(node, source, t)).any():
                raise BadInput(f"jump '{jump.name}', to: {negative_width(node.op)}")
        return split_rule(
            len(source),
            jump.to,
            evaluate,
            kinks,
            points=self._points,
            reach=EDGES[-1] if mesh.dimension == 1 else PLANE_REACH,
            outcome=outcome,
            unsplit=self._unsplit(jump),
        )
