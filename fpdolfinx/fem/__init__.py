"""Weak forms, their assembly and gluing in PETSc, and the PETSc and SLEPc solves."""
