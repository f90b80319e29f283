"""Steps a linear equation whose coefficients vary in time.

The method is the implicit half of ARK4(3)6L[2]SA, by Kennedy and Carpenter (Applied Numerical Mathematics 44, 2003).
It has order 4, damps stiff modes fully, and comes with an estimate of order 3. PETSc's TS has the same tableau, but
cannot change the unknowns on the way, as an interface condition that varies needs, and does not hand out the stages,
which give integrals over time to the same order.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import OutOfWork
from fpdolfinx.linalg.solvers import SolverFailure

GAMMA = 1 / 4
NODES = (0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1)
ROWS = (
    np.array([1 / 4]),
    np.array([8611 / 62500, -1743 / 31250]),
    np.array([5012029 / 34652500, -654441 / 2922500, 174375 / 388108]),
    np.array([15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912]),
    np.array([82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211]),
)
WEIGHTS = np.append(ROWS[-1], GAMMA)
EMBEDDED = np.array(
    [4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920]
)

_ONWARD = {
    index: np.vander([NODES[index]], min(index, 3))[0] @ np.linalg.pinv(np.vander(NODES[:index], min(index, 3)))
    for index in range(2, len(NODES))
}

# After a break the slope is found afresh by two steps of Euler's implicit rule, each this share of a step.
RESTART = 1e-3
CLEARANCE = 1e-12  # Coefficients are taken this share of the time short of a break, so as to be on its near side.
MOST_WORK, MOST_STEPS = 4e7, (600, 40_000)  # The bound on steps times unknowns, which is a few minutes, and its limits.


class System(Protocol):
    def advance(self, time: float, span: float, known: Array, guess: Array) -> Array:
        """The vector v with v = known + span dv/dt, for the equation as it is at a time."""

    def size_of(self, vector: Array) -> float:
        """The norm in which errors are measured."""


class Stage(NamedTuple):
    """The sum of `weight` times any figure of the stages is its integral over time."""

    time: float
    weight: float
    vector: Array
    slope: Array


class Step(NamedTuple):
    """The last stage is the step's end. `error` is the estimate for this step alone."""

    time: float
    stages: list[Stage]
    slopes: Array
    error: float

    @property
    def vector(self) -> Array:
        return self.stages[-1].vector


@dataclass(frozen=True)
class Course:
    """Steps end exactly at `stops` and at `breaks`, where coefficients jump. None passes over two `knots`."""

    begin: float
    stops: Array
    breaks: Array
    knots: Array

    def next_stop(self, now: float) -> float:
        later = now + CLEARANCE * abs(now)
        return float(min(self.stops[self.stops > now][0], self.breaks[self.breaks > later].min(initial=np.inf)))

    def longest(self, now: float) -> float:
        index = np.searchsorted(self.knots, now, side="right") + 1
        return float(self.knots[index] - now) if index < len(self.knots) else np.inf

    def breaks_at(self, now: float) -> bool:
        return now == self.begin or bool((np.abs(self.breaks - now) <= CLEARANCE * abs(now)).any())


def _step(system: System, now: float, end: float, vector: Array, last: Stage | None, like: Step | None = None) -> Step:
    """`last` is the end of the step before, unless there was a break. A step that this is `like` helps the guesses."""
    stages = []
    if last is None:
        span = RESTART * (end - now)
        for _ in range(2):
            now, after = now + span, system.advance(now + span, span, vector, vector)
            stages.append(last := Stage(now, span, after, (after - vector) / span))
            vector = after
    assert last is not None
    span, slopes = end - now, np.empty((len(NODES), len(vector)))
    slopes[0] = last.slope
    stages.append(last._replace(weight=span * WEIGHTS[0]))
    for index, row in enumerate(ROWS, 1):
        time = min(now + NODES[index] * span, end - min(10 * CLEARANCE * abs(end), 1e-3 * span))
        known = vector + span * (row @ slopes[:index])
        guess = slopes[index - 1]
        if like:
            guess = guess + like.slopes[index] - like.slopes[index - 1]
        elif index > 1:  # The slopes so far, fitted by a line or a parabola.
            guess = _ONWARD[index] @ slopes[:index]
        found = system.advance(time, GAMMA * span, known, known + GAMMA * span * guess)
        slopes[index] = (found - known) / (GAMMA * span)
        stages.append(Stage(time, span * WEIGHTS[index], found, slopes[index]))
    error = system.size_of(span * ((WEIGHTS - EMBEDDED) @ slopes))
    return Step(end, [stage for stage in stages if stage.weight], slopes, error)


def chosen_steps(
    system: System, course: Course, vector: Array, span: float, tol: float, *, fading: float = 1.0
) -> Iterator[Step]:
    """Steps with an error within `tol`, starting with a try at `span`.

    The error is relative to the vector's size to the power `fading`, so below 1 a dying vector is held less tightly.
    """
    now, last, first_size = course.begin, None, system.size_of(vector)
    for _ in range(int(np.clip(MOST_WORK / len(vector), *MOST_STEPS))):
        if now >= course.stops[-1]:
            return
        stop, span = course.next_stop(now), min(span, course.longest(now))
        count = np.ceil((stop - now) / span - 0.05)  # Equal steps to the stop share a factorisation.
        end = stop if count <= 1 else now + (stop - now) / count
        if not end - now > 1e-15 * abs(now):
            raise SolverFailure(f"time stepping does not converge at time {now:.6g}. Check the coefficients there.")
        step = _step(system, now, end, vector, None if course.breaks_at(now) else last)
        error = step.error / (first_size * (system.size_of(vector) / first_size) ** fading)
        growth = float(np.clip(np.nan_to_num(0.9 * (tol / (error + 1e-9 * tol)) ** 0.25), 0.1, 4))
        if error <= tol:
            yield step._replace(error=error)
            span = max(growth * (end - now), span if growth > 2 else 0)
            now, vector, last = end, step.vector, step.stages[-1]
        else:
            span = growth * (end - now)
    raise OutOfWork(f"time stepping reached the bound on its work at time {now:.3g}. Ask for a shorter time.")


def given_steps(system: System, course: Course, vector: Array, earlier: list[Step]) -> Iterator[Step]:
    """Steps that end at the times of an earlier run. They make up a linear map."""
    now, last, size = course.begin, None, system.size_of(vector)
    for like in earlier:
        step = _step(system, now, like.time, vector, None if course.breaks_at(now) else last, like)
        yield step._replace(error=step.error / size)
        now, vector, last = like.time, step.vector, step.stages[-1]
