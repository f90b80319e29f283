"""The last steps of a fit to series, with accurate statistics and the slopes that quick simulations gave."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import NoDensity
from fpdolfinx.questions.fit.objective import TOLERANCES, Objective, Quadratic
from fpdolfinx.questions.fit.search import Search, moved
from fpdolfinx.questions.fit.series.covariance import MomentCovariance
from fpdolfinx.questions.fit.series.simulated_moments import SimulatedMoments
from fpdolfinx.questions.fit.series.spectral import expected_sums
from fpdolfinx.runtime import progress

MOST_STEPS = 5
LINEAR = 0.02  # A step within this share of the box is taken on trust. A longer one must lower the misfit.
SLOPE_ERROR = 0.1  # The share of a last step by which the slopes' own error may have spoilt it.
RATIO = 4  # Between the time steps of the three runs that are extrapolated.
LEFT_ORDER = {False: 1.5, True: 0.5}  # The order of what extrapolation leaves, by whether paths meet walls or jump.
# Sampling moves a value by NOISE/√copies standard errors: 1.37 from extrapolating, times 1.5 to be safe.
# The second is the share of the tolerance that this may take.
NOISE = 2.0
NOISE_SHARE = 0.8
TRIAL_SHARE = 1 / 12  # The size of the runs that come before the full one.
JUDGING_COPIES = 256  # Enough for a p-value, where no parameter is free.
MOST_WORK = 2e11  # The bound on the time steps of one run, which is some twenty minutes.


class End(NamedTuple):
    """The last expansion, the fitted point, and its numerical error in standard errors."""

    near: Quadratic
    point: Array
    error: float


def _shift(near: Quadratic, change: Array) -> float:
    """How far a change of the residuals moves the fit; or with nothing to move, the misfit as a share of itself."""
    if not len(near.point):
        return float(abs(change @ near.terms) / (near.terms @ near.terms))
    return near.in_standard_errors(near.inverse @ (change @ near.slopes))


@dataclass(frozen=True)
class GaussNewton:
    moments: SimulatedMoments
    covariance: MomentCovariance
    quick: Objective
    search: Search
    tol: float

    def _next(self, near: Quadratic) -> tuple[Array, float]:
        """The point to go to, and the error that it has from the slopes."""
        target = near.best()
        here = None
        while np.abs(target - near.point).max(initial=0) > LINEAR:
            here = self.quick.at([near.point])[0] if here is None else here
            there = self.quick.at([target])[0]
            has_answers = isinstance(here, np.ndarray) and isinstance(there, np.ndarray)
            if has_answers and self.quick.cost(near.terms + there - here) < self.quick.cost(near.terms):
                break
            target = (target + near.point) / 2
            if np.abs(target - near.point).max() <= LINEAR:
                target = near.point
        self.search.point = target
        return target, SLOPE_ERROR * near.in_standard_errors(target - near.point)

    def _from_spectrum(self, point: Array, tol: float, neighbours: dict[str, Any]) -> Array:
        self.search.report(f"solving for the spectrum to {tol:g}")
        with progress.listening(None):
            values = self.search.unknowns.named(point)
            return self.covariance.against_sums(
                expected_sums(self.moments.observer, self.moments.design, values, tol, neighbours)
            )

    def by_spectrum(self, near: Quadratic) -> End:
        """The change from one tolerance to the next shows the error."""
        neighbours: dict[str, Any] = {}
        for level in range(len(TOLERANCES) - 1):
            for _ in range(MOST_STEPS):
                point = self._next(near)[0]
                near = moved(near, point, self._from_spectrum(point, TOLERANCES[level], neighbours))
                if self._next(near)[1] < self.tol / 2:
                    break
            rough = near.terms
            near = moved(near, near.point, self._from_spectrum(near.point, TOLERANCES[level + 1], neighbours))
            point, left = self._next(near)
            if (error := float(np.hypot(_shift(near, near.terms - rough), left))) < self.tol:
                break
        return End(near, point, error)

    def _from_paths(self, near: Quadratic, stride: int, copies: float) -> tuple[Quadratic, float]:
        """Step on, and extrapolate there to a time step of 0. A third run shows the bias that this leaves."""
        point = self._next(near)[0]
        self.search.report(f"simulating {copies:,.0f} copies of the data")
        values = self.search.unknowns.named(point)

        def run(coarser: int, share: float = 1.0) -> Array:
            own = replace(self.moments, stride=stride // RATIO**coarser, copies=share * copies, stream=4 + coarser)
            return self.covariance.residuals(own.expected(values))

        fine = run(0)
        middle = run(1)
        near = moved(near, point, fine + (fine - middle) / (RATIO - 1))
        try:
            coarse = run(2, 1 / RATIO)
        except NoDensity:  # The model may be unstable at so long a step.
            return near, _shift(near, fine - middle) / (RATIO - 1)
        dynamics = self.moments.observer.at(values)[0]
        change = _shift(near, near.terms - middle - (middle - coarse) / (RATIO - 1))
        order = LEFT_ORDER[bool(dynamics.walls or dynamics.jumps)]
        return near, max(change - 2 * NOISE / copies**0.5, 0) / (RATIO**order - 1)

    def by_simulation(self, near: Quadratic) -> End:
        self.moments.require_settled(self.search.unknowns.named(near.point))
        stride = RATIO**2 * -(-self.moments.stride // RATIO)
        samples = self.moments.design.samples
        wanted = (NOISE / (NOISE_SHARE * self.tol)) ** 2 if len(near.point) else JUDGING_COPIES
        for _ in range(MOST_STEPS):  # Small runs find the time step, and take out the quick one's bias.
            copies = min(wanted, MOST_WORK / (samples * stride))
            near, bias = self._from_paths(near, stride, TRIAL_SHARE * copies)
            stride *= 2 if bias > self.tol / 2 else 1
            if max(bias, self._next(near)[1]) <= self.tol / 2:
                break
        for _ in range(MOST_STEPS):
            copies = min(wanted, MOST_WORK / (samples * stride))
            near, bias = self._from_paths(near, stride, copies)
            (point, left) = self._next(near)
            noise = NOISE / copies**0.5 if len(near.point) else 0.0
            if (error := float(np.linalg.norm([noise, bias, left]))) < self.tol or copies < wanted:
                break
            stride *= 2 if bias > left else 1
        return End(near, point, error)
