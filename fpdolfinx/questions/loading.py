"""Loads the solver, which a command does only once its input has been checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from fpdolfinx.runtime import process


@cache
def _libraries() -> Any:
    with process.preserved():
        from threadpoolctl import ThreadpoolController

        import fpdolfinx.adaptivity.solve  # noqa: F401  Loads every BLAS that is to be limited.

    return ThreadpoolController()


@contextmanager
def solving() -> Iterator[None]:
    """Load the solver, and keep BLAS to one thread: the dense blocks are too small for more to help."""
    with _libraries().limit(limits=1):
        yield


@contextmanager
def blas_on_one_thread() -> Iterator[None]:
    """The same limit for work that may never need the solver. Sums then come out alike on any machine."""
    import scipy.linalg  # noqa: F401  It has a BLAS of its own.
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield
