"""Loads the solver, which a command does only once its input has been checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from fpdolfinx.runtime import process


@cache
def _libraries() -> Any:
    with process.preserved():
        from threadpoolctl import ThreadpoolController

        import fpdolfinx.adaptivity.solve  # noqa: F401  Loads every BLAS that is to be limited.

    # Once a block this large has been freed, glibc reuses smaller ones in place of mapping each afresh. That happens in
    # any program with large arrays, and saves a tenth of a small solve.
    np.empty(30_000_000, np.uint8)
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
