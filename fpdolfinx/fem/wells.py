"""Metastable sets, or wells, that exchange probability too rarely for rounding to show it in K.

A sink at one unknown in each well makes K easy to invert. What is fed in at one sink and drains at another is then
found to relative accuracy, however small it is. Feeding each sink back into itself restores K exactly, so the
wells' shares follow from a small Markov chain of those transfers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.fem.operator import Operator
from fpdolfinx.linalg.solvers import Solver

SHIFT = 1e-11  # Keeps K from being singular while there are too few sinks, in units of the characteristic rate.
MOST = 24  # The bound on the number of wells, each of which costs a factorisation.
ABOVE_ROUNDING = 1e4  # A mode must be this many times faster than rounding leaks, for its rate to have four digits.
FAINTEST = 1e-280  # Transfers below this are too near underflow to be believed.


@dataclass(frozen=True)
class Wells:
    """`solver` inverts K with sinks of some `strengths` at some `places`. By rows, for each well:

    occupations  The unknowns of the occupation density: the time that paths from its sink spend at each place.
    committors   The test function for the probability of draining at its sink before any other.
    transfer     The probability that a path from its sink drains at each other one.
    """

    solver: Solver
    places: Array
    strengths: Array
    occupations: Array
    committors: Array
    transfer: Array

    @cached_property
    def _sizes(self) -> Array:
        """On a coarse mesh a transfer may be negative."""
        return np.abs(self.transfer) + FAINTEST

    @cached_property
    def shares(self) -> Array:
        """How much of each occupation density the stationary density holds, relative to the most."""
        logarithms = _log_shares(self._sizes)
        return np.asarray(np.exp(logarithms - logarithms.max()))

    @cached_property
    def influence(self) -> Array:
        """For each transfer, the highest power of it that the ratio of any two shares follows."""
        count = len(self.transfer)
        step = 1e-4
        nudged = self._sizes * np.exp(step * np.eye(count**2).reshape(-1, count, count))
        return np.asarray(np.ptp(_log_shares(nudged) - _log_shares(self._sizes), axis=-1).reshape(count, count) / step)

    @property
    def adjoints(self) -> Array:
        """For each occupation density, the test function that turns its residual into the shares' relative error."""
        return np.asarray(self.influence / self._sizes @ self.committors)

    @property
    def is_reducible(self) -> bool:
        """Whether underflow hides the shares. It does not if just one well seems shut, and that one holds all."""
        shut = ((self._sizes < 2 * FAINTEST) & (self.influence > 0.01)).any(axis=1)
        return bool(shut.any() and (shut.sum() > 1 or self.shares[~shut].sum() > 1e-30))


def _known_sinks(operator: Operator) -> Array:
    """A sink at the centre of each well that the pilot has found in a plane, which spares a factorisation for each."""
    sinks = np.zeros(operator.size)
    wells = operator.equation.wells
    for well in wells if operator.mesh.dimension == 2 else ():
        area = 2 * np.pi * well.volume / operator.mesh.frame.volume
        sinks[length(well.scaled(operator.points)).argmin()] = operator.rough_rate * area
    return sinks


def find_wells(operator: Operator, slow: float) -> Wells | None:
    """Add sinks until no mode is slower than the rate `slow`, or near rounding. None if that takes none or too many.

    The slight shift of K loses a trace of each stay, which changes no transfer by more than that trace.
    """
    lumped = operator.lumped
    sinks = _known_sinks(operator)
    for _ in range(MOST + 1):
        solver = operator.plus_diagonal(sinks + SHIFT * operator.rough_rate * lumped)
        # Only the slow modes' peak is wanted, which SLEPc would not give until it had parted their cluster.
        mode = np.ones(operator.size)
        for _ in range(3):
            mode = solver.solve(lumped * mode / (lumped @ np.abs(mode)))
        if (slow * lumped + ABOVE_ROUNDING * operator.rounding) @ np.abs(mode) < 1:
            break
        solver.destroy()
        peak = np.abs(mode).argmax()
        sinks[peak] += operator.characteristic_rate(operator.density(mode)) * (lumped @ np.abs(mode)) / abs(mode[peak])
    else:
        return None
    solver = operator.own(solver)
    places = np.flatnonzero(sinks)
    if not len(places):
        return None
    units = np.arange(operator.size) == places[:, None]
    occupations = np.array([solver.solve(1.0 * unit) for unit in units])
    committors = np.array([solver.solve(sinks * unit, transpose=True) for unit in units])
    return Wells(
        solver,
        places,
        sinks[places],
        occupations,
        committors,
        occupations[:, places] * sinks[places] * (1 - np.eye(len(places))),
    )


def _log_shares(transfer: Array) -> Array:
    """The logarithm of a chain's stationary vector, up to a constant, for each matrix of a stack.

    This is the elimination of Grassmann, Taksar and Heyman, which never subtracts.
    """
    weights = np.log(transfer)
    count = transfer.shape[-1]
    for last in range(count - 1, 0, -1):
        weights[..., :last, last] -= np.logaddexp.reduce(weights[..., last, :last], axis=-1)[..., None]
        detours = weights[..., :last, last, None] + weights[..., None, last, :last]
        weights[..., :last, :last] = np.logaddexp(weights[..., :last, :last], detours)
    shares = np.zeros(transfer.shape[:-1])
    for well in range(1, count):
        shares[..., well] = np.logaddexp.reduce(shares[..., :well] + weights[..., :well, well], axis=-1)
    return shares
