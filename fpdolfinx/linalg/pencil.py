"""The pair of matrices of a linear system M du/dt = -K u, and the factorisations made from them."""

from functools import cached_property
from typing import Any

import numpy as np

from fpdolfinx.arrays import EPSILON, Array
from fpdolfinx.linalg.backend import PETSc
from fpdolfinx.linalg.distributed import Owner, diagonal
from fpdolfinx.linalg.factorising import Factoriser
from fpdolfinx.linalg.solvers import Solver, is_direct


class Pencil(Owner):
    """`mass` is the functional that gives a vector's total probability, which K `conserves` unless some leaves."""

    K: Any
    size: int

    def __init__(self, factorise: Factoriser | None = None) -> None:
        super().__init__()
        self._factorise = factorise or Factoriser()

    @property
    def M(self) -> Any:
        raise NotImplementedError

    @property
    def mass(self) -> Array:
        raise NotImplementedError

    @property
    def conserves(self) -> bool:
        raise NotImplementedError

    @cached_property
    def rounding(self) -> Array:
        """The functional of |ρ| that gives roughly how much probability rounding in K leaks in unit time."""
        return EPSILON * np.abs(diagonal(self.K))

    def shifted(self, shift: float, *, for_blocks: bool = False) -> Solver:
        """K + shift M, factorised, for single vectors or `for_blocks` of them. The caller destroys it."""
        matrix = self.K.copy()
        matrix.axpy(shift, self.M, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        solver = Solver(matrix, scaling=False) if for_blocks else self._factorise(matrix)
        solver.keep(matrix)
        return solver

    def plus_diagonal(self, entries: Array) -> Solver:
        """K plus a diagonal matrix, factorised. The caller destroys it.

        A copy of K would add a tenth to the peak memory. So K itself is changed, and put back once it is factorised.
        An iterative solver goes on reading its matrix, and so gets a copy.
        """
        with Owner() as owner:
            own = owner.own(self.K.getDiagonal())
            shifted = owner.own(own.copy())
            shifted.array[:] += entries[slice(*shifted.getOwnershipRange())]
            matrix = self.K if is_direct() else self.K.copy()
            matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            matrix.setDiagonal(shifted)
            if matrix is not self.K:
                solver = Solver(matrix)
                solver.own(matrix)
                return solver
            try:
                solver = self._factorise(self.K, few_solves=True)
            finally:
                self.K.setDiagonal(own)
        solver.ksp.getPC().setReusePreconditioner(True)
        return solver

    @cached_property
    def _mass_solver(self) -> Solver:
        return self.own(self._factorise(self.M))

    def project(self, source: Array, *, transpose: bool = False) -> Array:
        """The L² projection M⁻¹ source: the density, or with `transpose` the test function, with these integrals."""
        return self._mass_solver.solve(source, transpose=transpose)
