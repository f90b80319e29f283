"""Simulated records that are as long as the data's, with the same random numbers at every value of the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import NoDensity
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr, longest_lag
from fpdolfinx.model.model import Model
from fpdolfinx.model.scope import Scope, evaluated
from fpdolfinx.montecarlo.compiling import LANES
from fpdolfinx.montecarlo.paths import Block, Simulator
from fpdolfinx.montecarlo.schedule import Request, Schedule, make_schedule
from fpdolfinx.questions.fit.series.design import Design
from fpdolfinx.runtime import parallel

CHUNK = 4096  # The samples of one call to the compiled loop.
BURN_INS = 6  # A path is at least this many times as long as its burn-in, if the job is that large.
SPREADING = 1.5  # Paths whose spread grows by this factor after the burn-in have not settled.

type Measure = Callable[[Array], Array]


@dataclass(frozen=True)
class Observer:
    """A model and the expressions that the series record, with their parameters still live."""

    model: Model
    scope: Scope
    texts: list[str]
    series: list[Expr]

    def at(self, parameters: Mapping[str, float]) -> tuple[Dynamics, list[Expr]]:
        values = self.scope.values_with(parameters)
        return self.model._symbolic.at(values), [evaluated(each, values) for each in self.series]

    def schedule(self, parameters: Mapping[str, float]) -> Schedule:
        """The time step, burn-in and start that suit the model at these values."""
        dynamics, series = self.at(parameters)
        request = Request(dynamics.home, np.zeros(dynamics.dimension), may_move=True, memory=longest_lag(*series))
        return parallel.from_root(lambda: make_schedule(dynamics, request))


@dataclass(frozen=True)
class SimulatedMoments:
    """About `copies` of the data, with `stride` time steps a sample. Each `stream` has its own random numbers."""

    observer: Observer
    design: Design
    schedule: Schedule
    stride: int
    copies: float
    seed: int
    stream: int = 0

    def _blocks[T](self, parameters: Mapping[str, float], count: int, work: Callable[[Block], T]) -> list[T]:
        dynamics, series = self.observer.at(parameters)
        dt = self.design.statistics.view.spacing / self.stride
        start = self.schedule.start
        schedule = replace(
            self.schedule,
            start=np.clip(start, dynamics.low, dynamics.high),
            seed=self.seed + 2**64 * self.stream,
            paths=count * LANES,
            dt=dt,
        )

        def after_burn_in(block: Block) -> T:
            block.skip(int((schedule.burn_in + longest_lag(*series)) / dt) + 1, dt)
            with np.errstate(all="ignore"):
                found = work(block)
            if block.fate.any():
                raise NoDensity("paths of the model overflow, so it has no stationary density.")
            return found

        shares = parallel.from_all(lambda: list(Simulator(dynamics, series, schedule).blocks(after_burn_in)))
        return [each for share in shares for each in share]

    def _record(self, block: Block, length: int) -> Array:
        """The next so many samples, by path, series and time."""
        dt = self.design.statistics.view.spacing / self.stride
        first = len(block.x) + 2
        x = np.empty((LANES, len(self.observer.series), length))
        for at in range(0, length, CHUNK):
            x[..., at : at + CHUNK] = block.advance(min(CHUNK, length - at), self.stride, dt)[:, first:][
                :, : x.shape[1]
            ].T
        return x

    def pool(self, parameters: Mapping[str, float], measure: Measure) -> list[Array]:
        """For each length of piece, the measures of many such pieces."""
        design = self.design
        burn_in = self.schedule.burn_in / design.statistics.view.spacing
        shortest = max(BURN_INS * burn_in, design.samples / min(design.counts.values()))
        blocks = max(int(self.copies * design.samples / (LANES * shortest)), 1)
        rounds = {n: max(round(self.copies * count / (LANES * blocks)), 1) for n, count in design.counts.items()}

        def work(block: Block) -> list[Array]:
            return [np.vstack([measure(self._record(block, n)) for _ in range(count)]) for n, count in rounds.items()]

        found = [np.vstack(each) for each in zip(*self._blocks(parameters, blocks, work), strict=True)]
        if not all(np.isfinite(each).all() for each in found):
            raise NoDensity("a series is not finite on some paths of the model.")
        return found

    def expected(self, parameters: Mapping[str, float]) -> Array:
        """The mean of the data's statistics under the model; or unless the data are short, those of the mean sums."""
        design = self.design
        counts = self.design.counts.values()
        if not design.is_short:
            pool = self.pool(parameters, lambda x: design.statistics.of(x).mean(axis=0, keepdims=True))
            return design.compared(
                np.sum([n * each.mean(axis=0) for n, each in zip(counts, pool, strict=True)], axis=0)
            )
        pool = self.pool(parameters, design.statistics.of)
        sets = max(-(-len(each) // n) for n, each in zip(counts, pool, strict=True))
        by_length = [
            np.resize(each, (n * sets, each.shape[1])).reshape(sets, n, -1).sum(axis=1)
            for n, each in zip(counts, pool, strict=True)
        ]
        return np.asarray(design.compared(np.sum(by_length, axis=0)).mean(axis=0))

    def require_settled(self, parameters: Mapping[str, float]) -> None:
        """Raises NoDensity if the paths go on spreading."""
        dt = self.design.statistics.view.spacing / self.stride

        def work(block: Block) -> Array:
            return np.array(
                [block.x.copy(), block.skip(int(BURN_INS * self.schedule.burn_in / dt), dt)[: len(block.x)]]
            )

        early, late = np.ptp(np.quantile(np.dstack(self._blocks(parameters, 8, work)), [0.1, 0.9], axis=2), axis=0)
        if (late > SPREADING * early).any():
            raise NoDensity("at the values that fit best, paths go on spreading, so there is no stationary density.")
