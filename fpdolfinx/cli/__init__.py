"""The command line: options in, exit codes out. Only here is the process tuned, since it is ours alone."""

import atexit
import ctypes
import gc
import os
import platform

from fpdolfinx.wording import use_flags

YOUNG_OBJECTS = 100_000  # Between two collections. Python's own 700 spends a tenth of the imports' time on them.


def _keep_freed_memory() -> None:
    """Have glibc keep up to 256 MB of freed memory for reuse, unless the user has tuned it.

    By default it hands each solve's matrices back, and taking them again costs a quarter of a small run.
    """
    if platform.libc_ver()[0] == "glibc" and not any(name.startswith("MALLOC_") for name in os.environ):
        trim_threshold = -1
        mmap_threshold = -3
        ctypes.CDLL(None).mallopt(trim_threshold, 2**28)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Before NumPy loads, or it starts a thread for each core.
    _keep_freed_memory()
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # The last collection would free only what the system takes back anyway.
    use_flags()
    from fpdolfinx.cli.ending import run_to_exit

    run_to_exit()
