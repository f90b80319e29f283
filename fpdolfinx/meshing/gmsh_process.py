"""Runs Gmsh in a helper process, which is started on first use and ends with this one.

Gmsh keeps its models and options in globals, and on loading it resets signal handlers, the locale and the stack
limit. In a process of its own it can neither disturb a caller's Gmsh nor be disturbed, and a mesh that never ends
can be stopped.
"""

import atexit
import importlib.util
import os
import pickle
import selectors
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from fpdolfinx.errors import Error
from fpdolfinx.runtime.dependencies import missing
from fpdolfinx.runtime.process import exclusive

STARTING_SECONDS = 120  # Loading takes a fifth of a second, but far longer from a busy network file system.
_KILLED = (-signal.SIGKILL, -signal.SIGTERM)  # The exit codes of a process that was ended from outside.
_helpers: dict[int, subprocess.Popen[bytes]] = {}  # By the process that started each, as a fork must not share one.


class GmshFailure(Exception):
    """Gmsh refused a job, crashed on it, or ran out of time."""


class _HelperLost(GmshFailure):
    """The helper ended in the middle of a job, with this exit `code`."""

    def __init__(self, code: int | None) -> None:
        super().__init__("it crashed")
        self.code = code


def ask_gmsh(job: str, *arguments: Any, seconds: float | None = None) -> Any:
    """The value of a function of `gmsh_jobs`. It is stopped after so many `seconds`.

    A helper may be lost through no fault of the job's, so the job is given once more to a new one.
    """
    with exclusive:
        with suppress(_HelperLost):
            return _exchange(_helpers.get(os.getpid()) or _start(), (job, arguments), seconds)
        try:
            return _exchange(_start(), (job, arguments), seconds)
        except _HelperLost as problem:
            if problem.code in _KILLED:
                raise Error("Gmsh's process was killed twice from outside, perhaps for lack of memory.") from None
            raise


def _interpreter() -> str:
    """A Python like this one. Where Python is embedded, as in ParaView, `sys.executable` is the host program."""
    name = f"python{sys.version_info.major}.{sys.version_info.minor}"
    candidates = [str(Path(prefix, "bin", name)) for prefix in (sys.exec_prefix, sys.base_exec_prefix)]
    if Path(sys.executable or "").name.lower().startswith("python"):
        candidates.insert(0, sys.executable)
    for candidate in (*candidates, name):
        if found := shutil.which(candidate):
            return found
    raise Error(f"Gmsh runs in a process of its own, and there is no {name} to start that. Put one on the PATH.")


def _start() -> subprocess.Popen[bytes]:
    _stop()
    if importlib.util.find_spec("gmsh") is None:
        raise missing("Gmsh", "it is not installed")
    _helpers[os.getpid()] = helper = subprocess.Popen(
        [_interpreter(), "-P", str(Path(__file__).with_name("gmsh_jobs.py"))],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"},
        process_group=0,  # Ctrl-C is for the caller, who then stops the helper.
    )
    try:
        _exchange(helper, ("start", ()), STARTING_SECONDS)
    except GmshFailure as problem:
        _stop()
        if isinstance(problem, _HelperLost) and problem.code in _KILLED:
            raise
        raise missing("Gmsh", problem) from None
    return helper


def _exchange(helper: subprocess.Popen[bytes], request: Any, seconds: float | None) -> Any:
    assert helper.stdin is not None
    assert helper.stdout is not None
    try:
        pickle.dump(request, helper.stdin)
        helper.stdin.flush()
        with selectors.DefaultSelector() as waiting:
            waiting.register(helper.stdout, selectors.EVENT_READ)
            if not waiting.select(seconds):
                raise GmshFailure(f"it had not finished after {seconds:.0f} s")
        done, value = pickle.load(helper.stdout)
    except BaseException as problem:  # The reply may still come, and would be taken for that of the next request.
        _stop()
        if isinstance(problem, EOFError | BrokenPipeError | pickle.UnpicklingError):
            raise _HelperLost(helper.returncode) from None
        raise
    if not done:
        raise GmshFailure(value)
    return value


@atexit.register
def _stop() -> None:
    if helper := _helpers.pop(os.getpid(), None):
        with suppress(BrokenPipeError), helper:
            helper.kill()
