"""Adds DOLFINx and Gmsh from PyPI to the package's dependencies, unless the installing Python has its own.

A second DOLFINx would bring a second MPI and PETSc, and overwrite the files of the first. A wheel from `uv build` or
`python -m build` is made in a bare environment, so it keeps both.
"""

import os
import subprocess
import sys
from itertools import pairwise
from pathlib import Path
from typing import Any

import psutil
from hatchling.metadata.plugin.interface import MetadataHookInterface

# Prints which of the two are there, other than as the PyPI builds. Conda's Gmsh may be installed without its module.
_PROBE = """
import glob, importlib.metadata, importlib.util, sys
if importlib.util.find_spec("dolfinx") and not list(importlib.metadata.distributions(name="dolfinx-solver-real")):
    print("dolfinx")
    if importlib.util.find_spec("gmsh") or glob.glob(glob.escape(sys.prefix) + "/conda-meta/gmsh-*.json"):
        print("gmsh")
"""


def _installer() -> tuple[str, dict[str, str]]:
    """The Python that is being installed into, and the user's variables. Installers hide both from a build."""
    try:
        parent = psutil.Process().parent()
        arguments = parent.cmdline()
        variables = parent.environ()
    except (psutil.Error, AttributeError):  # There may be no parent, or none that can be read.
        return sys.executable, {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    if Path(arguments[0]).name != "uv" or ("pip", "install") not in pairwise(arguments):
        return sys.executable, variables
    words = [word for argument in arguments for word in argument.split("=", 1)]
    named = [value for flag, value in pairwise(words) if flag in ("-p", "--python")]
    named += [variables[name] for name in ("VIRTUAL_ENV", "CONDA_PREFIX") if name in variables]
    if not named:
        return sys.executable, variables
    target = Path(parent.cwd(), named[0])
    return str(target / "bin/python" if target.is_dir() else target), variables


def _already_installed() -> list[str]:
    if os.environ.get("CONDA_BUILD"):  # The recipe lists both.
        return ["dolfinx", "gmsh"]
    python, variables = _installer()
    try:
        done = subprocess.run([python, "-P", "-c", _PROBE], env=variables, capture_output=True, text=True, check=False)
    except OSError:
        return []
    return done.stdout.split()


class Dependencies(MetadataHookInterface):
    def update(self, metadata: dict[str, Any]) -> None:
        installed = _already_installed()
        missing = [
            requirement for name, requirement in self.config["unless-installed"].items() if name not in installed
        ]
        metadata["dependencies"] = [*self.config["dependencies"], *missing]
