"""`chain` and `control`."""

import math
import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from fpdolfinx import inputs, parallel, progress
from fpdolfinx.arrays import Array
from fpdolfinx.commands.stationary import scout
from fpdolfinx.commands.task import Expect, Task, solving
from fpdolfinx.errors import BadInput, NoDensity
from fpdolfinx.figures import nested
from fpdolfinx.meshing.partition import Partition
from fpdolfinx.model.files import ModelLike
from fpdolfinx.output.results import Chain, Control
from fpdolfinx.scouting.settling import control_terrain
from fpdolfinx.settings import Options, Settings, settings_from

if TYPE_CHECKING:
    from fpdolfinx.analysis.adapt import Outcome

MAX_STATES = 100_000


def _best_policy(
    task: Task, settings: Settings, discount: float | None = None, start: Array | None = None
) -> "Outcome":
    if settings.interface != "ito":
        raise BadInput("a policy is found for the equation that is simulated, so it needs --interface ito.")
    progress.report("finding the problem's scale")
    terrain = parallel.from_root(lambda: control_terrain(task.dynamics, start, settings.box_tol))
    with solving():
        from fpdolfinx.analysis.control import ControlProblem
        from fpdolfinx.analysis.fixed import solve

        problem = ControlProblem(task.expect, settings.aim, discount, start)
        try:
            return solve(problem, Partition(task.dynamics, tuple(task.expect.values())), terrain, settings)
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
    outcome = _best_policy(task, settings, rate, point)
    arrays = outcome.solution.kept("density", others=("policy", "value")) | {"trusted": _trusted(outcome)}
    keys = nested(outcome.solution.figures, "expect", "rate")
    return task.finish(
        Control, outcome, settings, arrays, discount=rate, start=None if point is None else point.tolist(), **keys
    )


def _trusted(outcome: "Outcome") -> Array:
    """Rows of low, high and centre, for the part of the box that is clear of its cuts."""
    mesh, box, own = outcome.solution.mesh, outcome.equation.soften, outcome.solution.frame
    ends = mesh.frame.physical(np.array([mesh.points.min(axis=0), mesh.points.max(axis=0)]))
    centre = np.clip((own or mesh.frame).centre, *(ends + 1e-3 * np.ptp(ends, axis=0) * [[1], [-1]]))
    return np.vstack([ends + 0.35 * (centre - ends) * (True if box is None else box.cut.T), centre])


def chain(
    model: ModelLike, *, lag: float, states: int | None = None, expect: Expect = (), **options: Unpack[Options]
) -> Chain:
    """A sparse stochastic matrix for steps of `lag`, with at most `states` states: 2,000 in a plane, or 200 on a line.

    Its error is reported, and counts as a failure only past a `tol` that is given.
    """
    task = Task("chain", model, expect, takes=("actions",))
    settings, dimension = settings_from(options, 1e-2), task.dynamics.dimension
    step = inputs.positive("--lag", lag)
    most = (200, 2000)[dimension - 1] if states is None else inputs.whole("--states", states, 2**dimension, MAX_STATES)
    inner = replace(settings, aim=min(settings.aim, 1e-2) if task.dynamics.controlled else min(settings.aim / 10, 3e-4))
    if task.dynamics.controlled:
        outcome = _best_policy(task, inner)
    else:
        terrain = scout(task, inner)
    with solving():
        from fpdolfinx.analysis.chain import build_chain
        from fpdolfinx.analysis.fixed import solve
        from fpdolfinx.analysis.stationary import StationaryProblem

        if not task.dynamics.controlled:
            outcome = solve(
                StationaryProblem(task.expect), Partition(task.dynamics, tuple(task.expect.values())), terrain, inner
            )
        markov = build_chain(outcome, step, most, task.expect)
    files: dict[str, Any] = {"transition.npz": markov.matrix, "states.npy": markov.x}
    names = _file_names([law.name for law in task.dynamics.laws]) if markov.by_action else None
    if names:
        files |= dict(zip(names.values(), markov.by_action, strict=True)) | {"cost.npy": markov.arrays.pop("cost")}
    outcome = replace(
        outcome, error=markov.error, worst=markov.worst, advice="Ask for more --states, or a longer --lag."
    )
    settings = replace(settings, limit=settings.limit if options.get("tol") is not None else math.inf)
    arrays, keys = outcome.solution.kept("density") | markov.arrays, nested(markov.figures, "expect")
    return task.finish(
        Chain, outcome, settings, arrays, states=len(markov.x), lag=step, actions=names, _files=files, **keys
    )


def _file_names(actions: list[str]) -> dict[str, str]:
    """A name is kept in its file's name as far as is safe, and numbered if two then look alike."""
    safe = [re.sub(r"[^\w-]", "_", action)[:50] for action in actions]
    repeated = [[each.lower() for each in safe].count(name.lower()) > 1 for name in safe]
    return {action: f"transition-{safe[i]}{f'.{i + 1}' * repeated[i]}.npz" for i, action in enumerate(actions)}
