"""Solves on a mesh that the user has fixed, and still estimates the error."""

from dataclasses import replace

from fpdolfinx import parallel, progress
from fpdolfinx.analysis.adapt import (
    Outcome,
    adapt,
    partner_degree,
    solve_pair,
    starting_plan,
)
from fpdolfinx.analysis.sizing import count_dofs, require_room
from fpdolfinx.analysis.solution import Problem
from fpdolfinx.errors import BadInput
from fpdolfinx.fem.space import Distributed, Space
from fpdolfinx.fem.system import Equation
from fpdolfinx.figures import difference
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.meshing.msh import read_msh
from fpdolfinx.meshing.paper_grid import paper_grid
from fpdolfinx.meshing.partition import Partition
from fpdolfinx.meshing.splitting import refine
from fpdolfinx.scouting.terrain import Terrain
from fpdolfinx.settings import Settings

FINER = "The mesh is fixed: refine it with --refine, raise --degree, or leave the mesh to the solver."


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
        self.equation = Equation(partition, settings.interface, box, damped=not settings.paper_grid)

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


def _reference(problem: Problem, partition: Partition, terrain: Terrain, settings: Settings) -> Outcome:
    aim = min(settings.limit / 3, settings.aim)
    with progress.within("finding a reference for the error"):
        return adapt(problem, partition, terrain, Settings(aim, aim, settings.interface))


def _against(reference: Outcome, problem: Problem, mesh: Mesh, equation: Equation, degree: int, advice: str) -> Outcome:
    progress.report(f"solving with {count_dofs(mesh, degree):,} unknowns")
    solution = problem(Space(Distributed(mesh), degree), equation, False)
    gap, worst = difference(reference.solution.figures, solution.figures)
    return Outcome(solution, gap + reference.error, worst, equation, advice)


def solve(
    problem: Problem, partition: Partition, terrain: Terrain, settings: Settings, rough: Problem | None = None
) -> Outcome:
    """Solve on the mesh that the settings call for. `rough` is a less exact method, to report in place of `problem`.

    A mesh of ours is checked by a second degree. Any other is checked against an adaptive solution,
    since its outline and its polygonal lines cause errors that no degree sees.
    """
    if not settings.fixed:
        best = adapt(problem, partition, terrain, replace(settings, aim=settings.aim / 2) if rough else settings)
        return (
            _against(best, rough, best.solution.mesh, best.equation, best.solution.degree, "Try a smaller --dt.")
            if rough
            else best
        )
    family, degree = Family(partition, terrain, settings), settings.chosen_degree
    if rough or family.equation.soften is None:
        mesh = family.mesh()
        return _against(
            _reference(problem, partition, terrain, settings), rough or problem, mesh, family.equation, degree, FINER
        )
    family.require_room(0, max(degree, partner_degree(degree)))
    mesh = family.mesh()
    progress.report(f"solving with {count_dofs(mesh, degree):,} unknowns")
    pair = solve_pair(problem, mesh, family.blunter() or mesh, family.equation, degree, settings.limit)
    if pair.tail.sum() > 0.01:  # Only a growing box tells a wide density from none.
        _reference(problem, partition, terrain, settings)
    return Outcome(pair.solution, pair.error, pair.worst, family.equation, FINER)
