"""Figures across paths at given times."""

from collections.abc import Mapping

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.model.expression import Expr
from fpdolfinx.montecarlo.estimates import Estimates, across_paths
from fpdolfinx.montecarlo.paths import Block, Simulator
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
        return np.array(seen)[..., : block.count]

    seen = np.concatenate(
        [part for share in parallel.from_all(lambda: list(simulator.blocks(run))) for part in share], axis=-1
    )
    return across_paths(dynamics, expect, seen, schedule.frame)
