"""Compiles functions with Numba into the package's cache folder, which heals itself if a file is damaged."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import caching, serialize
from numba.extending import intrinsic

from fpdolfinx.runtime.cache import cache_folder

LANES = 64
"""Paths that step together, so that the loop over them becomes vector instructions."""


class _CheckedCode(caching.CompileResultCacheImpl):
    """Stores machine code with a checksum, since damaged code would crash the process."""

    def reduce(self, result: Any) -> tuple[bytes, int]:
        content = serialize.dumps(super().reduce(result))
        return content, zlib.crc32(content)

    def rebuild(self, context: Any, stored: tuple[bytes, int]) -> Any:
        content, checksum = stored
        if zlib.crc32(content) != checksum:
            raise ValueError("the stored code is damaged")
        return super().rebuild(context, pickle.loads(content))


class _Cache(caching.FunctionCache):
    """Numba's own cache fails on every later run once a file is cut short, and on a full disk."""

    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise nearly anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):  # The code works all the same, and is compiled again next time.
            super().save_overload(signature, result)


def compiled(function: Callable[..., Any]) -> Any:
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", fastmath={"contract"})
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder("numba"))
    try:
        with suppress(RuntimeError):  # Numba finds no folder that it can write to.
            dispatcher._cache = _Cache(function)
    finally:
        numba.config.CACHE_DIR = before
    return dispatcher


@intrinsic
def select(_context: Any, condition: Any, first: Any, second: Any) -> Any:
    """`first if condition else second`, for two values of one type. Numba is slow to compile many branches."""
    kind = numba.types.unliteral(first)
    return kind(condition, kind, kind), lambda _context, builder, _signature, arguments: builder.select(*arguments)
