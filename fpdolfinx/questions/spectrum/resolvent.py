"""gᵀ(K + iωM)⁻¹ s at many frequencies, from a reduced model that needs only real factorisations.

The spaces are built here because SLEPc has no rational Krylov method for a transfer function.
"""

from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.fem.steady import SteadyState
from fpdolfinx.linalg.distributed import Owner, multiply
from fpdolfinx.linalg.propagation import Basis, without_mass
from fpdolfinx.linalg.solvers import Solver

BATCH = 10  # The vectors that a shift adds between two checks.
MOST = 240  # The bound on the size of each space.
BAND = 6.0  # The ratio between neighbouring shifts.


class Response(NamedTuple):
    """By frequency: the value, and the reduced coordinates of the forward and the adjoint solution."""

    value: Array
    forward: Array
    adjoint: Array


class Resolvent:
    """Rational Krylov spaces for the solution and its adjoint. The value's error is the product of theirs."""

    def __init__(self, steady: SteadyState, source: Array, functional: Array) -> None:
        self.steady, self.source, self.functional = steady, source, functional
        self.forward, self.adjoint = Basis(steady.operator, MOST), Basis(steady.operator, MOST)
        self._mean = steady.operator.source(steady.density)
        self._blocks = np.zeros((3, 2, MOST, MOST))  # Forward, adjoint and cross; K and M.

    def _extend(self, solver: Solver, count: int) -> None:
        operator, known = self.steady.operator, (self.forward.count, self.adjoint.count)
        for basis, first, transpose in ((self.forward, self.source, False), (self.adjoint, self.functional, True)):
            for _ in range(min(count, MOST - basis.count)):
                load = multiply(operator.M, basis.vectors[-1], transpose=transpose) if basis.count else first
                found = solver.solve(load, transpose=transpose)
                if transpose:
                    found -= found @ self._mean
                else:
                    found = without_mass(operator, found - (operator.mass @ found) * self.steady.unknowns)
                if not basis.add(found)[-1]:
                    break
        bases = self.forward.vectors, self.adjoint.vectors
        for m, matrix in enumerate((operator.K, operator.M)):
            new = [
                [
                    np.array([multiply(matrix, v, transpose=t) for v in vectors[old:]]).reshape(-1, operator.size)
                    for t in (False, True)
                ]
                for vectors, old in zip(bases, known, strict=True)
            ]
            for block, (left, right) in enumerate(((0, 0), (1, 1), (1, 0))):
                rows, columns = len(bases[left]), len(bases[right])
                self._blocks[block, m, :rows, known[right] : columns] = bases[left] @ new[right][0].T
                self._blocks[block, m, known[left] : rows, :columns] = new[left][1] @ bases[right].T

    def at(self, omega: Array) -> Response:
        f, a = self.forward.vectors, self.adjoint.vectors
        sources, functionals = (f @ self.source, a @ self.source), (f @ self.functional, a @ self.functional)
        values, forwards, adjoints = [], [], []
        for each in omega:
            own, dual, cross = (
                block[0, :rows, :columns] + 1j * each * block[1, :rows, :columns]
                for block, rows, columns in zip(
                    self._blocks, (len(f), len(a), len(a)), (len(f), len(a), len(f)), strict=True
                )
            )
            u, z = np.linalg.solve(own, sources[0]), np.linalg.solve(dual.T, functionals[1])
            values.append(functionals[0] @ u + z @ (sources[1] - cross @ u))
            forwards.append(u)
            adjoints.append(z)
        return Response(np.array(values), np.array(forwards), np.array(adjoints))

    def converge(self, omega: Array, tol: float) -> float:
        """Grow the spaces until the real part stands still at these frequencies. Gives its last change."""
        floor = min(2 * self.steady.slowest, self.steady.characteristic_rate / 3)
        band = np.round(np.log(np.maximum(omega, floor) / floor) / np.log(BAND)).astype(int)
        self._extend(self.steady.solver, 3)
        with Owner() as owner:
            solvers = {each: owner.own(self.steady.operator.shifted(floor * BAND**each)) for each in np.unique(band)}
            before, change = np.zeros(len(omega)), np.ones(len(omega))
            while change.max() > tol and self.forward.count < MOST:
                count = self.forward.count
                for each in np.unique(band[change > tol]):
                    self._extend(solvers[each], BATCH)
                now = self.at(omega).value.real
                change, before = np.abs(now - before) / (np.abs(now) + TINY), now
                if self.forward.count == count:  # The space is the whole of this small problem's.
                    break
        return float(change.max())
