"""The density that one period of a forcing carries back onto itself: the Floquet mode with the multiplier 1."""

from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.fem.operator import Operator
from fpdolfinx.fem.varying import Varying
from fpdolfinx.linalg.anderson import Anderson, Preconditioner, unchanged
from fpdolfinx.linalg.distributed import multiply
from fpdolfinx.linalg.stepping import Step, chosen_steps, given_steps
from fpdolfinx.meshing.field import Field

MOST_PERIODS, MOST_GRIDS = 60, 3  # The bounds on the work: periods on one grid of times, and grids.
SKETCH = 50.0  # The first periods only get near the cycle, so their steps may have this many times the error.
OUTGROWN = 3.0  # A grid of times is chosen afresh if some step's error has grown to this many tolerances.
SLOWEST = 1e-9  # The correction for slow modes treats none as slower than this share of the characteristic rate.
SETBACKS = 3  # The averaged operator is given up once its corrections have made matters worse so many times.
CHECKED = 0.005  # A solve that only checks another is closed to this share of its first distance from it.
WORTH_KEEPING = 8  # A cycle that closes in fewer periods has no slow modes that the next solve need be told of.


class Memory(NamedTuple):
    """What one solve hands to the next: the density at time 0, and what it has learnt of the slow modes.

    `secants` has Anderson's moves and then his turns. `averaging_helps` says whether the averaged operator did.
    """

    density: Field
    secants: Field | None
    averaging_helps: bool


class Cycle(NamedTuple):
    """The steps of a period, and how far its start may still be from the fixed point."""

    steps: list[Step]
    error: float
    memory: Memory


def _by_averaging(mean: Operator, period: float) -> Preconditioner:
    """Takes what one period changes to about what all later ones will.

    A mode with the rate r has 1/(1 - exp(-rT)) times the first change to go, and 1 + 1/(rT) is never far from that.
    With the averaged K for r, slow modes and fast forcing cost no more periods than others.
    """
    solver = mean.own(mean.shifted(SLOWEST * mean.rough_rate))
    resting = solver.solve(multiply(mean.M, np.ones(mean.size)))

    def correct(change: Array) -> Array:
        slow = solver.solve(mean.source(mean.space.sample(change))) / period
        return np.asarray(change + mean.glue.G @ (slow - (mean.mass @ slow) / (mean.mass @ resting) * resting))

    return correct


class _Search:
    def __init__(self, system: Varying, mean: Operator, memory: Memory | None) -> None:
        self.system = system
        space = system.space
        self.averaging_helps = memory is None or memory.averaging_helps
        first = _by_averaging(mean, system.course.stops[-1]) if self.averaging_helps else unchanged
        self.learnt = Anderson(first, np.sqrt(np.abs(space.load(1.0))) * (1 + length(space.nodes) ** 2))
        if memory is None:
            self.vector = system.project(space.load(np.exp(-0.5 * length(space.xi) ** 2)))
        else:
            self.vector = self._taken_over(memory.density)[0]
        self.vector /= system.mass(self.vector)
        if memory is not None and memory.secants is not None:
            secants = [each - system.mass(each) * self.vector for each in self._taken_over(memory.secants)]
            for move, turn in zip(*np.split(np.array(secants), 2), strict=True):
                self.learnt.learn(move, turn)

    def _taken_over(self, field: Field) -> list[Array]:
        space = self.system.space
        values = field.on_cells_of(space.mesh, space.points, space.mine) * space.mesh.frame.volume
        return [self.system.project(space.load(each)) for each in values]

    def _field(self, vectors: list[Array]) -> Field:
        space = self.system.space
        return Field(space.mesh, space.degree, np.array(vectors)[:, space.copies] / space.mesh.frame.volume)

    def memory(self) -> Memory:
        learnt = self.learnt
        secants = self._field([*learnt.moves, *learnt.turns]) if learnt.moves else None
        return Memory(self._field([self.vector]), secants, self.averaging_helps)

    def on_one_grid(self, tol: float, aim: float, gain: float = 0.0) -> tuple[list[Step], float]:
        """The last period's steps, on a grid of times with the tolerance `tol`, and how far it is from closing.

        That is brought within the `aim`, or down to the share `gain` of what it was at first.
        """
        system = self.system
        course = system.course
        outset = self.vector
        steps = list(chosen_steps(system, course, self.vector, course.stops[0], tol))
        anderson = Anderson(self.learnt, self.learnt.weights)
        before = None
        setbacks = 0
        for period in range(MOST_PERIODS + 1):
            change = steps[-1].vector / system.mass(steps[-1].vector) - self.vector
            if before is not None:
                anderson.learn(self.vector - before.vector, change - before.change)
                setbacks += system.size_of(self.learnt(change)) > before.guessed
            if self.averaging_helps and setbacks == SETBACKS:
                self.averaging_helps = False
                self.learnt = self.learnt.upon(unchanged)
                self.vector = outset
                return self.on_one_grid(tol, aim, gain)
            known, guessed = anderson.parts(change)
            left = system.size_of(known + guessed) / system.size_of(self.vector)
            aim = aim if period else max(aim, gain * left)
            if left < aim or period == MOST_PERIODS:
                break
            before = _Iterate(self.vector, change, system.size_of(guessed))
            self.vector = self.vector + known + guessed
            self.vector /= system.mass(self.vector)
            steps = list(given_steps(system, course, self.vector, steps))
        if len(anderson.moves) >= max(WORTH_KEEPING, len(self.learnt.moves)):
            self.learnt = anderson.upon(self.learnt.first)
        return steps, left


class _Iterate(NamedTuple):
    """`guessed` is the size of the part of its step that no earlier one bore out."""

    vector: Array
    change: Array
    guessed: float


def closed_cycle(system: Varying, memory: Memory | None, tol: float, aim: float, *, is_a_check: bool) -> Cycle:
    """`tol` is that of one time step. The cycle is closed once what is left to change is within the `aim`."""
    with system.averaged() as mean:
        search = _Search(system, mean, memory)
        if memory is None:
            search.on_one_grid(SKETCH * tol, SKETCH * aim)
        for _ in range(MOST_GRIDS):
            steps, left = search.on_one_grid(tol, aim, CHECKED if is_a_check else 0.0)
            if left >= aim or max(step.error for step in steps) < OUTGROWN * tol:
                break
    return Cycle(steps, left, search.memory())
