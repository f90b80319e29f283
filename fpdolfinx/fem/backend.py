"""Loads DOLFINx, PETSc and SLEPc, after MPI as they require."""

from fpdolfinx import parallel
from fpdolfinx.dependencies import needing

parallel.communicator()
with needing("DOLFINx"):
    import basix.ufl
    import dolfinx
    import dolfinx.fem.petsc
    import ufl
    from petsc4py import PETSc
    from slepc4py import SLEPc

__all__ = ["PETSc", "SLEPc", "basix", "dolfinx", "ufl"]
