"""What is gathered while a density drains: integrals over time, the survival curve and the fluxes."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.interpolate import CubicHermiteSpline, CubicSpline

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.fem.edges import Reading
from fpdolfinx.fem.operator import TRAP
from fpdolfinx.fem.trajectory import Totals
from fpdolfinx.fem.varying import Varying
from fpdolfinx.geometry.tags import CUT
from fpdolfinx.linalg.stepping import Step
from fpdolfinx.model.timeline import SAME_TIME
from fpdolfinx.questions.passage.exits import NEARBY, Atom, Curves

MOST_REPEATS = 1000  # Of an atom that comes back in every period, so many are listed at most.


@dataclass
class Sums:
    """Over a stretch of time: each flux's integral, and for k = 0, 1, 2 those of tᵏ times some other things.

    These are the density in `visits`, the survival in `lasting`, and what leaves by the exits in `ending`.
    """

    visits: Array
    lasting: Array = field(default_factory=lambda: np.zeros(3))
    ending: Array = field(default_factory=lambda: np.zeros(3))
    totals: Totals = field(default_factory=Totals)
    atoms: list[Atom] = field(default_factory=list)


class Record:
    """`whole` is over all the time so far, and `recent` over that since `begin_period`.

    What each exit has taken by steps, and its flux, are kept at the end of each step, as one run for each stretch
    between two edges. With `given_exit`, the moments are those of the paths that end.
    """

    def __init__(self, size: int, exits: list[list[int]], *, given_exit: bool) -> None:
        self._exits = exits
        self._given_exit = given_exit
        self._taken = np.zeros(len(exits))
        self._taken_before = self._taken
        self.whole = Sums(np.zeros((3, size)))
        self.recent = Sums(np.zeros((3, size)))
        self.mass = 1.0
        self.time = 0.0
        self._runs: list[list[Array]] = [[]]
        self._edges: list[float] = []
        self._first_mass = 1.0
        self._period = np.inf

    def begin_period(self) -> None:
        self.recent = Sums(np.zeros(self.whole.visits.shape))
        self._taken_before = self._taken
        self._first_mass = self.mass

    def by_exit(self, readings: Mapping[Reading, float]) -> Array:
        return np.array([sum(readings.get(("exit", way), 0.0) for way in ways) for ways in self._exits])

    def take(self, system: Varying, step: Step, delay: float) -> None:
        """The step is later by a `delay` than its own times say."""
        self.time = step.time + delay
        visits = np.zeros(self.whole.visits.shape)
        lasting = np.zeros(3)
        ending = np.zeros(3)
        fluxes = [self.by_exit(stage.readings) for stage in step.stages]
        if step.stages and not self._runs[-1]:
            begin = self._edges[-1] if self._edges else 0.0
            self._runs[-1].append(np.array([begin, *self._taken, *np.full(len(self._exits), np.nan)]))
            early = step.stages[1].time + delay
            self._runs[-1].append(np.array([early, *np.full(len(self._exits), np.nan), *fluxes[1]]))
        for stage, flux in zip(step.stages, fluxes, strict=True):
            self.mass = system.mass(stage.vector)
            powers = stage.weight * (stage.time + delay) ** np.arange(3)
            visits += powers[:, None] * stage.vector
            lasting += powers * self.mass
            ending += powers * flux.sum()
            self._taken = self._taken + stage.weight * flux
        if step.stages:
            self._runs[-1].append(np.array([step.stages[-1].time + delay, *self._taken, *fluxes[-1]]))
        atoms = []
        if step.crossed:
            self.mass = system.mass(step.vector)
            atoms = [
                Atom(self.time, column, p) for column, p in enumerate(self.by_exit(step.crossed).tolist()) if p > 0
            ]
            ending += sum(atom.probability for atom in atoms) * self.time ** np.arange(3)
        for sums in (self.whole, self.recent):
            sums.totals.take(step)
            sums.visits += visits
            sums.lasting += lasting
            sums.ending += ending
            sums.atoms += atoms
        if step.stages and system.limits.timeline.edge_at(step.time):
            self._runs.append([])
            self._edges.append(self.time)

    @property
    def ending(self) -> float:
        """The chance of the paths that count."""
        return float(abs(self.whole.ending[0]) + TINY) if self._given_exit else 1.0

    @property
    def _moments(self) -> Array:
        return self.whole.ending[1:] / self.ending if self._given_exit else self.whole.lasting[:2] * [1, 2]

    @property
    def mean(self) -> float:
        return float(abs(self._moments[0]))

    @property
    def variance(self) -> float:
        return float(abs(self._moments[1] - self.mean**2) + 1e-12 * self.mean**2)

    @property
    def loss(self) -> float:
        """The share of the paths that the recent period has ended or lost."""
        totals = self.recent.totals
        return float(self.by_exit(totals).sum() + totals["exit", TRAP] + totals["exit", CUT]) / (
            self._first_mass + TINY
        )

    def repeat_for_ever(self, period: float) -> None:
        """Add all later periods, each of which is the one before with the same share of its paths lost."""
        self._period = period
        kept = 1 - self.loss
        later = kept / self.loss
        delay = period / self.loss
        # Takes the integrals of tᵏ over this period to their sums over all later ones.
        series = later * np.array([[1, 0, 0], [delay, 1, 0], [(1 + kept) * delay**2, 2 * delay, 1]])
        self.whole.visits += series @ self.recent.visits
        self.whole.lasting += series @ self.recent.lasting
        self.whole.ending += series @ self.recent.ending
        for key, total in self.recent.totals.items():
            self.whole.totals[key] += later * total
        for count in range(1, MOST_REPEATS + 1 if self.recent.atoms else 0):
            self.whole.atoms += [Atom(t + count * period, way, p * kept**count) for t, way, p in self.recent.atoms]

    def is_smooth_near(self, times: Array) -> Array:
        """Which times were stepped through with no edge nearby, just after which a flux may be infinite."""
        edges = np.array(self._edges)[:, None]
        return np.asarray((times < self.time) & ~(np.abs(edges - times) < 2 * NEARBY * times).any(axis=0))

    def at(self, times: Array) -> Curves:
        """The curves at any times. They are 0 once the density has drained.

        At an edge the flux is that just before it, as it may then be infinite.
        """
        count = len(self._exits)
        fading = np.ones(len(times))
        rounding = 4 * SAME_TIME * times
        whole = self._taken
        unlisted = np.zeros(count)
        if self._period < np.inf:
            repeats = np.maximum(np.ceil((times - rounding - self.time) / self._period), 0)
            fading = np.exp(repeats * np.log1p(-self.loss))
            times = times - repeats * self._period
            later = (1 - self.loss) / self.loss
            whole = whole + later * (self._taken - self._taken_before)
            for atom in self.recent.atoms:
                unlisted[atom.column] += later * atom.probability
        left = np.zeros((len(times), count))
        fluxes = np.zeros((len(times), count))
        for run in (np.array(run) for run in reversed(self._runs) if run):
            inside = times <= run[-1, 0] + rounding
            fluxes[inside] = CubicSpline(run[1:, 0], run[1:, 1 + count :])(times[inside])
            run[0, 1 + count :] = run[1, 1 + count :]
            ends = np.delete(run, 1, axis=0)
            taken = CubicHermiteSpline(ends[:, 0], ends[:, 1 : 1 + count], ends[:, 1 + count :])
            left[inside] = whole - taken(times[inside])
        past_the_list = np.minimum(fading, (1 - self.loss) ** MOST_REPEATS if unlisted.any() else 0)[:, None] * unlisted
        return Curves(fading[:, None] * left + past_the_list, fading[:, None] * fluxes, self.whole.atoms)
