"""The density at given times."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from fpdolfinx.adaptivity.indicators import roughness, tails
from fpdolfinx.adaptivity.solution import Solution
from fpdolfinx.arrays import Array, length
from fpdolfinx.fem.moments import Moments, reach
from fpdolfinx.fem.operator import TRAP, Equation, Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.traps import trap_complaint
from fpdolfinx.linalg.distributed import add_up
from fpdolfinx.linalg.euler import iterate
from fpdolfinx.linalg.propagation import Propagator, State
from fpdolfinx.linalg.solvers import SolverFailure
from fpdolfinx.model.expression import Expr
from fpdolfinx.quantities import Quantity, stacked
from fpdolfinx.runtime import parallel

FRAMES = 30  # The least number that is kept for the animation, if the steps give so many.
STEPPING = 1 / 300  # The share of the tolerance that each segment of time may take, as their errors add up.
# What the degree below cannot hold overstates the error of the moments about a hundredfold, as it has none of its own.
ROUGHNESS = 0.01
HANDING_ON = 0.03  # It counts for more in a density that the next mesh has to take up.
LEAST_SHARE = 0.1  # The least weight of a time between those that were asked for.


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

    def _states(self, operator: Operator) -> Iterator[State]:
        space = operator.space
        x = operator.mesh.frame.physical(space.xi)
        mine: list[Array] = []
        parallel.from_all(lambda: mine.append(self.start(x.reshape(-1, x.shape[-1])).reshape(x.shape[:2])))
        if not (mass := space.integral(mine[0])) > 0:
            raise SolverFailure("the start lies outside the mesh, or is too narrow for it. Give it a wider spread.")
        first = operator.project(operator.source(mine[0] / mass))
        if operator.conserves:
            first /= operator.mass @ first
        if self.dt:
            yield from iterate(operator, first, self.times, self.dt)
            return
        # A spread weighs a ripple by the square of its distance, so the steps' error must too.
        far = 1 + length(operator.mesh.frame.scaled(operator.points)) ** 2
        with Propagator(
            operator, operator.characteristic_rate(mine[0]), STEPPING * self.tol, emphasis=far**2
        ) as propagator:
            yield from propagator.along(first, self.times)

    def solve(self, space: Space, equation: Equation, *, indicators: bool, earlier: Solution | None) -> Solution:
        with Operator(space, equation) as operator:
            moments, tail = Moments(operator, self.expect), np.zeros((space.mesh.dimension, 2))
            series, snapshots, frames = [], [], {}
            by_cell, loss, before = np.zeros(len(space.mine)), 0.0, 0.0
            for state in self._states(operator):
                time, vector, survival = state.time, state.vector, np.exp(state.decay)
                density, mass = operator.density(vector), float(operator.mass @ vector)
                if not abs(mass) > 0:
                    raise SolverFailure("no probability survives until the last time. Ask for earlier times.")
                nodal = operator.nodal(vector) * survival
                frames[time] = nodal.astype(np.float32)
                if len(frames) > 2 * FRAMES:
                    frames = dict(list(frames.items())[::2])
                if time in self.times:
                    figures, sensitivities = moments.measure(density / mass)
                    series.append(figures | {("mass",): Quantity(max(mass * survival, 0.0))})
                    snapshots.append(nodal)
                    share, weight = 1.0, reach(sensitivities)
                else:  # A time counts by its share of the way to the next one that was asked for.
                    share = max((time - before) / self.times[np.searchsorted(self.times, time)], LEAST_SHARE)
                    weight = 1 + length(space.xi) ** 2
                tail = np.maximum(tail, tails(operator, density / mass * weight))
                if indicators:
                    rough = roughness(operator, operator.glue.G @ vector, np.sqrt(weight) / abs(mass))
                    by_cell += share * rough
                loss += abs(operator.flux_through(TRAP) @ vector) * survival * (time - before)
                before = time
            shape = HANDING_ON * rough if indicators and self.handed_on else np.zeros(len(space.mine))
            return Solution.of(
                operator,
                stacked(series),
                tail,
                indicators=space.distributed.everywhere(ROUGHNESS * by_cell + shape) if indicators else None,
                bias=float(add_up(shape.sum())),
                error=state.error,
                loss=loss,
                complaint=trap_complaint(operator, density),
                arrays={
                    "density": np.array(snapshots),
                    "frames": np.array([*frames.values()]),
                    "frame_times": np.array([*frames]),
                },
            )
