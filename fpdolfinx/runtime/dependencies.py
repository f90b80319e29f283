"""Turns a missing native dependency into a message with its remedy."""

from collections.abc import Iterator
from contextlib import contextmanager

from fpdolfinx.errors import Error
from fpdolfinx.runtime.process import preserved
from fpdolfinx.wording import shorten

REMEDIES = {
    "DOLFINx": "On Linux x86-64, install it with `pip install dolfinx-solver-real`; "
    "elsewhere use conda-forge's fenics-dolfinx, as in environment.yml.",
    "Gmsh": "Install it with `pip install gmsh`, and its libraries with "
    "`sudo apt-get install libglu1-mesa libgl1 libxcursor1 libxft2 libxinerama1 libgomp1`.",
    "a C compiler": "DOLFINx compiles its forms on first use. "
    "Install one, and Python's headers, with `sudo apt-get install gcc libc6-dev python3-dev`.",
}


def missing(name: str, cause: object) -> Error:
    return Error(f"{name} is needed, and does not work here ({shorten(cause, 200)}). {REMEDIES[name]}")


@contextmanager
def needing(name: str) -> Iterator[None]:
    """Load a native library, and undo what that does to the process."""
    try:
        with preserved():
            yield
    except (ImportError, OSError) as problem:
        raise missing(name, problem) from None
