"""Solves on the mesh that the options call for, and estimates the error even where that mesh is fixed."""

from dataclasses import replace

from fpdolfinx import progress
from fpdolfinx.analysis.adapt import adapt
from fpdolfinx.analysis.family import Family
from fpdolfinx.analysis.pair import partner_degree, solve_pair
from fpdolfinx.analysis.sizing import count_dofs
from fpdolfinx.analysis.solution import Outcome, Problem
from fpdolfinx.fem.space import Distributed, Space
from fpdolfinx.fem.system import Equation
from fpdolfinx.figures import difference
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.meshing.partition import Partition
from fpdolfinx.scouting.terrain import Terrain
from fpdolfinx.settings import Settings

FINER = "The mesh is fixed: refine it with --refine, raise --degree, or leave the mesh to the solver."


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
        if rough is None:
            return best
        return _against(best, rough, best.solution.mesh, best.equation, best.solution.degree, "Try a smaller --dt.")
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
