"""MPI: who the ranks are, work that one rank does for all, and ending the job on an error."""

import os
import platform
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from fpdolfinx.errors import Error

_LAUNCHER_VARIABLES = ("PMI_SIZE", "PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_SIZE")
_alone: ContextVar[bool] = ContextVar("alone", default=False)


@cache
def _mpi() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as problem:
        raise Error(f"MPI cannot be loaded ({problem}). It comes with DOLFINx: see docs/install.md.") from None
    if MPI.COMM_WORLD.size > 1:
        report = sys.excepthook

        def report_and_end(*failure: Any) -> None:
            report(*failure)
            abort(1)

        sys.excepthook = report_and_end
    return MPI


def communicator() -> Any:
    """The ranks that share the current work."""
    return _mpi().COMM_SELF if _alone.get() else _mpi().COMM_WORLD


def _launched() -> bool:
    """Whether there may be other ranks. Starting MPI only to learn that there are none is slow."""
    return "mpi4py.MPI" in sys.modules or any(name in os.environ for name in _LAUNCHER_VARIABLES)


def size() -> int:
    return int(communicator().size) if _launched() else 1


def rank() -> int:
    return int(communicator().rank) if _launched() else 0


def job_size() -> int:
    """The number of ranks in the job, even while they work alone."""
    return int(_mpi().COMM_WORLD.size) if _launched() else 1


def machines() -> int:
    """How many computers the ranks run on."""
    return len(set(from_all(platform.node)))


def speaks() -> bool:
    """Whether this is the one process of the job that prints."""
    return not _launched() or _mpi().COMM_WORLD.rank == 0


@contextmanager
def alone() -> Iterator[None]:
    """Let each rank work by itself, as though there were no others."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def from_all[T](work: Callable[[], T]) -> list[T]:
    """Every rank's value of `work`. If one of the package's errors is raised on any, all raise it."""
    if size() == 1:
        return [work()]
    outcome: T | Error
    try:
        outcome = work()
    except Error as problem:
        outcome = problem
    outcomes: list[Any] = communicator().allgather(outcome)
    for each in outcomes:
        if isinstance(each, Error):
            raise each
    return outcomes


def from_root[T](work: Callable[[], T]) -> T:
    """Do `work` on the first rank only, and give every rank its value or its error."""
    values: list[Any] = from_all(lambda: work() if rank() == 0 else None)
    first: T = values[0]
    return first


def abort(code: int) -> None:
    """End every rank, if there are others."""
    if _launched() and _mpi().COMM_WORLD.size > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.5)  # The launcher drops whatever output it has not yet passed on.
        _mpi().COMM_WORLD.Abort(code)
