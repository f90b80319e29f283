"""Refines the mesh and widens the box until the figures are within the tolerance.

The error is the difference between two neighbouring degrees on one mesh, plus what the cut-off tails
could add. The cells' indicators set a floor, in case the two degrees agree by chance.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fpdolfinx import parallel, progress
from fpdolfinx.analysis.plan import GRAZING, Plan, first_plan
from fpdolfinx.settings import Settings
from fpdolfinx.analysis.sizing import count_dofs, dofs_that_fit
from fpdolfinx.analysis.solution import Problem, Solution
from fpdolfinx.arrays import Array
from fpdolfinx.errors import NoDensity, NotConverged
from fpdolfinx.fem.solvers import SolverFailure
from fpdolfinx.fem.space import Distributed, Space
from fpdolfinx.fem.system import Equation
from fpdolfinx.figures import difference
from fpdolfinx.meshing.mesh import Mesh
from fpdolfinx.meshing.partition import Partition
from fpdolfinx.scouting.farfield import CONFINE
from fpdolfinx.scouting.terrain import Terrain

DEFAULT_DOFS = 400_000
FLOOR = 0.004  # The share of the indicators' sum below which no difference is believed.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Outcome:
    """A solution with its whole error. `worst` names the figure that has it, and `advice` what to try."""

    solution: Solution
    error: float
    worst: str
    equation: Equation
    advice: str = ""


@dataclass(frozen=True)
class Pair:
    """The solution that is reported, and the one that checks it."""

    solution: Solution
    partner: Solution
    mesh_error: float
    worst: str

    @property
    def indicators(self) -> Array:
        found = self.solution.indicators if self.solution.degree > self.partner.degree else self.partner.indicators
        assert found is not None
        return found

    @property
    def tail(self) -> Array:
        """The tails that both degrees see, and so are not noise."""
        low, high = np.sort([self.solution.tail, self.partner.tail], axis=0)
        return np.where(low > 0.5 * high, low, 0.0)

    @property
    def error(self) -> float:
        return float(self.mesh_error + self.solution.tail.sum() + self.solution.error + self.solution.loss + ROUNDING)


def partner_degree(degree: int) -> int:
    """The degree below overstates the error of a low degree far too much, so there the one above is used."""
    return degree + 1 if degree <= 2 else degree - 1


def solve_pair(problem: Problem, mesh: Mesh, blunter: Mesh, equation: Equation, degree: int, tol: float) -> Pair:
    distributed, other = Distributed(mesh), partner_degree(degree)
    first = problem(Space(distributed, degree), equation, degree > other)
    if blunter is not mesh and other < degree:
        distributed = Distributed(blunter)
        assert first.indicators is not None
        first.indicators[mesh.sizes < GRAZING / 10] = 0  # No cell resolves the point itself; the blunter mesh measures it.
    second = problem(Space(distributed, other), equation, degree < other)
    if first.complaint and min(first.loss, second.loss) > max(min(tol, 1e-3) / 4, 0.5 * first.loss, 0.5 * second.loss):
        raise first.complaint
    gap, worst = difference(first.figures, second.figures)
    pair = Pair(first, second, gap * (1.5 if other > degree else 1) + first.bias, worst)
    return Pair(first, second, max(pair.mesh_error, FLOOR * pair.indicators.sum()), worst)


def starting_plan(partition: Partition, terrain: Terrain, tol: float, degree: int) -> Plan:
    """The first plan, with its mesh, on every rank."""
    size = float(np.clip(0.14 * degree * (tol / 1e-4) ** (1 / (2 * degree + 2)), 0.3, 1.0))
    return _built(lambda: first_plan(partition, terrain, size), degree, None)


def _built(make: Callable[[], Plan], degree: int, most: int | None) -> Plan:
    """Mesh a plan on one rank, coarsened if need be to at most so many unknowns."""

    def build() -> Plan:
        plan = make()
        for _ in range(12):
            if (dofs := count_dofs(plan.mesh, degree)) <= (most or dofs):
                break
            plan = plan.scaled_by(1.05 * (dofs / (most or dofs)) ** (1 / plan.mesh.dimension))
        return plan

    return parallel.from_root(build)


def adapt(problem: Problem, partition: Partition, terrain: Terrain, settings: Settings) -> Outcome:
    """The best solution found. Whether it is good enough is for the caller to say."""
    tol, degree = settings.aim, settings.chosen_degree
    most = min(settings.max_dofs or DEFAULT_DOFS, dofs_that_fit(degree, partner_degree(degree)))
    plan = starting_plan(partition, terrain, tol, degree)
    plan = _built(lambda: plan, degree, most)
    while count_dofs(plan.mesh, degree) > most and degree > 1 and not settings.degree:
        degree -= 1
    history: list[tuple[Pair, Equation]] = []
    widenings: list[float] = []
    advice, failure = "Refining further did not help, so this figure may be infinite or singular. Try a larger --tol.", None
    for attempt in range(16 if plan.mesh.dimension == 2 else 40):
        dofs, equation = count_dofs(plan.mesh, degree), Equation(partition, settings.interface, plan.box)
        progress.report(f"solving with {dofs:,} unknowns" + (f", after an error of {history[-1][0].error:.1e}" if history else ""))
        try:
            pair = solve_pair(problem, plan.mesh, plan.blunter, equation, degree, tol)
        except SolverFailure as problem_:
            if failure or attempt > 8:
                break
            failure, plan = problem_, _built(lambda: plan.scaled_by(0.6), degree, most)  # noqa: B023
            continue
        history.append((pair, equation))
        if pair.error <= tol:
            break
        if pair.solution.error >= 1 and pair.partner.error >= 1 and pair.mesh_error < 0.01:
            advice = "Probability passes between the density's parts too slowly to find their shares. Try more noise, or one part as the [domain]."
            break
        widen = pair.tail > tol / 8
        if dofs > 0.8 * most and pair.mesh_error > pair.tail.sum():
            advice = f"Refinement stopped at the limit of {most:,} unknowns. Raise --max-dofs, or --tol."
            break
        if widen.any() and pair.tail.sum() > pair.mesh_error:
            widenings.append(float(pair.tail.sum()))
            if len(widenings) > 5 and widenings[-1] > 0.5 * widenings[-4]:
                advice = _follows_box(history)
                break
        elif _stalled([each.error for each, _ in history[-5:]]):
            break
        try:
            plan = _built(lambda: _revised(plan, pair, widen, tol), degree, most)  # noqa: B023
        except NotConverged as problem_:
            advice = str(problem_)
            break
    if not history:
        raise NotConverged(str(failure))
    pair, equation = min(history, key=lambda entry: entry[0].error)
    return Outcome(pair.solution, pair.error, pair.worst, equation, advice)


def _stalled(errors: list[float]) -> bool:
    return len(errors) == 5 and min(errors[2:]) > 0.7 * min(errors[:2]) and min(errors) < 0.3


def _follows_box(history: list[tuple[Pair, Equation]]) -> str:
    """Raises NoDensity if the whole density has grown with the box. Otherwise only its tails matter."""
    if history[-1][0].solution.frame is not None:
        sizes = np.array([[pair.solution.frame.scale, np.ptp(equation.soften.bounds, axis=1)] for pair, equation in history[-4:]])  # type: ignore[union-attr]
        spread, box = np.log(sizes[-1] / sizes[0])
        if ((box > 1) & (spread > 0.85 * box)).any():
            raise NoDensity(f"the density spreads for ever: it follows the box, however far that is widened. {CONFINE}")
    return "The figures follow the cut-off domain, so the tails are heavy and a moment may be infinite. Try walls under [domain]."


def _revised(plan: Plan, pair: Pair, widen: Array, tol: float) -> Plan:
    order = pair.solution.order or 1.5 * min(pair.solution.degree, pair.partner.degree)
    noise = pair.solution.tail.sum() - pair.tail[widen].sum()
    error = pair.mesh_error + noise + pair.solution.loss
    reduction = np.clip(0.35 * tol / error, 0.2 if widen.any() else 2.5**-order, 0.5 if error > tol / 2 else 1)
    plan = plan.refined(pair.indicators, float(reduction), order)
    if widen.any():
        plan = plan.widened(np.where(widen, np.where(pair.tail > 1e3 * tol, 2.5, np.where(pair.tail > 10 * tol, 1.8, 1.4)), 1))
    own, frame = pair.solution.frame, plan.layout.frame
    if own is not None and pair.mesh_error < 0.1:
        change = np.log(own.scale / frame.scale)
        if np.abs(change).max() > 1 or np.ptp(change) > 0.7:
            plan = plan.reframed(own)
    return plan
