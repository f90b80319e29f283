"""Compiles forms into a cache that concurrent and killed runs cannot spoil."""

import fcntl
import os
import shlex
import shutil
import sysconfig
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from fpdolfinx import parallel, progress
from fpdolfinx.dependencies import missing
from fpdolfinx.errors import Error
from fpdolfinx.fem import forms
from fpdolfinx.fem.backend import dolfinx
from fpdolfinx.machine import cache_folder

_FLAGS = ["-O3", "-g0", "-fno-math-errno"]


@cache
def compiled(form: Callable[[forms.Symbols], Any], dimension: int, degree: int, geometry_degree: int) -> Any:
    """A compiled form that belongs to no mesh yet.

    FFCx marks work in progress with a file, which outlives a killed run. So the folder is held under
    a lock that the system releases, and a mark found under that lock is known to be stale.
    """
    folder = cache_folder(f"forms/{form.__name__}-{dimension}-{degree}-{geometry_degree}")
    ufl_form = form(forms.symbols(dimension, degree, geometry_degree))
    options = {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS}
    with (folder / "lock").open("w") as lock, parallel.alone():
        fcntl.flock(lock, fcntl.LOCK_EX)
        for source in folder.glob("*.c"):
            if not source.with_suffix(".c.cached").exists():
                source.unlink()
        if not any(folder.glob("*.c.cached")):
            progress.report("compiling forms, which is done only once")
            _require_compiler()

        def attempt() -> Any:
            try:
                return dolfinx.fem.compile_form(parallel.communicator(), ufl_form, jit_options=options)
            except Exception as problem:  # CFFI and the loader raise many kinds.
                for file in folder.glob("libffcx*"):
                    file.unlink()
                _require_compiler()
                raise Error(f"the forms could not be compiled in {folder}: {problem}. Is the disk full?") from None

        try:
            return attempt()
        except Error:  # What was cached may have been damaged, and is gone now.
            return attempt()


def _require_compiler() -> None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(compiler):
        raise missing("a C compiler", f"{compiler} is not on the PATH")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise missing("a C compiler", "Python.h is missing")
