"""The cores and the memory that this process may use, within the limits of a container or a batch job."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from fpdolfinx.errors import BadInput
from fpdolfinx.runtime import launcher


def _control_groups(controller: str, root: Path) -> Iterator[Path]:
    """The folders of this process's control groups and their ancestors, in either version. Only Linux has them."""
    try:
        memberships = (root / "proc/self/cgroup").read_text(encoding="utf-8").splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in memberships):
        if controllers and controller not in controllers.split(","):
            continue
        mount = root / "sys/fs/cgroup" / (controller if controllers else "")
        group = Path(path.lstrip("/"))
        for ancestor in (group, *group.parents):
            yield mount / ancestor


def _words(*files: Path) -> list[str]:
    """The words of those files that exist."""
    words = []
    for file in files:
        with suppress(OSError):
            words += file.read_text(encoding="ascii").split()
    return words


def _cpu_quota(root: Path) -> float:
    """The cores' worth of time that the control groups allow."""
    quota = math.inf
    for group in _control_groups("cpu", root):
        words = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        if len(words) == 2 and words[0].isdigit():  # With no limit, it is "max" or -1.
            quota = min(quota, int(words[0]) / int(words[1]))
    return quota


def _allowed_cores(pid: int) -> int:
    return len(os.sched_getaffinity(pid)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cores_of_launcher() -> int:
    """The cores that the ranks on this host have between them: those of the nearest ancestor that is not a rank."""
    with suppress(psutil.Error, OSError):
        for ancestor in psutil.Process().parents():
            if not any(name in ancestor.environ() for name in launcher.RANK_VARIABLES):
                return _allowed_cores(ancestor.pid)
    return os.cpu_count() or 1


def cores(root: Path = Path("/")) -> int:
    """The number of threads that this process can keep busy, leaving the other ranks on this host their share."""
    own = _allowed_cores(0)
    neighbours = launcher.ranks_on_this_host() or launcher.size() or 1
    shared = max(_cores_of_launcher(), own) if neighbours > 1 else own
    return max(int(min(own, shared / neighbours, _cpu_quota(root) / neighbours)), 1)


def _room_in(group: Path) -> float:
    """A control group's memory limit less its use. Cached files do not count, since the kernel drops them."""
    limit = _words(group / "memory.max", group / "memory.limit_in_bytes")
    if not limit or not limit[0].isdigit():
        return math.inf
    used = _words(group / "memory.current", group / "memory.usage_in_bytes") or ["0"]
    words = _words(group / "memory.stat")
    statistics = dict(zip(words[::2], map(int, words[1::2]), strict=False))
    cached = sum(statistics.get(f"total_{key}", statistics.get(key, 0)) for key in ("active_file", "inactive_file"))
    return max(int(limit[0]) - max(int(used[0]) - cached, 0), 0)


def memory(root: Path = Path("/")) -> float:
    """The bytes that this process may still take."""
    return float(min([psutil.virtual_memory().available, *map(_room_in, _control_groups("memory", root))]))


def require_memory(needed: float, what: str, remedy: str) -> None:
    if needed > (free := memory()):
        raise BadInput(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB is free. {remedy}"
        )
