"""Distributed PETSc matrices that act on whole NumPy vectors.

Matrices and their factors are never gathered. Vectors are far smaller, so every rank holds each one
whole, and code built on this module reads the same on any number of ranks.
"""

from typing import Any, Self

import numpy as np
from scipy import sparse

from fpdolfinx.arrays import Array
from fpdolfinx.errors import Error
from fpdolfinx.linalg.backend import PETSc
from fpdolfinx.runtime import parallel


def gather(local: Array) -> Array:
    """Every rank's rows, in the order of the ranks."""
    comm = parallel.communicator()
    if comm.size == 1:
        return local.copy()
    width = int(np.prod(local.shape[1:]))
    counts = np.array(comm.allgather(len(local)))
    whole = np.empty((counts.sum(), *local.shape[1:]), dtype=local.dtype)
    comm.Allgatherv(np.ascontiguousarray(local), (whole, counts * width))
    return whole


def add_up(local: Any) -> Any:
    """The sum over ranks, taken in one order so that every rank gets the same bits."""
    own = np.array(local, dtype=float)
    return own[()] if parallel.size() == 1 else gather(own[None]).sum(axis=0)


class Owner:
    """Destroys its PETSc objects at a known point, as destruction is collective."""

    def __init__(self) -> None:
        self._owned: list[Any] = []

    def own[T](self, thing: T) -> T:
        self._owned.append(thing)
        return thing

    def release(self) -> None:
        """Leave everything to another owner."""
        self._owned.clear()

    def destroy(self) -> None:
        while self._owned:
            self._owned.pop().destroy()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # Only the package's own errors are raised on every rank. Otherwise this would wait for ever.
        if kind is None or issubclass(kind, Error) or parallel.size() == 1:
            self.destroy()


def from_rows(mine: sparse.csr_array, height: int, columns: slice) -> Any:
    """A PETSc matrix from this rank's rows."""
    mine.sort_indices()
    size = ((mine.shape[0], height), (columns.stop - columns.start, mine.shape[1]))
    indices = (part.astype(PETSc.IntType, copy=False) for part in (mine.indptr, mine.indices))
    arrays = (*indices, mine.data.astype(float, copy=False))
    if parallel.size() == 1:  # PETSc then takes the arrays as they are.
        return PETSc.Mat().createAIJWithArrays(size, arrays, comm=parallel.communicator())
    return PETSc.Mat().createAIJ(size, csr=arrays, comm=parallel.communicator())


def distribute(matrix: Any, rows: slice, columns: slice) -> Any:
    """A PETSc matrix from a SciPy one that every rank holds. The slices are this rank's share."""
    return from_rows(sparse.csr_array(matrix)[rows], matrix.shape[0], columns)


def through(action: Any, source: Any, target: Any, vector: Array) -> Array:
    """Apply `action(source, target)`, which works on PETSc vectors, to a whole vector."""
    source.array[:] = vector[slice(*source.getOwnershipRange())]
    action(source, target)
    return gather(target.array_r)


def multiply(matrix: Any, vector: Array, *, transpose: bool = False) -> Array:
    right, left = matrix.createVecs()
    product = (
        through(matrix.multTranspose, left, right, vector) if transpose else through(matrix.mult, right, left, vector)
    )
    right.destroy()
    left.destroy()
    return product


def diagonal(matrix: Any) -> Array:
    with Owner() as owner:
        return gather(owner.own(matrix.getDiagonal()).array_r)


def local_rows(matrix: Any) -> sparse.csr_array:
    """This rank's rows as a SciPy matrix."""
    pointers, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, pointers), shape=(len(pointers) - 1, matrix.getSize()[1]))
