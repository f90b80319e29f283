"""gᵀ(K + iωM)⁻¹ s at many frequencies, from a reduced model that needs only real factorisations.

The model projects onto a rational Krylov space of solutions, along one of adjoint solutions, so that its error is the
product of theirs (Grimme, 1997). The spaces are built here, since SLEPc has no method for a transfer function.
"""

from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.fem.steady import SteadyState
from fpdolfinx.linalg.distributed import Owner, multiply
from fpdolfinx.linalg.propagation import Basis, without_mass
from fpdolfinx.linalg.solvers import Solver

BATCH = 5  # The vectors that a shift adds between two checks.
MOST = 200  # The bound on the size of each space.
BAND = 10.0  # The ratio between neighbouring shifts.
FEWEST = 2  # Checks in a row that must agree, since one pair may do so by chance.


class Response(NamedTuple):
    """By frequency: the value, and the reduced coordinates of the forward and the adjoint solution."""

    value: Array
    forward: Array
    adjoint: Array


class Poles(NamedTuple):
    """The reduced model as a sum of decaying modes: C(t) = Σ weight exp(-rate t)."""

    rates: Array
    weights: Array

    def transform(self, omega: Array) -> Array:
        return np.asarray((1 / (self.rates + 1j * omega[:, None])) @ self.weights)

    def correlation(self, lags: Array) -> Array:
        blocks = np.array_split(lags, 1 + len(lags) // 4096)
        return np.concatenate([(np.exp(-block[:, None] * self.rates) @ self.weights).real for block in blocks])

    def plus(self, other: "Poles") -> "Poles":
        return Poles(*map(np.append, self, other))

    def decaying(self) -> "Poles":
        """No true mode grows. A spurious one is mirrored, which leaves the spectrum as it is."""
        return Poles(*(np.where(self.rates.real < 0, -part.conj(), part) for part in self))

    def smoothed(self, rate: float) -> "Poles":
        """The modes of g, if these are those of rate g + dg/dt. Its spectrum is theirs over rate² + ω²."""
        weights = self.weights / (rate**2 - self.rates**2)
        return Poles(np.append(self.rates, rate), np.append(weights, -weights @ self.rates / rate))


def between_sets(steady: SteadyState, g: Array) -> tuple[Poles, Array]:
    """The modes in which a variable follows the passages between metastable sets, and the rest of the variable."""
    means, rest = steady.sets.split(g)
    return Poles(steady.sets.modes[0], steady.sets.weights(means)), rest


class Resolvent:
    """For a variable whose mean over each metastable set is 0."""

    def __init__(self, steady: SteadyState, source: Array, functional: Array, smoothing: float = 0.0) -> None:
        """With a `smoothing` rate, the poles are those of the variable that `Poles.smoothed` gives."""
        self.steady = steady
        self.source = source
        self.functional = functional
        self.smoothing = smoothing
        height = np.abs(steady.unknowns) / np.abs(steady.unknowns).max() + 1e-12
        self.forward = Basis(steady.operator, MOST)
        self.adjoint = Basis(steady.operator, MOST, height)
        self._K = np.zeros((MOST, MOST))
        self._M = np.zeros((MOST, MOST))
        self.size = 0

    def _extend(self, solver: Solver, count: int) -> None:
        operator = self.steady.operator
        forward = self.forward
        adjoint = self.adjoint
        for _ in range(min(count, MOST - self.size)):
            n = self.size
            u = solver.solve(multiply(operator.M, forward.vectors[-1]) if n else self.source)
            z = solver.solve(
                multiply(operator.M, adjoint.vectors[-1], transpose=True) if n else self.functional, transpose=True
            )
            u = without_mass(operator, self.steady.sets.fast_part(u))
            if not (forward.add(u)[-1] and adjoint.add(self.steady.sets.fast_part_of_test(z))[-1]):
                forward.count = adjoint.count = n  # One space is complete, and so the model is exact.
                return
            self.size += 1

    def _project(self, known: int) -> None:
        """Add the rows and columns of the vectors after the first so many."""
        forward = self.forward.vectors
        adjoint = self.adjoint.vectors
        n = self.size
        for reduced, matrix in ((self._K, self.steady.operator.K), (self._M, self.steady.operator.M)):
            reduced[:n, known:n] = adjoint @ np.array([multiply(matrix, u) for u in forward[known:]]).T
            rows = np.array([multiply(matrix, z, transpose=True) for z in adjoint[known:]])
            reduced[known:n, :known] = rows @ forward[:known].T

    def _loads(self) -> tuple[Array, Array]:
        return self.adjoint.vectors @ self.source, self.forward.vectors @ self.functional

    def poles(self) -> Poles:
        n = self.size
        shift = self.steady.characteristic_rate
        (source, functional) = self._loads()
        inverted = np.linalg.solve(
            self._K[:n, :n] + shift * self._M[:n, :n], np.column_stack([self._M[:n, :n], source])
        )
        values, modes = np.linalg.eig(inverted[:, :n])
        values = values.astype(complex) + 1e-200
        poles = Poles(1 / values - shift, functional @ modes * np.linalg.solve(modes, inverted[:, n]) / values)
        return poles.decaying().smoothed(self.smoothing) if self.smoothing else poles.decaying()

    def at(self, omega: Array) -> Response:
        """By direct solves, for a few frequencies."""
        n = self.size
        (source, functional) = self._loads()
        matrices = self._K[:n, :n] + 1j * omega[:, None, None] * self._M[:n, :n]
        forward = np.linalg.solve(matrices, source + 0j)
        return Response(forward @ functional, forward, np.linalg.solve(np.swapaxes(matrices, 1, 2), functional + 0j))

    def converge(self, omega: Array, lags: Array, floor: Array, tol: float) -> tuple[Poles, float, float]:
        """Grow the spaces until the real part at these frequencies, and the correlation at these lags, stand still.

        Gives the model and the last change of each. A real part below its `floor` is held absolutely.
        """
        steady = self.steady
        lowest = min(2 * steady.relaxation, steady.characteristic_rate / 3)
        rates = np.concatenate(
            [omega, 3 / np.maximum(lags, lags[lags > 0].min(initial=np.inf)).clip(0.3 / steady.characteristic_rate)]
        )
        band = np.round(np.log(np.maximum(rates, lowest) / lowest) / np.log(BAND)).astype(int)
        before = np.zeros(len(rates))
        changes = [np.ones(len(rates))] * FEWEST
        known = 0
        self._extend(steady.solver, 2)
        with Owner() as owner:
            solvers = {each: owner.own(steady.operator.shifted(lowest * BAND**each)) for each in np.unique(band)}
            while (change := np.max(changes[-FEWEST:], axis=0)).max() > tol and self.size < MOST:
                for each in np.unique(band[change > tol]):
                    self._extend(solvers[each], BATCH)
                if self.size == known:
                    change[:] = 0
                    break
                self._project(known)
                poles = self.poles()
                known = self.size
                now = np.concatenate([poles.transform(omega).real, poles.correlation(lags) * (lags > 0)])
                scale = np.concatenate([np.maximum(np.abs(now[: len(omega)]), floor) + TINY, np.ones(len(lags))])
                changes.append(np.nan_to_num(np.abs(now - before) / scale, nan=1))
                before = now
        return poles, float(change[: len(omega)].max()), float(change[len(omega) :].max())
