"""Policy iteration on the Hamilton-Jacobi-Bellman equation: evaluate a policy, then act greedily against its value."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from fpdolfinx.adaptivity.indicators import dual_weighted_residual, tails
from fpdolfinx.adaptivity.solution import Solution
from fpdolfinx.arrays import TINY, Array, length
from fpdolfinx.errors import BadInput
from fpdolfinx.fem.moments import Moments
from fpdolfinx.fem.operator import Equation, Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.steady import SteadyState, steady_state
from fpdolfinx.linalg.distributed import add_up
from fpdolfinx.meshing import reference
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
PECLET = 3.0
LEAST_PECLET = 1.5
PECLET_STEP = 1.4
UPSET = 0.02
SWITCH_ORDER = 2.0  # A switch that is softened over a cell costs the square of the cell's size.
# Quadrature misplaces a switch by up to this share of its cell. In a plane that averages out along the curve.
MISPLACED = 0.05
CANCELLED = 1e-3  # A cost whose parts cancel to below this share of them is held absolutely.


class Controlled(Operator):
    """The equation under a policy, with each action's share of real time and the cost that it runs up.

    `mix` has their shares of rescaled time. `regret` is the part of that cost which comes from softening the switches.
    """

    def __init__(self, policies: Policies, equation: Equation, q: Array) -> None:
        space = policies.space
        actions = policies.inside
        self.mix = policies.weights(q, space.points, space.mine)
        slowed = self.mix / actions.relative_trace
        super().__init__(space, equation, partial(policies.coefficients, q), slowed.sum(axis=0))
        self.shares = slowed / self.clock
        scores = q[:, space.mine] @ space.basis.T
        self.regret = (self.shares * actions.relative_trace * (scores - scores.min(axis=0))).sum(axis=0)
        self.policy = q
        self.cost = (self.shares * actions.cost).sum(axis=0)


class _Evaluation(NamedTuple):
    """A policy's density, its `value` function and its `cost`, and the policy that is `better` against that value.

    `visits` are the unknowns of the occupation density that the cost is run up over, and `stay` its values.
    """

    steady: SteadyState
    value: Array
    visits: Array
    stay: Array
    cost: Quantity
    better: Array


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
        space = policies.space
        mesh = policies.space.mesh
        if not np.isfinite(policies.at_nodes.cost).all():
            raise BadInput(
                "an action's cost is not finite everywhere. Change it, or keep the state away with a [domain]."
            )
        if earlier is not None and earlier.mesh is mesh:
            return np.asarray(earlier.arrays["policy"] @ reference.values(earlier.degree, policies.nodes).T)
        if earlier is not None and np.allclose(earlier.mesh.bounds, mesh.bounds, rtol=1e-9, atol=0):
            x = mesh.frame.physical(mesh.at(policies.nodes))
            known = Field(earlier.mesh, earlier.degree, earlier.arrays["policy"])
            return known.nearest(x.reshape(-1, mesh.dimension)).reshape(-1, *x.shape[:2])
        q = policies.greedy(np.zeros(space.copies.shape), 0.0)
        fast = 0.0
        for share in DISCOUNTS:
            with Controlled(policies, equation, q) as operator:
                fast = fast or operator.rough_rate
                rate = max(share * fast, self.discount or 0)
                solver = operator.own(operator.shifted(rate))
                value = operator.nodal(solver.solve(operator.functional(operator.cost), transpose=True), test=True)
            q = policies.greedy(value, rate * value)
        return q

    def _iterate(self, policies: Policies, equation: Equation, indicators: bool, earlier: Solution | None) -> Solution:
        space = policies.space
        q = self._first_policy(policies, equation, earlier)
        best: Solution | None = None
        cost = None
        bias_on_this_mesh = earlier.bias if earlier and earlier.mesh is space.mesh else np.inf
        for step in range(MAX_STEPS):
            progress.report(f"policy step {step + 1} with {space.size:,} unknowns")
            with Controlled(policies, equation, q) as operator:
                evaluation = self._evaluate(operator, policies)
                then = policies.weights(evaluation.better, space.points, space.mine)
                change = space.integral(np.abs(evaluation.steady.density) * np.abs(then - operator.mix).max(axis=0))
                if cost is not None:
                    change = max(change, abs(evaluation.cost.value - cost) / evaluation.cost.error_scale)
                cost = evaluation.cost.value
                bias = _softening(operator, policies, evaluation)[0]
                is_settled = change < SETTLED * max(self.tol, bias)
                if min(bias, bias_on_this_mesh) > self.tol:  # A mesh that is too coarse needs only a rough policy.
                    is_settled |= change < min(bias, UPSET) / 2
                if is_settled or step >= FULL_STEPS:  # Only a policy that may be the last needs all its figures.
                    solution = self._described(operator, policies, evaluation, indicators)
                    arrays = solution.arrays | {"policy": q, "peclet": policies.peclet}
                    solution = replace(solution, error=solution.error + change, arrays=arrays)
                    best = solution if best is None or solution.error < best.error else best
            if is_settled:
                break
            q = evaluation.better if step < FULL_STEPS else (q + evaluation.better) / 2
        assert best is not None
        return best

    def _evaluate(self, operator: Controlled, policies: Policies) -> _Evaluation:
        space = operator.space
        steady = steady_state(operator)
        running = operator.functional(operator.cost)
        if self.discount and self.start is not None:
            solver = operator.own(operator.shifted(self.discount))
            value = solver.solve(running, transpose=True)
            visits = solver.solve(operator.glue.T.T @ space.probe(self.start))
            level = self.discount * operator.nodal(value, test=True)
        else:
            value = steady.adjoint(running)
            visits = steady.unknowns
            level = running @ visits
        cost = float(running @ visits)
        stay = operator.density(visits)
        scale = max(abs(cost), CANCELLED * space.integral(np.abs(stay * operator.cost)), TINY)
        better = policies.greedy(operator.nodal(value, test=True), level)
        return _Evaluation(steady, value, visits, stay, Quantity(cost, scale), better)

    def _described(
        self, operator: Controlled, policies: Policies, evaluation: _Evaluation, indicators: bool
    ) -> Solution:
        space = operator.space
        steady, value, visits, stay, cost, better = evaluation
        moments = Moments(operator, self.expect, np.moveaxis(operator.shares, 0, -1))
        solution = describe(steady, moments, indicators=indicators)
        bias, softened = _softening(operator, policies, evaluation)
        by_cell = solution.indicators
        if by_cell is not None:
            of_cost = dual_weighted_residual(operator, [(visits, [value / cost.error_scale])], self.discount or 0.0)
            by_cell = np.maximum(by_cell, of_cost) + np.abs(space.distributed.everywhere(softened))
        at_nodes = policies.weights(better, policies.nodes, np.arange(len(space.copies)))
        in_real_time = solution.arrays["density"] * (at_nodes / policies.at_nodes.relative_trace).sum(axis=0)
        return replace(
            solution,
            figures=solution.figures | {("cost",): cost},
            tail=np.maximum(solution.tail, tails(operator, stay * np.abs(operator.cost) / cost.error_scale)),
            indicators=by_cell,
            order=SWITCH_ORDER,
            bias=bias,
            error=solution.bias,
            arrays={"density": in_real_time, "value": operator.nodal(value, test=True)},
        )


def _softening(operator: Controlled, policies: Policies, evaluation: _Evaluation) -> tuple[float, Array]:
    """What the added noise and the soft switches change, in all and in each of this rank's cells.

    No second degree would show either.
    """
    space = operator.space
    weight = np.abs(evaluation.steady.density) * space.weights
    biased = weight * (1 - 1 / policies.boost) * (1 + length(space.xi) ** 2) / 4
    biased += np.abs(evaluation.stay * operator.regret) * space.weights / evaluation.cost.error_scale
    blurred = weight * (1 - (operator.shares**2).sum(axis=0)) * (0.2 + space.mesh.sizes[space.mine, None]) / 4
    if space.mesh.dimension == 1:
        has_switch = np.ptp(operator.policy[:, space.mine].argmin(axis=0), axis=1) > 0
        biased += MISPLACED * weight * has_switch[:, None]
    return float(add_up(biased.sum() + blurred.sum() / 4)), (blurred + biased).sum(axis=1)
