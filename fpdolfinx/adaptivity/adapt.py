"""Refines the mesh and widens the box until the figures are within the tolerance."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from fpdolfinx.adaptivity.enrichment import Enrichment, check_degree, solve_enriched
from fpdolfinx.adaptivity.neighbour import Neighbour
from fpdolfinx.adaptivity.plan import Plan, first_plan
from fpdolfinx.adaptivity.revision import revised
from fpdolfinx.adaptivity.settings import Settings
from fpdolfinx.adaptivity.sizing import count_dofs, dofs_that_fit
from fpdolfinx.adaptivity.solution import Outcome, Problem
from fpdolfinx.adaptivity.stopping import DEFAULT_DOFS, HEAVY, STALLED, extras_are_slow, reason_to_stop
from fpdolfinx.errors import NotConverged, OutOfWork
from fpdolfinx.fem.operator import Equation
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.pilot.domain import DomainEstimate
from fpdolfinx.runtime import parallel, progress

ROUNDS = {1: 40, 2: 16}  # The bound on the work, by dimension.
RETRIES, RETRY_SIZE = 2, 0.6  # A solver that fails gets so many more meshes, each with cells this much smaller.
# The first cells' size, in spreads of the density: so much for each degree at the reference tolerance, within limits.
# With it, most of the gallery needs no second mesh.
SIZE_PER_DEGREE, REFERENCE_TOL, SIZE_LIMITS = 0.13, 1e-4, (0.3, 1.0)


def starting_plan(partition: Partition, domain: DomainEstimate, tol: float, degree: int) -> Plan:
    """The first plan, with its mesh, on every rank."""
    size = SIZE_PER_DEGREE * degree * (tol / REFERENCE_TOL) ** (1 / (2 * degree + 2))
    return _built(
        lambda: first_plan(partition, domain, domain.coarser * float(np.clip(size, *SIZE_LIMITS))), degree, None
    )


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


def _first(partition: Partition, domain: DomainEstimate, settings: Settings, most: int) -> tuple[Plan, int]:
    """The first plan and the degree. Under a tight limit, a lower degree serves better than a coarser mesh."""
    degree = settings.chosen_degree
    plan = starting_plan(partition, domain, min(settings.aim / settings.caution, settings.density_tol or 1), degree)
    while not settings.degree and degree > 1 and count_dofs(plan.mesh, degree) > most * (1.3 if degree > 3 else 3):
        degree -= 1
    return _built(lambda: plan, degree, most), degree


def adapt(problem: Problem, partition: Partition, domain: DomainEstimate, settings: Settings) -> Outcome:
    """The best solution found. Whether it is good enough is for the caller to say.

    A loose tolerance leads to other meshes, and these may miss what the usual one would have found. Then the usual
    one's are tried too, so that advice to loosen it always works.
    """
    settings = replace(settings, is_steep=bool(domain.rare) and partition.dynamics.dimension == 2)
    outcome = _refine(problem, partition, domain, settings, settings.aim)
    usual = settings.usual_tol or settings.aim
    if outcome.error <= settings.aim or usual >= settings.aim or outcome.advice != STALLED:
        return outcome
    again = _refine(problem, partition, domain, replace(settings, aim=usual), settings.aim)
    return min(outcome, again, key=lambda each: each.error)


def _neighbour(plan: Plan, estimate: Enrichment, domain: DomainEstimate) -> Neighbour | None:
    """There is none if the pilot found anything that the next model would need it to find again."""
    dynamics = plan.layout.partition.dynamics
    if domain.wells or domain.rare or domain.envelope or dynamics.stretches or dynamics.varies:
        return None
    return Neighbour(plan, estimate, plan.layout.frame.scaled(domain.clouds[-1]), estimate.solution.frame)


def _will_do(estimate: Enrichment, enough: float) -> bool:
    """Whether all but the extra figures are within the tolerance."""
    return estimate.essential is not None and estimate.essential.error <= enough


def _refine(
    problem: Problem, partition: Partition, domain: DomainEstimate, settings: Settings, enough: float
) -> Outcome:
    """Refine toward the settings' aim, but stop at an error that is `enough`."""
    tol, degree = settings.aim, settings.chosen_degree
    most = min(settings.max_dofs or DEFAULT_DOFS, dofs_that_fit(degree, check_degree(degree)))
    plan, degree = _first(partition, domain, settings, most)
    history: list[Enrichment] = []
    steered: list[Enrichment] = []  # The same, with any tolerance on the density counted in.
    advice, failures = "", 0
    for _ in range(ROUNDS[plan.mesh.dimension]):
        after = f", after an error of {history[-1].error:.1e}" if history else ""
        progress.report(f"solving with {count_dofs(plan.mesh, degree):,} unknowns{after}")
        equation = Equation(partition, settings.interface, plan.box, wells=domain.wells, envelope=domain.envelope)
        earlier = history[-1].check if history else None
        try:
            estimate = solve_enriched(problem, (plan.mesh, plan.blunter), equation, degree, tol, earlier)
            history.append(estimate)
            steering = estimate.with_density(tol / settings.density_tol) if settings.density_tol else estimate
            steered.append(steering)
            if steering.error <= enough:
                return replace(estimate.outcome(STALLED), neighbour=_neighbour(plan, estimate, domain))
            advice = reason_to_stop(steered, tol, most)
            if advice or (_will_do(estimate, enough) and extras_are_slow(history, tol)):
                break
            plan = _built(
                partial(revised, plan, steered, tol, keep_frame=len(domain.clouds) > 1 and settings.is_steep),
                degree,
                most,
            )
        except NotConverged as failure:
            advice, failures = str(failure), failures + 1
            if failures > RETRIES or isinstance(failure, OutOfWork):
                break
            plan = _built(partial(plan.scaled_by, RETRY_SIZE), degree, most)
    if not history:
        raise NotConverged(advice)
    if usable := [estimate for estimate in history if _will_do(estimate, enough)]:
        return min(usable, key=lambda estimate: estimate.error).without_extras(tol)
    best = -1 if advice == HEAVY else int(np.argmin([each.error for each in steered]))
    return history[best].outcome(advice or STALLED)
