"""How to change the mesh, the box and the frame after a solve that has missed its tolerance."""

import numpy as np

from fpdolfinx.adaptivity.enrichment import Enrichment
from fpdolfinx.adaptivity.meshes import Meshes
from fpdolfinx.adaptivity.plan import Plan
from fpdolfinx.arrays import Array

TAIL_BUDGET = 1 / 8  # The share of the tolerance that each of the four sides of the box may take.
MESH_BUDGET = 0.35  # The share that refinement aims at. It is under the remaining half, so that a miss is still in.
BELIEVABLE = 30.0  # A tail below the mesh's error is believed once that is within this many tolerances.
ORDER_PER_DEGREE = 1.5  # Figures converge at twice the degree at best, and at the degree where they are not smooth.
LAGGING = 0.5  # An error that keeps this share through a refinement is taken to have half the usual order.
ASYMPTOTIC = 0.01  # Below this error the indicators are trusted to halve cells. Above it, cells shrink less at a time.
BOLD_STEP = 2.0
CAREFUL_STEP = 1.6
OVER_A_BARRIER = 2.5  # Ripples hide the ground between deep wells, and each round uncovers only so much of it.
WHILE_WIDENING = 0.2  # The most that the mesh's error is cut in a round that also changes the box.
MOST_COARSENING = 1.05  # Cells with little error hardly grow, since the next mesh may show what this one has hidden.
UNEXPLAINED = 0.1  # If the indicators add up to less than this share of the error, all cells share the rest.
# How far a side is moved out, for a tail of more than so many tolerances. These suit an exponential tail.
GROWTHS = ((1e3, 2.5), (10.0, 1.8), (0.0, 1.4))
# A tail that falls as one of these powers of the width is widened by that law.
POWERS = (1.0, 6.0)
MOST_GROWTH = 4.0
# The frame is replaced if the density's spread, or its aspect, is off by this many factors of e, and is believable.
SCALE_CHANGE = 1.0
ASPECT_CHANGE = 0.7
FRAME_ERROR = 0.1


def revised(meshes: Meshes, history: list[Enrichment], tol: float, *, keep_frame: bool = False) -> Plan:
    estimate = history[-1]
    widen = _sides_to_widen(estimate, tol)
    plan = _refined(meshes, estimate, tol, widen, is_lagging=_is_lagging(history, tol))
    if widen.any():
        growth = np.select([widen & (estimate.tail > size * tol) for size, _ in GROWTHS], [by for _, by in GROWTHS], 1)
        plan = plan.widened(np.where(widen, np.maximum(growth, _for_a_power_tail(history, tol)), 1))
    return plan if keep_frame else _reframed(plan, estimate)


def _for_a_power_tail(history: list[Enrichment], tol: float) -> Array:
    """How far each side must move, if the last widening has shown that its tail falls off as a low power."""
    boxes = [each.solution.equation.box for each in history[-2:]]
    if len(boxes) < 2 or boxes[0] is None or boxes[1] is None:
        return np.ones(history[-1].tail.shape)
    with np.errstate(all="ignore"):
        grown = np.log(np.ptp(boxes[1].bounds, axis=1) / np.ptp(boxes[0].bounds, axis=1))[:, None]
        power = np.log(history[-2].tail.sum() / history[-1].tail.sum()) / grown.max()
        needed = 1.1 * (history[-1].tail / (TAIL_BUDGET * tol)) ** (1 / power)
    return np.where(POWERS[0] < power < POWERS[1], np.minimum(needed, MOST_GROWTH), 1.0)


def _sides_to_widen(estimate: Enrichment, tol: float) -> Array:
    is_believable = estimate.mesh_error < max(BELIEVABLE * tol, estimate.tail.sum())
    return np.asarray((estimate.tail > TAIL_BUDGET * tol) & is_believable)


def _is_lagging(history: list[Enrichment], tol: float) -> bool:
    """Whether the last two refinements have gained little, or for a solve in time, which costs more, the last one."""
    rounds = 2 if history[-1].solution.stepping is None else 1
    if len(history) <= rounds:
        return False
    before = history[-1 - rounds].mesh_error
    return before > tol and history[-1].mesh_error > LAGGING * before


def _refined(meshes: Meshes, estimate: Enrichment, tol: float, widen: Array, *, is_lagging: bool) -> Plan:
    solution = estimate.solution
    indicators = estimate.indicators
    ripples = solution.tail.sum() - estimate.tail[widen].sum()
    error = estimate.mesh_error + ripples + solution.loss
    order = solution.order or ORDER_PER_DEGREE * min(solution.degree, estimate.check.degree)
    order /= 2 if is_lagging else 1

    step = BOLD_STEP if error < ASYMPTOTIC or solution.order else CAREFUL_STEP
    strongest = WHILE_WIDENING if widen.any() else step**-order
    if solution.has_wells:
        strongest = OVER_A_BARRIER**-order
    weakest = 0.5 if error > tol / 2 else 1.0
    reduction = float(np.clip(MESH_BUDGET * tol / error, strongest, weakest))

    unexplained = max(UNEXPLAINED * estimate.mesh_error - indicators.sum(), 0)
    return meshes.refined(indicators + unexplained / len(indicators), reduction, order, MOST_COARSENING)


def _reframed(plan: Plan, estimate: Enrichment) -> Plan:
    own = estimate.solution.frame
    if own is None or estimate.solution.equation.wells or estimate.mesh_error >= FRAME_ERROR:
        return plan
    change = np.log(own.scale / plan.site.frame.scale)
    return plan.reframed(own) if np.abs(change).max() > SCALE_CHANGE or np.ptp(change) > ASPECT_CHANGE else plan
