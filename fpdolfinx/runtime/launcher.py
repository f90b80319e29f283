"""What an MPI launcher tells each rank through its environment, and whether it suits the MPI library."""

import os
import sys
import time
from pathlib import Path
from typing import NoReturn

from fpdolfinx.errors import Error

MPICH = "MPICH"
OPEN_MPI = "Open MPI"
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")
GRACE = 3.0  # The seconds that the first rank gets to report a mismatch. The launcher kills it once another has failed.


def _first_number(*names: str) -> int | None:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), None)


def is_present() -> bool:
    """Whether a launcher has started this process."""
    return any(name in os.environ for name in (*RANK_VARIABLES, "PMI_SIZE"))


def rank() -> int:
    return _first_number(*RANK_VARIABLES) or 0


def size() -> int | None:
    """The number of ranks that the launcher has started, if it says."""
    return _first_number("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")


def ranks_on_this_host() -> int | None:
    if (count := _first_number("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS")) is not None:
        return count
    tasks = _first_number("SLURM_STEP_NUM_TASKS")
    hosts = _first_number("SLURM_STEP_NUM_NODES")
    return -(-tasks // hosts) if is_present() and tasks and hosts else None


def spans_hosts() -> bool:
    here = ranks_on_this_host()
    everywhere = size() or _first_number("SLURM_STEP_NUM_TASKS")
    return here is not None and everywhere is not None and here < everywhere


def family() -> str | None:
    """The MPI whose `mpiexec` has started this process. Slurm's `srun` belongs to neither."""
    if "OMPI_COMM_WORLD_SIZE" in os.environ:
        return OPEN_MPI
    return MPICH if "MPI_LOCALNRANKS" in os.environ and "PMI_RANK" in os.environ else None


def cannot_start(library: str, build: str) -> bool:
    """Whether an MPI library would abort under this launcher. `build` is its own account of how it was configured."""
    speaks_pmix = "PMIX_RANK" in os.environ and "PMI_RANK" not in os.environ
    if library == MPICH:
        return speaks_pmix and "pmix" not in build.lower()
    return library == OPEN_MPI and family() == MPICH and size() != 1


def refuse(library: str) -> NoReturn:
    """Raise the error for a launcher that the MPI library cannot talk to."""
    if rank() > 0:
        time.sleep(GRACE)
    own = Path(sys.prefix, "bin", "mpiexec")
    remedy = f"Start the job with {own}" if own.exists() else f"Start the job with the mpiexec of {library}"
    if family() is None:
        remedy += ", or give srun an --mpi option that the library supports"
    launcher = f"the launcher of {family()}" if family() else "a launcher"
    raise Error(
        f"this job was started by {launcher}, which does not match the MPI library that is installed here ({library}). "
        f"{remedy}."
    )
