"""Wells that exchange probability too rarely for rounding to show it in K.

A sink at one unknown in each well makes K easy to invert. What is fed in at one sink and drains at another is then
found to relative accuracy, however small it is. Feeding each sink back into itself restores K exactly, so the
wells' shares follow from a small Markov chain of those transfers.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.fem.operator import Operator
from fpdolfinx.linalg.solvers import Solver

MOST = 24
FAINTEST = 1e-280  # Transfers below this are too near underflow to be believed.


@dataclass(frozen=True)
class Wells:
    """`solver` inverts K with the sinks. By rows, for each well:

    stays     The unknowns of the time that paths fed in at its sink spend at each place, until they drain.
    arrivals  The test function for the chance of draining at its sink.
    transfer  The chance that what is fed in at its sink drains at each other one.
    """

    solver: Solver
    stays: Array
    arrivals: Array
    transfer: Array

    @cached_property
    def _sizes(self) -> Array:
        """On a coarse mesh a transfer may be negative."""
        return np.abs(self.transfer) + FAINTEST

    @cached_property
    def shares(self) -> Array:
        """How much of each stay the stationary density holds, relative to the most."""
        logarithms = _log_shares(self._sizes)
        return np.asarray(np.exp(logarithms - logarithms.max()))

    @cached_property
    def influence(self) -> Array:
        """For each transfer, the highest power of it that the ratio of any two shares follows."""
        count, step = len(self.transfer), 1e-4
        nudged = self._sizes * np.exp(step * np.eye(count**2).reshape(-1, count, count))
        return np.asarray(np.ptp(_log_shares(nudged) - _log_shares(self._sizes), axis=-1).reshape(count, count) / step)

    @property
    def adjoints(self) -> Array:
        """For each stay, the test function that turns its residual into the shares' relative error."""
        return np.asarray(self.influence / self._sizes @ self.arrivals)

    @property
    def sealed(self) -> bool:
        """Whether underflow hides the shares. It does not if just one well seems shut, and that one holds all."""
        shut = ((self._sizes < 2 * FAINTEST) & (self.influence > 0.01)).any(axis=1)
        return bool(shut.any() and (shut.sum() > 1 or self.shares[~shut].sum() > 1e-30))


def find_wells(operator: Operator, slow: float) -> Wells | None:
    """Add sinks until no mode is slower than the rate `slow`, or near rounding. None if that takes too many."""
    lumped, sinks = np.abs(operator.mass), np.zeros(operator.size)
    for _ in range(MOST + 1):
        with operator.plus_diagonal(sinks + 1e-3 * slow * lumped) as solver:
            # Only the slow modes' peak is wanted, which SLEPc would not give until it had parted their cluster.
            mode = np.ones(operator.size)
            for _ in range(3):
                mode = solver.solve(lumped * mode / (lumped @ np.abs(mode)))
        if (slow * lumped + 1e4 * operator.rounding) @ np.abs(mode) < 1:
            break
        peak = np.abs(mode).argmax()
        sinks[peak] += operator.characteristic_rate(operator.density(mode)) * (lumped @ np.abs(mode)) / abs(mode[peak])
    else:
        return None
    solver, places = operator.own(operator.plus_diagonal(sinks)), np.flatnonzero(sinks)
    units = np.arange(operator.size) == places[:, None]
    stays = np.array([solver.solve(1.0 * unit) for unit in units])
    arrivals = np.array([solver.solve(sinks * unit, transpose=True) for unit in units])
    return Wells(solver, stays, arrivals, stays[:, places] * sinks[places] * (1 - np.eye(len(places))))


def _log_shares(transfer: Array) -> Array:
    """The logarithm of a chain's stationary vector, up to a constant, for each matrix of a stack.

    This is the elimination of Grassmann, Taksar and Heyman, which never subtracts.
    """
    weights, count = np.log(transfer), transfer.shape[-1]
    for last in range(count - 1, 0, -1):
        weights[..., :last, last] -= np.logaddexp.reduce(weights[..., last, :last], axis=-1)[..., None]
        detours = weights[..., :last, last, None] + weights[..., None, last, :last]
        weights[..., :last, :last] = np.logaddexp(weights[..., :last, :last], detours)
    shares = np.zeros(transfer.shape[:-1])
    for well in range(1, count):
        shares[..., well] = np.logaddexp.reduce(shares[..., :well] + weights[..., :well, well], axis=-1)
    return shares
