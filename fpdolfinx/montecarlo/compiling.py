"""Compiles functions with Numba into the package's cache folder."""

from collections.abc import Callable
from typing import Any

import numba

from fpdolfinx.runtime.machine import cache_folder

LANES = 64
"""Paths that step together, so that the loop over them becomes vector instructions."""


def compiled(function: Callable[..., Any]) -> Any:
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder("numba"))
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
    finally:
        numba.config.CACHE_DIR = before
