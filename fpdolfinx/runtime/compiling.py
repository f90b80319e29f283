"""Compiles C into a cache that concurrent and killed runs cannot spoil, and that needs no file locks."""

import hashlib
import os
import shlex
import shutil
import sys
import sysconfig
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from fpdolfinx.errors import Error
from fpdolfinx.runtime import process, progress
from fpdolfinx.runtime.cache import cache_folder, scratch_folder
from fpdolfinx.runtime.dependencies import missing

_CHECKSUM = "checksum"


@cache
def flags() -> list[str]:
    """The compiler's options. Wide vector instructions make assembly twice as quick, where there are any."""
    features: set[str] = set()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as processors:
        features.update(next(line for line in processors if line.startswith("flags")).split())
    wide = ["-mavx2", "-mfma"] if {"avx2", "fma"} <= features else []
    return ["-O3", "-g0", "-fno-math-errno", *wide]


def compiler() -> list[str]:
    return shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")


def built[T](name: str, ingredients: Sequence[object], load: Callable[[Path], T]) -> T:
    """What `load` makes of a folder. It must compile its code into that folder, unless the code is already there."""
    recipe = [*ingredients, flags(), *sysconfig.get_config_vars("SOABI", "CFLAGS")]
    name = f"{name}-{hashlib.sha256(repr(recipe).encode()).hexdigest()[:16]}"
    with suppress(Exception):  # CFFI and the loader raise many kinds if another run replaces the folder meanwhile.
        if _is_whole(folder := cache_folder("forms") / name):
            return load(folder)
    progress.report("compiling, which is done only once")
    with process.preserved({"PATH": _path_with_compiler()}):
        with suppress(Exception):  # The cache may be over its quota.
            return _compile(load, cache_folder("forms") / name)
        try:
            return _compile(load, scratch_folder("forms") / name)
        except Exception as problem:
            raise Error(f"the solver's code could not be compiled: {problem}. Is the disk full?") from None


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


def _compile[T](load: Callable[[Path], T], folder: Path) -> T:
    """Each run compiles in a draft folder of its own, and publishes that by renaming it."""
    with tempfile.TemporaryDirectory(dir=folder.parent, prefix="draft-") as scratch:
        draft = Path(scratch, "code")
        code = load(draft)
        with suppress(OSError):  # Another run has just published the same.
            (draft / _CHECKSUM).write_bytes(_checksum(draft))
            if folder.exists() and not _is_whole(folder):
                folder.rename(Path(scratch, "damaged"))
            draft.rename(folder)
        return code


def _path_with_compiler() -> str:
    """A PATH on which the compiler is found. A conda environment has its own, though it may not be activated."""
    path = os.environ.get("PATH", os.defpath)
    if Path(sys.base_prefix, "conda-meta").is_dir():
        path = os.pathsep.join([str(Path(sys.base_prefix, "bin")), path])
    if not shutil.which(compiler()[0], path=path):
        raise missing("a C compiler", f"{compiler()[0]} is not on the PATH")
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise missing("a C compiler", "Python.h is missing")
    return path
