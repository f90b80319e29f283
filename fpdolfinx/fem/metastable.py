"""The slow dynamics between metastable sets, which rounding hides in K itself.

Paths relax within a set long before they leave it. So a function of the state splits into its mean over each set,
which follows a small Markov chain, and a rest that the chain does not see. The error of that split is the ratio of the
two time scales.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpdolfinx.arrays import EPSILON, TINY, Array
from fpdolfinx.fem.operator import Operator
from fpdolfinx.fem.wells import Wells
from fpdolfinx.linalg.distributed import multiply


@dataclass(frozen=True)
class MetastableSets:
    """By set: the `densities` within it, of mass 1; the `committors` to it; and its share of the probability.

    `rates` has those from each set to each other. A model with no metastable sets has one, which is the whole.
    """

    operator: Operator
    densities: Array
    committors: Array
    shares: Array
    rates: Array

    @classmethod
    def whole(cls, operator: Operator, unknowns: Array) -> "MetastableSets":
        return cls(operator, unknowns[None], np.ones((1, operator.size)), np.ones(1), np.zeros((1, 1)))

    @classmethod
    def of(cls, operator: Operator, wells: Wells) -> "MetastableSets":
        times = wells.occupations @ operator.mass
        shares = np.abs(wells.shares * times)
        rates = np.abs(wells.transfer / times[:, None])
        return cls(operator, wells.occupations / times[:, None], wells.committors, shares / shares.sum(), rates)

    @cached_property
    def _masses(self) -> Array:
        """For each set, the functional of ρ that gives its probability."""
        return np.array([multiply(self.operator.M, each, transpose=True) for each in self.committors])

    @cached_property
    def _means(self) -> Array:
        """For each set, the functional of a test function that gives its mean there."""
        return np.array([multiply(self.operator.M, each) for each in self.densities])

    def fast_part(self, unknowns: Array) -> Array:
        """A disturbance of the density, less whatever changes the probability of any set."""
        return np.asarray(unknowns - (self._masses @ unknowns) @ self.densities)

    def fast_part_of_test(self, unknowns: Array) -> Array:
        return np.asarray(unknowns - (self._means @ unknowns) @ self.committors)

    def split(self, values: Array) -> tuple[Array, Array]:
        """A function's mean over each set, and the rest of it. Both it and the rest are at quadrature points."""
        means = self.densities @ self.operator.functional(values)
        return means, values - self.operator.test_function(means @ self.committors)

    @cached_property
    def modes(self) -> tuple[Array, Array, Array]:
        """The chain's decay rates, slowest first, with the right and the left eigenvector of each in a row."""
        generator = np.diag(self.rates.sum(axis=1)) - self.rates
        scale = np.abs(generator).max() + TINY
        values, right = np.linalg.eig(generator / scale)
        order = np.argsort(np.abs(values))[1:]
        return scale * values[order], right.T[order], np.linalg.inv(right)[order]

    def weights(self, means: Array) -> Array:
        """Each mode's part in the variance of a function that has these means over the sets."""
        centred = (means[:, None] - means) @ self.shares
        _, right, left = self.modes
        return np.asarray((right @ (self.shares * centred)) * (left @ centred))

    def error(self, relaxation: float) -> float:
        """The relative error of the chain's modes, given the rate at which paths relax within the sets."""
        rates = np.abs(self.modes[0])
        return float(rates.max() * (1 / relaxation + EPSILON / (rates.min() + TINY))) if len(rates) else 0.0
