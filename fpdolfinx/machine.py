"""What the package needs from the machine: cores, memory and a cache folder."""

import ctypes
import os
import platform
import tempfile
from functools import cache
from pathlib import Path

import psutil

from fpdolfinx.errors import BadInput


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def memory() -> float:
    """The bytes that this process may still take, within a container's limit if there is one."""
    free = float(psutil.virtual_memory().available)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            free = min(free, float(Path(limit).read_text(encoding="ascii")))
        except (OSError, ValueError):
            continue
    return free


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (free := memory()):
        raise BadInput(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB is free. {remedy}"
        )


def keep_freed_memory() -> None:
    """Have glibc keep up to 256 MB of freed memory for reuse, unless the user has tuned it.

    By default it hands each solve's matrices back, and taking them again costs a quarter of a small run.
    """
    if platform.libc_ver()[0] == "glibc" and not any(name.startswith("MALLOC_") for name in os.environ):
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(trim_threshold, 2**28)
        ctypes.CDLL(None).mallopt(mmap_threshold, 2**25)


@cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="fpdolfinx-")


def cache_folder(name: str) -> Path:
    """A folder for compiled code: the user's cache, or a temporary one if that cannot be written."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = base / "fpdolfinx" / name
    try:
        if base.is_absolute():
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                return folder
    except OSError:
        pass
    folder = Path(_scratch().name) / name
    folder.mkdir(exist_ok=True)
    return folder
