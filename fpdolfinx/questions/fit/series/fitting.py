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
from fpdolfinx.questions.fit.series.comparison import for_the_picture
from fpdolfinx.questions.fit.series.covariance import MomentCovariance
from fpdolfinx.questions.fit.series.design import Design
from fpdolfinx.questions.fit.series.gauss_newton import GaussNewton
from fpdolfinx.questions.fit.series.simulated_moments import Observer, SimulatedMoments
from fpdolfinx.questions.fit.uncertainty import Estimate
from fpdolfinx.wording import option

ENOUGH = 16_000  # Samples that serve for the search and the slopes. More would only move their differences closer.
# Copies of that many, for each simulation of a stage.
SEARCH_COPIES = 16
SETTLING_COPIES = 48
SLOPE_COPIES = 240
MOST_EXTRA = 5  # Short data are cheap to copy, so their slopes get up to this many times as many copies.
# The limits on the pieces that give the weights, and their usual size.
POOL_PIECES = (1024, 8192)
POOL_SAMPLES = 3e7
# Its differences, as a share of the box, and the misfit that it overlooks.
SEARCH_STEP = 0.015
SEARCH_FLOOR = 0.05
# Its burn-in, in the data's correlation times, and its most steps a sample.
SEARCH_MEMORIES = 10
SEARCH_STRIDE = 64
COARSE = 4  # The quick simulations' time step, over the one that suits the model.
PER_CYCLE = 8  # They take at least so many steps in a cycle of the highest frequency that is compared.
# The differences for the slopes: in standard errors, and at most this share of the box.
REACH = 1.5
LONGEST = 0.2
ABOVE_NOISE = 2.0  # A direction counts as flat unless its slope is this many times its own sampling error.
REWEIGHTINGS = 3


class SeriesFit:
    def __init__(self, observer: Observer, design: Design, search: Search, tol: float) -> None:
        self.observer = observer
        self.design = design
        self.search = search
        self.tol = tol
        self._named = search.unknowns.named
        self._share = min(ENOUGH / design.samples, 1.0)
        self._slope_copies = SLOPE_COPIES * min(ENOUGH / design.samples, MOST_EXTRA)

    def _moments(self, point: Array) -> SimulatedMoments:
        """One copy of the data, with the quick time step that suits the model at a point."""
        schedule = self.observer.schedule(self._named(point))
        statistics = self.design.statistics
        dt = min(COARSE * schedule.dt, 1 / (PER_CYCLE * statistics.edges[-1]))
        stride = int(np.ceil(statistics.view.spacing / dt - 1e-6))
        schedule = replace(schedule, burn_in=schedule.burn_in / 2)
        return SimulatedMoments(self.observer, self.design, schedule, stride, 1, self.search.seed)

    def _objective(self, residuals: Callable[[Array], Array], moments: SimulatedMoments) -> Objective:
        return Objective(lambda point: residuals(moments.expected(self._named(point))), is_a_likelihood=False)

    def _explore(self) -> Quadratic:
        part = self.design.part(ENOUGH)
        middle = np.full(len(self.search.own), 0.5)
        try:
            first = self._moments(self.search.own)
        except BadInput:
            first = self._moments(middle)
        schedule = replace(first.schedule, burn_in=SEARCH_MEMORIES * self.design.memory)
        rough = replace(
            first, design=part, schedule=schedule, stride=min(first.stride, SEARCH_STRIDE), copies=SEARCH_COPIES
        )
        scatter = np.hypot(part.rough_scatter(), SEARCH_FLOOR)
        return self.search.explore(self._objective(lambda mean: part.misfit(mean) / scatter, rough), SEARCH_STEP)[0]

    def _pool(self, moments: SimulatedMoments) -> SimulatedMoments:
        pieces = sum(self.design.counts.values())
        wanted = np.clip(POOL_SAMPLES * pieces / self.design.samples, *POOL_PIECES)
        return replace(moments, copies=wanted / pieces, stream=1)

    def _weigh(self, near: Quadratic) -> tuple[Quadratic, SimulatedMoments, MomentCovariance]:
        """Weights depend on the parameters, so they are found again until the best point stays put."""
        for _ in range(REWEIGHTINGS):
            self.search.report("weighing the statistics")
            start = near.point
            moments = self._moments(near.point)
            pool = self._pool(moments).pool(self._named(start), self.design.statistics.of)
            covariance = MomentCovariance.of(self.design, pool, self.search.seed)
            objective = self._objective(covariance.residuals, replace(moments, copies=SETTLING_COPIES * self._share))
            near = self.search.settle(objective, near, REACH / self._share**0.5, 0.3 / self._share**0.5)[0]
            if near.in_standard_errors(near.point - start) < 1 / self._share**0.5:
                break
        return near, moments, covariance

    def _with_slopes(self, near: Quadratic, moments: SimulatedMoments, covariance: MomentCovariance) -> Quadratic:
        """Two independent runs show the slopes' own noise, which must not pass for information."""
        self.search.report("measuring the slopes")
        runs = [replace(moments, copies=self._slope_copies, stream=stream) for stream in (2, 3)]
        reach = REACH / self._share**0.5
        one, other = (
            quadratic(self._objective(covariance.residuals, run), near.point, near.information, reach, LONGEST)
            for run in runs
        )
        slopes = (one.slopes + other.slopes) / 2
        noise = (one.slopes - other.slopes) / 2
        axes = np.linalg.eigh(slopes.T @ slopes)[1]
        axes = axes[:, np.linalg.norm(slopes @ axes, axis=0) > ABOVE_NOISE * np.linalg.norm(noise @ axes, axis=0)]
        slopes = slopes @ axes @ axes.T
        terms = (one.terms + other.terms) / 2
        return Quadratic(near.point, terms, slopes, terms @ slopes, slopes.T @ slopes)

    def estimate(self, method: str | None) -> Estimate:
        """With no `method`, the density is tried first."""
        near, moments, covariance = self._weigh(self._explore())
        near = self._with_slopes(near, moments, covariance)
        note = ""
        quick = self._objective(
            covariance.residuals, replace(moments, copies=2 * SETTLING_COPIES * self._share, stream=2)
        )
        gauss_newton = GaussNewton(moments, covariance, quick, self.search, self.tol)
        try:
            near, point, error = (
                gauss_newton.by_simulation(near) if method == "simulate" else gauss_newton.by_spectrum(near)
            )
        except NotConverged as problem:
            if method is not None:
                raise NotConverged(f"{problem} Try {option('method', 'simulate')}.") from None
            method = "simulate"
            note = f"The fit is by simulation, since {problem}"
            near, point, error = gauss_newton.by_simulation(near)
        self.search.report("comparing with the data")
        p_value = covariance.p_value(near.terms, near.slopes[:, (point > 0) & (point < 1)])
        copies = POOL_PIECES[0] / sum(self.design.counts.values())
        shown = replace(moments, stride=2 * moments.stride, copies=copies, stream=7)
        arrays = for_the_picture(shown, self._named(near.point))
        keys = {"method": method or "density"}
        advice = f"Try a larger {option('tol')}."
        return Estimate(point, near, error, p_value, keys, arrays, advice, covariance.scatter(near.slopes), note)
