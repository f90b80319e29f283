"""Densities, spectra and Markov chains of noisy switched systems, by finite elements on FEniCSx.

Everything public is named here. Each name is loaded on first use, so that importing the package is quick.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fpdolfinx.commands.dynamics import evolve, passage
    from fpdolfinx.commands.markov import chain, control
    from fpdolfinx.commands.meshes import matrices, mesh
    from fpdolfinx.commands.simulate import simulate
    from fpdolfinx.commands.stationary import spectrum, stationary
    from fpdolfinx.errors import BadInput, Error, NoDensity, NotConverged
    from fpdolfinx.model.files import load, models
    from fpdolfinx.model.model import Action, Boundary, Model, Region
    from fpdolfinx.output.files import read
    from fpdolfinx.output.result import Result
    from fpdolfinx.studies.converge import converge
    from fpdolfinx.studies.reproduce import reproduce
    from fpdolfinx.studies.sweep import sweep

_HOMES = {
    "commands.dynamics": ("evolve", "passage"),
    "commands.markov": ("chain", "control"),
    "commands.meshes": ("matrices", "mesh"),
    "commands.simulate": ("simulate",),
    "commands.stationary": ("spectrum", "stationary"),
    "errors": ("BadInput", "Error", "NoDensity", "NotConverged"),
    "model.files": ("load", "models"),
    "model.model": ("Action", "Boundary", "Model", "Region"),
    "output.files": ("read",),
    "output.result": ("Result",),
    "studies.converge": ("converge",),
    "studies.reproduce": ("reproduce",),
    "studies.sweep": ("sweep",),
}
__all__ = [
    "Action", "BadInput", "Boundary", "Error", "Model", "NoDensity", "NotConverged", "Region", "Result",
    "chain", "control", "converge", "evolve", "load", "matrices", "mesh", "models", "passage", "read",
    "reproduce", "simulate", "spectrum", "stationary", "sweep",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
