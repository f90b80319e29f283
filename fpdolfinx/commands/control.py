"""`control`."""

from typing import TYPE_CHECKING, Unpack

import numpy as np

from fpdolfinx import inputs, parallel, progress
from fpdolfinx.arrays import Array
from fpdolfinx.commands.loading import solving
from fpdolfinx.commands.task import Expect, Task
from fpdolfinx.errors import BadInput, NoDensity
from fpdolfinx.figures import nested
from fpdolfinx.model.files import ModelLike
from fpdolfinx.output.results import Control
from fpdolfinx.scouting.settling import control_terrain
from fpdolfinx.settings import Options, Settings, settings_from

if TYPE_CHECKING:
    from fpdolfinx.analysis.solution import Outcome


def best_policy(task: Task, settings: Settings, discount: float | None = None, start: Array | None = None) -> "Outcome":
    if settings.interface != "ito":
        raise BadInput("a policy is found for the equation that is simulated, so it needs --interface ito.")
    progress.report("finding the problem's scale")
    terrain = parallel.from_root(lambda: control_terrain(task.dynamics, start, settings.box_tol))
    with solving():
        from fpdolfinx.analysis.control import ControlProblem
        from fpdolfinx.analysis.solve import solve

        problem = ControlProblem(task.expect, settings.aim, discount, start)
        try:
            return solve(problem, task.partition(), terrain, settings)
        except NoDensity as cause:
            lead = (
                "the best policy at this discount lets the state escape"
                if discount
                else "no policy worth its cost keeps the state from escaping"
            )
            raise NoDensity(f"{lead}, or it has no density: {cause}") from None


def control(
    model: ModelLike,
    *,
    discount: float | None = None,
    start: inputs.Numbers | None = None,
    expect: Expect = (),
    **options: Unpack[Options],
) -> Control:
    """The policy with the least long-run average cost, to a tolerance of 1e-3.

    With `discount` it has the least expected cost from `start`, discounted at that rate.
    """
    settings, task = settings_from(options, 1e-3), Task("control", model, expect, takes=("actions",))
    if not task.dynamics.controlled:
        raise BadInput(
            f"{task.model.name}: the model has no actions. Give it [[action]] tables, each with a cost, "
            "in place of its regions."
        )
    if discount is None and start is not None:
        raise BadInput("--start matters only with --discount: the long-run average is the same from anywhere.")
    rate, point = (None, None) if discount is None else (inputs.positive("--discount", discount), task.start(start))
    outcome = best_policy(task, settings, rate, point)
    arrays = outcome.solution.kept("density", others=("policy", "value")) | {"trusted": _trusted(outcome)}
    keys = nested(outcome.solution.figures, "expect", "rate")
    return task.finish(
        Control, outcome, settings, arrays, discount=rate, start=None if point is None else point.tolist(), **keys
    )


def _trusted(outcome: "Outcome") -> Array:
    """Rows of low, high and centre, for the part of the box that is clear of its cuts."""
    mesh, box, own = outcome.solution.mesh, outcome.equation.soften, outcome.solution.frame
    ends = mesh.bounds.T
    centre = np.clip((own or mesh.frame).centre, *(ends + 1e-3 * np.ptp(ends, axis=0) * [[1], [-1]]))
    return np.vstack([ends + 0.35 * (centre - ends) * (True if box is None else box.cut.T), centre])
