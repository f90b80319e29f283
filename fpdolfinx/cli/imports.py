"""Shortens the command line's start, by not loading modules that other libraries import and never use."""

import importlib.util
import sys

import numpy as np

from fpdolfinx.runtime import process

# SciPy copies every name of NumPy's, which would load these two. That takes as long as loading NumPy itself.
UNUSED_PARTS_OF_NUMPY = ("f2py", "testing")


def load_less() -> None:
    for part in UNUSED_PARTS_OF_NUMPY:
        name = f"numpy.{part}"
        spec = None if name in sys.modules else importlib.util.find_spec(name)
        if spec and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])
            setattr(np, part, sys.modules[name])
    process.unwanted.add("numba")  # DOLFINx loads it if it can, for users who write their own kernels.
