"""Carries a density through stages of time, each on a mesh of its own."""

from dataclasses import replace

import numpy as np

from fpdolfinx import progress
from fpdolfinx.analysis.evolution import EvolutionProblem
from fpdolfinx.analysis.solution import Outcome
from fpdolfinx.analysis.solve import solve
from fpdolfinx.arrays import Array
from fpdolfinx.figures import Figure
from fpdolfinx.meshing.field import Field
from fpdolfinx.meshing.partition import Partition
from fpdolfinx.scouting.terrain import Terrain
from fpdolfinx.settings import Settings


def evolve_in_stages(
    problem: EvolutionProblem, partition: Partition, stages: dict[float, Terrain], settings: Settings
) -> tuple[Outcome, dict[str, Array]]:
    """The stages' errors add up. Stage k's arrays are named "k/...", and "stage" has that of each snapshot."""
    which = np.searchsorted(list(stages), problem.times)
    outcomes: list[Outcome] = []
    arrays, series, begin, mass, start = {"stage": which}, [], 0.0, 1.0, problem.start
    for index, (end, terrain) in enumerate(stages.items()):
        left = settings.aim - sum(outcome.error for outcome in outcomes)
        tol = max(left / (len(stages) - index), settings.aim / len(stages))
        asked = problem.times[which == index] - begin
        own = replace(
            problem, start=start, times=np.union1d(asked, end - begin), tol=tol, handed_on=index + 1 < len(stages)
        )
        with progress.within(f"until time {end:.3g}"):
            outcomes.append(
                solve(replace(own, dt=None), partition, terrain, replace(settings, aim=tol), own if own.dt else None)
            )
        solution = outcomes[-1].solution
        figures = solution.figures | {("mass",): Figure(mass * solution.figures["mass",].value)}
        series.append({key: figure.value[: len(asked)] for key, figure in figures.items()})
        kept = solution.kept("density", others=("frames",))
        start = Field(solution.mesh, solution.degree, kept["density"][-1])
        kept |= {"density": mass * kept["density"][: len(asked)], "frame_times": begin + solution.arrays["frame_times"]}
        arrays |= {f"{index}/{name}": array for name, array in kept.items()}
        begin, mass = end, figures["mass",].value[-1]
    worst = max(outcomes, key=lambda outcome: outcome.error)
    figures = {key: Figure(np.concatenate([each[key] for each in series])) for key in series[0]}
    solution = replace(worst.solution, figures=figures, dofs=max(outcome.solution.dofs for outcome in outcomes))
    return replace(worst, solution=solution, error=sum(outcome.error for outcome in outcomes)), arrays
