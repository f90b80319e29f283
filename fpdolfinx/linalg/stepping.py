"""Steps a linear equation whose coefficients vary in time.

The method is the implicit half of ARK4(3)6L[2]SA, by Kennedy and Carpenter (Applied Numerical Mathematics 44, 2003).
It has order 4, damps stiff modes fully, and comes with an estimate of order 3. PETSc's TS has the same tableau, but
cannot change the unknowns on the way, as an interface condition that varies needs, and does not hand out the stages,
which give integrals over time to the same order.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.errors import OutOfWork
from fpdolfinx.linalg.solvers import SolverFailure
from fpdolfinx.model.timeline import SAME_TIME, Edge, Timeline
from fpdolfinx.runtime import progress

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

# After an edge the slope is found afresh by two steps of Euler's implicit rule, each this share of a step.
RESTART = 1e-3
UNSTABLE = 1e7  # Probability is conserved, so only a spurious mode makes a vector grow by this factor.
# The bound on steps times unknowns, which is a few minutes, and its limits.
MOST_WORK = 4e7
MOST_STEPS = (600, 40_000)


class Stage(NamedTuple):
    """The sum of `weight` times any figure of the stages is its integral over time.

    `readings` are rates of change that the system has measured, such as fluxes.
    """

    time: float
    weight: float
    vector: Array
    slope: Array
    readings: Mapping[Any, float]


class Smooth(Protocol):
    """The equation between two edges."""

    def advance(self, time: float, span: float, known: Array, guess: Array) -> Stage:
        """The vector v with v = known + span dv/dt, for the equation as it is at a time, and with `span` as weight."""


class System(Protocol):
    def during(self, times: list[float]) -> Smooth:
        """The equation for a step whose stages are at these times."""

    def cross(self, edge: Edge, vector: Array) -> tuple[Array, Mapping[Any, float]]:
        """The vector just after an edge, and what the edge has added to the integrals of the readings."""

    def size_of(self, vector: Array) -> float:
        """The norm in which errors are measured."""


class Step(NamedTuple):
    """The last stage is just before the step's end, and `vector` just after it and any edge that is `crossed` there.

    `error` is the estimate for this step alone.
    """

    time: float
    stages: list[Stage]
    slopes: Array
    error: float
    vector: Array
    crossed: Mapping[Any, float]


@dataclass(frozen=True)
class StepLimits:
    """Steps end exactly at the `stops` and at the timeline's edges. None passes over two of its knots."""

    begin: float
    stops: Array
    timeline: Timeline

    def next_stop(self, now: float) -> float:
        """An edge that is at a stop, to rounding, takes the stop's time."""
        stop = float(self.stops[np.searchsorted(self.stops, now, "right")])
        edge = self.timeline.next_edge(now)
        return stop if edge is None or edge.time > stop or edge == self.timeline.edge_at(stop) else edge.time

    def longest(self, now: float) -> float:
        knots = self.timeline.knots
        index = np.searchsorted(knots, self.timeline.just_after(now), "right") + 1
        return float(knots[index] - now) if index < len(knots) else np.inf

    def starts_afresh(self, now: float) -> bool:
        return now == self.begin or self.timeline.edge_at(now) is not None

    def is_same(self, now: float, later: float) -> bool:
        """Whether two times differ only by rounding."""
        return bool(later <= self.timeline.just_after(now) * (1 + SAME_TIME))


def _step(system: System, limits: StepLimits, now: float, end: float, before: Step, like: Step | None = None) -> Step:
    """A step from the end of the one `before`, up to any edge. A step that this is `like` helps the guesses."""
    if limits.is_same(now, end):
        return Step(end, [], before.slopes, 0.0, before.vector, {})
    progress.repeat()
    first_time = limits.timeline.just_after(now)
    last_time = limits.timeline.just_before(end)
    vector = before.vector
    restart = RESTART * (end - now) if limits.starts_afresh(now) or not before.stages else 0.0
    times = [now + restart, now + 2 * restart] if restart else []
    now += 2 * restart
    times += [now + node * (end - now) for node in NODES[1:]]
    times = [min(max(time, first_time), last_time) for time in times]
    equation = system.during(times)
    stages = []
    for time in times[: -len(ROWS)]:
        stages.append(equation.advance(time, restart, vector, vector))
        vector = stages[-1].vector
    last = (stages or before.stages)[-1]
    span = end - now
    slopes = np.empty((len(NODES), len(vector)))
    slopes[0] = last.slope
    stages.append(last._replace(weight=span * WEIGHTS[0]))
    for index, (row, time) in enumerate(zip(ROWS, times[-len(ROWS) :], strict=True), 1):
        known = vector + span * (row @ slopes[:index])
        guess = slopes[index - 1]
        if like:
            guess = guess + like.slopes[index] - like.slopes[index - 1]
        elif index > 1:  # The slopes so far, fitted by a line or a parabola.
            guess = _ONWARD[index] @ slopes[:index]
        stage = equation.advance(time, GAMMA * span, known, known + GAMMA * span * guess)
        slopes[index] = stage.slope
        if WEIGHTS[index]:
            stages.append(stage._replace(weight=span * WEIGHTS[index]))
    error = system.size_of(span * ((WEIGHTS - EMBEDDED) @ slopes))
    return Step(end, stages, slopes, error, stages[-1].vector, {})


def _crossed(system: System, limits: StepLimits, step: Step) -> Step:
    edge = limits.timeline.edge_at(step.time)
    if edge is None or not step.stages:
        return step
    vector, crossed = system.cross(edge, step.vector)
    return step._replace(vector=vector, crossed=crossed)


def _outset(limits: StepLimits, vector: Array) -> Step:
    return Step(limits.begin, [], np.zeros((len(NODES), len(vector))), 0.0, vector, {})


def chosen_steps(
    system: System, limits: StepLimits, vector: Array, span: float, tol: float, *, fading: float = 1.0
) -> Iterator[Step]:
    """Steps with an error within `tol`, starting with a try at `span`. Any edge at the beginning is already behind.

    The error is relative to the vector's size to the power `fading`, so below 1 a dying vector is held less tightly.
    """
    before = _outset(limits, vector)
    first_size = system.size_of(vector) + TINY
    for _ in range(int(np.clip(MOST_WORK / len(vector), *MOST_STEPS))):
        now = before.time
        if now >= limits.stops[-1]:
            return
        stop = limits.next_stop(now)
        span = min(span, limits.longest(now))
        count = np.ceil((stop - now) / span - 0.05)  # Equal steps to the stop share a factorisation.
        end = stop if count <= 1 or limits.is_same(now, stop) else now + (stop - now) / count
        if end < stop and limits.is_same(now, end):
            raise SolverFailure(
                f"time stepping does not converge at time {now:.6g}. Check that the coefficients are integrable there."
            )
        if not (size := system.size_of(before.vector) / first_size) < UNSTABLE:
            raise SolverFailure("the density grows without bound on this mesh. Try a finer one, or a wider start.")
        step = _step(system, limits, now, end, before)
        error = step.error / (first_size * size**fading + TINY)
        growth = min(max(0.9 * (tol / (error + 1e-9 * tol)) ** 0.25, 0.1), 4.0) if error < np.inf else 0.1
        if error <= tol:
            before = _crossed(system, limits, step._replace(error=error))
            yield before
            span = max(growth * (end - now), span if growth > 2 else 0)
        else:
            span = growth * (end - now)
    raise OutOfWork(f"time stepping reached the bound on its work at time {before.time:.3g}. Ask for a shorter time.")


def given_steps(system: System, limits: StepLimits, vector: Array, earlier: list[Step]) -> Iterator[Step]:
    """Steps that end at the times of an earlier run. They make up a linear map."""
    before = _outset(limits, vector)
    size = system.size_of(vector)
    for like in earlier:
        step = _step(system, limits, before.time, like.time, before, like)
        before = _crossed(system, limits, step._replace(error=step.error / size))
        yield before
