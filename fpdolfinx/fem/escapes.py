"""Inverts K where paths take so long to leave that rounding would lose them first.

K is a well-conditioned matrix with sinks, less those sinks (see `wells`). Woodbury's formula then needs the inverse of
a small matrix I - P, whose rows add up to the chances of escape. Those are known to relative accuracy, and are used in
place of any subtraction.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.fem.wells import FAINTEST, Wells


@dataclass(frozen=True)
class Escapes:
    """`way_out` is the functional of ρ for the flux through all exits."""

    wells: Wells
    way_out: Array

    @cached_property
    def chances(self) -> Array:
        """The probability of exiting from each metastable set before reaching any. A coarse mesh may negate it."""
        return np.abs(self.wells.occupations @ self.way_out) + FAINTEST

    @cached_property
    def returns(self) -> Array:
        """(I - P)⁻¹: how often a path that starts at one sink is at each, before it leaves."""
        moves = np.abs(self.wells.transfer)
        chances = self.chances.copy()
        count = len(self.chances)
        inverse = np.eye(count)
        leaving = np.empty(count)
        for k in range(count):  # Gauss-Jordan elimination, with each pivot found as a sum.
            leaving[k] = chances[k] + moves[k, k + 1 :].sum()
            factors = np.where(np.arange(count) == k, 0, moves[:, k] / leaving[k])
            moves[:, k + 1 :] += factors[:, None] * moves[k, k + 1 :]
            inverse += factors[:, None] * inverse[k]
            chances[k + 1 :] += factors[k + 1 :] * chances[k]
        return np.asarray(inverse / leaving[:, None])

    def solve(self, vector: Array, *, transpose: bool = False) -> Array:
        wells = self.wells
        direct = self.wells.solver.solve(vector, transpose=transpose)
        if transpose:
            return np.asarray(direct + self.returns @ direct[wells.places] @ wells.committors)
        return np.asarray(direct + (wells.strengths * direct[wells.places]) @ self.returns @ wells.occupations)

    def never_leaves(self, probe: Array) -> float:
        """The chance that a start leads first to a set from which nothing at all is seen to leave."""
        is_shut = self.chances + np.abs(self.wells.transfer).sum(axis=1) < 2 * FAINTEST
        if self.chances.max() < 2 * FAINTEST:
            is_shut[:] = True
        return float((self.wells.committors @ probe)[is_shut].sum())

    def pairs(self, probe: Array) -> list[tuple[Array, list[Array]]]:
        """Densities and adjoints for the relative error of each passage that a start depends on."""
        wells = self.wells
        leaves = self.wells.solver.solve(self.way_out, transpose=True)
        visits = (wells.committors @ probe) @ self.returns
        lifetimes = self.returns.sum(axis=1)
        changes = np.abs(lifetimes[None] - lifetimes[:, None]) @ wells.committors + lifetimes[:, None] * leaves
        return list(
            zip(
                wells.occupations,
                ([each] for each in (visits / (visits.sum() + FAINTEST))[:, None] * changes),
                strict=True,
            )
        )

    def remaining(self, probe: Array, mass: Array, chance: Array, times: Array) -> tuple[Array, Array]:
        """The chance of ending later in some way, and its flux, at times when only the wells hold any paths.

        `chance` is that of ending in that way at all, from each place.
        """
        lifetimes, modes = np.linalg.eig(self.returns * (self.wells.occupations @ mass))
        shares = (self.wells.committors @ probe) @ modes * np.linalg.solve(modes, chance[self.wells.places])
        rates = 1 / (np.abs(lifetimes) + FAINTEST)
        fading = np.exp(-times[:, None] * rates)
        return (fading @ shares).real, (fading @ (rates * shares)).real
