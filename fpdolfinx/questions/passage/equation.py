"""First passage, from the backward equation: Kᵀ T = ∫ ρ for the mean time, and so on."""

from dataclasses import dataclass

import numpy as np

from fpdolfinx.adaptivity.indicators import dual_weighted_residual, roughness, tails, tails_on_the_way
from fpdolfinx.adaptivity.solution import Solution
from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import NoDensity
from fpdolfinx.fem.escapes import Escapes
from fpdolfinx.fem.operator import TRAP, Equation, Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.starts import Start
from fpdolfinx.fem.traps import trap_complaint
from fpdolfinx.fem.wells import FAINTEST, find_wells
from fpdolfinx.linalg.distributed import multiply
from fpdolfinx.linalg.propagation import Propagator, State
from fpdolfinx.linalg.solvers import Solver
from fpdolfinx.quantities import Quantities, Quantity
from fpdolfinx.questions.passage.exits import curves, spanning_times, ways_out
from fpdolfinx.wording import option

SHIFT = 1e-17  # Keeps K from being exactly singular where part of the domain has no way out.
STEPPING = 1 / 30  # The share of the tolerance that each segment of time may take.
# In characteristic times: past the first, rounding starts to show in a passage. Sinks are then put wherever paths stay
# for longer than the second, and a survival curve is that of the chain of those wells, to about their ratio.
LONG, HELD = 1e8, 1e4
LONGEST = 1e12  # Rounding in K loses paths as fast as a passage this many characteristic times long does.
EARLY = 30.0  # Paths are bunched at early times, so their stay up to this many times as long stands in for them.
RARE = "Passage is so rare, if it happens at all, that rounding hides it. Try a nearer end, or more noise."


@dataclass(frozen=True)
class PassageProblem:
    """Times that are not given are chosen at the first solve, to span the survival curve."""

    start: Start
    times: Array | None
    tol: float

    def solve(self, space: Space, equation: Equation, *, indicators: bool, earlier: Solution | None) -> Solution:
        with Operator(space, equation) as operator:
            if operator.conserves:
                raise NoDensity(
                    "the mean time is infinite: no path can reach the end. "
                    f"Check {option('until')}, and the absorbing sides."
                )
            return self._solve(operator, indicators, self.times if earlier is None else earlier.arrays["times"])

    def _solve(self, operator: Operator, indicators: bool, times: Array | None) -> Solution:
        space, at_start = operator.space, self.start.loads(operator.space, operator.equation.partition)
        probe = operator.glue.T.T @ at_start
        solver = _inverse(operator)
        first = solver.solve(operator.mass, transpose=True)
        mean = abs(probe @ first)
        second = solver.solve(2 * multiply(operator.M, first / mean, transpose=True), transpose=True) / mean
        variance = abs(probe @ second - 1)  # Both are in units of the mean's square, which itself might overflow.
        std = mean * variance**0.5
        figures: Quantities = {("mean_time",): Quantity(mean, mean), ("std_time",): Quantity(std, std)}
        adjoints, total = [first / mean, second / (2 * variance)], 0.0
        ways = ways_out(operator.equation.partition)
        for way, name in ways.items():
            adjoints.append(solver.solve(operator.flux_through(way), transpose=True))
            chance = probe @ adjoints[-1] + (at_start @ operator.exits[way].lifted if way in operator.exits else 0)
            figures["probability", name] = Quantity(np.clip(chance, 0, 1))
            total += chance

        visits = solver.solve(probe)  # The time that paths from the start spend at each place.
        stay, remaining = operator.density(visits), operator.test_function(first)
        rate = operator.characteristic_rate(stay)
        times = spanning_times(mean, std) if times is None else times
        soon = times[times * rate < LONG] if isinstance(solver, Escapes) else times
        # The chance of ending at all, and of ending at each exit but the last, which takes what is left.
        chances: list[tuple[Array, Array | float]] = [(np.ones(operator.size), 1.0)]
        for way, adjoint in zip(list(ways)[:-1], adjoints[2:], strict=False):
            lifted = operator.exits[way].lifted if way in operator.exits else 0
            chances.append((adjoint, space.sample(operator.glue.T @ adjoint + lifted)))
        seen, left, fluxes = [], [], []
        for chance, values in chances:
            states = self._still_to_end(operator, values, rate, soon)
            asked = [state for state in states if state.time in soon]
            left.append([probe @ state.vector * np.exp(state.decay) for state in asked])
            fluxes.append([0 if state.slope is None else -probe @ state.slope * np.exp(state.decay) for state in asked])
            seen += states
            if isinstance(solver, Escapes):
                late = solver.remaining(probe, operator.mass, chance, times[len(soon) :])
                left[-1], fluxes[-1] = [*left[-1], *late[0]], [*fluxes[-1], *late[1]]
        by_exit = [*np.array(fluxes[1:]), fluxes[0] - np.sum(fluxes[1:], axis=0)]
        figures |= curves(times, np.array(left[0]), dict(zip(ways.values(), by_exit, strict=True)), std)

        by_cell = None
        tail = tails(operator, stay / mean * (1 + length(space.xi) ** 2))
        if isinstance(solver, Escapes):  # In a well the time left is constant, but for what rounding hides.
            pairs = solver.pairs(probe)
            tail += tails_on_the_way(operator, pairs, rate)
        else:
            typical = space.integral(stay * remaining) / mean
            tail += tails(operator, stay / mean * rate * np.abs(remaining - typical))
            later = solver.solve(multiply(operator.M, visits / mean))
            pairs = [(visits, adjoints), (later, [first / (mean * variance)])]
        if indicators:
            by_cell = dual_weighted_residual(operator, pairs) + _fronts(operator, seen, np.abs(stay), mean)
        return Solution.of(
            operator,
            figures,
            tail,
            indicators=by_cell,
            error=max((state.error for state in seen), default=0) + abs(1 - total) * (TRAP not in operator.exits),
            loss=abs(float(operator.flux_through(TRAP) @ visits)),
            complaint=trap_complaint(operator, stay),
            hopeless=RARE
            * bool(mean * rate > LONGEST and (abs(1 - total) > self.tol or mean * rate > 0.01 / FAINTEST)),
            arrays={"time": operator.nodal(first, test=True), "visits": operator.nodal(visits), "times": times},
        )

    def _still_to_end(self, operator: Operator, chance: Array | float, rate: float, times: Array) -> list[State]:
        """What is left of a chance of ending, from each place: at these times, and at others that bear on them."""
        times = times if len(times) else np.zeros(1)
        early = times[times > 0].min(initial=np.inf) / 4
        with Propagator(operator, rate, STEPPING * self.tol, transpose=True, absolute=True) as propagator:
            along = propagator.along(operator.project(operator.functional(chance), transpose=True), times)
            return [state for state in along if state.time in times or state.time > early]


def _inverse(operator: Operator) -> Solver | Escapes:
    """K factorised; or if some place holds paths for very long, K with sinks in such places."""
    solver, rate = operator.own(operator.shifted(SHIFT * operator.rough_rate)), operator.rough_rate
    if np.abs(solver.solve(operator.mass, transpose=True)).max() * rate < LONG or not (
        wells := find_wells(operator, rate / HELD)
    ):
        return solver
    return Escapes(
        wells, np.sum([operator.flux_through(way) for way in operator.exits if way not in operator.resets], axis=0)
    )


def _fronts(operator: Operator, states: list[State], stay: Array, mean: float) -> Array:
    """Each cell's share of the survival curve's error: where it is rough, weighted by how often paths are there."""
    worst = np.zeros(len(stay))
    for state in (state for state in states if state.time):
        copies = operator.glue.T @ state.vector * np.exp(state.decay)
        worst = np.maximum(worst, roughness(operator, copies, stay / min(mean, EARLY * state.time)))
    return operator.space.distributed.everywhere(worst)
