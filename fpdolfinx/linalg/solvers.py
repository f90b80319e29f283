"""Direct solves with PETSc, and eigenvectors with SLEPc. Every outcome is checked."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.errors import Error, NotConverged
from fpdolfinx.linalg.backend import PETSc, SLEPc
from fpdolfinx.linalg.distributed import Owner, gather, multiply, through
from fpdolfinx.runtime import parallel
from fpdolfinx.wording import option

PREFIX = "fpdolfinx_"
MOST_RESTARTS = 60  # The bound on an eigensolver's work.
FEW_UNKNOWNS = 30_000
ITERATIVE_TOLERANCE = 1e-12  # For a user's iterative solver, whose error the estimate does not see.
_MUMPS = {
    "mat_mumps_icntl_6": 0,  # No column permutation.
    "mat_mumps_icntl_7": 2,  # Minimum fill ordering, the quickest overall from ten thousand unknowns to a million.
    "mat_mumps_icntl_14": 60,  # Room for pivoting, in percent of MUMPS's estimate of its workspace.
    "mat_mumps_icntl_20": 0,  # Right-hand sides are dense.
}
_UNSCALED = {"mat_mumps_icntl_8": 0}
_MORE_WORKSPACE = (200, 1000, 5000)  # The percentages that are tried in turn if that was too little.
# Values of INFOG(1), from the section on error diagnostics in the MUMPS users' guide.
_WORKSPACE_TOO_SMALL = (-8, -9, -11, -14, -15, -17, -20)
_ALLOCATION_FAILED = (-5, -7, -13, -19)
_PETSC_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM.


class SolverFailure(NotConverged):
    """PETSc or SLEPc gave no usable answer on this mesh."""


def _failure(cause: object) -> SolverFailure:
    cause = " ".join(str(cause).splitlines()[-3:])  # PETSc's errors start with a trace of its calls.
    return SolverFailure(
        f"the linear solver failed ({cause}). Try a larger {option('tol')}, or check the PETSc options."
    )


def _out_of_memory(matrix: Any) -> Error:
    return Error(
        f"the memory ran out in factorising a matrix with {matrix.getSize()[0]:,} rows. "
        f"Ask for a larger {option('tol')} or a smaller {option('max_dofs')}, or use more hosts."
    )


def _raise_for(problem: BaseException) -> NoReturn:
    """petsc4py wraps whatever Python raises while PETSc is running, Ctrl-C included. That is raised as itself."""
    cause: BaseException | None = problem
    while isinstance(cause, PETSc.Error | SystemError):
        if getattr(cause, "ierr", None) == _PETSC_OUT_OF_MEMORY:
            raise MemoryError from None
        problem = cause
        cause = cause.__cause__
    raise cause or _failure(problem) from None


@contextmanager
def _options(defaults: Mapping[str, Any], overrides: Mapping[str, Any]) -> Iterator[None]:
    """Set PETSc options for a while. The user's own win over the `defaults`."""
    options = PETSc.Options(PREFIX)
    before = {name: options.getString(name) for name in {*defaults, *overrides} if options.hasName(name)}
    for name, value in {**defaults, **before, **overrides}.items():
        options[name] = value
    try:
        yield
    finally:
        for name in {*defaults, *overrides}:
            options.delValue(name)
        for name, value in before.items():
            options[name] = value


def is_direct() -> bool:
    """Whether the user's PETSc options leave us with a factorisation alone, which never reads its matrix again."""
    options = PETSc.Options(PREFIX)
    return bool(options.getString("ksp_type", "preonly") == "preonly" and options.getString("pc_type", "lu") == "lu")


def _ordering(matrix: Any) -> str:
    """Minimum degree is far quicker to find than nested dissection, and nearly as good for a small matrix."""
    if matrix.getSize()[0] < FEW_UNKNOWNS and PETSc.Sys.hasExternalPackage("amd"):
        return "amd"
    return "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"


def _configure(ksp: Any, pivoting: bool) -> None:
    ksp.setOptionsPrefix(PREFIX)
    ksp.setTolerances(rtol=ITERATIVE_TOLERANCE)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    if pivoting or parallel.size() > 1:
        ksp.getPC().setFactorSolverType("mumps")
    else:
        ksp.getPC().setFactorOrdering(_ordering(ksp.getOperators()[0]))
        ksp.getPC().setFactorPivot(zeropivot=TINY)
    ksp.setFromOptions()
    if ksp.getType() == "preonly" and not is_direct():  # One sweep of another preconditioner would not be a solution.
        ksp.setType("gmres")
        ksp.setPCSide(PETSc.PC.Side.RIGHT)


def _mumps_status(ksp: Any) -> int:
    """INFOG(1), which is the same on every rank. It is 0 after success, and for any other solver."""
    pc = ksp.getPC()
    if pc.getType() == "lu" and pc.getFactorSolverType() == "mumps":
        return int(pc.getFactorMatrix().getMumpsInfog(1))
    return 0


class Solver(Owner):
    """A factorised matrix. One that needs no `pivoting`, such as M, gets PETSc's own LU, whose solves are quicker."""

    def __init__(self, matrix: Any, *, pivoting: bool = True, scaling: bool = True) -> None:
        """Without `scaling` of its rows and columns, blocks are solved for more quickly, but less accurately."""
        super().__init__()
        for overrides in ({}, *({"mat_mumps_icntl_14": percent} for percent in _MORE_WORKSPACE)):
            status = self._factorise(matrix, pivoting, overrides if scaling else overrides | _UNSCALED)
            if status not in _WORKSPACE_TOO_SMALL:
                break
            self.destroy()
        if status in (*_WORKSPACE_TOO_SMALL, *_ALLOCATION_FAILED):
            self.destroy()
            raise _out_of_memory(matrix)
        self._vectors = [self.own(vector) for vector in matrix.createVecs()]

    def _factorise(self, matrix: Any, pivoting: bool, overrides: Mapping[str, int]) -> int:
        """Gives MUMPS's status."""
        self.ksp = self.own(PETSc.KSP().create(parallel.communicator()))
        self.ksp.setOperators(matrix)
        try:
            with _options(_MUMPS, overrides):
                _configure(self.ksp, pivoting)
                self.ksp.setUp()
        except PETSc.Error as problem:
            _raise_for(problem)
        return _mumps_status(self.ksp)

    def factorise_again(self) -> bool:
        """For new values in the same matrix. False if that fails."""
        try:
            self.ksp.getPC().setUp()
        except PETSc.Error as problem:
            _raise_for(problem)
        return bool(self.ksp.getPC().getFailedReason() == 0)

    def keep(self, matrix: Any) -> None:
        """Take over the matrix that was factorised, from a caller who has no more use for it."""
        self.own(matrix)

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
            names = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
            is_singular = reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED and is_direct()
            raise _failure("the matrix is singular" if is_singular else f"PETSc's reason is {names.get(reason)}")


class _Shell:
    """A function of whole vectors, as the matrix that SLEPc iterates on.

    An exception that passed through SLEPc would leave its objects unfit to destroy. So it is kept as the `problem`,
    and the matrix is the identity from then on, which ends the iteration.
    """

    def __init__(self, apply: Callable[[Array], Array]) -> None:
        self._apply = apply
        self.problem: BaseException | None = None

    def mult(self, _shell: Any, x: Any, y: Any) -> None:
        try:
            if self.problem is None:
                y.array[:] = self._apply(gather(x.array_r))[slice(*y.getOwnershipRange())]
                return
        except BaseException as problem:
            if not isinstance(problem, Error) and parallel.size() > 1:  # The other ranks may not share it.
                raise
            self.problem = problem
        x.copy(y)


def _eigenpairs(
    apply: Callable[[Array], Array], like: Any, start: Array, wanted: int, spaces: Sequence[int], tol: float
) -> tuple[Array, Array]:
    """The largest eigenvalues of a linear function, and the first one's vector. Each size of space is tried in turn."""
    with Owner() as owner:
        x = owner.own(like.createVecRight())
        function = _Shell(apply)
        shell = owner.own(PETSc.Mat().createPython(like.getSizes(), function, comm=like.comm))
        shell.setUp()
        eps = owner.own(SLEPc.EPS().create(like.comm))
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(shell)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setTolerances(tol, MOST_RESTARTS)
        x.array[:] = start[slice(*x.getOwnershipRange())]
        for vectors in spaces:
            eps.setDimensions(min(wanted, max(len(start) - 3, 1)), *[min(vectors, len(start))] * 2)
            eps.setInitialSpace(x)
            try:
                eps.setFromOptions()
                eps.solve()
            except (PETSc.Error, SystemError) as problem:  # slepc4py wraps the first in the second.
                _raise_for(function.problem or problem)
            if function.problem:
                _raise_for(function.problem)
            if count := eps.getConverged():
                eps.getEigenpair(0, x)
                return np.array([eps.getEigenvalue(index) for index in range(count)], complex), gather(x.array_r)
        raise _failure(f"SLEPc's reason is {eps.getConvergedReason()}")


def dominant_mode(solver: Solver, matrix: Any, start: Array) -> tuple[complex, Array]:
    """The largest eigenvalue of A⁻¹B, where `solver` inverts A, and its vector.

    With A = K + εB this is shift-and-invert, on a factorisation that other solves share. Three vectors mostly do,
    but many deep wells make a cluster of eigenvalues, which only a large space parts. One pass goes far below the
    tolerance, though rounding in a large solve hides that.
    """
    values, vector = _eigenpairs(lambda x: solver.solve(multiply(matrix, x)), matrix, start, 1, (3, 40), 1e-9)
    return complex(values[0]), vector


def leading_eigenvalues(apply: Callable[[Array], Array], like: Any, start: Array, count: int) -> Array:
    """The largest few of a linear function, to five digits. `like` is a matrix of the same shape."""
    return _eigenpairs(apply, like, start, count, (3 * count,), 1e-5)[0]
