"""Direct solves with PETSc, and eigenvectors with SLEPc. Every outcome is checked."""

from typing import Any

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import NotConverged
from fpdolfinx.linalg.backend import PETSc, SLEPc
from fpdolfinx.linalg.distributed import Owner, gather, through
from fpdolfinx.runtime import parallel
from fpdolfinx.wording import option

PREFIX = "fpdolfinx_"
_MUMPS = {
    "mat_mumps_icntl_6": 0,  # No column permutation.
    "mat_mumps_icntl_7": 2,  # Minimum fill ordering, the quickest overall from ten thousand unknowns to a million.
    "mat_mumps_icntl_14": 60,  # Room for pivoting, in percent.
    "mat_mumps_icntl_20": 0,  # Right-hand sides are dense.
}


class SolverFailure(NotConverged):
    """PETSc or SLEPc gave no usable answer on this mesh."""


def _configure(ksp: Any, pivoting: bool) -> None:
    ksp.setOptionsPrefix(PREFIX)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    if pivoting or parallel.size() > 1:
        ksp.getPC().setFactorSolverType("mumps")
    options = PETSc.Options(PREFIX)
    for name, value in _MUMPS.items():
        if not options.hasName(name):
            options[name] = value
    ksp.setFromOptions()


def _failure(cause: object) -> SolverFailure:
    cause = " ".join(str(cause).splitlines()[-3:])  # PETSc's errors start with a trace of its calls.
    return SolverFailure(
        f"the linear solver failed ({cause}). Try a larger {option('tol')}, or check the PETSc options."
    )


class Solver(Owner):
    """A factorised matrix. One that needs no `pivoting`, such as M, gets PETSc's own LU, whose solves are quicker."""

    def __init__(self, matrix: Any, *, pivoting: bool = True) -> None:
        super().__init__()
        self.ksp = self.own(PETSc.KSP().create(parallel.communicator()))
        self.ksp.setOperators(matrix)
        self._vectors = [self.own(vector) for vector in matrix.createVecs()]
        try:
            _configure(self.ksp, pivoting)
            self.ksp.setUp()
        except PETSc.Error as problem:
            raise _failure(problem) from None

    def solve(self, vector: Array, *, transpose: bool = False) -> Array:
        source, target = self._vectors
        solution = through(self.ksp.solveTranspose if transpose else self.ksp.solve, source, target, vector)
        self.check()
        if not np.isfinite(solution).all():
            raise _failure("the solution is not finite")
        return solution

    def solve_block(self, block: Any, solution: Any) -> None:
        """Solve for all columns of a dense PETSc matrix at once."""
        self.ksp.matSolve(block, solution)
        self.check()

    def check(self) -> None:
        """Raise if the last solve failed."""
        if (reason := self.ksp.getConvergedReason()) <= 0:
            raise _failure(f"PETSc's reason is {reason}")


class _Inverse:
    """x -> A⁻¹ B x, as the shell matrix that SLEPc iterates on."""

    def __init__(self, solver: Solver, matrix: Any, work: Any) -> None:
        self.solver, self.matrix, self.work = solver, matrix, work

    def mult(self, _shell: Any, x: Any, y: Any) -> None:
        self.matrix.mult(x, self.work)
        self.solver.ksp.solve(self.work, y)


def dominant_mode(solver: Solver, matrix: Any, start: Array) -> tuple[complex, Array]:
    """The largest eigenvalue of A⁻¹B, where `solver` inverts A, and its vector.

    With A = K + εB this is shift-and-invert, on a factorisation that other solves share.
    """
    with Owner() as owner:
        x, work = (owner.own(vector) for vector in matrix.createVecs())
        context = _Inverse(solver, matrix, work)
        shell = owner.own(PETSc.Mat().createPython(matrix.getSizes(), context, comm=matrix.comm))
        shell.setUp()
        eps = owner.own(SLEPc.EPS().create(matrix.comm))
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(shell)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setTolerances(1e-9, 60)  # One pass goes far below this, but rounding in a large solve hides that.
        x.array[:] = start[slice(*x.getOwnershipRange())]
        for vectors in (3, 40):  # Many deep wells make a cluster of eigenvalues, which only a large space parts.
            eps.setDimensions(1, *[min(vectors, len(start))] * 2)
            eps.setInitialSpace(x)
            try:
                eps.setFromOptions()
                eps.solve()
            except (PETSc.Error, SystemError) as problem:  # slepc4py wraps the first in the second.
                raise _failure(problem.__cause__ or problem) from None
            solver.check()
            if eps.getConverged():
                return complex(eps.getEigenpair(0, x)), gather(x.array_r)
        raise _failure(f"SLEPc's reason is {eps.getConvergedReason()}")
