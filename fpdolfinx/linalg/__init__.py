"""Distributed matrices, factorisations, eigenvectors and time stepping, with PETSc and SLEPc."""
