"""Chooses the network transport of the MPICH from conda-forge or PyPI, in jobs that span several hosts.

Both builds prefer UCX, under which PETSc's direct solvers hang over TCP. They run under libfabric (`ofi`).
"""

import os
import sys
import warnings
from pathlib import Path

from fpdolfinx.runtime import launcher
from fpdolfinx.runtime.dependencies import is_from_conda, is_from_pypi

SETTING = "MPIR_CVAR_CH4_NETMOD"
TRANSPORT = "ofi"
_USERS_CHOICES = (SETTING, "MPICH_CH4_NETMOD", "MPIR_PARAM_CH4_NETMOD", "MPI4PY_LIBMPI")


def _mpich_is_a_stock_build() -> bool:
    """On a cluster, conda's MPICH may be an empty package that stands for the site's own."""
    return is_from_pypi("mpich") or (is_from_conda("mpich") and any(Path(sys.prefix, "lib").glob("libmpi.*")))


def choose_transport() -> None:
    """MPI reads the setting as it starts, so this runs on import. It does nothing on one host."""
    if (
        not launcher.spans_hosts()
        or any(name in os.environ for name in _USERS_CHOICES)
        or not _mpich_is_a_stock_build()
    ):
        return
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized():
        os.environ[SETTING] = TRANSPORT
    elif mpi.get_vendor()[0] == "MPICH" and mpi.COMM_WORLD.rank == 0:
        warnings.warn(
            "MPI was started before fpdolfinx was imported, with a transport on which solves may hang between hosts. "
            f"Import fpdolfinx before mpi4py, or set {SETTING}={TRANSPORT}.",
            stacklevel=3,
        )
