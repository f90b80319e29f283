"""Loads PETSc and SLEPc, after MPI as they require."""

import numpy as np

from fpdolfinx.errors import Error
from fpdolfinx.runtime import parallel
from fpdolfinx.runtime.dependencies import needing

parallel.communicator()
with needing("DOLFINx"):
    from petsc4py import PETSc
    from slepc4py import SLEPc

if np.dtype(PETSc.ScalarType) != np.float64:
    raise Error(
        f"PETSc is needed with real, double-precision numbers, and this one has {np.dtype(PETSc.ScalarType)}. "
        'Install dolfinx-solver-real from PyPI, or "petsc=*=real*" from conda-forge; '
        "in a DOLFINx container, run `source dolfinx-real-mode`."
    )

__all__ = ["PETSc", "SLEPc"]
