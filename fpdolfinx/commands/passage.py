"""`passage`."""

from typing import Unpack

import numpy as np

from fpdolfinx import inputs, parallel, progress
from fpdolfinx.arrays import Array
from fpdolfinx.commands.loading import solving
from fpdolfinx.commands.task import Task
from fpdolfinx.errors import BadInput, shorten
from fpdolfinx.figures import nested
from fpdolfinx.meshing.partition import Partition
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.files import ModelLike
from fpdolfinx.output.results import Passage
from fpdolfinx.scouting.travels import passage_terrain
from fpdolfinx.settings import Options, settings_from


def _require_running(dynamics: Dynamics, point: Array, condition: Expr, until: str | None) -> None:
    """Refuse a start at which paths have already ended."""
    drift, noise = dynamics.coefficients(point[None])
    already = f"--start: {dynamics.describe(point)} is already"
    for wall in dynamics.walls_of("absorb"):
        leaves = noise[0, wall.axis].any() or wall.outward * drift[0, wall.axis] > 0
        if point[wall.axis] == wall.position and leaves:
            raise BadInput(f"{already} on the absorbing side '{wall.name}'. Start further in.")
    if ex.evaluate(condition, point + np.abs(point) * 1e-12 * np.array([[0], [1], [-1]])).any():
        raise BadInput(f"{already} where '{shorten(until)}' holds. Start further in.")


def passage(
    model: ModelLike,
    *,
    start: inputs.Numbers | None = None,
    until: str | None = None,
    times: inputs.Numbers | None = None,
    **options: Unpack[Options],
) -> Passage:
    """The time from `start` to an absorbing side or the condition `until`, to a tolerance of 1e-3."""
    settings, task = settings_from(options, 1e-3), Task("passage", model, takes=("absorption",))
    dynamics, point = task.dynamics, task.start(start)
    condition = ex.ZERO if until is None else task.expression("--until", until, condition=True)
    if condition == ex.ZERO and not dynamics.walls_of("absorb"):
        raise BadInput(
            'nothing ends the paths. Give a condition that can hold, as in --until "x > 1", '
            "or an absorbing [[boundary]]."
        )
    if until is not None and any(wall.name == "until" for wall in dynamics.walls_of("absorb")):
        raise BadInput("boundary 'until': that name is kept for the probability of --until. Choose another.")
    _require_running(dynamics, point, condition, until)
    when = None if times is None else inputs.times("--times", times, most=inputs.MAX_SNAPSHOTS)
    progress.report("finding where paths go")
    terrain = parallel.from_root(lambda: passage_terrain(dynamics, point, condition, settings.box_tol))
    with solving():
        from fpdolfinx.analysis.passage import PassageProblem
        from fpdolfinx.analysis.solve import solve

        problem = PassageProblem(point, when, settings.aim)
        outcome = solve(problem, Partition(dynamics, until=condition), terrain, settings)
    solution = outcome.solution
    keys = nested(solution.figures | {("times",): problem.times, ("start",): point})
    arrays = solution.kept("visits", others=("time",))
    return task.finish(Passage, outcome, settings, arrays, until=until, **keys)
