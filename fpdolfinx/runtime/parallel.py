"""MPI: who the ranks are, work that one rank does for all, and ending the job on an error."""

import platform
import sys
import time
from array import array
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache, wraps
from typing import Any

from fpdolfinx.errors import BadInput, Error
from fpdolfinx.runtime import launcher
from fpdolfinx.runtime.dependencies import needing, warn_of_two_stacks
from fpdolfinx.runtime.process import exclusive

_chosen: ContextVar[Any] = ContextVar("communicator", default=None)


def _load_and_start() -> Any:
    """Start MPI, unless the launcher belongs to another MPI. It would then abort, or run each rank by itself."""
    import mpi4py

    settings = mpi4py.rc.initialize, mpi4py.rc.finalize
    if launcher.is_present() and "mpi4py.MPI" not in sys.modules:
        mpi4py.rc(initialize=False, finalize=True)
    try:
        from mpi4py import MPI
    finally:
        mpi4py.rc(initialize=settings[0], finalize=settings[1])
    library = MPI.get_vendor()[0]
    if not MPI.Is_initialized():
        if launcher.cannot_start(library, MPI.Get_library_version()):
            launcher.refuse(library)
        MPI.Init_thread()
    if MPI.COMM_WORLD.size == 1 and (launcher.rank() > 0 or (launcher.size() or 1) > 1):
        launcher.refuse(library)
    return MPI


@cache
def mpi() -> Any:
    """mpi4py's module MPI, started."""
    if launcher.rank() == 0:
        warn_of_two_stacks()
    with needing("MPI"):
        module = _load_and_start()
    if module.COMM_WORLD.size > 1:
        report = sys.excepthook

        def report_and_end(*failure: Any) -> None:
            report(*failure)
            abort(1)

        sys.excepthook = report_and_end
    return module


def _free_duplicate(_comm: Any, _key: int, duplicate: Any) -> None:
    if duplicate is not True:
        duplicate.Free()


@cache
def _duplicate_key() -> int:
    """The attribute under which a communicator keeps our duplicate of it. On a duplicate, it is True."""
    return int(mpi().Comm.Create_keyval(delete_fn=_free_duplicate))


def _callers() -> Any:
    chosen = _chosen.get()
    return mpi().COMM_WORLD if chosen is None else chosen


def communicator() -> Any:
    """The ranks that share the current work. All of them must call this together.

    It is a duplicate of the caller's communicator, so that their messages and ours cannot be taken for each other.
    """
    given = _callers()
    duplicate = given.Get_attr(_duplicate_key())
    if duplicate is None:
        duplicate = given.Dup()
        duplicate.Set_attr(_duplicate_key(), True)
        given.Set_attr(_duplicate_key(), duplicate)
    return given if duplicate is True else duplicate


def chosen_communicator() -> Any:
    """The communicator that the caller has named, or None."""
    return _chosen.get()


def _launched() -> bool:
    """Whether there may be other ranks. Starting MPI only to learn that there are none is slow."""
    return "mpi4py.MPI" in sys.modules or launcher.is_present()


def _world() -> Any:
    """All ranks of the job, or None if MPI is not running. This never starts it, so it serves in reporting errors."""
    module = sys.modules.get("mpi4py.MPI")
    return module.COMM_WORLD if module and module.Is_initialized() and not module.Is_finalized() else None


def size() -> int:
    return int(_callers().size) if _launched() else 1


def rank() -> int:
    return int(_callers().rank) if _launched() else 0


def machines() -> int:
    """How many computers the ranks run on."""
    return len(set(from_all(platform.node)))


def speaks() -> bool:
    """Whether this is the one process of the job that prints."""
    world = _world()
    return bool(world.rank == 0) if world and world.size > 1 else launcher.rank() == 0


@contextmanager
def using(comm: Any) -> Iterator[None]:
    """Share the work among the ranks of an mpi4py communicator. None keeps the current ones."""
    if comm is not None and not (isinstance(comm, mpi().Intracomm) and comm != mpi().COMM_NULL):
        raise BadInput("`comm` must be an mpi4py communicator that this rank belongs to, such as MPI.COMM_SELF.")
    token = _chosen.set(_chosen.get() if comm is None else comm)
    try:
        yield
    finally:
        _chosen.reset(token)


def alone() -> AbstractContextManager[None]:
    """Let each rank work by itself, as though there were no others."""
    return using(mpi().COMM_SELF if _launched() else None)


def _gathered[T](outcome: T | Error) -> list[T]:
    outcomes: list[Any] = communicator().allgather(outcome)
    for each in outcomes:
        if isinstance(each, Error):
            raise each
    return outcomes


def from_all[T](work: Callable[[], T]) -> list[T]:
    """Every rank's value of `work`. If one of the package's errors is raised on any, all raise it."""
    if size() == 1:
        return [work()]
    outcome: T | Error
    try:
        outcome = work()
    except Error as problem:
        outcome = problem
    return _gathered(outcome)


def from_root[T](work: Callable[[], T]) -> T:
    """Do `work` on the first rank only, and give every rank its value or its error."""
    values: list[Any] = from_all(lambda: work() if rank() == 0 else None)
    first: T = values[0]
    return first


def share_out[T](work: Callable[[int], T], jobs: list[int]) -> dict[int, T]:
    """Every job's value, on every rank. Each is done by one rank alone.

    A rank has a run of neighbouring jobs, since each may start from the one before. When those are done it helps the
    other ranks on its computer. A busy rank may be slow to answer one on another.
    """
    if size() == 1:
        return {job: work(job) for job in jobs}
    near = communicator().Split_type(mpi().COMM_TYPE_SHARED)
    runs = [jobs[len(jobs) * each // size() : len(jobs) * (each + 1) // size()] for each in near.allgather(rank())]
    counters = mpi().Win.Allocate_shared(8 * len(runs) * (near.rank == 0), 8, comm=near)

    def exchange(run: int, number: int, operation: Any) -> int:
        before = array("q", [0])
        counters.Fetch_and_op(array("q", [number]), before, 0, run, op=operation)
        counters.Flush(0)
        return before[0]

    def own_share() -> dict[int, T] | Error:
        done = {}
        try:
            with alone():
                for run in (*range(near.rank, len(runs)), *range(near.rank)):
                    while (place := exchange(run, 1, mpi().SUM)) < len(runs[run]):
                        done[runs[run][place]] = work(runs[run][place])
        except Error as problem:
            for run in range(len(runs)):  # The others take no more.
                exchange(run, len(jobs), mpi().SUM)
            return problem
        return done

    counters.Lock_all(mpi().MODE_NOCHECK)  # A lock for each exchange would wait until the first rank is idle.
    for run in range(len(runs)) if near.rank == 0 else ():
        exchange(run, 0, mpi().REPLACE)
    near.Barrier()
    share = own_share()
    counters.Unlock_all()
    counters.Free()  # This waits for the others, so it is skipped when an interrupt ends the job.
    near.Free()
    return {job: value for each in _gathered(share) for job, value in each.items()}


def abort(code: int) -> None:
    """End every rank, if there are others."""
    world = _world()
    if world and world.size > 1:
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.5)  # The launcher drops whatever output it has not yet passed on.
        world.Abort(code)


def exclusively[**P, R](method: Callable[P, R]) -> Callable[P, R]:
    """Run a method on the ranks that made its object, and on one thread at a time."""

    @wraps(method)
    def guarded(*arguments: P.args, **keywords: P.kwargs) -> R:
        with exclusive, using(keywords.get("comm") or getattr(arguments[0], "_comm", None)):
            return method(*arguments, **keywords)

    return guarded
