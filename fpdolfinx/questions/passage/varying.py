"""First passage for a model that varies in time, by carrying the density forward until it has drained."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from fpdolfinx.adaptivity.indicators import roughness, tails
from fpdolfinx.adaptivity.solution import Solution
from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import NoDensity
from fpdolfinx.fem.operator import TRAP, Equation
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.starts import Start
from fpdolfinx.fem.traps import trap_complaint
from fpdolfinx.fem.varying import Varying, course_of, step_tolerance
from fpdolfinx.linalg.distributed import Owner
from fpdolfinx.linalg.stepping import Step, chosen_steps
from fpdolfinx.pilot.transient import ENDLESS
from fpdolfinx.quantities import Quantities, Quantity
from fpdolfinx.questions.passage.exits import curves, spanning_times, ways_out

DRAINED = 0.01  # Stepping ends once what is left could move the variance by about this share of the tolerance.
FADING = (
    0.5  # The later a path ends the more it weighs in the variance, so the dying density is still held to this power.
)
FOR_A_FLUX = 0.25  # A flux is a slope of the survival, so steps are held to this share of the usual tolerance.
LONGER, MOST_SPANS = 3.0, 25  # If paths outlast a span of time, the next ends this many times later.
ROUGHNESS = 0.03  # What the degree below cannot hold, on average over the passage, overstates its error about so.


@dataclass
class Record:
    """What is gathered on the way: integrals over time, and the survival and the fluxes at the end of each step.

    `runs` has the latter, as one list for each stretch of time without a break.
    """

    moments: Array
    chances: Array
    visits: Array
    runs: list[list[Array]] = field(default_factory=list)

    def take(self, system: Varying, step: Step, ways: list[int], is_new: bool) -> float:
        """Add a step, and give the share of paths that is still running."""
        if is_new:
            self.runs.append([])
        for index, stage in enumerate(step.stages):
            mass, readings = system.space.integral(system.space.sample(stage.vector)), system.readings(stage)
            fluxes = np.array([readings.get(("exit", way), 0.0) for way in ways])
            self.moments += stage.weight * mass * np.array([1, 2 * stage.time])
            self.chances += stage.weight * fluxes
            self.visits += stage.weight * stage.vector
            if (is_new and index == 1) or stage is step.stages[-1]:
                self.runs[-1].append(np.array([stage.time, mass, *fluxes]))
        return mass

    def at(self, times: Array) -> tuple[Array, Array]:
        """The survival and the fluxes at any times. They are 0 once the density has drained."""
        survival, fluxes = np.zeros(len(times)), np.zeros((len(times), len(self.chances)))
        for run in map(np.array, reversed(self.runs)):
            inside = times <= run[-1, 0] * (1 + 1e-9)
            survival[inside] = CubicHermiteSpline(run[:, 0], run[:, 1], -run[:, 2:].sum(axis=1))(times[inside])
            fluxes[inside] = CubicSpline(run[:, 0], run[:, 2:])(times[inside])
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
        begin, end, vector, span = 0.0, self.horizon, None, 1e-4 * self.horizon
        for _ in range(MOST_SPANS):
            end = min(end, self.meeting * (1 - 1e-7))
            system = owner.own(Varying(space, equation, course_of(equation, begin, np.array([end])), tol))
            if vector is None:
                vector = system.start(self.start.loads(space, equation.partition))
            for step in chosen_steps(system, system.course, vector, span, tol, fading=FADING):
                yield system, step
                begin, span, vector = step.time, step.time - begin, step.vector
            if end >= self.meeting * (1 - 1e-7):
                return
            end *= LONGER
        raise NoDensity(ENDLESS)

    def solve(self, space: Space, equation: Equation, *, indicators: bool, earlier: Solution | None) -> Solution:
        tol, kept = step_tolerance(FOR_A_FLUX * self.tol, earlier.arrays if earlier else None, is_fine=indicators)
        names, far = ways_out(equation.partition), 1 + length(space.xi) ** 2
        record = Record(np.zeros(2), np.zeros(len(names) + 1), np.zeros(space.size))
        by_cell, tail, before, error = np.zeros(len(space.mine)), np.zeros((space.mesh.dimension, 2)), 0.0, 0.0
        with Owner() as owner:
            for system, step in self._steps(owner, space, equation, tol):
                operator = system.operator
                mass = record.take(system, step, [*names, TRAP], system.course.breaks_at(before))
                by_cell += (step.time - before) * roughness(operator, step.vector, np.ones(1)) if indicators else 0
                tail = np.maximum(tail, tails(operator, space.sample(step.vector) * far))
                mean, variance = record.moments[0], abs(record.moments[1] - record.moments[0] ** 2)
                before, error = step.time, max(error, step.error * abs(mass) ** FADING)
                if (left := abs(mass) * (1 + step.time**2 / (variance + 1e-12 * mean**2))) < DRAINED * self.tol:
                    break
            std = variance**0.5
            times = self.times if earlier is None else earlier.arrays["times"]
            times = spanning_times(mean, std) if times is None else times
            figures: Quantities = {("mean_time",): Quantity(mean, mean), ("std_time",): Quantity(std, std)}
            for name, chance in zip(names.values(), record.chances, strict=False):
                figures["probability", name] = Quantity(np.clip(chance, 0, 1))
            survival, fluxes = record.at(times)
            return Solution.of(
                operator,
                figures | curves(times, survival, dict(zip(names.values(), fluxes.T, strict=False)), std),
                tail,
                indicators=space.distributed.everywhere(ROUGHNESS * by_cell / mean) if indicators else None,
                error=error + left + abs(1 - mass - record.chances.sum()),
                loss=abs(record.chances[-1]),
                complaint=trap_complaint(operator, space.sample(record.visits)),
                arrays={"visits": record.visits[space.copies], "times": times} | kept,
            )
