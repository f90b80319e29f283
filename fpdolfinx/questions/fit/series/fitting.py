"""The fit of series, by the generalised method of moments.

Quick simulations find the best place within the bounds, the weights of the statistics and their slopes. The last steps
take the expected statistics from the density and the spectrum, or else from a large simulation.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput, NotConverged
from fpdolfinx.questions.fit.objective import Objective, Quadratic, quadratic
from fpdolfinx.questions.fit.search import Search
from fpdolfinx.questions.fit.series.chance import Chance
from fpdolfinx.questions.fit.series.comparison import for_the_picture
from fpdolfinx.questions.fit.series.design import Design
from fpdolfinx.questions.fit.series.finish import Finish
from fpdolfinx.questions.fit.series.imitation import Imitation, Observer
from fpdolfinx.questions.fit.uncertainty import Estimate
from fpdolfinx.wording import option

ENOUGH = 16_000  # Samples that serve for the search and the slopes. More would only move their differences closer.
SEARCH_COPIES, SETTLING_COPIES, SLOPE_COPIES = 16, 48, 240  # Copies of that many, for each simulation of a stage.
MOST_EXTRA = 5  # Short data are cheap to copy, so their slopes get up to this many times as many copies.
POOL_PIECES, POOL_SAMPLES = (1024, 8192), 3e7  # The limits on the pieces that give the weights, and their usual size.
SEARCH_STEP, SEARCH_FLOOR = 0.015, 0.05  # Its differences, as a share of the box, and the misfit that it overlooks.
SEARCH_MEMORIES, SEARCH_STRIDE = 10, 64  # Its burn-in, in the data's correlation times, and its most steps a sample.
COARSE = 4  # The quick simulations' time step, over the one that suits the model.
PER_CYCLE = 8  # They take at least so many steps in a cycle of the highest frequency that is compared.
REACH, LONGEST = 1.5, 0.2  # The differences for the slopes: in standard errors, and at most this share of the box.
ABOVE_NOISE = 2.0  # A direction counts as flat unless its slope is this many times its own sampling error.
REWEIGHTINGS = 3


class SeriesFit:
    def __init__(self, observer: Observer, design: Design, search: Search, tol: float) -> None:
        self.observer, self.design, self.search, self.tol = observer, design, search, tol
        self._named = search.unknowns.named
        self._share = min(ENOUGH / design.samples, 1.0)
        self._slope_copies = SLOPE_COPIES * min(ENOUGH / design.samples, MOST_EXTRA)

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
        return self.search.explore(self._objective(lambda mean: part.misfit(mean) / scatter, rough), SEARCH_STEP)[0]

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
        runs = [replace(imitation, copies=self._slope_copies, stream=stream) for stream in (2, 3)]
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

    def estimate(self, method: str | None) -> Estimate:
        """With no `method`, the density is tried first."""
        near, imitation, chance = self._weigh(self._explore())
        near, note = self._with_slopes(near, imitation, chance), ""
        quick = self._objective(
            chance.residuals, replace(imitation, copies=2 * SETTLING_COPIES * self._share, stream=2)
        )
        finish = Finish(imitation, chance, quick, self.search, self.tol)
        try:
            near, point, error = finish.by_simulation(near) if method == "simulate" else finish.by_spectrum(near)
        except NotConverged as problem:
            if method is not None:
                raise NotConverged(f"{problem} Try {option('method', 'simulate')}.") from None
            method, note = "simulate", f"The fit is by simulation, since {problem}"
            near, point, error = finish.by_simulation(near)
        self.search.report("comparing with the data")
        p_value = chance.p_value(near.terms, near.slopes[:, (point > 0) & (point < 1)])
        copies = POOL_PIECES[0] / sum(self.design.counts.values())
        shown = replace(imitation, stride=2 * imitation.stride, copies=copies, stream=7)
        arrays, keys = for_the_picture(shown, self._named(near.point)), {"method": method or "density"}
        advice = f"Try a larger {option('tol')}."
        return Estimate(point, near, error, p_value, keys, arrays, advice, chance.scatter(near.slopes), note)
