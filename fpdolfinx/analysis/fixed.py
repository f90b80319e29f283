"""Solves on a mesh that the user has fixed, and still estimates the error."""

from dataclasses import replace

from fpdolfinx import parallel, progress
from fpdolfinx.analysis.adapt import Outcome, adapt, partner_degree, solve_pair, starting_plan
from fpdolfinx.analysis.settings import Settings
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

FINER = "The mesh is fixed: refine it with --refine, raise --degree, or leave the mesh to the solver."


def coarsest(partition: Partition, terrain: Terrain, settings: Settings) -> tuple[Mesh, Equation]:
    """The mesh that the options name, before any uniform refinement, and the equation that goes with it."""
    if settings.paper_grid:
        return parallel.from_root(lambda: paper_grid(partition)), Equation(partition, settings.interface, None, damped=False)
    if (path := settings.mesh) is not None:
        return parallel.from_root(lambda: read_msh(path, partition, terrain.frame)), Equation(partition, settings.interface, None)
    plan = starting_plan(partition, terrain, 1e-4, 5)
    return plan.mesh, Equation(partition, settings.interface, plan.box)


def refined(mesh: Mesh, settings: Settings, times: int, degree: int | None = None) -> Mesh:
    """The mesh refined uniformly, once it is known to fit in memory at this degree."""
    own, degree = settings.chosen_degree, degree or settings.chosen_degree
    require_room(count_dofs(mesh, degree, times), degree, "Ask for fewer refinements, or a lower --degree.")
    if settings.max_dofs and (dofs := count_dofs(mesh, own, times)) > settings.max_dofs:
        raise BadInput(f"the fixed mesh has {dofs:,} unknowns, which is past --max-dofs. Raise it, or use a coarser mesh.")
    return refine(mesh, times)


def solve_fixed(problem: Problem, partition: Partition, terrain: Terrain, settings: Settings, exact: Problem) -> Outcome:
    """A mesh of ours is checked by a second degree. Any other is checked against an adaptive solution of
    `exact`, since its outline and its polygonal lines cause errors that no degree sees.
    """
    mesh, equation = coarsest(partition, terrain, settings)
    degree, ours = settings.chosen_degree, equation.soften is not None
    mesh = refined(mesh, settings, settings.refine or 0, max(degree, partner_degree(degree)) if ours else degree)
    if ours and problem is exact:
        progress.report(f"solving with {count_dofs(mesh, degree):,} unknowns")
        pair = solve_pair(problem, mesh, equation, degree, settings.limit)
        if pair.tail.sum() > 0.01:  # Only a growing box tells a wide density from none.
            adapt(exact, partition, terrain, Settings(1e-2, 1e-2, settings.interface))
        return Outcome(pair.solution, pair.error, pair.worst, equation, FINER)
    aim = min(settings.limit / 3, settings.aim)
    with progress.within("finding a reference for the error"):
        reference = adapt(exact, partition, terrain, Settings(aim, aim, settings.interface))
    progress.report(f"solving with {count_dofs(mesh, degree):,} unknowns")
    solution = problem(Space(Distributed(mesh), degree), equation, False)
    gap, worst = difference(reference.solution.figures, solution.figures)
    return replace(reference, solution=solution, error=gap + reference.error, worst=worst, equation=equation, advice=FINER)


def solve(problem: Problem, partition: Partition, terrain: Terrain, settings: Settings) -> Outcome:
    """Solve on the mesh that the settings call for."""
    if settings.fixed:
        return solve_fixed(problem, partition, terrain, settings, problem)
    return adapt(problem, partition, terrain, settings)
