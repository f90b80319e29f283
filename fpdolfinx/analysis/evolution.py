"""The density at given times."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fpdolfinx import parallel
from fpdolfinx.analysis.indicators import roughness, tails
from fpdolfinx.analysis.moments import Moments, reach
from fpdolfinx.analysis.propagation import Propagator, State
from fpdolfinx.analysis.psi import iterate
from fpdolfinx.analysis.solution import Solution
from fpdolfinx.analysis.stationary import trap_complaint
from fpdolfinx.arrays import Array, length
from fpdolfinx.fem.algebra import add_up
from fpdolfinx.fem.solvers import SolverFailure
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.system import Equation, System
from fpdolfinx.figures import Figure, stacked
from fpdolfinx.model.expression import Expr

FRAMES = 30


@dataclass(frozen=True)
class EvolutionProblem:
    """`start` gives the first density at points, up to a factor. With `dt` the paper's Ψ is iterated.

    If the last density is `handed_on` to another mesh, its shape counts in the error too.
    """

    start: Callable[[Array], Array]
    times: Array
    expect: Mapping[str, Expr]
    tol: float
    dt: float | None = None
    handed_on: bool = False

    def _states(self, system: System) -> Iterator[State]:
        space = system.space
        x = system.mesh.frame.physical(space.xi)
        mine: list[Array] = []
        parallel.from_all(lambda: mine.append(self.start(x.reshape(-1, x.shape[-1])).reshape(x.shape[:2])))
        if not (mass := space.integral(mine[0])) > 0:
            raise SolverFailure("the start lies outside the mesh, or is too narrow for it. Give it a wider spread.")
        first = system.with_moments(system.source(mine[0] / mass))
        if system.conserves:
            first /= system.mass @ first
        if self.dt:
            yield from iterate(system, first, self.times, self.dt)
            return
        # A spread weighs a ripple by the square of its distance, so the steps' error must too.
        far = 1 + length(system.mesh.frame.scaled(system.points)) ** 2
        with Propagator(system, system.pace(mine[0]), self.tol / 300, emphasis=far**2) as propagator:
            yield from propagator.along(first, self.times)

    def __call__(self, space: Space, equation: Equation, indicators: bool) -> Solution:
        with System(space, equation) as system:
            moments = Moments(system, self.expect)
            solution = Solution({}, space.mesh, space.degree, system.size, np.zeros((space.mesh.dimension, 2)))
            series, snapshots, frames, total, before = [], [], {}, np.zeros(len(space.mine)), 0.0
            for time, vector, decay, solution.error in self._states(system):
                density, mass = system.density(vector), float(system.mass @ vector)
                if not abs(mass) > 0:
                    raise SolverFailure("no probability survives until the last time. Ask for earlier times.")
                figures, sensitivities = moments.measure(density / mass)
                nodal = system.nodal(vector) * np.exp(decay)
                frames[time] = nodal.astype(np.float32)
                if len(frames) > 2 * FRAMES:
                    frames = dict(list(frames.items())[::2])
                # A time counts by its share of the way to the next time that was asked for.
                share = 1.0 if time in self.times else (time - before) / self.times[np.searchsorted(self.times, time)]
                weight = reach(sensitivities) if time in self.times else 1 + length(space.xi) ** 2
                solution.tail = np.maximum(solution.tail, tails(system, density / mass * weight))
                if indicators:
                    rough = roughness(system, system.glue.G @ vector, np.sqrt(weight) / abs(mass))
                    total += max(share, 0.1) * rough
                if "trap" in system.exits:
                    solution.loss += abs(system.exits["trap"][0] @ vector) * np.exp(decay) * (time - before)
                    solution.complaint = trap_complaint(system, density)
                if time in self.times:
                    series.append(figures | {("mass",): Figure(float(np.clip(mass * np.exp(decay), 0, None)))})
                    snapshots.append(nodal)
                before = time
            solution.figures = stacked(series)
            if indicators and self.handed_on:
                solution.bias, total = 0.03 * float(add_up(rough.sum())), total + 3 * rough
            if indicators:  # The density's roughness overstates the error of its moments by about this much.
                solution.indicators = space.distributed.everywhere(total) * 0.01
            solution.arrays = {
                "density": np.array(snapshots),
                "frames": np.array([*frames.values()]),
                "frame_times": np.array([*frames]),
            }
            return solution
