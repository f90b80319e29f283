"""Policy iteration: evaluate a policy by the backward equation, then act greedily against its value."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fpdolfinx.adaptivity.indicators import dual_weighted_residual, tails
from fpdolfinx.adaptivity.solution import Solution
from fpdolfinx.arrays import TINY, Array, length
from fpdolfinx.errors import BadInput
from fpdolfinx.fem.moments import Moments
from fpdolfinx.fem.operator import Equation, Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.steady import steady_state
from fpdolfinx.linalg.distributed import add_up
from fpdolfinx.meshing.field import Field
from fpdolfinx.model.expression import Expr
from fpdolfinx.quantities import Quantity
from fpdolfinx.questions.control.improvement import Policies
from fpdolfinx.questions.stationary.equation import describe
from fpdolfinx.runtime import progress

MAX_STEPS = 25  # The bound on the work. Policy iteration is Newton's method, and mostly needs under five.
FULL_STEPS = 6  # Past these, a switch may swing to and fro, so each step goes only half way.
SETTLED = 1 / 8  # The share of the tolerance by which the last step may change the policy and its cost.
DISCOUNTS = (2, 1, 0.5, 0.25, 0.12, 0.06, 0.03, 0.01)  # For the first policy, in units of the characteristic rate.
# The cell Péclet number that added noise keeps to at a switch. It is lowered while coarse cells upset the iteration.
PECLET, LEAST_PECLET, PECLET_STEP, UPSET = 3.0, 1.5, 1.4, 0.02
SWITCH_ORDER = 2.0  # A switch that is softened over a cell costs the square of the cell's size.
# Quadrature misplaces a switch by up to this share of its cell. In a plane that averages out along the curve.
MISPLACED = 0.05
CANCELLED = 1e-3  # A cost whose parts cancel to below this share of them is held absolutely.


class Controlled(Operator):
    """The equation under a policy, with each action's share of real time and the cost that it runs up.

    `regret` is the part of that cost which comes from softening the switches.
    """

    def __init__(self, policies: Policies, equation: Equation, q: Array) -> None:
        space, actions = policies.space, policies.inside
        slowed = policies.weights(q, space.points, space.mine) / actions.loudness
        super().__init__(space, equation, partial(policies.coefficients, q), slowed.sum(axis=0))
        self.shares = slowed / self.clock
        scores = q[:, space.mine] @ space.basis.T
        self.regret = (self.shares * actions.loudness * (scores - scores.min(axis=0))).sum(axis=0)
        self.has_switch = np.ptp(q[:, space.mine].argmin(axis=0), axis=1) > 0
        self.cost = (self.shares * actions.cost).sum(axis=0)


@dataclass(frozen=True)
class ControlProblem:
    """Each solve starts from the policy of the one before."""

    expect: Mapping[str, Expr]
    tol: float
    discount: float | None = None
    start: Array | None = None

    def solve(self, space: Space, equation: Equation, *, indicators: bool, earlier: Solution | None) -> Solution:
        peclet = PECLET if earlier is None else earlier.arrays["peclet"]
        solution = self._iterate(Policies(space, equation, peclet), equation, indicators, earlier)
        while solution.error > UPSET and peclet > LEAST_PECLET and space.mesh.dimension == 2:
            peclet /= PECLET_STEP
            solution = self._iterate(Policies(space, equation, peclet), equation, indicators, None)
        return solution

    def _first_policy(self, policies: Policies, equation: Equation, earlier: Solution | None) -> Array:
        """Without a policy for this box, look further and further ahead, which never leans on an unstable one."""
        space, mesh = policies.space, policies.space.mesh
        if not np.isfinite(policies.at_nodes.cost).all():
            raise BadInput(
                "an action's cost is not finite everywhere. Change it, or keep the state away with a [domain]."
            )
        if earlier is not None and np.allclose(earlier.mesh.bounds, mesh.bounds, rtol=1e-9, atol=0):
            x = mesh.frame.physical(mesh.at(policies.nodes))
            known = Field(earlier.mesh, earlier.degree, earlier.arrays["policy"])
            return known.nearest(x.reshape(-1, mesh.dimension)).reshape(-1, *x.shape[:2])
        q, fast = policies.greedy(np.zeros(space.copies.shape), 0.0), 0.0
        for share in DISCOUNTS:
            with Controlled(policies, equation, q) as operator:
                fast = fast or operator.rough_rate
                rate = max(share * fast, self.discount or 0)
                solver = operator.own(operator.shifted(rate))
                value = operator.nodal(solver.solve(operator.functional(operator.cost), transpose=True), test=True)
            q = policies.greedy(value, rate * value)
        return q

    def _iterate(self, policies: Policies, equation: Equation, indicators: bool, earlier: Solution | None) -> Solution:
        space, q = policies.space, self._first_policy(policies, equation, earlier)
        tried: list[Solution] = []
        for step in range(MAX_STEPS):
            progress.report(f"policy step {step + 1} with {space.size:,} unknowns")
            with Controlled(policies, equation, q) as operator:
                solution, better, density = self._evaluate(operator, policies, indicators)
            now, then = (policies.weights(each, space.points, space.mine) for each in (q, better))
            change = space.integral(np.abs(density) * np.abs(then - now).max(axis=0))
            if tried:
                cost, scale = solution.figures["cost",]
                change = max(change, abs(cost - tried[-1].figures["cost",].value) / scale)
            arrays = solution.arrays | {"policy": q, "peclet": policies.peclet}
            tried.append(replace(solution, error=solution.error + change, arrays=arrays))
            if change < SETTLED * max(self.tol, solution.bias):  # A mesh that is too coarse needs no finer policy.
                break
            q = better if step < FULL_STEPS else (q + better) / 2
        return min(tried, key=lambda solution: solution.error)

    def _evaluate(self, operator: Controlled, policies: Policies, indicators: bool) -> tuple[Solution, Array, Array]:
        """A policy's figures, the policy that improves on it, and its density."""
        space, steady = operator.space, steady_state(operator)
        moments = Moments(operator, self.expect, np.moveaxis(operator.shares, 0, -1))
        solution, running = describe(steady, moments, indicators=indicators), operator.functional(operator.cost)
        if self.discount and self.start is not None:
            solver = operator.own(operator.shifted(self.discount))
            probe = operator.glue.T.T @ space.probe(self.start)
            value, visits = solver.solve(running, transpose=True), solver.solve(probe)
            level = self.discount * operator.nodal(value, test=True)
        else:
            value, visits = steady.adjoint(running), steady.unknowns
            level = running @ visits
        cost, stay = float(running @ visits), operator.density(visits)
        scale = max(abs(cost), CANCELLED * space.integral(np.abs(stay * operator.cost)), TINY)

        # What the added noise and the soft switches change, point by point. No second degree would show either.
        weight = np.abs(steady.density) * space.weights
        biased = weight * (1 - 1 / policies.boost) * (1 + length(space.xi) ** 2) / 4
        biased += np.abs(stay * operator.regret) * space.weights / scale
        blurred = weight * (1 - (operator.shares**2).sum(axis=0)) * (0.2 + space.mesh.sizes[space.mine, None]) / 4
        if space.mesh.dimension == 1:
            biased += MISPLACED * weight * operator.has_switch[:, None]
        by_cell = solution.indicators
        if by_cell is not None:
            by_cell = np.maximum(
                by_cell, dual_weighted_residual(operator, [(visits, [value / scale])], self.discount or 0.0)
            )
            by_cell += np.abs(space.distributed.everywhere((blurred + biased).sum(axis=1)))

        nodal_value = operator.nodal(value, test=True)
        better = policies.greedy(nodal_value, level)
        at_nodes = policies.weights(better, policies.nodes, np.arange(len(space.copies)))
        in_real_time = solution.arrays["density"] * (at_nodes / policies.at_nodes.loudness).sum(axis=0)
        solution = replace(
            solution,
            figures=solution.figures | {("cost",): Quantity(cost, scale)},
            tail=np.maximum(solution.tail, tails(operator, stay * np.abs(operator.cost) / scale)),
            indicators=by_cell,
            order=SWITCH_ORDER,
            bias=float(add_up(biased.sum() + blurred.sum() / 4)),
            error=solution.bias,
            arrays={"density": in_real_time, "value": nodal_value},
        )
        return solution, better, steady.density
