"""`chain`."""

import math
import re
from dataclasses import replace
from typing import Any

from fpdolfinx import inputs
from fpdolfinx.adaptivity.settings import File, Interface, settings_from
from fpdolfinx.model.files import ModelLike
from fpdolfinx.quantities import nested
from fpdolfinx.questions.chain.result import Chain
from fpdolfinx.questions.control.function import best_policy
from fpdolfinx.questions.entry import public
from fpdolfinx.questions.features import Use
from fpdolfinx.questions.loading import solving
from fpdolfinx.questions.stationary.function import solve_stationary
from fpdolfinx.questions.task import Expect, Task
from fpdolfinx.runtime import choices
from fpdolfinx.wording import option

MAX_STATES = 100_000
ROUGH = 0.05  # With no tolerance given, an error past this gets a warning. On a fixed mesh it would be a failure.


@public
def chain(
    model: ModelLike,
    *,
    lag: float,
    states: int | None = None,
    expect: Expect = (),
    tol: float | None = None,
    interface: Interface | None = None,
    paper_grid: bool = False,
    mesh: File | None = None,
    refine: int | None = None,
    degree: int | None = None,
    max_dofs: int | None = None,
    comm: Any = None,
) -> Chain:
    """Make a Markov chain: a sparse stochastic matrix for steps of a given lag.

    Parameters
    ----------
    {model}
    lag : float
        The time that one step takes.
    states : int, optional
        The most states: 2,000 in a plane and on a line 200, or 100 for each mode, unless given.
    {expect}
    tol : float, optional
        The chain's error is reported, and is a failure only past a tolerance that is given.
    {mesh}
    {comm}

    Returns
    -------
    Chain

    Raises
    ------
    {bad input}
    {no density}
    {not converged}

    Examples
    --------
    >>> import fpdolfinx as fp
    >>> result = fp.chain("neuron", lag=0.2, states=50)
    >>> result.transition.shape
    (50, 50)
    """
    task = Task(Use.CHAIN, model, expect)
    settings = settings_from(1e-2, tol, interface, paper_grid, mesh, refine, degree, max_dofs)
    dimension = task.dynamics.dimension
    task = task.solved(settings)
    step = inputs.positive(option("lag"), lag)
    most = (
        max((200, 2000)[dimension - 1], min(100 * task.dynamics.mode_count, 2000))
        if states is None
        else inputs.whole(option("states"), states, task.dynamics.mode_count * 2**dimension, MAX_STATES)
    )
    choices.note(states=most)
    if task.dynamics.controlled:
        outcome = best_policy(task, replace(settings, aim=min(settings.aim, 1e-2)))
    else:
        outcome = solve_stationary(task, replace(settings, aim=min(settings.aim / 10, 3e-4)), plain=True)
    with solving():
        from fpdolfinx.questions.chain.equation import build_chain

        markov = build_chain(outcome, step, most, task.expect)
    files: dict[str, Any] = {"transition.npz": markov.matrix, "states.npy": task.dynamics.chart.to_model(markov.x)}
    files |= {"modes.npy": markov.mode} if task.dynamics.modes else {}
    names = _file_names([law.name for law in task.dynamics.laws]) if markov.by_action else None
    if names:
        files |= dict(zip(names.values(), markov.by_action, strict=True)) | {"cost.npy": markov.arrays.pop("cost")}
    advice = f"Ask for more {option('states')}, or a longer {option('lag')}."
    if task.dynamics.controlled:
        advice = (
            "It holds each action for a whole lag, which the best policy does not. "
            f"Ask for a shorter {option('lag')}, with more {option('states')}."
        )
    outcome = replace(outcome, error=markov.error, worst=markov.worst, advice=advice)
    settings = replace(settings, limit=settings.limit if tol is not None else math.inf)
    arrays = outcome.solution.kept("density") | markov.arrays
    keys = nested(markov.figures, "expect")
    if markov.error > ROUGH:
        keys["message"] = (
            f"The chain is only a rough likeness: its error is {markov.error:.2g}, in {markov.worst}. {advice}"
        )
    return task.finish(
        Chain, outcome, settings, arrays, states=len(markov.x), lag=step, actions=names, _files=files, **keys
    )


def _file_names(actions: list[str]) -> dict[str, str]:
    """A name is kept in its file's name as far as is safe, and numbered if two then look alike."""
    safe = [re.sub(r"[^\w-]", "_", action)[:50] for action in actions]
    repeated = [[each.lower() for each in safe].count(name.lower()) > 1 for name in safe]
    return {
        action: f"transition-{safe[i]}{(f'.{i + 1}' if repeated[i] else '')}.npz" for i, action in enumerate(actions)
    }
