"""The long-run state under periodic forcing: the density that one period carries back onto itself."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from fpdolfinx.adaptivity.indicators import roughness, tails
from fpdolfinx.adaptivity.solution import Solution
from fpdolfinx.arrays import TINY, Array, length
from fpdolfinx.fem.moments import Moments, observe, reach
from fpdolfinx.fem.operator import TRAP, Equation, Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.starts import HandedOn
from fpdolfinx.fem.traps import trap_complaint
from fpdolfinx.fem.varying import Totals, Varying, course_of, step_tolerance
from fpdolfinx.linalg.distributed import multiply
from fpdolfinx.linalg.stepping import Step, chosen_steps, given_steps
from fpdolfinx.meshing.field import Field
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.timeline import phases
from fpdolfinx.quantities import Quantities, Quantity, stacked
from fpdolfinx.questions.stationary.equation import current_scale

MOST_PERIODS, MOST_GRIDS = 60, 3  # The bounds on the work: periods on one grid of times, and grids.
SETTLED = 3.0  # The cycle is closed once what is left to change is within so many tolerances of one step.
SKETCH = 50.0  # The first periods only get near the cycle, so their steps may have this many times the error.
OUTGROWN = 3.0  # A grid of times is chosen afresh if some step's error has grown to this many tolerances.
SLOWEST = 1e-9  # The correction for slow modes treats none as slower than this share of the characteristic rate.
ROUGHNESS = 0.03  # What the degree below cannot hold, on average over the cycle, overstates its error about so.
LEAST_RATE = 1e-9  # Time stepping holds a rate below this share of the characteristic rate only absolutely.


def _mixed(vector: Array, change: Array, moves: list[Array], turns: list[Array], weights: Array) -> Array:
    """Anderson's method: undo as much of a change as earlier `moves` are known to, from their `turns` of the change."""
    if not moves:
        return vector + change
    weighted = np.array(turns) * weights
    sizes = np.linalg.norm(weighted, axis=1) + TINY
    shares = np.linalg.lstsq(weighted.T / sizes, change * weights, rcond=1e-10)[0] / sizes
    return np.asarray(vector + change - shares @ np.add(moves, turns))


def _corrector(mean: Operator, period: float) -> Callable[[Array], Array]:
    """Takes what one period changes to about what all later ones will.

    A mode with the rate r has 1/(1 - exp(-rT)) times the first change to go, and 1 + 1/(rT) is never far from that.
    With the averaged K for r, slow modes and fast forcing cost no more periods than others.
    """
    solver, glue = mean.own(mean.shifted(SLOWEST * mean.rough_rate)), mean.glue
    resting = solver.solve(multiply(mean.M, np.ones(mean.size)))

    def correct(change: Array) -> Array:
        slow = solver.solve(mean.source(mean.space.sample(change))) / period
        return np.asarray(change + glue.G @ (slow - (mean.mass @ slow) / (mean.mass @ resting) * resting))

    return correct


def _settled(system: Varying, vector: Array, correct: Callable[[Array], Array], tol: float) -> tuple[list[Step], float]:
    """The steps of a period that ends where it began, and how far from that it may still be."""
    space, course = system.space, system.course
    weights = np.sqrt(np.abs(space.load(1.0))) * (1 + length(space.nodes) ** 2)
    moves: list[Array] = []
    turns: list[Array] = []
    for aim in (SKETCH * tol, *[tol] * MOST_GRIDS):
        steps, before = list(chosen_steps(system, course, vector, course.stops[0], aim)), None
        for _ in range(MOST_PERIODS):
            change = correct(steps[-1].vector * _mass(space, vector) / _mass(space, steps[-1].vector) - vector)
            if before is not None:
                turns.append(change - before)
            left = system.size_of(change) / system.size_of(vector)
            later = _mixed(vector, change, moves, turns, weights)
            if left < SETTLED * aim:
                break
            later /= _mass(space, later)
            moves.append(later - vector)
            vector, before, steps = later, change, list(given_steps(system, course, later, steps))
        if left >= SETTLED * aim or (aim == tol and max(step.error for step in steps) < OUTGROWN * tol):
            break
        vector = later / _mass(space, later)
    return steps, left


def _mass(space: Space, copies: Array) -> float:
    return space.integral(space.sample(copies))


def _averaged(series: list[Quantities], weights: Array) -> Quantities:
    """Figures over a whole cycle, from those at its moments. A spread also takes in how the mean swings."""
    found, lists = {}, stacked(series)
    for key, (values, scales) in lists.items():
        mean = weights @ values
        spread = np.sqrt(abs(weights @ (scales**2 + (values - mean) ** 2))) + TINY
        if key[0] != "std":
            found[key] = Quantity(mean, 1.0 if (scales == 1).all() else spread)
        if key[0] == "mean":
            found["std", key[1]] = Quantity(spread, spread)
    return found


@dataclass(frozen=True)
class CycleProblem:
    period: float
    tol: float
    expect: Mapping[str, Expr]
    tails: Mapping[str, Expr] = field(default_factory=dict)

    def solve(self, space: Space, equation: Equation, *, indicators: bool, earlier: Solution | None) -> Solution:
        tol, kept = step_tolerance(self.tol, earlier.arrays if earlier else None, is_fine=indicators)
        course = course_of(equation, 0.0, np.append(phases(self.period)[1:], self.period), self.expect.values())
        with Varying(space, equation, course, tol) as system, system.averaged() as mean:
            correct = _corrector(mean, self.period)
            if earlier is None:
                solver = mean.own(mean.shifted(1e-3 * mean.rough_rate))
                bell = mean.source(np.exp(-0.5 * length(space.xi) ** 2))
                first = mean.glue.G @ solver.solve(multiply(mean.M, solver.solve(bell)))
            else:
                frame, before = earlier.mesh.frame, earlier.arrays["frames"][0]
                start = HandedOn(Field(earlier.mesh, earlier.degree, before / frame.volume))
                first = system.project(start.loads(space, equation.partition))
            steps, left = _settled(system, first / _mass(space, first), correct, tol)
            return self._described(system, steps, left, indicators, kept)

    def _described(
        self, system: Varying, steps: list[Step], left: float, indicators: bool, kept: dict[str, float]
    ) -> Solution:
        operator, space = system.operator, system.space
        stages = [stage for step in steps for stage in step.stages]
        weights = np.array([stage.weight for stage in stages]) / self.period
        series = []
        for stage in stages:
            density = space.sample(stage.vector)
            series.append(Moments(operator, self.expect, time=stage.time).measure(density / space.integral(density))[0])
        figures = _averaged(series, weights)
        average = weights @ np.array([stage.vector for stage in stages])
        density = space.sample(average)
        totals = Totals()
        for step in steps:
            totals.take(step)
        figures |= self._flows(operator, density, totals)
        figures["min_density",] = Quantity(average.min() / average.max(), np.inf)

        line = system.course.timeline
        shown = [step for step in (steps[-1], *steps[:-1]) if step.time in system.course.stops]
        cycle, tail, by_cell = [], np.zeros((space.mesh.dimension, 2)), np.zeros(len(space.mine))
        for time, step in zip(phases(self.period), shown, strict=True):
            now = space.sample(step.vector)
            found, sensitivities = Moments(operator, self.expect, time=line.just_after(time)).measure(now)
            # An expectation such as x sin(t) has no spread at some moments, so it keeps the scale of the whole cycle.
            cycle.append(
                {k: Quantity(v, figures[k].error_scale if k[0] == "expect" else s) for k, (v, s) in found.items()}
            )
            weight = np.minimum(reach(sensitivities), 1e3 * (1 + length(space.xi) ** 2))
            tail = np.maximum(tail, tails(operator, now * weight))
            by_cell += roughness(operator, step.vector, np.sqrt(weight)) / len(shown) if indicators else 0
        figures |= {("cycle", *key): figure for key, figure in stacked(cycle).items()}
        figures["cycle", "times"] = Quantity(phases(self.period))
        frames = np.array([step.vector[space.copies] for step in shown])
        return Solution.of(
            operator,
            figures,
            tail,
            indicators=space.distributed.everywhere(ROUGHNESS * by_cell) if indicators else None,
            error=left + max(step.error for step in steps),
            imbalance=system.imbalance(totals, 1.0, system.mass(steps[-1].vector)),
            loss=abs(totals["exit", TRAP]) * max(1, 1 / (self.period * operator.characteristic_rate(density))),
            complaint=trap_complaint(system.trapping, density),
            frame=Moments(operator, {}).frame(density),
            arrays={"density": average[space.copies], "frames": frames} | kept,
        )

    def _flows(self, operator: Operator, density: Array, totals: Totals) -> Quantities:
        """The rates, the currents and the tails."""
        dynamics, least = operator.dynamics, LEAST_RATE * operator.characteristic_rate(density)
        figures: Quantities = {}
        for index, jump in enumerate(dynamics.jumps):
            figures["rate", jump.name] = Quantity(
                max(rate := totals["rate", index] / self.period, 0.0), max(abs(rate), least)
            )
        for axis in dynamics.periodic:
            current = totals["current", axis] / self.period
            figures["current", dynamics.state[axis]] = Quantity(
                current, current_scale(operator, density, axis, current)
            )
        for text, condition in self.tails.items():
            chance = operator.space.integral(observe(operator, text, condition) * density)
            figures["tail", text] = Quantity(max(chance, 0.0), abs(chance) + TINY)
        return figures
