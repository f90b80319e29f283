"""gᵀ(K + iωM)⁻¹ s at many frequencies, from a reduced model that needs only real factorisations."""

from typing import NamedTuple

import numpy as np

from fpdolfinx.analysis.propagation import Basis, without_mass
from fpdolfinx.analysis.stationary import Steady
from fpdolfinx.arrays import Array
from fpdolfinx.fem.algebra import Owner, multiply
from fpdolfinx.fem.solvers import Solver

BATCH = 10
MOST = 240
BAND = 6.0  # The ratio between neighbouring shifts.


class Response(NamedTuple):
    """By frequency: the value, and the reduced coordinates of the forward and the adjoint solution."""

    value: Array
    forward: Array
    adjoint: Array


class Resolvent:
    """Rational Krylov spaces for the solution and its adjoint. The value's error is the product of theirs."""

    def __init__(self, steady: Steady, source: Array, functional: Array) -> None:
        self.steady, self.source, self.functional = steady, source, functional
        self.forward, self.adjoint = Basis(steady.system, MOST), Basis(steady.system, MOST)
        self._mean = steady.system.source(steady.density)
        self._blocks = np.zeros((3, 2, MOST, MOST))  # Forward, adjoint and cross; K and M.

    def _extend(self, solver: Solver, count: int) -> None:
        system, known = self.steady.system, (self.forward.count, self.adjoint.count)
        for basis, first, transpose in ((self.forward, self.source, False), (self.adjoint, self.functional, True)):
            for _ in range(min(count, MOST - basis.count)):
                load = multiply(system.M, basis.vectors[-1], transpose=transpose) if basis.count else first
                found = solver.solve(load, transpose=transpose)
                if transpose:
                    found -= found @ self._mean
                else:
                    found = without_mass(system, found - (system.mass @ found) * self.steady.unknowns)
                if not basis.add(found)[-1]:
                    break
        bases = self.forward.vectors, self.adjoint.vectors
        for m, matrix in enumerate((system.K, system.M)):
            new = [
                [
                    np.array([multiply(matrix, v, transpose=t) for v in vectors[old:]]).reshape(-1, system.size)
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
        floor = min(2 * self.steady.slowest, self.steady.pace / 3)
        band = np.round(np.log(np.maximum(omega, floor) / floor) / np.log(BAND)).astype(int)
        self._extend(self.steady.solver, 3)
        with Owner() as owner:
            solvers = {each: owner.own(self.steady.system.shifted(floor * BAND**each)) for each in np.unique(band)}
            before, change = np.zeros(len(omega)), np.ones(len(omega))
            while change.max() > tol and self.forward.count < MOST:
                count = self.forward.count
                for each in np.unique(band[change > tol]):
                    self._extend(solvers[each], BATCH)
                now = self.at(omega).value.real
                change, before = np.abs(now - before) / (np.abs(now) + 1e-300), now
                if self.forward.count == count:  # The space is the whole of this small problem's.
                    break
        return float(change.max())
