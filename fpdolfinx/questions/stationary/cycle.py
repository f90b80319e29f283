"""The long-run state under periodic forcing: the density that one period carries back onto itself."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from fpdolfinx.adaptivity.indicators import ErrorSources, tails
from fpdolfinx.adaptivity.solution import Solution
from fpdolfinx.adaptivity.time_steps import stepping_after
from fpdolfinx.arrays import TINY, Array, length
from fpdolfinx.fem.floquet import closed_cycle
from fpdolfinx.fem.moments import Moments, observe, reach
from fpdolfinx.fem.operator import Equation, Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.trajectory import Totals, Trajectory
from fpdolfinx.fem.traps import trap_complaint
from fpdolfinx.fem.varying import Varying, step_limits
from fpdolfinx.linalg.stepping import Step
from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.timeline import phases
from fpdolfinx.quantities import Quantities, Quantity, stacked
from fpdolfinx.questions.stationary.equation import current_reach, current_scale

CLOSED = 0.2  # The share of the tolerance by which a period's start may be off the fixed point.
CHECKED = 0.005  # A solve that only checks another is closed to this share of its first distance from it.
FOR_A_CURRENT = 0.03  # A small current is held to a hundredth of the speed, so both shares are then so much smaller.
OVERSTATED = 0.03  # What the degree below cannot hold, on average over the cycle, overstates its error about so.
LEAST_TAIL = 1e-12  # Rounding hides the change of a smaller tail in one step.
LEAST_RATE = 1e-9  # Time stepping holds a rate below this share of the characteristic rate only absolutely.


def _averaged(series: list[Quantities], weights: Array) -> Quantities:
    """Figures over a whole cycle, from those at its moments. A spread also takes in how the mean swings."""
    found = {}
    lists = stacked(series)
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
        stepping = stepping_after(earlier.stepping if earlier else None, is_fine=indicators)
        tol = stepping.tolerance(self.tol)
        limits = step_limits(equation, 0.0, np.append(phases(self.period)[1:], self.period), self.expect.values())
        with Varying(space, equation, limits, tol, self._emphasis(space, earlier)) as system:
            memory = earlier.arrays["memory"] if earlier else None
            is_a_check = earlier is not None and earlier.degree >= space.degree and not indicators
            care = FOR_A_CURRENT if equation.partition.dynamics.periodic else 1.0
            gain = care * CHECKED if is_a_check else 0.0
            steps, left, memory = closed_cycle(
                system, memory, tol, care * CLOSED * self.tol * stepping.share**0.5, gain
            )
            solution = self._described(system, steps, left, indicators)
        return replace(solution, arrays=solution.arrays | {"memory": memory}, stepping=stepping)

    def _emphasis(self, space: Space, earlier: Solution | None) -> Array:
        """Time steps must follow a tail to a relative error too, since it rises and falls faster than the bulk."""
        x = space.mesh.frame.physical(space.xi)
        emphasis = np.zeros(space.weights.shape)
        if earlier is None:
            return emphasis
        for text, condition in self.tails.items():
            emphasis += ex.evaluate(condition, x) / max(earlier.figures["tail", text].error_scale, LEAST_TAIL)
        return emphasis

    def _described(self, system: Varying, steps: list[Step], left: float, indicators: bool) -> Solution:
        operator = system.operator
        space = system.space
        trajectory = Trajectory()
        series = []

        def measure(step: Step) -> None:
            for stage in step.stages:
                now = space.sample(stage.vector)
                series.append(Moments(operator, self.expect, time=stage.time).measure(now / space.integral(now))[0])

        stages = [stage for step in trajectory.follow(system, steps, measure) for stage in step.stages]
        weights = np.array([stage.weight for stage in stages]) / self.period
        figures = _averaged(series, weights)
        average = weights @ np.array([stage.vector for stage in stages])
        density = space.sample(average)
        flows = self._flows(operator, density, trajectory.totals)
        figures |= {key: each if key[0] == "current" else each.at_least(0.0) for key, each in flows.items()}
        below_zero = max((-value / scale for key, (value, scale) in flows.items() if key[0] != "current"), default=0.0)
        figures["min_density",] = Quantity(average.min() / average.max(), np.inf)

        line = system.limits.timeline
        shown = [step for step in (steps[-1], *steps[:-1]) if step.time in system.limits.stops]
        cycle = []
        sources = ErrorSources(space, indicators=indicators)
        for time, step in zip(phases(self.period), shown, strict=True):
            now = space.sample(step.vector)
            moments = Moments(operator, self.expect, time=line.just_after(time))
            found, sensitivities = moments.measure(now, after_a_jump=line.edge_at(step.time) is not None)
            # An expectation such as x sin(t) has no spread at some moments, so it keeps the scale of the whole cycle.
            cycle.append(
                {k: Quantity(v, figures[k].error_scale if k[0] == "expect" else s) for k, (v, s) in found.items()}
            )
            weight = np.minimum(reach(sensitivities), 1e3 * (1 + length(space.xi) ** 2))
            before = step.stages[-1].vector if step.stages else step.vector  # An edge may leave a point or a step.
            sources.see(operator, before, weight, np.sqrt(weight), 1 / len(shown))
        for text, condition in self.tails.items():
            in_tail = observe(operator, text, condition) / figures["tail", text].error_scale
            sources.see(operator, average, in_tail, in_tail, 1.0)
        figures |= {("cycle", *key): figure for key, figure in stacked(cycle).items()}
        figures["cycle", "times"] = Quantity(phases(self.period))
        frames = np.array([step.vector[space.copies] for step in shown])
        return Solution.of(
            operator,
            figures,
            np.maximum(sources.tail, tails(operator, density * current_reach(operator, figures))),
            indicators=sources.indicators(OVERSTATED),
            bias=max(below_zero, 0.0),
            error=left + trajectory.error,
            imbalance=trajectory.imbalance,
            loss=trajectory.trapped * max(1, 1 / (self.period * operator.characteristic_rate(density))),
            complaint=trap_complaint(system.trapping, density),
            frame=Moments(operator, {}).frame(density),
            arrays={"density": average[space.copies], "frames": frames},
        )

    def _flows(self, operator: Operator, density: Array, totals: Totals) -> Quantities:
        """The rates, the currents and the tails. A rate or a tail below 0 is all error, however the degrees agree."""
        dynamics = operator.dynamics
        least = LEAST_RATE * operator.characteristic_rate(density)
        figures: Quantities = {}
        for index, jump in enumerate(dynamics.jumps):
            rate = totals["rate", index] / self.period
            figures["rate", jump.name] = Quantity(rate, max(abs(rate), least))
        for axis in dynamics.periodic:
            current = totals["current", axis] / self.period
            figures["current", dynamics.state[axis]] = Quantity(
                current, current_scale(operator, density, axis, current)
            )
        for text, condition in self.tails.items():
            chance = operator.space.integral(observe(operator, text, condition) * density)
            figures["tail", text] = Quantity(chance, abs(chance) + TINY)
        return figures
