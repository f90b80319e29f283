"""What the package needs from the machine: cores, memory and a cache folder."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from fpdolfinx.errors import BadInput


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _limits(root: Path) -> Iterator[float]:
    """The memory limits of this process's control groups and their ancestors, as a container or Slurm sets them."""
    try:
        memberships = (root / "proc/self/cgroup").read_text(encoding="utf-8").splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in memberships):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(path.lstrip("/"))
        for ancestor in (group, *group.parents):
            with suppress(OSError, ValueError):  # A group with no limit says "max".
                yield float((root / "sys/fs/cgroup" / mount / ancestor / name).read_text(encoding="ascii"))


def memory(root: Path = Path("/")) -> float:
    """The bytes that this process may still take."""
    return min([float(psutil.virtual_memory().available), *_limits(root)])


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (free := memory()):
        raise BadInput(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB is free. {remedy}"
        )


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
    folder.mkdir(parents=True, exist_ok=True)
    return folder
