"""Chooses how a matrix is factorised, and reuses the symbolic factorisation of one with the same pattern."""

from contextlib import suppress
from typing import Any

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.linalg.backend import PETSc
from fpdolfinx.linalg.distributed import Owner, multiply
from fpdolfinx.linalg.solvers import Solver, SolverFailure, is_direct, is_small
from fpdolfinx.runtime import parallel

HARMLESS = 1e-11  # A trial solve whose residual is below this share of every row shows that pivoting is not needed.


class _Reusable(Solver):
    """Factors without pivoting, of a copy of a matrix. When it is destroyed it goes back to its `home` instead."""

    def __init__(self, matrix: Any) -> None:
        self.home: Factoriser | None = None
        self._matrix = matrix.copy()
        self._pattern: tuple[Array, Array] = matrix.getRowIJ()
        super().__init__(self._matrix, pivoting=False)
        self.own(self._matrix)

    def takes(self, matrix: Any) -> bool:
        """Factorise another matrix in place of this one, if it has the same pattern."""
        if not all(map(np.array_equal, self._pattern, matrix.getRowIJ())):
            return False
        matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.ksp.getPC().setReusePreconditioner(False)
        return True

    def keep(self, matrix: Any) -> None:
        matrix.destroy()

    def destroy(self) -> None:
        home = self.home
        self.home = None
        if home is None or home.spare is not None:
            super().destroy()
        else:
            home.spare = self


class Factoriser:
    """For matrices that mostly have one pattern. It keeps the last small factorisation that has been given up."""

    def __init__(self) -> None:
        self.spare: _Reusable | None = None

    def __call__(self, matrix: Any) -> Solver:
        """The caller destroys it. A small matrix is not pivoted, which halves the time, if a trial shows no harm."""
        if parallel.size() > 1 or not (is_direct() and is_small(matrix)):
            return Solver(matrix)
        spare = self.spare
        self.spare = None
        trials = np.random.default_rng(0).uniform(-1, 1, (2, matrix.getSize()[0]))
        source, other = (multiply(matrix, trial) for trial in trials)
        with suppress(SolverFailure), Owner() as doubtful:
            if spare is not None and not spare.takes(matrix):
                spare.destroy()
                spare = None
            solver = doubtful.own(spare or _Reusable(matrix))
            residual = multiply(matrix, solver.solve(source)) - source
            if (np.abs(residual) <= HARMLESS * (np.abs(source) + np.abs(other))).all():
                doubtful.release()
                solver.home = self
                return solver
        return Solver(matrix)
