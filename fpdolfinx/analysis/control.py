"""Policy iteration: evaluate a policy by the backward equation, then act greedily against its value."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from fpdolfinx import progress
from fpdolfinx.analysis.indicators import paired, tails
from fpdolfinx.analysis.moments import Moments
from fpdolfinx.analysis.policy import Policies
from fpdolfinx.analysis.solution import Solution
from fpdolfinx.analysis.stationary import describe, steady_state
from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import BadInput
from fpdolfinx.fem.algebra import add_up
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.system import Equation, System
from fpdolfinx.figures import Figure
from fpdolfinx.meshing.field import Field
from fpdolfinx.model.expression import Expr

MAX_STEPS = 25


class Controlled(System):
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
        self.cost = (self.shares * actions.cost).sum(axis=0)


@dataclass
class ControlProblem:
    """Each solve starts from the policy of the one before, which is kept in `known`."""

    expect: Mapping[str, Expr]
    tol: float
    discount: float | None = None
    start: Array | None = None
    peclet: float = 3.0
    known: Field | None = None
    known_for: Equation | None = None

    def _first_policy(self, policies: Policies, equation: Equation) -> Array:
        """Without a policy for this box, look further and further ahead, which never leans on an unstable one."""
        space, mesh = policies.space, policies.space.mesh
        if not np.isfinite(policies.at_nodes.cost).all():
            raise BadInput(
                "an action's cost is not finite everywhere. Change it, or keep the state away with a [domain]."
            )
        if self.known is not None and self.known_for is not None and self.known_for.soften is equation.soften:
            x = mesh.frame.physical(mesh.at(policies.nodes))
            return self.known.nearest(x.reshape(-1, mesh.dimension)).reshape(-1, *x.shape[:2])
        q, pace = policies.greedy(np.zeros(space.copies.shape), 0.0), 0.0
        for share in (2, 1, 0.5, 0.25, 0.12, 0.06, 0.03, 0.01):
            with Controlled(policies, equation, q) as system:
                pace = pace or system.rough_pace
                rate = max(share * pace, self.discount or 0)
                solver = system.own(system.shifted(rate))
                value = system.nodal(solver.solve(system.functional(system.cost), transpose=True), test=True)
            q = policies.greedy(value, rate * value)
        return q

    def __call__(self, space: Space, equation: Equation, indicators: bool) -> Solution:
        solution = self._iterate(space, equation, indicators)
        if solution.error > 0.02 and self.peclet > 1.5 and space.mesh.dimension == 2:  # Coarse cells have upset it.
            self.peclet, self.known = self.peclet / 1.4, None
            return self(space, equation, indicators)
        return solution

    def _iterate(self, space: Space, equation: Equation, indicators: bool) -> Solution:
        policies = Policies(space, self.peclet)
        q, before, best = self._first_policy(policies, equation), np.inf, None
        for step in range(MAX_STEPS):
            progress.report(f"policy step {step + 1} with {space.size:,} unknowns")
            with Controlled(policies, equation, q) as system:
                solution, better, density = self._evaluate(system, policies, indicators)
                now, then = (policies.weights(each, space.points, space.mine) for each in (q, better))
                moved = space.integral(np.abs(density) * np.abs(then - now).max(axis=0))
                cost, unit = solution.figures["cost",]
                change = max(moved, abs(cost - before) / unit * (step > 0))
            solution.arrays |= {"policy": q, "peclet": self.peclet}
            before = cost
            solution.error += change
            best = solution if best is None or solution.error < best.error else best
            if change < self.tol / 8:
                break
            q = better if step < 6 else (q + better) / 2  # Past the first steps, a switch may swing to and fro.
        assert best is not None
        self.known, self.known_for = Field(space.mesh, space.degree, best.arrays["policy"]), equation
        return best

    def _evaluate(self, system: Controlled, policies: Policies, indicators: bool) -> tuple[Solution, Array, Array]:
        """A policy's figures, the policy that improves on it, and its density."""
        space, steady = system.space, steady_state(system)
        solution = describe(
            steady, Moments(system, self.expect, np.moveaxis(system.shares, 0, -1)), indicators=indicators
        )
        running = system.functional(system.cost)
        if self.discount and self.start is not None:
            solver = system.own(system.shifted(self.discount))
            probe = system.glue.T.T @ space.probe(self.start)
            value, visits = solver.solve(running, transpose=True), solver.solve(probe)
            level = self.discount * system.nodal(value, test=True)
        else:
            value, visits = steady.adjoint(running), steady.unknowns
            level = running @ visits
        cost, stay = float(running @ visits), system.density(visits)
        unit = max(abs(cost), 1e-3 * space.integral(np.abs(stay * system.cost)), 1e-300)
        solution.figures["cost",] = Figure(cost, unit)
        solution.tail = np.maximum(solution.tail, tails(system, stay * np.abs(system.cost) / unit))
        weight = np.abs(steady.density) * space.weights
        biased = weight * (1 - 1 / policies.boost) * (1 + length(space.xi) ** 2) / 4
        blurred = weight * (1 - (system.shares**2).sum(axis=0)) * (0.2 + space.mesh.sizes[space.mine, None]) / 4
        solution.error, solution.order = solution.bias, 2.0
        biased += np.abs(stay * system.regret) * space.weights / unit
        solution.bias = float(add_up(biased.sum() + blurred.sum() / 4))
        if solution.indicators is not None:
            solution.indicators = np.maximum(
                solution.indicators, paired(system, [(visits, [value / unit])], self.discount or 0.0)
            )
            solution.indicators += np.abs(space.distributed.everywhere((blurred + biased).sum(axis=1)))
        solution.arrays["value"] = system.nodal(value, test=True)
        better = policies.greedy(solution.arrays["value"], level)
        at_nodes = policies.weights(better, policies.nodes, np.arange(len(space.copies)))
        solution.arrays["density"] = solution.arrays["density"] * (at_nodes / policies.at_nodes.loudness).sum(axis=0)
        return solution, better, steady.density
