"""Evenly spaced samples of every path, which the stepping loop takes as it goes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model.expression import Expr
from fpdolfinx.montecarlo.compiling import LANES
from fpdolfinx.montecarlo.schedule import MAX_STEPS, Request, Schedule
from fpdolfinx.montecarlo.spool import Spool
from fpdolfinx.wording import option

USUAL_ROWS = (
    1e6  # If the number of paths is ours to choose, the table has about so many rows, which a spreadsheet opens.
)
FEWEST_IN_THE_LONG_RUN = 4
ROUNDING = 1e-6  # A time within this share of a step or of a sample's spacing is on it.


def samples_within(schedule: Schedule, rate: float) -> range:
    """The multiples of 1/rate from the end of the burn-in to the end of the run."""
    return range(int(np.ceil(schedule.burn_in * rate - ROUNDING)), int(schedule.duration * rate + ROUNDING) + 1)


def for_sampling(schedule: Schedule, request: Request, rate: float) -> Schedule:
    """The schedule with a whole number of steps between two samples."""
    if not schedule.duration * rate < MAX_STEPS:
        raise BadInput(f"{option('sample_rate', rate)} asks for too many samples. Lower it.")
    if (count := len(samples_within(schedule, rate))) < 2:
        raise BadInput(
            f"{option('sample_rate', rate)} leaves fewer than two samples. Raise it, or make the run longer."
        )
    fewest = LANES if request.times is not None or schedule.is_mixture else FEWEST_IN_THE_LONG_RUN
    paths = request.paths or int(np.clip(USUAL_ROWS / count, fewest, schedule.paths))
    return replace(schedule, paths=paths, dt=1 / (rate * max(int(np.ceil(1 / (rate * schedule.dt) - ROUNDING)), 1)))


class Tape:
    """The rows of `spool` are by path and then by time.

    Each has the state, the index of the region or action, that of the mode, and the `recorded` expressions. The region
    is -1 once a path has ended.
    """

    def __init__(self, schedule: Schedule, rate: float, recorded: Sequence[Expr]) -> None:
        self.recorded = recorded
        self.samples = samples_within(schedule, rate)
        self.every = round(1 / (rate * schedule.dt))
        self.spool = Spool(schedule.paths * len(self.samples), len(schedule.start) + 2 + len(recorded))

    def due(self, first_step: int, steps: int) -> range:
        """The samples that are taken as one of these steps begins."""
        first = max(-(-first_step // self.every), self.samples.start)
        return range(first, min(-(-(first_step + steps) // self.every), self.samples.stop))

    def keep(self, first_path: int, due: range, values: Array) -> None:
        """`values` is by sample, quantity and path."""
        for path, rows in enumerate(values.transpose(2, 0, 1), first_path):
            self.spool.write(path * len(self.samples) + due.start - self.samples.start, rows)
