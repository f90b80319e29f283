"""Compiles forms into a cache that concurrent and killed runs cannot spoil, and that needs no file locks."""

import hashlib
import os
import shlex
import shutil
import sys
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
from fpdolfinx.runtime.cache import cache_folder, scratch_folder
from fpdolfinx.runtime.dependencies import missing

_FLAGS = ["-O3", "-g0", "-fno-math-errno"]
_CHECKSUM = "checksum"


@cache
def compiled(form: Callable[[forms.Symbols], Any], dimension: int, degree: int, geometry_degree: int) -> Any:
    """A compiled form that belongs to no mesh yet."""
    ufl_form = form(forms.symbols(dimension, degree, geometry_degree))
    build = [ufl_form.signature(), dolfinx.__version__, ffcx.__version__, *sysconfig.get_config_vars("SOABI", "CFLAGS")]
    digest = hashlib.sha256(repr(build).encode()).hexdigest()[:16]
    name = f"{form.__name__}-{dimension}-{degree}-{geometry_degree}-{digest}"
    with suppress(Exception):  # CFFI and the loader raise many kinds if another run replaces the folder meanwhile.
        if _is_whole(folder := cache_folder("forms") / name):
            return _load(ufl_form, folder)
    progress.report("compiling forms, which is done only once")
    with process.preserved({"PATH": _path_with_compiler()}):
        with suppress(Exception):  # The cache may be over its quota.
            return _compile(ufl_form, cache_folder("forms") / name)
        try:
            return _compile(ufl_form, scratch_folder("forms") / name)
        except Exception as problem:
            raise Error(f"the forms could not be compiled: {problem}. Is the disk full?") from None


def _checksum(folder: Path) -> bytes:
    """Of the names of a folder's files, and of its library, which crashes the process if it is loaded damaged."""
    digest = hashlib.sha256()
    for file in sorted(folder.iterdir()):
        if file.name != _CHECKSUM:
            digest.update(file.name.encode())
        if file.suffix == ".so":
            digest.update(file.read_bytes())
    return digest.hexdigest().encode()


def _is_whole(folder: Path) -> bool:
    return (folder / _CHECKSUM).is_file() and (folder / _CHECKSUM).read_bytes() == _checksum(folder)


def _compile(ufl_form: Any, folder: Path) -> Any:
    """Each run compiles in a draft folder of its own, and publishes that by renaming it."""
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix="draft-") as scratch:
        draft = Path(scratch, "form")
        code = _load(ufl_form, draft)
        with suppress(OSError):  # Another run has just published the same.
            (draft / _CHECKSUM).write_bytes(_checksum(draft))
            if folder.exists() and not _is_whole(folder):
                folder.rename(Path(scratch, "damaged"))
            draft.rename(folder)
        return code


def _load(ufl_form: Any, folder: Path) -> Any:
    """FFCx compiles the form, unless the folder already holds it."""
    options = {"cache_dir": folder, "cffi_extra_compile_args": _FLAGS, "timeout": 1}
    return dolfinx.fem.compile_form(parallel.mpi().COMM_SELF, ufl_form, jit_options=options)


def _path_with_compiler() -> str:
    """A PATH on which the compiler is found. A conda environment has its own, though it may not be activated."""
    path = os.environ.get("PATH", os.defpath)
    if Path(sys.base_prefix, "conda-meta").is_dir():
        path = os.pathsep.join([str(Path(sys.base_prefix, "bin")), path])
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(compiler, path=path):
        raise missing("a C compiler", f"{compiler} is not on the PATH")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise missing("a C compiler", "Python.h is missing")
    return path
