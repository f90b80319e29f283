"""The covariance of the statistics, found by drawing data sets from a pool of simulated pieces."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaincc

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.questions.fit.series.design import Design

DRAWS = 8000
MOST_DRAWN = 64  # The sum of more pieces than this is nearly normal, so it is scaled up from the sum of so many.
# Each statistic's variance is raised by this share. Otherwise a difference of two that nearly repeat each other would
# get a great weight, and with it any small fault of the model or the solver.
SHRINKAGE = 0.02


def drawn_sums(pool: list[Array], counts: Iterable[int], seed: int) -> tuple[Array, Array]:
    """The sums over the pieces of many data sets, and their mean."""
    random = np.random.default_rng(seed)
    sums = np.zeros((DRAWS, pool[0].shape[1]))
    mean = np.zeros(pool[0].shape[1])
    for pieces, count in zip(pool, counts, strict=True):
        drawn = min(count, MOST_DRAWN)
        centre = pieces.mean(axis=0)
        total = sum(pieces[random.permutation(max(DRAWS, len(pieces)))[:DRAWS] % len(pieces)] for _ in range(drawn))
        sums += (total - drawn * centre) * np.sqrt(count / drawn)
        mean += count * centre
    return sums + mean, mean


@dataclass(frozen=True)
class MomentCovariance:
    """`misfits` are those of data sets that the model itself has made."""

    design: Design
    misfits: Array

    @classmethod
    def of(cls, design: Design, pool: list[Array], seed: int) -> "MomentCovariance":
        sums, mean = (design.compared(each) for each in drawn_sums(pool, design.counts.values(), seed))
        return cls(design, sums - mean)

    @cached_property
    def _whitening(self) -> Array:
        covariance = np.atleast_2d(np.cov(self.misfits.T))
        floor = SHRINKAGE * np.diag(covariance) + (SHRINKAGE * self.design.rough_scatter()) ** 2
        return np.linalg.inv(np.linalg.cholesky(covariance + np.diag(floor)))

    @cached_property
    def _bias(self) -> Array:
        return np.asarray(self.misfits.mean(axis=0))

    @cached_property
    def by_chance(self) -> Array:
        """The residuals of the model's own data sets."""
        return np.asarray((self.misfits - self._bias) @ self._whitening.T)

    def residuals(self, expected: Array) -> Array:
        """Those of the data, given `SimulatedMoments.expected`. Under the model, each has a variance near 1."""
        return np.asarray(self._whitening @ (self.design.misfit(expected) - self._bias * (not self.design.is_short)))

    def against_sums(self, sums: Array) -> Array:
        """The same, given the expected sums."""
        return np.asarray(self._whitening @ (self.design.misfit(self.design.compared(sums)) - self._bias))

    def scatter(self, slopes: Array) -> Array:
        """The covariance of the cost's gradient."""
        gradients = self.by_chance @ slopes
        return np.asarray(gradients.T @ gradients / len(gradients))

    def p_value(self, residuals: Array, slopes: Array) -> float | None:
        """The share of data sets with more misfit left after a fit. Beyond the last, a gamma law's tail is used."""
        if np.linalg.matrix_rank(np.column_stack([slopes, 0 * residuals])) >= len(residuals):
            return None
        both = np.vstack([residuals, self.by_chance])
        seen, *others = ((both - both @ slopes @ np.linalg.pinv(slopes, 1e-8)) ** 2).sum(axis=1)
        scale = np.var(others) / np.mean(others) + TINY
        return float(max(np.mean(np.array(others) >= seen), gammaincc(np.mean(others) / scale, seen / scale)))
