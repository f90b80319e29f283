"""Compiles forms into a cache that concurrent and killed runs cannot spoil, and that needs no file locks."""

import hashlib
import os
import shlex
import shutil
import sysconfig
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from fpdolfinx.errors import Error
from fpdolfinx.fem import forms
from fpdolfinx.fem.backend import dolfinx, ffcx
from fpdolfinx.runtime import parallel, process, progress
from fpdolfinx.runtime.dependencies import missing
from fpdolfinx.runtime.machine import cache_folder

_FLAGS = ["-O3", "-g0", "-fno-math-errno"]


@cache
def compiled(form: Callable[[forms.Symbols], Any], dimension: int, degree: int, geometry_degree: int) -> Any:
    """A compiled form that belongs to no mesh yet.

    Each run compiles in a draft folder of its own, and publishes that by renaming it. So a folder in the cache is
    whole.
    """
    ufl_form = form(forms.symbols(dimension, degree, geometry_degree))
    build = [ufl_form.signature(), dolfinx.__version__, ffcx.__version__, *sysconfig.get_config_vars("SOABI", "CFLAGS")]
    digest = hashlib.sha256(repr(build).encode()).hexdigest()[:16]
    folder = cache_folder("forms") / f"{form.__name__}-{dimension}-{degree}-{geometry_degree}-{digest}"
    if any(folder.glob("*.c.cached")):
        with suppress(Exception):  # CFFI and the loader raise many kinds if the files have been damaged.
            return _load(ufl_form, folder)
    progress.report("compiling forms, which is done only once")
    _require_compiler()
    try:
        with tempfile.TemporaryDirectory(dir=folder.parent, prefix="draft-") as scratch, process.preserved():
            code = _load(ufl_form, draft := Path(scratch, "form"))
            shutil.rmtree(folder, ignore_errors=True)
            with suppress(OSError):  # Another run has just published the same.
                draft.rename(folder)
            return code
    except Exception as problem:
        raise Error(f"the forms could not be compiled in {folder.parent}: {problem}. Is the disk full?") from None


def _load(ufl_form: Any, folder: Path) -> Any:
    """FFCx compiles the form, unless the folder already holds it."""
    options = {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS, "timeout": 1}
    with parallel.alone():
        return dolfinx.fem.compile_form(parallel.communicator(), ufl_form, jit_options=options)


def _require_compiler() -> None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(compiler):
        raise missing("a C compiler", f"{compiler} is not on the PATH")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise missing("a C compiler", "Python.h is missing")
