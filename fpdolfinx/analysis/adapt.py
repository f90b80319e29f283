"""Refines the mesh and widens the box until the figures are within the tolerance."""

from collections.abc import Callable
from functools import partial

import numpy as np

from fpdolfinx import parallel, progress
from fpdolfinx.analysis.pair import Pair, partner_degree, solve_pair
from fpdolfinx.analysis.plan import Plan, first_plan
from fpdolfinx.analysis.sizing import count_dofs, dofs_that_fit
from fpdolfinx.analysis.solution import Outcome, Problem
from fpdolfinx.errors import NoDensity, NotConverged
from fpdolfinx.fem.system import Equation
from fpdolfinx.meshing.partition import Partition
from fpdolfinx.scouting.farfield import CONFINE
from fpdolfinx.scouting.terrain import Terrain
from fpdolfinx.settings import Settings

DEFAULT_DOFS = 400_000
STALLED = "Refining further did not help, so this figure may be infinite or singular. Try a larger --tol."
HEAVY = (
    "The figures follow the cut-off domain, so the tails are heavy and a moment may be infinite. "
    "Try walls under [domain]."
)


def starting_plan(partition: Partition, terrain: Terrain, tol: float, degree: int) -> Plan:
    """The first plan, with its mesh, on every rank."""
    size = float(np.clip(0.13 * degree * (tol / 1e-4) ** (1 / (2 * degree + 2)), 0.3, 1.0))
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


def _first(partition: Partition, terrain: Terrain, settings: Settings, most: int) -> tuple[Plan, int]:
    """The first plan and the degree. Under a tight limit, a lower degree serves better than a coarser mesh."""
    degree = settings.chosen_degree
    plan = starting_plan(partition, terrain, settings.aim / settings.caution, degree)
    while not settings.degree and degree > 1 and count_dofs(plan.mesh, degree) > most * (1.3 if degree > 3 else 3):
        degree -= 1
    return _built(lambda: plan, degree, most), degree


def adapt(problem: Problem, partition: Partition, terrain: Terrain, settings: Settings) -> Outcome:
    """The best solution found. Whether it is good enough is for the caller to say."""
    tol, degree = settings.aim, settings.chosen_degree
    most = min(settings.max_dofs or DEFAULT_DOFS, dofs_that_fit(degree, partner_degree(degree)))
    plan, degree = _first(partition, terrain, settings, most)
    history: list[Pair] = []
    advice, failures = STALLED, 0
    for _ in range(16 if plan.mesh.dimension == 2 else 40):
        after = f", after an error of {history[-1].error:.1e}" if history else ""
        progress.report(f"solving with {count_dofs(plan.mesh, degree):,} unknowns{after}")
        try:
            equation = Equation(partition, settings.interface, plan.box, wells=terrain.wells)
            history.append(pair := solve_pair(problem, plan.mesh, plan.blunter, equation, degree, tol))
            if pair.error <= tol or (advice := _reason_to_stop(history, tol, most)):
                break
            plan = _built(partial(_revised, plan, pair, tol), degree, most)
        except NotConverged as failure:
            advice, failures = str(failure), failures + 1
            if failures > 2:
                break
            plan = _built(partial(plan.scaled_by, 0.6), degree, most)
    if not history:
        raise NotConverged(advice)
    best = history[-1] if advice == HEAVY else min(history, key=lambda pair: pair.error)
    return Outcome(
        best.solution, best.error, "" if best.solution.hopeless else best.worst, best.equation, advice or STALLED
    )


def _reason_to_stop(history: list[Pair], tol: float, most: int) -> str:
    pair, errors = history[-1], [each.error for each in history]
    if len(history) > 1 and all(each.solution.hopeless and each.partner.hopeless for each in history[-2:]):
        return pair.solution.hopeless
    if pair.tail.sum() > max(pair.mesh_error, tol / 8):
        tails = [each.tail.sum() for each in history if each.tail.sum() > each.mesh_error]
        return _follows_box(history) if len(tails) > 5 and tails[-1] > 0.5 * tails[-4] else ""
    if pair.solution.dofs > 0.75 * most:
        return f"Refinement stopped at the limit of {most:,} unknowns. Raise --max-dofs, or --tol."
    if min(errors) > 0.3 and pair.solution.dofs > max(most / 3, DEFAULT_DOFS / 3):
        return "No mesh came near an answer, so the model may be at the edge of having no density. Try `simulate`."
    no_gain = len(errors) > 5 and min(errors[-3:]) > 0.7 * min(errors[:-3])
    return STALLED if no_gain and max(errors[-3:]) < 0.3 + 3 * min(errors) else ""


def _follows_box(history: list[Pair]) -> str:
    """Raises NoDensity if the whole density has grown with the box. Otherwise only its tails matter."""
    sizes = [
        (pair.solution.frame.scale, np.ptp(pair.equation.soften.bounds, axis=1))
        for pair in history[-4:]
        if pair.solution.frame and pair.equation.soften
    ]
    if sizes:
        spread, box = np.log(np.divide(sizes[-1], sizes[0]))
        dynamics = history[-1].equation.partition.dynamics
        if ((box > 1) & (spread > 0.85 * box) & np.isinf(dynamics.widths)).any():
            raise NoDensity(f"the density spreads for ever: it follows the box, however far that is widened. {CONFINE}")
    return HEAVY


def _revised(plan: Plan, pair: Pair, tol: float) -> Plan:
    widen = (pair.tail > tol / 8) & (pair.mesh_error < max(30 * tol, pair.tail.sum()))
    order = pair.solution.order or 1.5 * min(pair.solution.degree, pair.partner.degree)
    noise = pair.solution.tail.sum() - pair.tail[widen].sum()
    error = pair.mesh_error + noise + pair.solution.loss
    reduction = np.clip(
        0.35 * tol / error,
        0.2 if widen.any() else (2.0 if error < 0.01 or pair.solution.order else 1.6) ** -order,
        0.5 if error > tol / 2 else 1,
    )
    unexplained = max(0.1 * pair.mesh_error - pair.indicators.sum(), 0)  # That much is shared among all cells.
    plan = plan.refined(pair.indicators + unexplained / len(pair.indicators), float(reduction), order)
    if widen.any():
        plan = plan.widened(
            np.where(widen, np.where(pair.tail > 1e3 * tol, 2.5, np.where(pair.tail > 10 * tol, 1.8, 1.4)), 1)
        )
    own, frame = pair.solution.frame, plan.layout.frame
    if own is not None and pair.mesh_error < 0.1:
        change = np.log(own.scale / frame.scale)
        if np.abs(change).max() > 1 or np.ptp(change) > 0.7:
            plan = plan.reframed(own)
    return plan
