"""Figures across paths at given times."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.model.expression import Expr
from fpdolfinx.montecarlo.estimates import Estimates, across_paths
from fpdolfinx.montecarlo.paths import Block, Simulator
from fpdolfinx.montecarlo.tape import ROUNDING
from fpdolfinx.runtime import parallel
from fpdolfinx.runtime.machine import require_memory
from fpdolfinx.wording import option


def snapshots(simulator: Simulator, expect: Mapping[str, Expr], times: Array) -> Estimates:
    """Averages over the surviving paths at each time."""
    dynamics = simulator.dynamics
    schedule = simulator.schedule
    d = dynamics.dimension
    require_memory(
        24 * (d + 3 + len(expect) + len(dynamics.modes) + len(dynamics.walls)) * len(times) * schedule.paths,
        f"{schedule.paths:,} paths",
        f"Use fewer {option('paths')} or {option('times')}.",
    )

    def run(block: Block) -> Array:
        seen = [np.vstack([block.until(time), block.fate]) for time in times]
        block.finish_tape()
        return np.array(seen)[..., : block.count]

    seen = np.concatenate(
        [part for share in parallel.from_all(lambda: list(simulator.blocks(run))) for part in share], axis=-1
    )
    return across_paths(dynamics, expect, seen, schedule.frame)


def with_tape(estimate: Callable[[Simulator], Estimates], simulator: Simulator, times: Array | None) -> Estimates:
    """Estimates, with the spool of the simulator's tape.

    A tape needs equal steps. If any of the `times` falls between two of those, it is made by a run of its own.
    """
    tape = simulator.tape
    assert tape is not None
    steps = np.zeros(1) if times is None else times / simulator.schedule.dt
    if (np.abs(steps - np.rint(steps)) < ROUNDING / 2).all() and np.diff(np.rint(steps)).all():
        estimates = estimate(simulator)
    else:
        estimates = estimate(replace(simulator, tape=None))
        parallel.from_all(lambda: list(simulator.blocks(Block.finish_tape)))
    own = simulator.own_paths
    tape.spool.share(range(own.start * len(tape.samples), own.stop * len(tape.samples)))
    return replace(estimates, spool=tape.spool)
