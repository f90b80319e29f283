"""Densities, spectra and Markov chains of noisy switched systems, by finite elements on FEniCSx.

Everything public is named here; the subpackages are internal, and may change in any release.
Each name is loaded on first use, so that importing the package is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fpdolfinx.commands.chain import chain
    from fpdolfinx.commands.control import control
    from fpdolfinx.commands.evolve import evolve
    from fpdolfinx.commands.matrices import matrices
    from fpdolfinx.commands.mesh import mesh
    from fpdolfinx.commands.passage import passage
    from fpdolfinx.commands.simulate import simulate
    from fpdolfinx.commands.spectrum import spectrum
    from fpdolfinx.commands.stationary import stationary
    from fpdolfinx.errors import BadInput, Error, NoDensity, NotConverged
    from fpdolfinx.model.files import load, models
    from fpdolfinx.model.model import Action, Boundary, Model, Region
    from fpdolfinx.output.files import read
    from fpdolfinx.output.result import Result
    from fpdolfinx.studies.converge import converge
    from fpdolfinx.studies.reproduce import reproduce
    from fpdolfinx.studies.sweep import sweep

_HOMES = {
    **{name: f"commands.{name}" for name in ("chain", "control", "evolve", "matrices", "mesh", "passage")},
    **{name: f"commands.{name}" for name in ("simulate", "spectrum", "stationary")},
    **{name: f"studies.{name}" for name in ("converge", "reproduce", "sweep")},
    **dict.fromkeys(("BadInput", "Error", "NoDensity", "NotConverged"), "errors"),
    **dict.fromkeys(("Action", "Boundary", "Model", "Region"), "model.model"),
    **dict.fromkeys(("load", "models"), "model.files"),
    "read": "output.files",
    "Result": "output.result",
}

__all__ = [
    "Action", "BadInput", "Boundary", "Error", "Model", "NoDensity", "NotConverged", "Region", "Result",
    "chain", "control", "converge", "evolve", "load", "matrices", "mesh", "models", "passage", "read",
    "reproduce", "simulate", "spectrum", "stationary", "sweep",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
