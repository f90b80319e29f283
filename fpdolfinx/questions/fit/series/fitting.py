"""The fit of series, by the generalised method of moments.

Quick simulations find the best place within the bounds, the weights of the statistics and their slopes. The last steps
take the expected statistics from the density and the spectrum, or else from a large simulation.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput, NoDensity, NotConverged
from fpdolfinx.montecarlo.compiling import LANES
from fpdolfinx.questions.fit.objective import Objective, Quadratic, quadratic
from fpdolfinx.questions.fit.search import Search, moved
from fpdolfinx.questions.fit.series.chance import Chance
from fpdolfinx.questions.fit.series.comparison import for_the_picture
from fpdolfinx.questions.fit.series.design import Design
from fpdolfinx.questions.fit.series.imitation import Imitation, Observer
from fpdolfinx.questions.fit.series.spectral import expected_sums
from fpdolfinx.questions.fit.uncertainty import Estimate
from fpdolfinx.runtime import progress
from fpdolfinx.wording import option

ENOUGH = 16_000  # Samples that serve for the search and the slopes. More would only move their differences closer.
SEARCH_COPIES, SETTLING_COPIES, SLOPE_COPIES = 16, 48, 160  # Copies of that many, for each simulation of a stage.
POOL_PIECES, POOL_SAMPLES = (1024, 8192), 8e6  # The limits on the pieces that give the weights, and their usual size.
SEARCH_STEP, SEARCH_FLOOR = 0.015, 0.05  # Its differences, as a share of the box, and the misfit that it overlooks.
SEARCH_MEMORIES, SEARCH_STRIDE = 10, 64  # Its burn-in, in the data's correlation times, and its most steps a sample.
COARSE = 4  # The quick simulations' time step, over the one that suits the model.
PER_CYCLE = 8  # They take at least so many steps in a cycle of the highest frequency that is compared.
REACH, LONGEST = 1.5, 0.2  # The differences for the slopes: in standard errors, and at most this share of the box.
ABOVE_NOISE = 2.0  # A direction counts as flat unless its slope is this many times its own sampling error.
REWEIGHTINGS, MOST_STEPS = 3, 6
SLOPE_ERROR = 0.1  # The share of a last step by which the slopes' own error may have spoilt it.
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5)  # Of the spectrum, by level.
RATIO = 4  # Between the time steps of the three runs that are extrapolated.
NOISE, NOISE_SHARE = (
    2.0,
    0.8,
)  # The error from sampling is NOISE/√copies: 1.37 from extrapolating, times 1.5 to be safe.
MOST_WORK = 2e11  # The bound on the time steps of one run, which is some ten minutes.


class SeriesFit:
    def __init__(self, observer: Observer, design: Design, search: Search, tol: float) -> None:
        self.observer, self.design, self.search, self.tol = observer, design, search, tol
        self._named = search.unknowns.named
        self._share = min(ENOUGH / design.samples, 1.0)

    def _imitation(self, point: Array) -> Imitation:
        """One copy of the data, with the quick time step that suits the model at a point."""
        schedule, statistics = self.observer.schedule(self._named(point)), self.design.statistics
        dt = min(COARSE * schedule.dt, 1 / (PER_CYCLE * statistics.edges[-1]))
        stride = int(np.ceil(statistics.view.spacing / dt - 1e-6))
        schedule = replace(schedule, burn_in=schedule.burn_in / 2)
        return Imitation(self.observer, self.design, schedule, stride, 1, self.search.seed)

    def _objective(self, residuals: Callable[[Array], Array], imitation: Imitation) -> Objective:
        return Objective(lambda point: residuals(imitation.expected(self._named(point))), is_a_likelihood=False)

    def _explore(self) -> Quadratic:
        part, middle = self.design.part(ENOUGH), np.full(len(self.search.own), 0.5)
        try:
            first = self._imitation(self.search.own)
        except BadInput:
            first = self._imitation(middle)
        schedule = replace(first.schedule, burn_in=SEARCH_MEMORIES * self.design.memory)
        rough = replace(
            first, design=part, schedule=schedule, stride=min(first.stride, SEARCH_STRIDE), copies=SEARCH_COPIES
        )
        scatter = np.hypot(part.rough_scatter(), SEARCH_FLOOR)
        return self.search.explore(self._objective(lambda sums: part.misfit(sums) / scatter, rough), SEARCH_STEP)[0]

    def _pool(self, imitation: Imitation) -> Imitation:
        pieces = sum(self.design.counts.values())
        wanted = np.clip(POOL_SAMPLES * pieces / self.design.samples, *POOL_PIECES)
        return replace(imitation, copies=wanted / pieces, stream=1)

    def _weigh(self, near: Quadratic) -> tuple[Quadratic, Imitation, Chance]:
        """Weights depend on the parameters, so they are found again until the best point stays put."""
        for _ in range(REWEIGHTINGS):
            self.search.report("weighing the statistics")
            start, imitation = near.point, self._imitation(near.point)
            pool = self._pool(imitation).pool(self._named(start), self.design.statistics.of)
            chance = Chance.of(self.design, pool, self.search.seed)
            objective = self._objective(chance.residuals, replace(imitation, copies=SETTLING_COPIES * self._share))
            near = self.search.settle(objective, near, REACH / self._share**0.5, 0.3 / self._share**0.5)[0]
            if near.in_standard_errors(near.point - start) < 1 / self._share**0.5:
                break
        return near, imitation, chance

    def _with_slopes(self, near: Quadratic, imitation: Imitation, chance: Chance) -> Quadratic:
        """Two independent runs show the slopes' own noise, which must not pass for information."""
        self.search.report("measuring the slopes")
        runs = [replace(imitation, copies=SLOPE_COPIES * self._share, stream=stream) for stream in (2, 3)]
        reach = REACH / self._share**0.5
        one, other = (
            quadratic(self._objective(chance.residuals, run), near.point, near.information, reach, LONGEST)
            for run in runs
        )
        slopes, noise = (one.slopes + other.slopes) / 2, (one.slopes - other.slopes) / 2
        axes = np.linalg.eigh(slopes.T @ slopes)[1]
        axes = axes[:, np.linalg.norm(slopes @ axes, axis=0) > ABOVE_NOISE * np.linalg.norm(noise @ axes, axis=0)]
        slopes, terms = slopes @ axes @ axes.T, (one.terms + other.terms) / 2
        return Quadratic(near.point, terms, slopes, terms @ slopes, slopes.T @ slopes)

    def _step(self, near: Quadratic, residuals: Callable[[Array], Array]) -> tuple[Quadratic, float]:
        """Go to the best point, or toward it if it has no density. Gives the next step's length too."""
        target = near.best()
        for share in (1, 1 / 2, 0):
            try:
                point = np.where(share == 1, target, near.point + share * (target - near.point))
                near = moved(near, point, residuals(point))
                break
            except NoDensity:
                if not share:
                    raise
        self.search.point = near.point
        return near, near.in_standard_errors(near.best() - near.point)

    def _by_spectrum(self, near: Quadratic, chance: Chance) -> tuple[Quadratic, float]:
        """The first step at each tolerance shows how far off the last was."""

        def residuals(tol: float, point: Array) -> Array:
            self.search.report(f"solving for the spectrum to {tol:g}")
            with progress.listening(None):
                return chance.residuals(expected_sums(self.observer, self.design, self._named(point), tol))

        for level, tol in enumerate(TOLERANCES):
            for count in range(MOST_STEPS):
                before = near.terms
                near, left = self._step(near, partial(residuals, tol))
                if not len(near.point):  # With nothing to move, the error is that of the misfit itself.
                    left = abs(np.linalg.norm(near.terms) / np.linalg.norm(before) - 1)
                if level and not count and left < self.tol:
                    return near, left
                if SLOPE_ERROR * left < self.tol / 3:
                    break
        return near, max(left, self.tol)

    def _by_simulation(self, near: Quadratic, imitation: Imitation, chance: Chance) -> tuple[Quadratic, float]:
        """Richardson's extrapolation to a time step of 0. A third run shows what that leaves."""
        imitation.require_settled(self._named(near.point))
        dynamics = self.observer.at(self._named(near.point))[0]
        remainder = 1 if dynamics.walls or dynamics.jumps else 1 / RATIO  # Crossings may converge at order 1/2.
        stride, left_over = RATIO * -(-imitation.stride // RATIO) * RATIO, [0.0]

        def residuals(copies: float, point: Array) -> Array:
            self.search.report(f"simulating {copies:,.0f} copies of the data")
            runs = [replace(imitation, stride=stride // RATIO**k, copies=copies, stream=4 + k) for k in range(3)]
            fine, middle = (chance.residuals(run.expected(self._named(point))) for run in runs[:2])
            coarse = self._objective(chance.residuals, replace(runs[2], copies=copies / RATIO)).at([point])[0]
            change = (
                (RATIO * (fine - middle) - (middle - coarse)) / 3 if isinstance(coarse, np.ndarray) else fine - middle
            )
            shift = near.in_standard_errors(near.inverse @ (change @ near.slopes))
            left_over[0] = remainder * max(shift - 2 * NOISE / copies**0.5, 0)
            return np.asarray(fine + (fine - middle) / (RATIO - 1))

        wanted = (NOISE / (NOISE_SHARE * self.tol)) ** 2 if len(near.point) else 4 * LANES
        for _ in range(MOST_STEPS):
            copies = min(wanted, MOST_WORK / (self.design.samples * stride))
            near = self._step(near, partial(residuals, copies / 12))[0]  # Takes out the quick time step's bias.
            near, left = self._step(near, partial(residuals, copies))
            noise = NOISE / copies**0.5 if len(near.point) else 0.0
            error = float(np.linalg.norm([noise, left_over[0], SLOPE_ERROR * left]))
            if error < self.tol or copies < wanted:
                break
            stride *= RATIO if left_over[0] > SLOPE_ERROR * left else 1
        return near, error

    def estimate(self, method: str | None) -> Estimate:
        """With no `method`, the density is tried first."""
        near, imitation, chance = self._weigh(self._explore())
        near, note = self._with_slopes(near, imitation, chance), ""
        try:
            near, error = (
                self._by_simulation(near, imitation, chance)
                if method == "simulate"
                else self._by_spectrum(near, chance)
            )
        except NotConverged as problem:
            if method is not None:
                raise NotConverged(f"{problem} Try {option('method', 'simulate')}.") from None
            method, note = "simulate", f"The fit is by simulation, since {problem}"
            near, error = self._by_simulation(near, imitation, chance)
        point, pieces = near.best(), sum(self.design.counts.values())
        self.search.report("comparing with the data")
        p_value = chance.p_value(near.terms, near.slopes[:, (point > 0) & (point < 1)])
        shown = replace(imitation, stride=2 * imitation.stride, copies=POOL_PIECES[0] / pieces, stream=7)
        arrays, keys = for_the_picture(shown, self._named(near.point)), {"method": method or "density"}
        advice = f"Try a larger {option('tol')}."
        return Estimate(point, near, error, p_value, keys, arrays, advice, chance.scatter(near.slopes), note)
