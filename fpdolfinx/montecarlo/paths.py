"""Blocks of paths: loading a model's compiled loop, stepping it, and sharing blocks among threads and ranks."""

import hashlib
import os
import sys
import threading
import types
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import Error
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.landing import LONGEST_CHAIN, endless_jumps, land
from fpdolfinx.montecarlo.codegen import ENDLESS, STUCK, Source
from fpdolfinx.montecarlo.compiling import LANES
from fpdolfinx.montecarlo.lookup import NO_POLICY, PolicyTable
from fpdolfinx.montecarlo.normals import generators
from fpdolfinx.montecarlo.schedule import Schedule
from fpdolfinx.runtime import parallel, progress
from fpdolfinx.runtime.cache import cache_folder, scratch_folder
from fpdolfinx.runtime.machine import cores, require_memory
from fpdolfinx.wording import option

BURST = 200_000  # Steps between two looks at whether to stop.


@cache
def _loop(text: str) -> Any:
    """Numba caches only what comes from a file. Its name changes with anything that the code depends on."""
    helpers = b"".join(
        Path(__file__).with_name(f"{name}.py").read_bytes() for name in ("normals", "lookup", "compiling")
    )
    name = f"fpdolfinx_loop_{hashlib.sha256(text.encode() + helpers).hexdigest()[:24]}"
    try:
        path = _stored(text, cache_folder("loops") / f"{name}.py")
    except OSError:  # The cache may be over its quota.
        try:
            path = _stored(text, scratch_folder("loops") / f"{name}.py")
        except OSError as problem:
            raise Error(f"the compiled model cannot be kept: {problem.strerror}. Is the disk full?") from None
    sys.modules[name] = module = types.ModuleType(name)
    exec(compile(text, path, "exec"), vars(module))  # An import would trust a stored bytecode file.
    return module.advance


def _stored(text: str, path: Path) -> Path:
    if not path.exists() or path.read_bytes() != text.encode():
        progress.report("compiling the model, which is done only once")
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            draft.write_text(text, encoding="ascii")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    return path


@dataclass(frozen=True)
class Simulator:
    """What all blocks of one run share."""

    dynamics: Dynamics
    observed: Sequence[Expr]
    schedule: Schedule
    policy: PolicyTable = NO_POLICY
    stop: threading.Event = field(default_factory=threading.Event)

    def blocks[T](self, work: Callable[["Block"], T]) -> Iterator[T]:
        """The work's value for each of this rank's blocks, in order. Ranks have consecutive blocks."""
        source = Source(self.dynamics, self.observed, self.policy.stretches, self.schedule.frame.scale)
        loop, threads = _loop(source.text), _threads()
        mine = np.array_split(np.arange(-(-self.schedule.paths // LANES)), parallel.size())[parallel.rank()].tolist()
        history = max(source.lags, default=0) / self.schedule.dt * len(source.remembered) * LANES * 8
        require_memory(history * threads, "the history for the delay", f"Use a larger {option('dt')}.")
        with ThreadPoolExecutor(threads) as pool:
            try:
                for start in range(0, len(mine), 256):
                    values = pool.map(lambda index: work(Block(self, source, loop, index)), mine[start : start + 256])
                    for done, value in enumerate(values, start + 1):
                        progress.report(f"simulating: {done / len(mine):.0%}")
                        yield value
            except BaseException:
                self.stop.set()
                pool.shutdown(cancel_futures=True)
                raise


def _threads() -> int:
    asked = os.environ.get("NUMBA_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    return max(int(asked) if asked.isdigit() else cores(), 1)


class Block:
    """LANES paths, of which the first `count` are wanted. `fate` is 0 while a path runs."""

    def __init__(self, simulator: Simulator, source: Source, loop: Any, index: int) -> None:
        dynamics, schedule = simulator.dynamics, simulator.schedule
        self._simulator, self._loop, self._step = simulator, loop, 0
        self._numbers, self._lags = np.array(source.numbers, float), np.array(source.lags, float)
        self.index, self.count = index, min(LANES, schedule.paths - index * LANES)
        x, self._modes = land(dynamics, schedule.draw_starts(dynamics, index, LANES), schedule.mode)[:2]
        self.x, self.time = np.ascontiguousarray(x.T), 0.0
        self.fate, self.tallies = np.zeros(LANES, np.int64), np.zeros((len(dynamics.jumps) + len(self.x), LANES))
        self._clocks = np.random.default_rng(np.random.SeedSequence(schedule.seed, spawn_key=(index, 2))).exponential(
            size=LANES
        )
        self._history = np.tile(self.x[source.remembered], (int(max(source.lags, default=0) / schedule.dt) + 3, 1, 1))
        self._generators = generators(schedule.seed, index)

    def advance(self, samples: int, stride: int, dt: float) -> Array:
        """Take `stride` steps for each sample. Gives samples by quantities by paths."""
        simulator = self._simulator
        if simulator.stop.is_set():
            raise InterruptedError
        out = np.empty((samples, len(self.x) + 2 + len(simulator.observed) + len(simulator.dynamics.modes), LANES))
        state = (self.x, self._modes, self._clocks, self.fate, self.tallies, self._history, self._generators)
        self._loop(
            *state, self._step, self.time, stride, float(dt), self._numbers, self._lags, *simulator.policy[:2], out
        )
        self._step, self.time = self._step + samples * stride, self.time + samples * stride * dt
        if (looping := self.fate[: self.count] == ENDLESS).any():
            lane = looping.argmax()
            often = np.flatnonzero(self.tallies[: len(simulator.dynamics.jumps), lane] > LONGEST_CHAIN / 10)
            raise endless_jumps(simulator.dynamics, often.tolist(), self.x[:, lane])
        if (stuck := self.fate[: self.count].max()) >= STUCK:
            where = simulator.dynamics.describe(self.x[:, self.fate[: self.count].argmax()])
            raise simulator.dynamics.walls[stuck - STUCK].stuck(where)
        return out

    def skip(self, steps: int, dt: float) -> Array:
        """Take some steps, and give the sample at their end."""
        for _ in range(steps // BURST):
            self.advance(1, BURST, dt)
        return np.asarray(self.advance(1, steps % BURST, dt)[0])
