"""First passage, from the backward equation: Kᵀ T = ∫ ρ for the mean time, and so on."""

from dataclasses import dataclass

import numpy as np

from fpdolfinx.analysis.indicators import paired, roughness, tails
from fpdolfinx.analysis.propagation import Propagator
from fpdolfinx.analysis.solution import Solution
from fpdolfinx.analysis.stationary import trap_complaint
from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import NoDensity
from fpdolfinx.fem.algebra import multiply
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.system import Equation, System
from fpdolfinx.figures import Figure, Figures
from fpdolfinx.meshing.sides import UNTIL
from fpdolfinx.model import expression as ex

SHIFT = 1e-17  # Keeps K from being exactly singular where part of the domain has no way out.
RARE = "Passage is so rare, if it happens at all, that rounding hides it. Try a nearer end, or more noise."


@dataclass
class PassageProblem:
    """Times that are not given are chosen at the first solve, to span the survival curve."""

    start: Array
    times: Array | None
    tol: float

    def __call__(self, space: Space, equation: Equation, indicators: bool) -> Solution:
        with System(space, equation) as system:
            return self._solve(system, indicators)

    def _solve(self, system: System, indicators: bool) -> Solution:
        space, partition, T = system.space, system.equation.partition, system.glue.T
        ways = {index: wall.name for index, wall in enumerate(partition.dynamics.walls) if wall.kind == "absorb"}
        ways |= {UNTIL: "until"} if partition.until != ex.ZERO else {}
        if system.conserves:
            raise NoDensity(
                "the mean time is infinite: no path can reach the end. Check --until, and the absorbing sides."
            )
        at_start = space.probe(self.start)
        probe = T.T @ at_start
        solver = system.own(system.shifted(SHIFT * system.rough_pace))
        first = solver.solve(system.mass, transpose=True)
        second = solver.solve(2 * multiply(system.M, first, transpose=True), transpose=True)
        mean, variance = abs(probe @ first), abs(probe @ second - (probe @ first) ** 2)
        figures: Figures = {("mean_time",): Figure(mean, mean), ("std_time",): Figure(variance**0.5, variance**0.5)}
        adjoints, total = [first / mean, second / (2 * variance)], 0.0
        for way, name in ways.items():
            flux, share = system.exits.get(way, (np.zeros(system.size), np.zeros(space.size)))
            adjoints.append(solver.solve(flux, transpose=True))
            total += (chance := probe @ adjoints[-1] + at_start @ share)
            figures["probability", name] = Figure(np.clip(chance, 0, 1))

        visits = solver.solve(probe)  # The time that paths from the start spend at each place.
        stay, remaining = system.density(visits), system.test_function(first)
        pace = system.pace(stay)
        if self.times is None:
            self.times = np.linspace(0, float(f"{mean + 4 * variance**0.5:.1e}"), 41)
        with Propagator(system, pace, self.tol / 30, transpose=True, absolute=True) as propagator:
            along = propagator.along(system.with_moments(system.mass, transpose=True), self.times)
            early = self.times[self.times > 0].min(initial=np.inf) / 4
            seen = [state for state in along if state.time in self.times or state.time > early]
        states = [state for state in seen if state.time in self.times]
        survival = np.array([probe @ state.vector * np.exp(state.decay) if state.time else 1.0 for state in states])
        figures["survival",] = Figure(np.minimum.accumulate(np.clip(survival, 0, 1)))

        typical = space.integral(stay * remaining) / mean
        weight = 1 + length(space.xi) ** 2 + pace * np.abs(remaining - typical)
        solution = Solution(figures, space.mesh, space.degree, system.size, tails(system, stay * weight / mean))
        solution.error = max(state.error for state in states) + abs(1 - total) * ("trap" not in system.exits)
        solution.hopeless = RARE * bool(mean * pace > 1e12 and abs(1 - total) > self.tol)
        solution.arrays = {"time": system.nodal(first, test=True), "visits": system.nodal(visits)}
        if "trap" in system.exits:
            solution.loss = abs(float(system.exits["trap"][0] @ visits))
            solution.complaint = trap_complaint(system, stay)
        if indicators:
            later = solver.solve(multiply(system.M, visits))
            fronts = [
                roughness(system, T @ s.vector * np.exp(s.decay), np.abs(stay) / min(mean, 30 * s.time))
                for s in seen
                if s.time
            ]
            solution.indicators = paired(system, [(visits, adjoints), (later, [first / variance])])
            solution.indicators += space.distributed.everywhere(np.max(fronts or [np.zeros(len(space.mine))], axis=0))
        return solution
