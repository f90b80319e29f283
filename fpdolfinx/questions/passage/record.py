"""What is gathered while a density drains: integrals over time, the survival curve and the fluxes."""

from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.fem.operator import TRAP
from fpdolfinx.fem.trajectory import Totals
from fpdolfinx.fem.varying import Varying
from fpdolfinx.linalg.stepping import Step
from fpdolfinx.model.timeline import SAME_TIME
from fpdolfinx.questions.passage.exits import NEARBY, Atom

MOST_REPEATS = 1000  # Of an atom that comes back in every period, so many are listed at most.


@dataclass
class Sums:
    """Over a stretch of time: the integrals of the survival S and of 2tS, of the density, and of each flux."""

    visits: Array
    moments: Array = field(default_factory=lambda: np.zeros(2))
    totals: Totals = field(default_factory=Totals)
    atoms: list[Atom] = field(default_factory=list)


class Record:
    """`whole` is over all the time so far, and `recent` over that since `begin_period`.

    The survival and the fluxes at the end of each step are kept as one run for each stretch between two edges.
    """

    def __init__(self, size: int, ways: list[int]) -> None:
        self.ways = ways
        self.whole = Sums(np.zeros(size))
        self.recent = Sums(np.zeros(size))
        self.mass = 1.0
        self.time = 0.0
        self._runs: list[list[Array]] = [[]]
        self._after_edges: list[tuple[float, float]] = []
        self._first_mass = 1.0
        self._period = np.inf

    def begin_period(self) -> None:
        self.recent = Sums(np.zeros(len(self.whole.visits)))
        self._first_mass = self.mass

    def take(self, system: Varying, step: Step, delay: float) -> None:
        """The step is later by a `delay` than its own times say."""
        self.time = step.time + delay
        moments = np.zeros(2)
        for index, stage in enumerate(step.stages):
            self.mass = system.mass(stage.vector)
            moments += stage.weight * self.mass * np.array([1, 2 * (stage.time + delay)])
            if (index == 1 and not self._runs[-1]) or stage is step.stages[-1]:
                fluxes = [stage.readings.get(("exit", way), 0.0) for way in (*self.ways, TRAP)]
                self._runs[-1].append(np.array([stage.time + delay, self.mass, *fluxes]))
        visits = sum(stage.weight * stage.vector for stage in step.stages)
        atoms = []
        if step.crossed:
            self.mass = system.mass(step.vector)
            atoms = [Atom(self.time, way, p) for way in self.ways if (p := step.crossed["exit", way]) > 0]
        for sums in (self.whole, self.recent):
            sums.totals.take(step)
            sums.moments += moments
            sums.visits += visits
            sums.atoms += atoms
        if step.stages and system.limits.timeline.edge_at(step.time):
            self._runs.append([])
            self._after_edges.append((self.time, self.mass))

    @property
    def mean(self) -> float:
        return float(self.whole.moments[0])

    @property
    def variance(self) -> float:
        return float(abs(self.whole.moments[1] - self.mean**2) + 1e-12 * self.mean**2)

    @property
    def loss(self) -> float:
        """The share of the paths that the recent period has ended."""
        return sum(self.recent.totals["exit", way] for way in (*self.ways, TRAP)) / (self._first_mass + TINY)

    def repeat_for_ever(self, period: float) -> None:
        """Add all later periods, each of which is the one before with the same share of its paths lost."""
        self._period = period
        kept = 1 - self.loss
        later = kept / self.loss
        self.whole.moments += later * self.recent.moments
        self.whole.moments[1] += later * 2 * period * self.recent.moments[0] / self.loss
        self.whole.visits += later * self.recent.visits
        for key, total in self.recent.totals.items():
            self.whole.totals[key] += later * total
        for count in range(1, MOST_REPEATS + 1 if self.recent.atoms else 0):
            self.whole.atoms += [Atom(t + count * period, way, p * kept**count) for t, way, p in self.recent.atoms]

    def is_smooth_near(self, times: Array) -> Array:
        """Which times were stepped through with no edge nearby, just after which a flux may be infinite."""
        edges = np.array([time for time, _ in self._after_edges])[:, None]
        return np.asarray((times < self.time) & ~(np.abs(edges - times) < 2 * NEARBY * times).any(axis=0))

    def at(self, times: Array) -> tuple[Array, Array]:
        """The survival and the fluxes at any times. They are 0 once the density has drained.

        At an edge, the survival is that just after it. The flux is that just before, as it may then be infinite.
        """
        fading = np.ones(len(times))
        rounding = 4 * SAME_TIME * times
        if self._period < np.inf:
            repeats = np.maximum(np.ceil((times - rounding - self.time) / self._period), 0)
            fading = np.exp(repeats * np.log1p(-self.loss))
            times = times - repeats * self._period
        survival = np.zeros(len(times))
        fluxes = np.zeros((len(times), len(self.ways) + 1))
        for run in (np.array(run) for run in reversed(self._runs) if run):
            inside = times <= run[-1, 0] + rounding
            survival[inside] = CubicHermiteSpline(run[:, 0], run[:, 1], -run[:, 2:].sum(axis=1))(times[inside])
            fluxes[inside] = CubicSpline(run[:, 0], run[:, 2:])(times[inside])
        for time, mass in self._after_edges:
            survival[np.abs(times - time) <= rounding] = mass
        return fading * survival, fading[:, None] * fluxes
