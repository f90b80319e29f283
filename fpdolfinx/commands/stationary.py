"""`stationary`."""

from typing import TYPE_CHECKING, Unpack

from fpdolfinx import parallel, progress
from fpdolfinx.commands.loading import solving
from fpdolfinx.commands.task import Expect, Task
from fpdolfinx.figures import nested
from fpdolfinx.model.files import ModelLike
from fpdolfinx.output.results import Stationary
from fpdolfinx.scouting.settling import stationary_terrain
from fpdolfinx.scouting.terrain import Terrain
from fpdolfinx.settings import Options, Settings, settings_from

if TYPE_CHECKING:
    from fpdolfinx.analysis.solution import Outcome


def scout(task: Task, settings: Settings) -> Terrain:
    progress.report("finding the density's scale")
    return parallel.from_root(lambda: stationary_terrain(task.dynamics, settings.box_tol))


def solve_stationary(task: Task, settings: Settings) -> "Outcome":
    terrain = scout(task, settings)
    with solving():
        from fpdolfinx.analysis.solve import solve
        from fpdolfinx.analysis.stationary import StationaryProblem

        return solve(StationaryProblem(task.expect), task.partition(), terrain, settings)


def stationary(
    model: ModelLike, *, expect: Expect = (), verify: bool = False, **options: Unpack[Options]
) -> Stationary:
    """The stationary density and its statistics, to a tolerance of 1e-4 unless `tol` is given.

    `expect` names expressions to average too. With `verify` the model is also simulated, as a check.
    """
    settings, task = settings_from(options, 1e-4), Task("stationary", model, expect)
    outcome = solve_stationary(task, settings)
    arrays, keys = outcome.solution.kept("density"), nested(outcome.solution.figures, "expect", "rate")
    if verify:
        from fpdolfinx.commands.verify import cross_check

        keys |= cross_check(task, outcome.solution.figures, min(outcome.error, settings.limit))
    return task.finish(Stationary, outcome, settings, arrays, **keys)
