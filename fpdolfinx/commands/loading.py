"""Loads the solver, which a command does only once its input has been checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any

from fpdolfinx.machine import keep_freed_memory

if TYPE_CHECKING:
    pass


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    import fpdolfinx.analysis.solve  # noqa: F401  Loads every BLAS that is to be limited.

    keep_freed_memory()
    return ThreadpoolController()


@contextmanager
def solving() -> Iterator[None]:
    """Load the solver, and keep BLAS to one thread: the dense blocks are too small for more to help."""
    with _libraries().limit(limits=1):
        yield
