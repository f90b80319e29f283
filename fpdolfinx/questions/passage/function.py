"""`passage`."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fpdolfinx import inputs
from fpdolfinx.adaptivity.settings import File, Interface, Settings, settings_from
from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.files import ModelLike
from fpdolfinx.model.landing import land
from fpdolfinx.model.survey import survey_points
from fpdolfinx.model.timeline import ENDLESS
from fpdolfinx.model.timing import meeting_time
from fpdolfinx.model.walls import Kind
from fpdolfinx.pilot.domain import DomainEstimate
from fpdolfinx.pilot.ends import within_reach
from fpdolfinx.pilot.ensemble import scattered
from fpdolfinx.pilot.transient import passage_domain
from fpdolfinx.quantities import UNREPORTED, Quantities, Quantity, nested
from fpdolfinx.questions.entry import public
from fpdolfinx.questions.features import Use
from fpdolfinx.questions.loading import solving
from fpdolfinx.questions.near import from_neighbour, neighbour_of
from fpdolfinx.questions.passage.exits import ways_out
from fpdolfinx.questions.passage.result import Passage
from fpdolfinx.questions.sensitivity.keys import sensitivity_keys
from fpdolfinx.questions.sensitivity.parameters import Names, Posed
from fpdolfinx.questions.sensitivity.request import with_derivatives
from fpdolfinx.questions.task import Task
from fpdolfinx.runtime import parallel, progress
from fpdolfinx.wording import option, shorten

if TYPE_CHECKING:
    from fpdolfinx.adaptivity.solution import Problem

LEAST_ATOM = 1e-3  # An atom with less than this share of the tolerance is not listed.


def _require_running(dynamics: Dynamics, point: Array, mode: int, condition: Expr, until: str | None) -> None:
    """Refuse a start at which paths have already ended."""
    landing = land(dynamics, point[None], mode, until=condition)
    (point,), (mode,) = landing[:2]
    drift, noise = dynamics.coefficients(point[None], mode=mode)
    already = f"{option('start')}: {dynamics.describe(point)} is already"
    for wall in dynamics.walls_of(Kind.ABSORB):
        if wall.overshoot(point) > 0 or (wall.overshoot(point) == 0 and wall.is_reached(drift[0], noise[0])):
            raise BadInput(f"{already} on the absorbing side '{wall.name}'. Start further in.")
    if ex.evaluate(condition, point + np.abs(point) * 1e-12 * np.array([[0], [1], [-1]])).any():
        raise BadInput(f"{already} where '{shorten(until)}' holds. Start further in.")


def _ending_at_a_wall(dynamics: Dynamics, until: Expr) -> Dynamics | None:
    """If the condition is just that of reaching a side, such as a neuron's threshold, that side absorbs."""
    x = survey_points(dynamics).reshape(-1, dynamics.dimension)
    for wall in dynamics.walls_of(Kind.RESET, Kind.REFLECT):
        step = wall.outward * 1e-12 * (abs(wall.position) or 1e-20) * np.eye(dynamics.dimension)[wall.axis]
        on_it = wall.foot(x)
        inner = x[wall.overshoot(x) < 0]
        holds_inside = ex.evaluate(until, np.vstack([inner, on_it - step])).any()
        if not (wall.track or holds_inside) and ex.evaluate(until, on_it + step).all():
            ending = replace(wall, name="until", kind=Kind.ABSORB, jump=None)
            return replace(dynamics, walls=tuple(ending if each is wall else each for each in dynamics.walls))
    return None


def _domain(
    task: Task, settings: Settings, start: Array, spread: Array, until: Expr, mode: int
) -> tuple[DomainEstimate, float]:
    progress.report("finding where paths go")
    dynamics = task.dynamics
    point = task.placed(start)
    sample = scattered(dynamics, point)
    if spread.any():
        drawn = scattered(task.original, start, np.maximum(spread, 1e-9 * np.abs(start) + 1e-12))
        sample = np.clip(np.nan_to_num(dynamics.chart.to_solver(drawn), nan=-np.inf), *dynamics.reach.T)
    return parallel.from_root(
        lambda: passage_domain(task.original, dynamics, point, until, settings.box_tol, sample, mode)
    )


@dataclass
class _Question:
    """What is asked, whatever the model's parameters. `horizon` is the time by which the pilot's paths have ended."""

    start: Array | None
    spread: Array
    mode: int
    until: str | None
    times: Array | None
    settings: Settings
    horizon: float = 0.0

    def in_own_terms(self, task: Task) -> tuple[Task, Expr]:
        """The task in the solver's coordinates, and the condition that ends paths there beside any sides."""
        asked = ex.ZERO if self.until is None else task.expression(option("until"), self.until, condition=True)
        if self.until is not None and task.dynamics.varies:
            task.require_still(option("until"), asked)
        at_a_wall = _ending_at_a_wall(task.dynamics, asked)
        own = at_a_wall or task.dynamics
        if self.start is None:
            task = task.solved(self.settings, own)
        else:
            task = task.solved(self.settings, within_reach(own, self.start, self.spread), self.start)
        return task, ex.ZERO if at_a_wall else task.dynamics.chart.rewritten(asked)

    def pose(self, task: Task, condition: Expr, start: Array) -> Posed:
        meeting = meeting_time(task.original)
        partition = task.partition(until=condition, end=min(meeting, ENDLESS))
        if self.times is not None:
            partition = replace(partition, earliest=float(self.times[self.times > 0].min(initial=np.inf)))

        def problem(settings: Settings) -> "Problem":
            from fpdolfinx.fem.starts import Gaussian
            from fpdolfinx.questions.passage.equation import PassageProblem
            from fpdolfinx.questions.passage.varying import VaryingPassage

            first = Gaussian(task.original, start, self.spread, self.mode)
            if task.dynamics.varies:
                return VaryingPassage(first, self.times, settings.aim, self.horizon, meeting)
            return PassageProblem(first, self.times, settings.aim)

        return Posed(partition, problem)


@public
def passage(
    model: ModelLike,
    *,
    start: inputs.Numbers | None = None,
    spread: inputs.Numbers | None = None,
    start_mode: str | None = None,
    until: str | None = None,
    times: inputs.Numbers | None = None,
    sensitivity: Names = (),
    tol: float | None = None,
    interface: Interface | None = None,
    paper_grid: bool = False,
    mesh: File | None = None,
    refine: int | None = None,
    degree: int | None = None,
    max_dofs: int | None = None,
    near: Passage | None = None,
    comm: Any = None,
) -> Passage:
    """Find the time that paths take to reach an absorbing side or a condition.

    Parameters
    ----------
    {model}
    start : list of float, optional
        Where they start: the point nearest the origin unless given.
    spread : float or list of float, optional
        Standard deviations that make the start a Gaussian. It is cut off where paths would already have ended.
    start_mode : str, optional
        The mode to start in: the first unless given.
    until : str, optional
        A condition that ends them, beside any absorbing sides.
    times : float or list of float, optional
        Increasing times for the survival curve and the fluxes. Unless given, they are chosen to span them.
    {sensitivity}
    tol : float, optional
        The error to reach: 1e-3 unless given, or 5% on a fixed mesh.
    {mesh}
    {near}
    {comm}

    Returns
    -------
    Passage

    Raises
    ------
    {bad input}
    NoDensity
        If the mean time is infinite.
    {not converged}

    Examples
    --------
    >>> import fpdolfinx as fp
    >>> result = fp.passage("decision", start=0.9)
    >>> round(result.mean_time, 3), round(result.probability["upper"], 3)
    (0.19, 0.95)
    """
    settings = settings_from(1e-3, tol, interface, paper_grid, mesh, refine, degree, max_dofs)
    task = Task(Use.PASSAGE, model)
    widths = task.vector(option("spread"), 0 if spread is None else spread, one_for_all=True)
    widths = inputs.not_negative(option("spread"), widths)
    mode = task.mode(start_mode)
    if until is not None and any(wall.name == "until" for wall in task.dynamics.walls_of(Kind.ABSORB)):
        raise BadInput(f"boundary 'until': that name is kept for the probability of {option('until')}. Choose another.")
    when = None if times is None else inputs.times(option("times"), times, most=inputs.MAX_SNAPSHOTS)
    question = _Question(None if start is None else task.start(start), widths, mode, until, when, settings)
    task, condition = question.in_own_terms(task)
    dynamics = task.dynamics
    given = task.start(start)
    if condition == ex.ZERO and not task.original.walls_of(Kind.ABSORB):
        raise BadInput(
            f"nothing ends the paths. Give a condition that can hold, as in {option('until', 'x > 1')}, "
            "or an absorbing [[boundary]]."
        )
    _require_running(dynamics, task.placed(given), mode, condition, until)
    posed = question.pose(task, condition, given)
    posed = with_derivatives(
        posed, task, sensitivity, lambda other: question.pose(*question.in_own_terms(other), given)
    )
    neighbour = neighbour_of(near, task)
    asked = given.tolist(), widths.tolist(), start_mode, until
    is_same = isinstance(near, Passage) and (near.start, near.spread, near.start_mode, near.until) == asked
    if not (outcome := from_neighbour(neighbour if is_same else None, task, settings, posed)):
        domain, question.horizon = _domain(task, settings, given, widths, condition, mode)
        with solving():
            from fpdolfinx.adaptivity.solve import solve

            outcome = solve(posed.problem(settings), posed.partition, domain, settings)
    solution = outcome.solution
    keys = nested(solution.figures | {("times",): solution.arrays["times"], ("start",): given, ("spread",): widths})
    keys.pop(UNREPORTED, None)
    never = {wall.name: 0.0 for wall in task.model._dynamics.walls_of(Kind.ABSORB)}  # For any that is out of reach.
    keys["probability"] = never | keys["probability"]
    keys["flux"] = {name: [0.0] * len(keys["times"]) for name in never} | keys["flux"]
    names = ways_out(posed.partition)
    keys["atoms"] = [
        {"time": atom.time, "exit": names[atom.way], "probability": atom.probability}
        for atom in solution.arrays["atoms"]
        if atom.probability > LEAST_ATOM * settings.aim
    ]
    constants: Quantities = {("probability", name): Quantity(0.0) for name in never}
    constants |= {("flux", name): Quantity(np.zeros(len(keys["times"]))) for name in never}
    derivatives, arrays = sensitivity_keys(outcome, settings.limit, constants=constants)
    arrays |= solution.kept("visits", others=() if dynamics.varies else ("time",))
    return task.finish(Passage, outcome, settings, arrays, until=until, start_mode=start_mode, **keys, **derivatives)
