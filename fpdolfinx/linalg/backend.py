"""Loads PETSc and SLEPc, after MPI as they require."""

import atexit
import sys

import numpy as np

from fpdolfinx.errors import Error
from fpdolfinx.runtime import parallel
from fpdolfinx.runtime.dependencies import needing

_mpi = parallel.mpi()

# PETSc's start-up and its end are collective on the communicator that it starts on. A rank with no work never loads
# it, and would hold up the rest. So each rank starts it alone, unless the calling program has started it already.
_starts_alone = _mpi.COMM_WORLD.size > 1 and "petsc4py.PETSc" not in sys.modules

with needing("DOLFINx"):
    if _starts_alone:
        import petsc4py

        petsc4py.init(comm=_mpi.COMM_SELF)
    from petsc4py import PETSc
    from slepc4py import SLEPc

if _starts_alone:  # Our objects all name their communicator. These defaults are for the calling program's own.
    atexit.register(setattr, PETSc, "COMM_WORLD", PETSc.COMM_WORLD)  # petsc4py's last clean-up is collective on it.
    PETSc.COMM_WORLD = SLEPc.COMM_WORLD = PETSc.Comm(_mpi.COMM_WORLD)
    PETSc.Sys.setDefaultComm(PETSc.COMM_WORLD)

if np.dtype(PETSc.ScalarType) != np.float64:
    raise Error(
        f"PETSc is needed with real, double-precision numbers, and this one has {np.dtype(PETSc.ScalarType)}. "
        'Install "petsc=*=real*" from conda-forge; in a DOLFINx container, run `source dolfinx-real-mode`.'
    )

__all__ = ["PETSc", "SLEPc"]
