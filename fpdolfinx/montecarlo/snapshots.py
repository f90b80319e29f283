"""Figures across paths at given times."""

from collections.abc import Mapping

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.timeline import knots
from fpdolfinx.montecarlo.estimates import Estimates, across_paths
from fpdolfinx.montecarlo.paths import Block, Simulator
from fpdolfinx.runtime import parallel
from fpdolfinx.runtime.machine import require_memory
from fpdolfinx.wording import option

FOLLOWING = 16  # The fewest steps between two knots of a forcing, so that no pulse is stepped over.


def _stops(simulator: Simulator, times: Array) -> tuple[Array, Array, Array]:
    """The times at which steps end exactly, and the number and length of the steps up to each."""
    dynamics, dt = simulator.dynamics, simulator.schedule.dt
    if dynamics.lags:  # The history needs equal steps.
        return times, np.diff(np.rint(times / dt), prepend=0).astype(int), np.full(len(times), dt)
    stops, least = times, np.zeros(len(times))
    if dynamics.varies and times[-1]:
        marks = knots(dynamics.expressions, times[-1])
        stops = np.union1d(times, marks[marks <= times[-1]])
        least = (
            FOLLOWING
            * np.diff(stops, prepend=0)
            / np.diff(marks, prepend=-1)[np.searchsorted(marks, stops).clip(0, len(marks) - 1)]
        )
    steps = np.ceil(np.maximum(np.diff(stops, prepend=0) / dt, least) - 1e-6).astype(int)
    return stops, steps, np.diff(stops, prepend=0) / np.maximum(steps, 1) + dt * (steps == 0)


def snapshots(simulator: Simulator, expect: Mapping[str, Expr], times: Array) -> Estimates:
    """Averages over the surviving paths at each time."""
    dynamics, schedule = simulator.dynamics, simulator.schedule
    d = dynamics.dimension
    require_memory(
        24 * (d + 3 + len(expect) + len(dynamics.modes)) * len(times) * schedule.paths,
        f"{schedule.paths:,} paths",
        f"Use fewer {option('paths')} or {option('times')}.",
    )
    stops, steps, lengths = _stops(simulator, times)

    def run(block: Block) -> Array:
        seen = []
        for is_wanted, count, length in zip(np.isin(stops, times), steps, lengths, strict=True):
            sample = block.skip(int(count), length)
            seen += [np.vstack([sample, block.fate])] if is_wanted else []
        return np.array(seen)[..., : block.count]

    seen = np.concatenate(
        [part for share in parallel.from_all(lambda: list(simulator.blocks(run))) for part in share], axis=-1
    )
    return across_paths(dynamics, expect, seen, schedule.frame)
