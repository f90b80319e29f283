"""The equation M(t) dρ/dt = -K(t) ρ of a model that varies in time, on one mesh at one degree.

Densities are held on the copies, as the unknowns themselves may change with the conditions on the curves.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import OutOfWork
from fpdolfinx.fem.coefficients import Coefficients
from fpdolfinx.fem.edges import EdgeMaps, Reading
from fpdolfinx.fem.operator import TRAP, Equation, Operator
from fpdolfinx.fem.regime import Regime, Sample
from fpdolfinx.fem.space import Space
from fpdolfinx.linalg.distributed import Owner
from fpdolfinx.linalg.stepping import StepLimits
from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.timeline import Edge, timeline
from fpdolfinx.model.transitions import Transition

SOLVES = 1e-2  # The share of a step's tolerance that each of its linear solves may take.
FEWEST_SAMPLES = 64  # Of the coefficients, over the whole span of time.
OFF_CENTRE = 0.382  # Where a sample lies in its share of the time. In the middle, a symmetric forcing might vanish.
GUARD_RATE = 4.0  # On average, a guard that comes and goes acts like a jump that fires so many times in a period.
RATE_SAMPLES = 24


def step_limits(equation: Equation, begin: float, stops: Array, observed: Iterable[Expr] = ()) -> StepLimits:
    """Steps follow the model's forcing, and that of any expressions which are averaged over time."""
    line = timeline(equation.partition.dynamics, float(stops[-1]), observed)
    if not line.is_resolved:
        raise OutOfWork(f"the model changes with t too often to follow until {line.end:.3g}. Ask for a shorter time.")
    return StepLimits(begin, stops, line)


class Varying(Owner):
    """The system that time steps act on. `operator` is that of one time, for whatever does not vary."""

    def __init__(
        self, space: Space, equation: Equation, limits: StepLimits, tol: float, emphasis: Array | float = 0.0
    ) -> None:
        """`tol` is that of one time step. An `emphasis` at the quadrature points makes errors there count more."""
        super().__init__()
        self.space = space
        self.equation = equation
        self.limits = limits
        self._tol = SOLVES * tol
        self._far = emphasis + 1 + length(space.xi) ** 2  # A spread weighs an error by the square of its distance.
        self._masses = space.load(1.0)
        self._edges = self.own(EdgeMaps(space, equation.partition))

        line = limits.timeline
        marks = np.append(limits.begin, line.knots[line.knots > line.just_after(limits.begin)])
        count = max(FEWEST_SAMPLES // len(marks), 2)
        times = (marks[:-1, None] + np.diff(marks)[:, None] * (np.arange(count) + OFF_CENTRE) / count).ravel()
        self._sample = Sample(times, np.repeat(np.diff(marks) / count, count))
        self._kinds = np.unique(line.patterns(times), axis=0, return_inverse=True)[1].ravel()
        self._marks = marks
        self._regimes: dict[int, Regime] = {}
        self.operator = self._regime(int(self._kinds[0])).operator

    def _regime(self, kind: int) -> Regime:
        if kind not in self._regimes:
            sample = Sample(*(each[self._kinds == kind] for each in self._sample))
            self._regimes[kind] = self.own(Regime(self.space, self.equation, sample, self._tol))
        return self._regimes[kind]

    def during(self, times: list[float]) -> Regime:
        """The regime that holds at the times of a step's stages, made ready for them."""
        middle = (min(times) + max(times)) / 2
        between = min(max(int(self._marks.searchsorted(middle)) - 1, 0), len(self._marks) - 2)
        regime = self._regime(int(self._kinds[between * len(self._kinds) // (len(self._marks) - 1)]))
        regime.prepare(times)
        return regime

    def cross(self, edge: Edge, vector: Array) -> tuple[Array, dict[Reading, float]]:
        return self._edges.cross(edge, vector)

    def size_of(self, vector: Array) -> float:
        return self.space.integral(np.abs(self.space.sample(vector)) * self._far)

    def mass(self, vector: Array) -> float:
        return float(self._masses @ vector)

    def project(self, loads: Array) -> Array:
        """The density with these integrals against the copies' functions."""
        return self._edges.project(loads)

    @property
    def trapping(self) -> Operator:
        """An operator of a time at which probability collects in a trap, if it ever does."""
        operators = (regime.operator for regime in self._regimes.values())
        return next((operator for operator in operators if TRAP in operator.exits), self.operator)

    def averaged(self) -> Operator:
        """An operator that does on average about what the model does. The caller destroys it."""
        samples = [self._regime(kind).condensed() for kind in np.unique(self._kinds).tolist()]
        times, weights = map(np.concatenate, zip(*samples, strict=True))
        parts = [Coefficients(self.space.mesh, self.equation.partition, time) for time in times]

        def mean(points: Array, cells: Array) -> tuple[Array, Array, Array]:
            values = zip(*(part(points, cells) for part in parts), strict=True)
            drift, diffusion, divergence = (np.tensordot(weights / weights.sum(), each, 1) for each in values)
            return drift, diffusion, divergence

        jumps = tuple(map(self._averaged_jump, self.equation.partition.dynamics.own_jumps))
        return Operator(self.space, self.equation, mean, time=float(times[0]), jumps=jumps)

    def _averaged_jump(self, jump: Transition) -> Transition:
        """A jump that does not vary. One that fires at set times or comes and goes becomes one at a rate."""
        span = self.limits.stops[-1] - self.limits.begin
        times, weights = self._sample
        if jump.times:
            times = np.array([self.limits.timeline.just_after(time) for time in jump.times])
            weights = np.ones(len(times))
        elif jump.is_guard:
            weights = GUARD_RATE / len(times) * np.ones(len(times))
        if len(times) > RATE_SAMPLES:
            shares = (np.arange(RATE_SAMPLES) + 0.5) / RATE_SAMPLES
            times = times[np.searchsorted(np.cumsum(weights), weights.sum() * shares)]
            weights = np.full(RATE_SAMPLES, weights.sum() / RATE_SAMPLES)

        def frozen(expr: Expr, time: float) -> Expr:
            return ex.substitute(expr, {ex.TIME: ex.number(time)})

        jump = replace(jump, to=tuple(frozen(entry, times[0]) for entry in jump.to))
        if not (jump.times or any(map(ex.varies, jump.expressions))):
            return jump
        rate = ex.apply("*", jump.when, jump.rate or ex.ONE)
        terms = [ex.apply("*", ex.number(w / span), frozen(rate, t)) for t, w in zip(times, weights, strict=True)]
        return replace(jump, when=ex.ONE, rate=ex.total(terms), set_times=())
