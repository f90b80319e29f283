"""Runs Gmsh in a helper process, which is started on first use and ends with this one.

Gmsh keeps its models and options in globals, and on loading it resets signal handlers, the locale and the stack
limit. In a process of its own it can neither disturb a caller's Gmsh nor be disturbed, and a mesh that never ends
can be stopped.
"""

import atexit
import importlib.util
import os
import pickle
import select
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from fpdolfinx.runtime.dependencies import missing
from fpdolfinx.runtime.process import exclusive

STARTING_SECONDS = 120  # Loading takes a fifth of a second, but far longer from a busy network file system.
_helpers: dict[int, subprocess.Popen[bytes]] = {}  # By the process that started each, as a fork must not share one.


class GmshFailure(Exception):
    """Gmsh refused a job, crashed on it, or ran out of time."""


def ask_gmsh(job: str, *arguments: Any, seconds: float | None = None) -> Any:
    """The value of a function of `gmsh_jobs`. It is stopped after so many `seconds`."""
    with exclusive:
        helper = _helpers.get(os.getpid())
        if helper is None or helper.poll() is not None:
            helper = _start()
        return _exchange(helper, (job, arguments), seconds)


def _start() -> subprocess.Popen[bytes]:
    _stop()
    if importlib.util.find_spec("gmsh") is None:
        raise missing("Gmsh", "it is not installed")
    _helpers[os.getpid()] = helper = subprocess.Popen(
        [sys.executable, "-P", str(Path(__file__).with_name("gmsh_jobs.py"))],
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
        raise missing("Gmsh", problem) from None
    return helper


def _exchange(helper: subprocess.Popen[bytes], request: Any, seconds: float | None) -> Any:
    assert helper.stdin is not None
    assert helper.stdout is not None
    try:
        pickle.dump(request, helper.stdin)
        helper.stdin.flush()
        waiting = select.poll()
        waiting.register(helper.stdout, select.POLLIN)
        if not waiting.poll(seconds and 1000 * seconds):
            raise GmshFailure(f"it had not finished after {seconds:.0f} s")
        done, value = pickle.load(helper.stdout)
    except BaseException as problem:  # The reply may still come, and would be taken for that of the next request.
        _stop()
        if isinstance(problem, EOFError | BrokenPipeError | pickle.UnpicklingError):
            raise GmshFailure("it crashed") from None
        raise
    if not done:
        raise GmshFailure(value)
    return value


@atexit.register
def _stop() -> None:
    if helper := _helpers.pop(os.getpid(), None):
        with suppress(BrokenPipeError), helper:
            helper.kill()
