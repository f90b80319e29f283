"""First passage, from the backward equation: Kᵀ T = ∫ ρ for the mean time, and so on."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fpdolfinx.adaptivity.indicators import dual_weighted_residual, tails, tails_on_the_way, unresolved
from fpdolfinx.adaptivity.solution import Extras, Solution
from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import NoDensity
from fpdolfinx.fem.escapes import Escapes
from fpdolfinx.fem.operator import TRAP, Equation, Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.starts import Gaussian
from fpdolfinx.fem.traps import trap_complaint
from fpdolfinx.fem.wells import FAINTEST, find_wells
from fpdolfinx.linalg.distributed import multiply
from fpdolfinx.linalg.propagation import Propagator, State
from fpdolfinx.linalg.solvers import Solver
from fpdolfinx.model import expression as ex
from fpdolfinx.quantities import Quantities, Quantity
from fpdolfinx.questions.passage.exits import (
    CURVES,
    LOWEST_PEAK,
    Atom,
    curves,
    spanning_times,
    ways_out,
    with_neighbours,
)
from fpdolfinx.questions.passage.flight import OVERSHOOT, first_flight
from fpdolfinx.questions.passage.smoothing import fitted, window_share, windows
from fpdolfinx.wording import option

SHIFT = 1e-17  # Keeps K from being exactly singular where part of the domain has no way out.
STEPPING = 1 / 30  # The share of the tolerance that each segment of time may take.
# In characteristic times: past the first, rounding starts to show in a passage. Sinks are then put wherever paths stay
# for longer than the second, and a survival curve is that of the chain of those wells, to about their ratio.
LONG = 1e8
HELD = 1e4
LONGEST = 1e12  # Rounding in K loses paths as fast as a passage this many characteristic times long does.
EARLY = 30.0  # Paths are bunched at early times, so their stay up to this many times as long stands in for them.
LATEST_ATOM = 1000.0  # By Chebyshev's inequality, an atom more standard deviations late than this is below 1e-6.
RARE = "Passage is so rare, if it happens at all, that rounding hides it. Try a nearer end, or more noise."


class _Curve(NamedTuple):
    """A chance of ending later and its flux at some times, and the states at those and others that bear on them."""

    left: Array
    flux: Array
    states: list[State]


class _Watch(NamedTuple):
    """How curves are read: by the `probe` of the start, and through a `window` unless that is 0.

    `rate` is the characteristic one, and a flux is held to the tolerance over `duration`, or relative to its peak.
    """

    probe: Array
    rate: float
    window: float
    duration: float


@dataclass(frozen=True)
class PassageProblem:
    """Times that are not given are chosen at the first solve, to span the survival curve."""

    start: Gaussian
    times: Array | None
    tol: float

    def solve(self, space: Space, equation: Equation, *, indicators: bool, earlier: Solution | None) -> Solution:
        with Operator(space, equation) as operator:
            if operator.conserves:
                raise NoDensity(
                    "the mean time is infinite: no path can reach the end. "
                    f"Check {option('until')}, and the absorbing sides."
                )
            return self._solve(operator, indicators, earlier)

    def _solve(self, operator: Operator, indicators: bool, earlier: Solution | None) -> Solution:
        times = self.times if earlier is None else earlier.arrays["times"]
        space = operator.space
        at_start = self.start.loads(operator.space, operator.equation.partition)
        probe = operator.glue.T.T @ at_start
        solver = _inverse(operator)
        first = solver.solve(operator.mass, transpose=True)
        mean = abs(probe @ first)
        second = solver.solve(2 * multiply(operator.M, first / mean, transpose=True), transpose=True) / mean
        variance = abs(probe @ second - 1)  # Both are in units of the mean's square, which itself might overflow.
        std = mean * variance**0.5
        figures: Quantities = {("mean_time",): Quantity(mean, mean), ("std_time",): Quantity(std, std)}
        adjoints = [first / mean, second / (2 * variance)]
        total = 0.0
        ways = ways_out(operator.equation.partition)
        for way, name in ways.items():
            adjoints.append(solver.solve(operator.flux_through(way), transpose=True))
            chance = probe @ adjoints[-1] + (at_start @ operator.exits[way].lifted if way in operator.exits else 0)
            figures["probability", name] = Quantity(np.clip(chance, 0, 1))
            total += chance

        visits = solver.solve(probe)  # The time that paths from the start spend at each place.
        stay = operator.density(visits)
        remaining = operator.test_function(first)
        rate = operator.characteristic_rate(stay)
        asked = spanning_times(mean, std) if times is None else times
        window = _window(operator, is_a_check=not indicators)
        times = with_neighbours(asked, not window)
        soon = times[times * rate < LONG] if isinstance(solver, Escapes) else times
        watch = _Watch(probe, rate, window, std / LOWEST_PEAK)
        # The chance of ending at all, and of ending at each exit but the last, which takes what is left.
        chances: list[tuple[Array, Array | float]] = [(np.ones(operator.size), 1.0)]
        for way, adjoint in zip(list(ways)[:-1], adjoints[2:], strict=False):
            lifted = operator.exits[way].lifted if way in operator.exits else 0
            chances.append((adjoint, space.sample(operator.glue.T @ adjoint + lifted)))
        seen: list[State] = []
        left = []
        fluxes = []
        for chance, values in chances:
            curve = self._still_to_end(operator, values, soon, watch)
            seen += curve.states
            late = (np.empty(0), np.empty(0))
            if isinstance(solver, Escapes):
                late = solver.remaining(probe, operator.mass, chance, times[len(soon) :])
            left.append(np.append(curve.left, late[0]))
            fluxes.append(np.append(curve.flux, late[1]))
        survival = left[0]
        by_exit = dict(zip(ways, [*fluxes[1:], fluxes[0] - np.sum(fluxes[1:], axis=0)], strict=True))
        if earlier and earlier.equation.partition is operator.equation.partition:
            atoms = earlier.arrays["atoms"]
        else:
            atoms = self._atoms(operator, mean + LATEST_ATOM * std)
        for atom in atoms:  # What the mesh has made of the step is taken out, and the step itself put in its place.
            blurred = self._without_jumps(operator, atom.way, times, watch)
            survival = survival - blurred.left + atom.probability * (times < atom.time * (1 - OVERSHOOT))
            by_exit[atom.way] = by_exit[atom.way] - blurred.flux
        figures |= curves(asked, times, survival, {ways[way]: flux for way, flux in by_exit.items()}, std, atoms)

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
        fronts = None
        if indicators:
            by_cell = dual_weighted_residual(operator, pairs)
            fronts = _fronts(operator, seen, np.abs(stay), mean)
        trapped = float(operator.flux_through(TRAP) @ visits)
        stepping = max((state.error for state in seen), default=0)
        return Solution.of(
            operator,
            figures,
            tail,
            indicators=by_cell,
            extras=Extras(CURVES if self.times is None else (), stepping, fronts),
            imbalance=abs(1 - total - trapped),
            loss=abs(trapped),
            complaint=trap_complaint(operator, stay),
            hopeless=(
                RARE if mean * rate > LONGEST and (abs(1 - total) > self.tol or mean * rate > 0.01 / FAINTEST) else ""
            ),
            arrays={
                "time": operator.nodal(first, test=True),
                "visits": operator.nodal(visits),
                "times": asked,
                "atoms": atoms,
            },
        )

    def _still_to_end(self, operator: Operator, chance: Array | float, times: Array, watch: _Watch) -> _Curve:
        """What is left, at these times, of a chance of ending from each place."""
        probe, rate, window, duration = watch
        early = times[times > 0].min(initial=np.inf) / 4
        sampled = windows(times, window) if window else times
        stops = np.unique(sampled) if len(times) else np.zeros(1)
        left = np.zeros(len(stops))
        flux = np.zeros(len(stops))
        states = []
        watched = None if window else duration * probe
        with Propagator(
            operator, rate, STEPPING * self.tol, transpose=True, absolute=True, watched=watched
        ) as propagator:
            for state in propagator.along(operator.project(operator.functional(chance), transpose=True), stops):
                if is_a_stop := stops[index := np.searchsorted(stops, state.time)] == state.time:
                    left[index] = probe @ state.vector * np.exp(state.decay)
                    flux[index] = 0 if state.slope is None else -probe @ state.slope * np.exp(state.decay)
                if state.time in times or (state.time > early and not is_a_stop):
                    states.append(state)
        asked = np.searchsorted(stops, sampled)
        if not window:
            return _Curve(left[asked], flux[asked], states)
        value, slope = fitted(left[asked], times, window)
        return _Curve(value, -slope, states)

    def _atoms(self, operator: Operator, horizon: float) -> list[Atom]:
        if self.start.spread.any():
            return []
        dynamics = operator.dynamics
        start = dynamics.chart.to_solver(self.start.centre)
        atom = first_flight(dynamics, operator.until, start, self.start.mode, operator.mesh.frame, horizon)
        return [] if atom is None else [atom]

    def _without_jumps(self, operator: Operator, way: int, times: Array, watch: _Watch) -> _Curve:
        """The chance of ending at an exit later, with no random jump on the way."""
        with Operator(operator.space, operator.equation, returning=False) as first:
            solver = first.own(first.shifted(SHIFT * first.rough_rate))
            chance = first.test_function(solver.solve(first.flux_through(way), transpose=True))
            return self._still_to_end(first, chance, times, watch)


def _window(operator: Operator, *, is_a_check: bool) -> float:
    """The share of each time over which the curves are smoothed. It is 0 unless some region has no noise at all."""
    dynamics = operator.dynamics
    if all(any(entry != ex.ZERO for entry in law.noise_entries) for law in dynamics.laws):
        return 0.0
    cells = len(operator.mesh.cells) / dynamics.mode_count
    return window_share(cells ** (1 / dynamics.dimension), is_a_check=is_a_check)


def _inverse(operator: Operator) -> Solver | Escapes:
    """K factorised; or if some place holds paths for very long, K with sinks in such places."""
    solver = operator.own(operator.shifted(SHIFT * operator.rough_rate))
    rate = operator.rough_rate
    if np.abs(solver.solve(operator.mass, transpose=True)).max() * rate < LONG or not (
        wells := find_wells(operator, rate / HELD)
    ):
        return solver
    return Escapes(wells, np.sum([operator.flux_through(way) for way in operator.exits], axis=0))


def _fronts(operator: Operator, states: list[State], stay: Array, mean: float) -> Array:
    """Each cell's share of the survival curve's error: where it is rough, weighted by how often paths are there."""
    worst = np.zeros(len(stay))
    for state in (state for state in states if state.time):
        copies = operator.glue.T @ state.vector * np.exp(state.decay)
        worst = np.maximum(worst, unresolved(operator, copies, stay / min(mean, EARLY * state.time)))
    return operator.space.distributed.everywhere(worst)
