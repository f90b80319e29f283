"""A compiled form that is tied to a mesh and a space, and is assembled again and again."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fpdolfinx.arrays import Array
from fpdolfinx.fem.backend import dolfinx
from fpdolfinx.linalg.backend import PETSc

CELLS_AT_ONCE = 4096  # Bounds the memory that the matrices of single cells take.


class CellMatrices(NamedTuple):
    """For each cell, a weighted sum of some square matrices, which acts on that cell's `copies`."""

    copies: Array
    weights: Array
    matrices: Array

    def entries(self, cells: slice = slice(None)) -> Array:
        return np.asarray(self.weights[cells] @ self.matrices.reshape(len(self.matrices), -1))


@dataclass
class _Pattern:
    """The entries of a matrix on one rank, in compressed rows, and the copies of the cells that have led to them."""

    pointers: Array
    columns: Array
    copies: Array

    @cached_property
    def places(self) -> Array:
        """The index among the entries, of each entry of each cell's matrix."""
        numbered = sparse.csr_array((np.arange(len(self.columns)), self.columns, self.pointers))
        copies = self.copies.astype(self.columns.dtype)
        nodes = copies.shape[1]
        return np.asarray(numbered[np.repeat(copies, nodes), np.tile(copies, nodes).ravel()])

    def matrix(self, comm: Any, added: CellMatrices | None) -> Any:
        values = np.zeros(len(self.columns))
        if added is not None:
            values = np.bincount(self.places, added.entries().ravel(), len(values))
        size = len(self.pointers) - 1
        matrix = PETSc.Mat().createAIJWithArrays((size, size), (self.pointers, self.columns, values), comm=comm)
        numbering = PETSc.LGMap().create(np.arange(size, dtype=PETSc.IntType), comm=comm)
        matrix.setLGMap(numbering, numbering)
        numbering.destroy()
        return matrix


@dataclass
class BoundForm:
    """It reads its coefficients from the `functions`. If it `is_kept`, so is the sparsity pattern of its matrix."""

    form: Any
    functions: list[Any]
    copies: Array
    comm: Any
    is_kept: bool = False
    _pattern: _Pattern | None = None

    def matrix(self, added: CellMatrices | None = None) -> Any:
        """The form's matrix, with any others `added`. The caller destroys it."""
        if self._pattern is not None:
            matrix = dolfinx.fem.petsc.assemble_matrix(self._pattern.matrix(self.comm, added), self.form)
            matrix.assemble()
            return matrix
        matrix = dolfinx.fem.petsc.assemble_matrix(self.form)
        if added is not None:
            rows = added.copies.astype(PETSc.IntType)
            for start in range(0, len(rows), CELLS_AT_ONCE):
                part = slice(start, start + CELLS_AT_ONCE)
                matrix.setValuesRCV(rows[part], rows[part], added.entries(part), PETSc.InsertMode.ADD)
        matrix.assemble()
        if self.is_kept and self.comm.size == 1:
            pointers, columns = matrix.getRowIJ()
            self._pattern = _Pattern(pointers, columns, self.copies)
        return matrix
