"""A mesh that the user has fixed, and its uniform refinements."""

from fpdolfinx import parallel
from fpdolfinx.analysis.adapt import starting_plan
from fpdolfinx.analysis.sizing import count_dofs, require_room
from fpdolfinx.errors import BadInput
from fpdolfinx.fem.system import Equation
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.meshing.msh import read_msh
from fpdolfinx.meshing.paper_grid import paper_grid
from fpdolfinx.meshing.partition import Partition
from fpdolfinx.meshing.splitting import refine
from fpdolfinx.scouting.terrain import Terrain
from fpdolfinx.settings import Settings


class Family:
    """The mesh that the options name and its uniform refinements, with the equation that goes with them."""

    def __init__(self, partition: Partition, terrain: Terrain, settings: Settings) -> None:
        self._partition, self._settings, box = partition, settings, None
        self._blunter: Mesh | None = None
        if settings.paper_grid:
            self._first = parallel.from_root(lambda: paper_grid(partition))
        elif (path := settings.mesh) is not None:
            self._first = parallel.from_root(lambda: read_msh(path, partition, terrain.frame))
        else:
            plan = starting_plan(partition, terrain, 1e-4, 5)
            self._first, box = plan.mesh, plan.box
            self._blunter = None if plan.blunter is plan.mesh else plan.blunter
        self.equation = Equation(
            partition, settings.interface, box, damped=not settings.paper_grid, wells=terrain.wells
        )

    def require_room(self, level: int, degree: int) -> None:
        settings, times = self._settings, level + (self._settings.refine or 0)
        require_room(count_dofs(self._first, degree, times), degree, "Ask for fewer refinements, or a lower --degree.")
        if settings.max_dofs and (dofs := count_dofs(self._first, settings.chosen_degree, times)) > settings.max_dofs:
            raise BadInput(
                f"the fixed mesh has {dofs:,} unknowns, which is past --max-dofs. Raise it, or use a coarser mesh."
            )

    def mesh(self, level: int = 0) -> Mesh:
        self.require_room(level, self._settings.chosen_degree)
        times = level + (self._settings.refine or 0)
        return paper_grid(self._partition, times) if self._settings.paper_grid and times else refine(self._first, times)

    def blunter(self) -> Mesh | None:
        return self._blunter and refine(self._blunter, self._settings.refine or 0)
