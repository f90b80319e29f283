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


class _Pattern:
    """The entries that some cells give a matrix on one rank, in compressed rows."""

    def __init__(self, copies: Array, size: int) -> None:
        self.copies = copies.astype(PETSc.IntType)
        firsts = np.arange(len(copies) + 1, dtype=PETSc.IntType) * copies.shape[1]
        in_cell = sparse.csr_array((np.ones(copies.size, bool), self.copies.ravel(), firsts), (len(copies), size))
        # The product is symmetric, so its transpose is itself with each row in order, and is quicker than a sort.
        coupled = (in_cell.T.tocsr() @ in_cell).tocsc()
        self.pointers = coupled.indptr.astype(PETSc.IntType, copy=False)
        self.columns = coupled.indices.astype(PETSc.IntType, copy=False)

    @cached_property
    def places(self) -> Array:
        """The index among the entries, of each entry of each cell's matrix."""
        numbered = sparse.csr_array((np.arange(len(self.columns)), self.columns, self.pointers))
        copies = self.copies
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
    """It reads its coefficients from the `functions`, in cells that have these `copies` among `size` in all.

    If it `is_kept`, so is the sparsity pattern of its matrix.
    """

    form: Any
    functions: list[Any]
    copies: Array
    size: int
    comm: Any
    is_kept: bool = False

    @cached_property
    def _pattern(self) -> _Pattern:
        return _Pattern(self.copies, self.size)

    def matrix(self, added: CellMatrices | None = None) -> Any:
        """The form's matrix, with any others `added`. The caller destroys it."""
        if self.is_kept and self.comm.size == 1:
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
        return matrix
