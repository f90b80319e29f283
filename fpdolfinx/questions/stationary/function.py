"""`stationary`."""

from typing import TYPE_CHECKING, Any

from fpdolfinx.adaptivity.settings import File, Interface, Settings, settings_from
from fpdolfinx.model.files import ModelLike
from fpdolfinx.pilot.domain import DomainEstimate
from fpdolfinx.pilot.long_run import stationary_domain
from fpdolfinx.quantities import nested
from fpdolfinx.questions.entry import public
from fpdolfinx.questions.loading import solving
from fpdolfinx.questions.stationary.result import Stationary
from fpdolfinx.questions.task import Expect, Task
from fpdolfinx.runtime import parallel, progress

if TYPE_CHECKING:
    from fpdolfinx.adaptivity.solution import Outcome


def estimate_domain(task: Task, settings: Settings) -> DomainEstimate:
    progress.report("finding the density's scale")
    return parallel.from_root(lambda: stationary_domain(task.dynamics, settings.box_tol))


def solve_stationary(task: Task, settings: Settings) -> "Outcome":
    domain = estimate_domain(task, settings)
    with solving():
        from fpdolfinx.adaptivity.solve import solve
        from fpdolfinx.questions.stationary.equation import StationaryProblem

        return solve(StationaryProblem(task.expect), task.partition(), domain, settings)


@public
def stationary(
    model: ModelLike,
    *,
    expect: Expect = (),
    verify: bool = False,
    tol: float | None = None,
    interface: Interface | None = None,
    paper_grid: bool = False,
    mesh: File | None = None,
    refine: int | None = None,
    degree: int | None = None,
    max_dofs: int | None = None,
    comm: Any = None,
) -> Stationary:
    """Find the stationary density and its statistics.

    Parameters
    ----------
    {model}
    {expect}
    verify : bool, default False
        Also simulate the model, as an independent check.
    tol : float, optional
        The error to reach: 1e-4 unless given, or 5% on a fixed mesh.
    {mesh}
    {comm}

    Returns
    -------
    Stationary

    Raises
    ------
    {bad input}
    {no density}
    {not converged}

    Examples
    --------
    >>> import fpdolfinx as fp
    >>> result = fp.stationary("oscillator", expect="x^2")
    >>> round(result.std["x"], 4), round(result.expect["x^2"], 4)
    (0.8, 0.64)
    """
    settings, task = (
        settings_from(1e-4, tol, interface, paper_grid, mesh, refine, degree, max_dofs),
        Task("stationary", model, expect),
    )
    outcome = solve_stationary(task, settings)
    arrays, keys = outcome.solution.kept("density"), nested(outcome.solution.figures, "expect", "rate")
    if verify:
        from fpdolfinx.questions.stationary.verify import cross_check

        keys |= cross_check(task, outcome.solution.figures, min(outcome.error, settings.limit))
    return task.finish(Stationary, outcome, settings, arrays, **keys)
