"""Trials: paths that run until they end, with the time and the exit of each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.draws import draws_in
from fpdolfinx.model.expression import Expr
from fpdolfinx.montecarlo.compiling import LANES
from fpdolfinx.montecarlo.endings import EXIT_ROW, TIME_ROW
from fpdolfinx.montecarlo.estimates import Estimates
from fpdolfinx.montecarlo.events import ABSORBED, ESCAPED
from fpdolfinx.montecarlo.paths import Block, Simulator
from fpdolfinx.montecarlo.schedule import WORK, Schedule
from fpdolfinx.montecarlo.spool import Spool
from fpdolfinx.montecarlo.starts import OFFSETS, stream
from fpdolfinx.quantities import Key
from fpdolfinx.runtime import parallel
from fpdolfinx.wording import option

UNFINISHED = -1
FEWEST_STEPS = 64  # Between two looks at whether a block has ended. Later there are an eighth of those taken so far.
# A pilot of a few trials finds their typical time. Each runs for so many times the guess, within a limit on its steps.
PILOT_TRIALS = 2 * LANES
PILOT_SPAN = 30.0
PILOT_STEPS = 4e6
PILOT_ROUNDS = 10
FEW = 4  # Fewer ended trials than this say nothing of their time.
NEAR = 3.0  # A guess within this factor of the typical time is good enough.
# With no horizon, trials are given up after so many times the pilot's longest, or if later, after the usual work.
PATIENCE = 20.0
MOST_STEPS = 1e7


@dataclass(frozen=True)
class Experiment:
    """`exits` has the name of each wall that absorbs, and of the condition, by the index that the loop gives it."""

    simulator: Callable[[Schedule], Simulator]
    exits: dict[int, str]
    offset: Expr = ex.ZERO
    horizon: float | None = None

    def run(self, schedule: Schedule) -> Estimates:
        """Its `spool` has each trial's duration, and the place of its exit among `exits`, or UNFINISHED."""
        simulator = self.simulator(schedule)
        spool = Spool(schedule.paths, 2)
        places = np.full(len(simulator.dynamics.walls) + 1, UNFINISHED)
        places[list(self.exits)] = range(len(self.exits))

        def work(block: Block) -> int:
            steps = int(np.ceil(schedule.duration / schedule.dt))
            done = 0
            while done < steps and not block.fate[: block.count].all():
                more = min(max(FEWEST_STEPS, done // 8), steps - done)
                block.skip(more, schedule.dt)
                done += more
            has_ended = (block.fate == ABSORBED) & (block.tallies[TIME_ROW] <= schedule.duration)
            durations = np.where(has_ended, block.tallies[TIME_ROW], schedule.duration) + self._offsets(block, schedule)
            if self.horizon is not None:
                has_ended &= durations <= self.horizon
                durations = np.minimum(durations, self.horizon)
            exits = np.where(has_ended, places[block.tallies[EXIT_ROW].astype(int)], UNFINISHED)
            spool.write(block.index * LANES, np.column_stack([durations, exits])[: block.count])
            return int((block.fate[: block.count] == ESCAPED).sum())

        escaped = sum(parallel.from_all(lambda: sum(simulator.blocks(work))))
        spool.share(simulator.own_paths)
        return Estimates(*_figures(spool, list(self.exits.values())), escaped=escaped, spool=spool)

    def _offsets(self, block: Block, schedule: Schedule) -> Array:
        """A draw that the offset shares with the model or the start has the path's own score."""
        random = stream(schedule, block.index, OFFSETS)
        scores = {key: random.standard_normal(LANES) for key in draws_in(self.offset)} | dict(block.scores)
        return np.maximum(ex.evaluate(self.offset, np.zeros((LANES, 1)), 0.0, scores), 0)

    def schedule(self, suited_to: Callable[[float], Schedule]) -> Schedule:
        """`suited_to` gives a schedule for trials that typically last some time. This finds that time, in any units."""
        bare = replace(self, offset=ex.ZERO, horizon=None)
        horizon = self.horizon or np.inf
        guess = self.horizon or 1.0
        for _ in range(PILOT_ROUNDS):
            schedule = suited_to(guess)
            span = min(PILOT_SPAN * guess, horizon, PILOT_STEPS * schedule.dt)
            spool = bare.run(replace(schedule, paths=PILOT_TRIALS, duration=span)).spool
            assert spool is not None
            durations, exits = spool.read(0, PILOT_TRIALS).T
            ended = np.sort(durations[(exits != UNFINISHED) & (durations > 0)])
            if (exits != UNFINISHED).all() and len(ended) < FEW:
                break
            typical = float(ended[: len(ended) * 9 // 10].mean()) if len(ended) >= FEW else span
            if guess / NEAR <= typical and (typical <= NEAR * guess or span < PILOT_SPAN * guess):
                break
            guess = typical
        if self.horizon is not None:
            return replace(schedule, duration=self.horizon)
        if (exits == UNFINISHED).all():
            raise BadInput(
                f"none of {PILOT_TRIALS} trials had ended by time {span:.3g}, and they may never do so. "
                f"Start nearer an exit, or say when to stop with {option('horizon')}."
            )
        limit = PATIENCE * max(ended.max(initial=0), guess)
        dynamics = self.simulator(schedule).dynamics
        if dynamics.period or not dynamics.varies:  # Any other forcing must be surveyed over all of the time.
            limit = max(limit, min(WORK / max(schedule.paths, LANES), MOST_STEPS) * schedule.dt)
        return replace(schedule, duration=float(f"{min(limit, PATIENCE * PILOT_STEPS * schedule.dt):.2g}"))


def _figures(spool: Spool, exits: Sequence[str]) -> tuple[dict[Key, Array], dict[Key, Array]]:
    """Values and standard errors. The moments are those of the trials that have ended."""
    counts = np.zeros(len(exits) + 1)
    total = 0.0
    for _, rows in spool.chunks():
        counts += np.bincount(rows[:, 1].astype(int) - UNFINISHED, minlength=len(counts))
        total += rows[rows[:, 1] != UNFINISHED, 0].sum()
    keys: list[Key] = [("unfinished",), *(("probability", name) for name in exits)]
    values = dict(zip(keys, counts / spool.rows, strict=True))
    stderr = {key: np.sqrt(share * (1 - share) / spool.rows) for key, share in values.items()}
    ended = max(counts[1:].sum(), 1)
    mean = total / ended
    moments = np.zeros(2)
    for _, rows in spool.chunks():
        squares = (rows[rows[:, 1] != UNFINISHED, 0] - mean) ** 2
        moments += squares.sum() / ended, (squares**2).sum() / ended
    std = np.sqrt(moments[0] * ended / max(ended - 1, 1))
    values |= {("mean_time",): mean, ("std_time",): std}
    stderr["mean_time",] = std / np.sqrt(ended)
    stderr["std_time",] = np.sqrt(max(moments[1] - moments[0] ** 2, 0) / ended) / (2 * std or 1)
    return {key: np.asarray(each) for key, each in values.items()}, {k: np.asarray(v) for k, v in stderr.items()}
