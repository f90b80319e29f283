"""Starts a solve from the scale and mesh of one at nearby parameters, which saves the pilot and most refinement.

The error is estimated afresh. Whatever the neighbour's mesh cannot settle at once, such as a density that has begun to
spread, is left to a solve from nothing.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fpdolfinx.adaptivity.enrichment import Enrichment, solve_enriched
from fpdolfinx.adaptivity.plan import Plan
from fpdolfinx.adaptivity.revision import ORDER_PER_DEGREE, TAIL_BUDGET, revised
from fpdolfinx.adaptivity.settings import Settings
from fpdolfinx.adaptivity.sizing import count_dofs
from fpdolfinx.adaptivity.solution import Outcome, Problem
from fpdolfinx.adaptivity.stopping import DEFAULT_DOFS
from fpdolfinx.arrays import TINY, Array
from fpdolfinx.errors import Error
from fpdolfinx.fem.operator import Equation
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.geometry.layout import lay_out
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.pilot.domain import boxed
from fpdolfinx.runtime import parallel, progress

ROUNDS = 2
SAME_FRAME = 0.06  # A density that has moved or grown by less than this share of its spread keeps its mesh.
FAR = 0.7  # One that has changed by more than this is no neighbour.
AIM, AMPLE = 0.6, 0.35  # The share of the tolerance that a new mesh is sized for, and below which one is coarsened.
COARSEST = 1e-4  # No mesh is coarsened past this error, below which the density still looks right.
COARSENING = 1.3  # The most that a cell grows from one solve to the next.


@dataclass(frozen=True)
class Neighbour:
    """A solve that has converged. `cloud` samples its density in the plan's scaled coordinates.

    `suited` is the density's own frame that the plan was made for.
    """

    plan: Plan
    estimate: Enrichment
    cloud: Array
    suited: Frame | None

    def fits(self, partition: Partition, settings: Settings) -> bool:
        own, other = self.plan.layout.partition.dynamics, partition.dynamics
        is_alike = (own.state, own.modes, own.periodic) == (other.state, other.modes, other.periodic)
        own_sides, other_sides = ([(w.axis, w.upper, w.kind) for w in each.walls] for each in (own, other))
        has_same_sides = own_sides == other_sides
        is_plain = not (other.stretches or other.varies or settings.fixed or settings.density_tol)
        return is_alike and has_same_sides and is_plain and self.estimate.solution.degree == settings.chosen_degree

    def _next_plan(self, partition: Partition, tol: float) -> tuple[Plan, Frame | None]:
        """The plan, sized by the last solve's indicators and carried along with its density."""
        plan, estimate, now = self.plan, self.estimate, self.estimate.solution.frame
        layout, suited = plan.layout, self.suited
        aim = min(tol, COARSEST)
        if estimate.mesh_error < AMPLE * aim:
            order = ORDER_PER_DEGREE * estimate.check.degree
            reduction = AIM * aim / (estimate.mesh_error + TINY)
            plan = plan.refined(estimate.indicators, reduction, order, most_growth=COARSENING)
        frame, bounds = layout.frame, layout.box.bounds
        if now and suited and _change(suited, now) > SAME_FRAME:
            frame = Frame(now.physical(suited.scaled(frame.centre)), frame.scale * now.scale / suited.scale)
            bounds, suited = frame.physical(layout.box.scaled(layout.frame).T).T, now
        elif partition.outline == layout.partition.outline:
            return plan.for_model(partition), suited
        box = boxed(partition.dynamics, np.where(layout.box.cut, bounds, partition.dynamics.bounds))
        return Plan(lay_out(partition, frame, box), plan.points, plan.sizes, plan.layer), suited

    def solve(self, problem: Problem, partition: Partition, settings: Settings) -> Outcome | None:
        """None, if this start does not lead straight to the tolerance."""
        tol, degree, history = settings.aim, self.estimate.solution.degree, list[Enrichment]()
        with suppress(Error):
            plan, suited = parallel.from_root(lambda: _meshed(*self._next_plan(partition, tol)))
            while count_dofs(plan.mesh, degree) <= (settings.max_dofs or DEFAULT_DOFS):
                progress.report(f"solving with {count_dofs(plan.mesh, degree):,} unknowns, from a neighbour")
                equation = Equation(partition, settings.interface, plan.box)
                history.append(last := solve_enriched(problem, (plan.mesh, plan.blunter), equation, degree, tol))
                own = last.solution.frame
                if (own and suited and _change(suited, own) > FAR) or last.solution.arrays.get("is_weighed"):
                    return None
                if last.error <= tol:
                    cloud = plan.layout.frame.scaled(self.plan.layout.frame.physical(self.cloud))
                    kept = self.cloud if len(history) == 1 else cloud
                    return replace(last.outcome(""), neighbour=Neighbour(plan, last, kept, suited))
                if len(history) == ROUNDS or last.tail.sum() > tol / TAIL_BUDGET:
                    return None
                plan = parallel.from_root(lambda old=plan: _meshed(revised(old, history, tol), None))[0]  # type: ignore[misc]
        return None


def _meshed(plan: Plan, suited: Frame | None) -> tuple[Plan, Frame | None]:
    _ = plan.mesh, plan.blunter
    return plan, suited


def _change(before: Frame, after: Frame) -> float:
    return float(max(np.abs(np.log(after.scale / before.scale)).max(), np.abs(before.scaled(after.centre)).max() / 3))
