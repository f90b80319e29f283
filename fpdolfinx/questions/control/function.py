"""`control`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.adaptivity.settings import File, Interface, Settings, settings_from
from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput, NoDensity
from fpdolfinx.model.files import ModelLike
from fpdolfinx.pilot.long_run import control_domain
from fpdolfinx.quantities import nested
from fpdolfinx.questions.control.result import Control
from fpdolfinx.questions.entry import public
from fpdolfinx.questions.features import Use
from fpdolfinx.questions.loading import solving
from fpdolfinx.questions.task import Expect, Task
from fpdolfinx.runtime import parallel, progress
from fpdolfinx.wording import option

if TYPE_CHECKING:
    from fpdolfinx.adaptivity.solution import Outcome


def best_policy(task: Task, settings: Settings, discount: float | None = None, start: Array | None = None) -> "Outcome":
    if settings.interface != "ito":
        raise BadInput(
            f"a policy is found for the equation that is simulated, so it needs {option('interface', 'ito')}."
        )
    progress.report("finding the problem's scale")
    domain = parallel.from_root(lambda: control_domain(task.dynamics, start, settings.box_tol))
    with solving():
        from fpdolfinx.adaptivity.solve import solve
        from fpdolfinx.questions.control.equation import ControlProblem

        problem = ControlProblem(task.expect, settings.aim, discount, start)
        try:
            return solve(problem, task.partition(), domain, settings)
        except NoDensity as cause:
            lead = (
                "the best policy at this discount lets the state escape"
                if discount
                else "no policy worth its cost keeps the state from escaping"
            )
            raise NoDensity(f"{lead}, or it has no density: {cause}") from None


@public
def control(
    model: ModelLike,
    *,
    discount: float | None = None,
    start: inputs.Numbers | None = None,
    expect: Expect = (),
    tol: float | None = None,
    interface: Interface | None = None,
    paper_grid: bool = False,
    mesh: File | None = None,
    refine: int | None = None,
    degree: int | None = None,
    max_dofs: int | None = None,
    comm: Any = None,
) -> Control:
    """Find the policy with the least cost, for a model with actions.

    Parameters
    ----------
    {model}
    discount : float, optional
        Minimise the cost from `start`, discounted at this rate, in place of the long-run average.
    start : list of float, optional
        Goes with `discount`. It is the point nearest the origin unless given.
    {expect}
    tol : float, optional
        The error to reach: 1e-3 unless given, or 5% on a fixed mesh.
    {mesh}
    {comm}

    Returns
    -------
    Control

    Raises
    ------
    {bad input}
    NoDensity
        If no policy keeps the state from escaping.
    {not converged}

    Examples
    --------
    >>> import fpdolfinx as fp
    >>> best = fp.control("thruster")
    >>> round(best.cost, 2), best.policy([-1, 0, 1]).tolist()
    (1.16, ['right', 'idle', 'left'])
    """
    settings = settings_from(1e-3, tol, interface, paper_grid, mesh, refine, degree, max_dofs)
    task = Task(Use.CONTROL, model, expect)
    if discount is None and start is not None:
        raise BadInput(
            f"{option('start')} matters only with {option('discount')}: the long-run average is the same from anywhere."
        )
    task = task.solved(settings)
    rate, point = (
        (None, None) if discount is None else (inputs.positive(option("discount"), discount), task.start(start))
    )
    outcome = best_policy(task, settings, rate, None if point is None else task.placed(point))
    arrays = outcome.solution.kept("density", others=("policy", "value")) | {"trusted": _trusted(outcome)}
    keys = nested(outcome.solution.figures, "expect", "rate")
    return task.finish(
        Control, outcome, settings, arrays, discount=rate, start=None if point is None else point.tolist(), **keys
    )


def _trusted(outcome: "Outcome") -> Array:
    """Rows of low, high and centre, for the part of the box that is clear of its cuts."""
    mesh = outcome.solution.mesh
    box = outcome.solution.equation.box
    own = outcome.solution.frame
    ends = mesh.bounds.T
    centre = np.clip((own or mesh.frame).centre, *(ends + 1e-3 * np.ptp(ends, axis=0) * [[1], [-1]]))
    return np.vstack([ends + 0.35 * (centre - ends) * (True if box is None else box.cut.T), centre])
