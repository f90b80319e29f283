"""First passage for a model that varies in time, by carrying the density forward until it has drained."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from fpdolfinx.adaptivity.indicators import roughness, tails
from fpdolfinx.adaptivity.solution import Extras, Solution
from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import NotConverged
from fpdolfinx.fem.operator import TRAP, Equation
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.starts import Start
from fpdolfinx.fem.traps import trap_complaint
from fpdolfinx.fem.varying import Totals, Varying, course_of, step_tolerance
from fpdolfinx.linalg.distributed import Owner
from fpdolfinx.linalg.stepping import Step, chosen_steps
from fpdolfinx.model.timeline import SAME_TIME
from fpdolfinx.model.timing import end_of_room
from fpdolfinx.quantities import Quantities, Quantity
from fpdolfinx.questions.passage.exits import CURVES, Atom, curves, spanning_times, ways_out

DRAINED = 0.01  # Stepping ends once what is left could move the variance by about this share of the tolerance.
FADING = 0.5  # The later a path ends the more it weighs in the variance, so the dying density is held to this power.
FOR_A_FLUX = 0.25  # A flux is a slope of the survival, so steps are held to this share of the usual tolerance.
LONGER, MOST_SPANS = 3.0, 25  # If paths outlast a span of time, the next ends this many times later.
ROUGHNESS = 0.03  # What the degree below cannot hold, on average over the passage, overstates its error about so.
FIRST_STEP = 1e-4  # As a share of the time by which most paths have ended.


class Record:
    """What is gathered on the way: integrals over time, and the survival and the fluxes at the end of each step.

    The latter are kept as one run for each stretch of time between two edges.
    """

    def __init__(self, space: Space, ways: list[int]) -> None:
        self.ways = ways
        self.totals = Totals()
        self.moments = np.zeros(2)
        self.visits = np.zeros(space.size)
        self.atoms: list[Atom] = []
        self.mass = 1.0
        self._runs: list[list[Array]] = [[]]
        self._after_edges: list[tuple[float, float]] = []

    def take(self, system: Varying, step: Step) -> None:
        self.totals.take(step)
        for index, stage in enumerate(step.stages):
            self.mass = system.mass(stage.vector)
            self.moments += stage.weight * self.mass * np.array([1, 2 * stage.time])
            self.visits += stage.weight * stage.vector
            if (index == 1 and not self._runs[-1]) or stage is step.stages[-1]:
                fluxes = [stage.readings.get(("exit", way), 0.0) for way in (*self.ways, TRAP)]
                self._runs[-1].append(np.array([stage.time, self.mass, *fluxes]))
        if step.crossed:
            self.mass = system.mass(step.vector)
            self.atoms += [Atom(step.time, way, p) for way in self.ways if (p := step.crossed["exit", way]) > 0]
        if step.stages and system.course.timeline.edge_at(step.time):
            self._runs.append([])
            self._after_edges.append((step.time, self.mass))

    def at(self, times: Array) -> tuple[Array, Array]:
        """The survival and the fluxes at any times. They are 0 once the density has drained.

        At an edge, the survival is that just after it. The flux is that just before, as it may then be infinite.
        """
        survival = np.zeros(len(times))
        fluxes = np.zeros((len(times), len(self.ways) + 1))
        for run in (np.array(run) for run in reversed(self._runs) if run):
            inside = times <= run[-1, 0] * (1 + 4 * SAME_TIME)
            survival[inside] = CubicHermiteSpline(run[:, 0], run[:, 1], -run[:, 2:].sum(axis=1))(times[inside])
            fluxes[inside] = CubicSpline(run[:, 0], run[:, 2:])(times[inside])
        for time, mass in self._after_edges:
            survival[np.abs(times - time) <= 2 * SAME_TIME * time] = mass
        return survival, fluxes


@dataclass(frozen=True)
class VaryingPassage:
    """Most paths are thought to have ended by the time `horizon`, and none outlasts `meeting`."""

    start: Start
    times: Array | None
    tol: float
    horizon: float
    meeting: float

    def _steps(self, owner: Owner, space: Space, equation: Equation, tol: float) -> Iterator[tuple[Varying, Step]]:
        """The first is the edge at time 0."""
        last = end_of_room(equation.partition.dynamics, self.meeting)
        end = min(self.horizon, last)
        span = FIRST_STEP * end
        system = owner.own(Varying(space, equation, course_of(equation, 0.0, np.array([end])), tol))
        start = system.project(self.start.loads(space, equation.partition))
        before = Step(0.0, [], np.empty(0), 0.0, *system.cross(system.course.timeline.edges[0], start))
        yield system, before
        for _ in range(MOST_SPANS):
            for step in chosen_steps(system, system.course, before.vector, span, tol, fading=FADING):
                yield system, step
                span = max(step.time - before.time, FIRST_STEP * span)
                before = step
            if end == last:
                return
            end = min(LONGER * end, last)
            system = owner.own(Varying(space, equation, course_of(equation, before.time, np.array([end])), tol))
        raise NotConverged(
            f"some paths are still running at time {before.time:.3g}, so it cannot be told whether the mean time is "
            "finite. Get the survival curve from `evolve`."
        )

    def solve(self, space: Space, equation: Equation, *, indicators: bool, earlier: Solution | None) -> Solution:
        tol, kept = step_tolerance(FOR_A_FLUX * self.tol, earlier.arrays if earlier else None, is_fine=indicators)
        names = ways_out(equation.partition)
        far = 1 + length(space.xi) ** 2
        record = Record(space, list(names))
        by_cell = np.zeros(len(space.mine))
        tail = np.zeros((space.mesh.dimension, 2))
        before = error = 0.0
        with Owner() as owner:
            for system, step in self._steps(owner, space, equation, tol):
                operator = system.operator
                record.take(system, step)
                if indicators and step.stages:
                    by_cell += (step.time - before) * roughness(operator, step.stages[-1].vector, np.ones(1))
                if step.stages:
                    tail = np.maximum(tail, tails(operator, space.sample(step.stages[-1].vector) * far))
                before = step.time
                error = max(error, step.error * abs(record.mass) ** FADING)
                mean = record.moments[0]
                variance = abs(record.moments[1] - mean**2) + 1e-12 * mean**2
                left = abs(record.mass) * (1 + (step.time**2 / variance if step.time else 0))
                if left < DRAINED * self.tol:
                    break
            std = variance**0.5
            times = self.times if earlier is None else earlier.arrays["times"]
            times = spanning_times(mean, std) if times is None else times
            figures: Quantities = {("mean_time",): Quantity(mean, mean), ("std_time",): Quantity(std, std)}
            for way, name in names.items():
                figures["probability", name] = Quantity(np.clip(record.totals["exit", way], 0, 1))
            survival, fluxes = record.at(times)
            by_exit = dict(zip(names.values(), fluxes.T, strict=False))
            return Solution.of(
                operator,
                figures | curves(times, survival, by_exit, std, record.atoms),
                tail,
                indicators=space.distributed.everywhere(ROUGHNESS * by_cell / (mean or 1)) if indicators else None,
                error=error + left,
                imbalance=system.imbalance(record.totals, 1.0, record.mass),
                loss=abs(record.totals["exit", TRAP]),
                complaint=trap_complaint(system.trapping, space.sample(record.visits)),
                extras=Extras(CURVES) if self.times is None else None,
                arrays={"visits": record.visits[space.copies], "times": times, "atoms": record.atoms} | kept,
            )
