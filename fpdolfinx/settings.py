"""The options that every finite element command shares, checked before any work."""

import os
from dataclasses import dataclass
from typing import Any, Literal, TypedDict

from fpdolfinx import inputs
from fpdolfinx.errors import BadInput, suggest

MAX_DEGREE = 8
FIXED_MESH_TOL = 0.05


class Options(TypedDict, total=False):
    """Keywords for the mesh and the error. None leaves each to the solver."""

    tol: float | None
    interface: Literal["ito", "continuous"] | None
    paper_grid: bool
    mesh: str | os.PathLike[str] | None
    refine: int | None
    degree: int | None
    max_dofs: int | None


@dataclass(frozen=True)
class Settings:
    """Refinement aims at `aim`. A run whose error passes `limit` has not converged.

    The first mesh and box are sized for a density that is `caution` times as accurate as that.
    """

    aim: float
    limit: float
    interface: str = "ito"
    paper_grid: bool = False
    mesh: str | None = None
    refine: int | None = None
    degree: int | None = None
    max_dofs: int | None = None
    caution: float = 1.0

    @property
    def fixed(self) -> bool:
        return self.paper_grid or self.mesh is not None or self.refine is not None

    @property
    def box_tol(self) -> float:
        """The tolerance that the first box is sized for. One that cannot grow is made generous."""
        return min(self.aim, 1e-7) if self.fixed else self.aim / self.caution

    @property
    def chosen_degree(self) -> int:
        return self.degree or (1 if self.paper_grid else 5 if self.aim > 3e-6 or self.fixed else 7)


def settings_from(options: Options, default_tol: float) -> Settings:
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    for name in options:
        if name not in Options.__annotations__:
            raise BadInput(
                f"there is no option '{name}'. {suggest(name, Options.__annotations__)} Set parameters with load()."
            )
    tol = inputs.positive("--tol", given["tol"], below=1) if "tol" in given else None
    paper_grid = bool(given.get("paper_grid"))
    interface = inputs.choice(
        "--interface", given.get("interface", "continuous" if paper_grid else "ito"), "ito", "continuous"
    )
    mesh = inputs.path("--mesh", given["mesh"]) if "mesh" in given else None
    if mesh is not None and paper_grid:
        raise BadInput("--mesh and --paper-grid each name a mesh. Give only one.")
    if mesh is not None and not os.path.isfile(mesh):
        raise BadInput(f"--mesh: there is no file {mesh}.")
    limits = {"refine": (0, 60), "degree": (1, MAX_DEGREE), "max_dofs": (1, 10**15)}
    counts = {
        name: inputs.whole(f"--{name.replace('_', '-')}", given[name], *limits[name])
        for name in limits
        if name in given
    }
    fixed = paper_grid or mesh is not None or "refine" in counts
    return Settings(
        tol or default_tol, tol or (FIXED_MESH_TOL if fixed else default_tol), interface, paper_grid, mesh, **counts
    )
