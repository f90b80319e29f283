"""`chain`."""

import math
import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Unpack

from fpdolfinx import inputs
from fpdolfinx.commands.control import best_policy
from fpdolfinx.commands.loading import solving
from fpdolfinx.commands.stationary import solve_stationary
from fpdolfinx.commands.task import Expect, Task
from fpdolfinx.figures import nested
from fpdolfinx.model.files import ModelLike
from fpdolfinx.output.results import Chain
from fpdolfinx.settings import Options, settings_from

if TYPE_CHECKING:
    pass

MAX_STATES = 100_000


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
    if task.dynamics.controlled:
        outcome = best_policy(task, replace(settings, aim=min(settings.aim, 1e-2)))
    else:
        outcome = solve_stationary(task, replace(settings, aim=min(settings.aim / 10, 3e-4)))
    with solving():
        from fpdolfinx.analysis.chain import build_chain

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
