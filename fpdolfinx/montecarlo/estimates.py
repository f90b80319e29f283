"""Runs a simulation, and turns its sums into figures with standard errors taken across paths."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.errors import BadInput, NoDensity
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.timeline import phases
from fpdolfinx.model.walls import Kind
from fpdolfinx.montecarlo.compiling import LANES
from fpdolfinx.montecarlo.events import ABSORBED, ESCAPED
from fpdolfinx.montecarlo.paths import Block, Simulator
from fpdolfinx.montecarlo.schedule import Request, Schedule, longer
from fpdolfinx.montecarlo.spool import Spool
from fpdolfinx.montecarlo.tallies import (
    BINS,
    COARSER,
    Welch,
    accumulate,
    bin_edges,
    empty_histograms,
)
from fpdolfinx.pilot.domain import frame_of
from fpdolfinx.quantities import Key, label
from fpdolfinx.runtime import parallel, progress
from fpdolfinx.runtime.machine import require_memory
from fpdolfinx.wording import option

UNITS = 32  # With fewer paths, each is cut into batches, so that standard errors have this many to go on.
# The two halves of a run are compared in standard errors. Past the first gap the run is made longer, if its length was
# ours to choose. Past the second it has not converged.
SUSPECT_GAP = 3.5
UNSETTLED_GAP = 5.0
MEMORY = 0.05  # With more correlation between the halves than this, the usual burn-in is under four memories long.
# Paths with parameters of their own never forget those, and the halves may differ far less than the paths do. A change
# is then measured in at least this share of the figure's own standard error.
NEGLIGIBLE = 0.1
MOST_LENGTHENINGS = 3
SPECTRA = 8  # The number of coordinates that get one.


@dataclass
class Estimates:
    """`unsettled` says why the two halves of a run disagree, if they do. `cycle` is across paths, in a last period.

    A run `remembers` if there is any sign that its burn-in is short beside the time that paths take to forget.
    """

    values: dict[Key, Array]
    stderr: dict[Key, Array]
    arrays: dict[str, Array] = field(default_factory=dict)
    escaped: int = 0
    unsettled: str = ""
    remembers: bool = False
    cycle: "Estimates | None" = None
    spool: Spool | None = None
    """The rows of the paths or trials, if they were kept."""


def _influences(dynamics: Dynamics, expect: Mapping[str, Expr], frame: Frame, means: Array) -> dict[Key, Array]:
    """For each figure, one value for each independent unit, such that their mean is the figure.

    `means` has the rows of `accumulate`'s sums, then any rates and speeds, as averages within each unit.
    """
    d = dynamics.dimension
    found = {}
    for axis, name in enumerate(dynamics.state):
        centre = means[axis].mean()
        squares = means[d + axis] - 2 * centre * means[axis] + centre**2
        std = np.sqrt(abs(squares.mean()))
        found["mean", name] = frame.centre[axis] + frame.scale[axis] * means[axis]
        found["std", name] = frame.scale[axis] * (std + (squares - squares.mean()) / (2 * std + TINY))
    cost, *rest = means[2 * d :]
    found |= {("expect", text): rest.pop(0) for text in expect}
    found |= {("stuck", wall.name): rest.pop(0) for wall in dynamics.walls_of(Kind.STICK)}
    found |= {("modes", name): rest.pop(0) for name in dynamics.modes}
    found |= {("occupancy", law.name): rest.pop(0) for law in dynamics.laws}
    if rest:
        found |= {("rate", jump.name): rest.pop(0) for jump in dynamics.jumps}
        found |= {("current", dynamics.state[axis]): rest[axis] for axis in dynamics.periodic}
    return found | ({("cost",): cost} if dynamics.controlled else {})


def _rows(dynamics: Dynamics, expect: Mapping[str, Expr]) -> int:
    flags = len(dynamics.walls_of(Kind.STICK)) + len(dynamics.modes) + len(dynamics.laws)
    return 2 * dynamics.dimension + 1 + len(expect) + flags


def _sticking(dynamics: Dynamics, expect: Mapping[str, Expr]) -> Array:
    """As `accumulate` takes it."""
    walls = enumerate(dynamics.walls_of(Kind.STICK), dynamics.dimension + 2 + len(expect))
    return np.array([(wall.axis, quantity) for quantity, wall in walls], np.int64).reshape(-1, 2)


def _standard_error(values: Array) -> Array:
    return np.asarray(values.std(ddof=1) / len(values) ** 0.5 if len(values) > 1 else np.nan)


def _summary(influences: dict[Key, Array]) -> Estimates:
    return Estimates(
        {key: np.asarray(each.mean()) for key, each in influences.items()},
        {key: _standard_error(each) for key, each in influences.items()},
    )


def _histogram_arrays(frame: Frame, singles: Array, joint: Array) -> dict[str, Array]:
    edges = {"edges": bin_edges(frame, BINS), "joint_edges": bin_edges(frame, BINS // COARSER)[:2]}
    by_mode = {"mode_counts": singles, "mode_joint": joint} if len(singles) > 1 else {}
    return edges | {"counts": singles.sum(axis=0), "joint": joint.sum(axis=0)} | by_mode


def _whole_periods(steps: float, stride: int, period: float) -> tuple[int, int]:
    """A stride and a number of samples that span whole periods, and fall at ever new phases. All is in steps."""
    if steps < period * (1 - 1e-9):
        raise BadInput(f"the run must hold several periods after the burn-in. Use a longer {option('duration')}.")
    span = np.floor(steps / period + 1e-9) * period
    strides = np.arange(stride, stride // 2, -1)
    missed = np.abs(span / strides - np.rint(span / strides)) * strides / span
    repeats = np.gcd(strides, max(round(period), 1)) / period
    best = int(strides[np.argmin(missed + repeats**2)])
    return best, round(span / best)


def _one_cycle(block: Block, period: float) -> Array:
    """Samples at the phases of the next whole period."""
    seen = []
    for time in period * np.ceil(block.time / period + 1e-9) + phases(period):
        seen.append(np.vstack([block.until(time), block.fate])[:, : block.count])
    return np.array(seen)


def long_run(simulator: Simulator, expect: Mapping[str, Expr]) -> Estimates:
    """Averages over time after the burn-in. Raises NoDensity if the paths run away."""
    dynamics = simulator.dynamics
    schedule = simulator.schedule
    d = dynamics.dimension
    dt = schedule.dt
    frame = schedule.frame
    steps = round((schedule.duration - schedule.burn_in) / dt)
    batches = 1 if schedule.is_mixture else min(-(-UNITS // schedule.paths), steps // 2)
    stride = int(np.clip(schedule.interval / dt, 1, max(steps // (256 * batches), 1)))
    period = dynamics.period if dynamics.varies or any(map(ex.varies, expect.values())) else None
    stride, samples = (
        _whole_periods(steps / (2 * batches), stride, period / dt)
        if period
        else (stride, steps // (2 * batches * stride))
    )
    rows = _rows(dynamics, expect)
    sticking = _sticking(dynamics, expect)
    cycles = []
    length = 2 ** int(np.log2(min(2 * batches * samples, 4096)))
    spectra = min(d, SPECTRA)
    require_memory(
        100 * (rows + len(dynamics.jumps) + d) * schedule.paths,
        f"{schedule.paths:,} paths",
        f"Use fewer {option('paths')}.",
    )

    def run(block: Block) -> tuple[Array, Array, tuple[Array, ...]]:
        block.skip(round(schedule.burn_in / dt), dt)
        sums = np.zeros((2 * batches, rows + len(dynamics.jumps) + d, LANES))
        histograms = empty_histograms(d, dynamics.mode_count)
        welch = Welch(length, spectra)
        at_once = int(np.clip(block.burst // stride, 1, 4096 // d))
        for batch in sums:
            block.tallies[:] = 0
            before = block.x.copy()
            for done in range(0, samples, at_once):
                if block.fate[: block.count].any():
                    break
                out = block.advance(min(at_once, samples - done), stride, dt)
                accumulate(out, block.count, frame.centre, frame.scale, sticking, batch, *histograms)
                with np.errstate(all="ignore"):
                    welch.feed(out[:, :spectra, : block.count] - frame.centre[:spectra, None])
            with np.errstate(all="ignore"):
                block.tallies[-d:] += block.x - before
            batch[rows:] = block.tallies / (stride * dt)
        block.finish_tape()
        if period:
            cycles.append((block.index, _one_cycle(block, period)))
        return sums[..., : block.count] / samples, block.fate[: block.count], (*histograms, welch.sums)

    def own_share() -> tuple[list[Array], int, list[Array]]:
        parts = []
        escaped = 0
        totals = [*empty_histograms(d, dynamics.mode_count), Welch(length, spectra).sums]
        for part, fate, tallies in simulator.blocks(run):
            parts.append(part)
            escaped += int((fate == ESCAPED).sum())
            totals = [total + tally for total, tally in zip(totals, tallies, strict=True)]
        return parts, escaped, totals

    parts, escapes, totals = zip(*parallel.from_all(own_share), strict=True)
    means = np.concatenate([part for share in parts for part in share], axis=-1)
    halves = np.moveaxis(means.reshape(2, batches, -1, schedule.paths), 1, 2).reshape(2, -1, batches * schedule.paths)
    unsettled, remembers = _compare_halves(simulator, expect, halves, sum(escapes))
    units = halves.mean(axis=0) if batches == 1 else np.concatenate(halves, axis=1)
    estimates = _summary(_influences(dynamics, expect, frame, units) | {("mass",): np.ones(2)})
    singles, joint, power = (np.sum(each, axis=0) for each in zip(*totals, strict=True))
    frequency, psd = Welch(length, spectra).density(
        power, (frame.scale * units[:d].mean(axis=1))[:spectra], stride * dt
    )
    estimates.arrays = _histogram_arrays(frame, singles, joint) | {"frequency": frequency, "psd": psd}
    estimates.unsettled = unsettled
    estimates.remembers = remembers
    if period:
        seen = dict(each for share in parallel.from_all(lambda: cycles) for each in share)
        estimates.cycle = across_paths(
            dynamics, expect, np.concatenate([seen[k] for k in sorted(seen)], axis=-1), frame
        )
    return estimates


def forgetful_run(
    run: Callable[[Schedule], Estimates], schedule: Schedule, request: Request
) -> tuple[Schedule, Estimates]:
    """A run that is lengthened until its paths have forgotten their start, if the request and the work allow."""
    estimates = run(schedule)
    for _ in range(MOST_LENGTHENINGS):
        if not estimates.remembers or (lengthened := longer(schedule, request)) is None:
            break
        with progress.within(f"lengthening the run to {lengthened.duration:g}"):
            schedule = lengthened
            estimates = run(schedule)
    return schedule, estimates


def _compare_halves(simulator: Simulator, expect: Mapping[str, Expr], halves: Array, escaped: int) -> tuple[str, bool]:
    """`unsettled` and `remembers`, as `Estimates` has them."""
    dynamics = simulator.dynamics
    schedule = simulator.schedule
    causes = f"The model is unstable, or the step {schedule.dt:g} is too long for it: try a smaller {option('dt')}."
    if escaped:
        raise NoDensity(f"{escaped:,} of {schedule.paths:,} paths overflowed. {causes}", escaped=escaped)
    with np.errstate(all="ignore"):
        first, second = (_influences(dynamics, expect, schedule.frame, half) for half in halves)
        for name in dynamics.state:
            if not (growth := second["std", name].mean() / (first["std", name].mean() + TINY)) < 10:
                raise NoDensity(
                    f"the spread of {name} grew {growth:.3g}-fold between the two halves of the run. {causes}",
                    escaped=0,
                )
        if bad := [key[1] for key in first if key[0] == "expect" and not np.isfinite(first[key] + second[key]).all()]:
            raise BadInput(
                f"{option('expect')}: '{bad[0]}' is not finite on some paths. "
                "Change it, so that it is wherever they go."
            )
        gaps = {key: _gap(first[key], second[key], schedule.is_mixture) for key in first}
    worst = max(gaps, key=lambda key: np.nan_to_num(gaps[key]))
    is_correlated = not schedule.is_mixture and any(_is_correlated(first[key], second[key]) for key in first)
    remembers = gaps[worst] > SUSPECT_GAP or is_correlated
    if not gaps[worst] > UNSETTLED_GAP:
        return "", bool(remembers)
    message = (
        f"the run has not settled: {label(worst)} differs by {min(gaps[worst], 9999):.1f} "
        "standard errors between its two halves. "
        f"Try a longer {option('burn_in')} and {option('duration')}. "
        "If that does not help, the model may have no stationary density."
    )
    return message, True


def _gap(first: Array, second: Array, is_mixture: bool) -> Array:
    """The change of a figure between the halves of a run, in standard errors."""
    noise = _standard_error(second - first) + 1e-13 * abs(first.mean()) + TINY
    if is_mixture:
        noise = np.maximum(noise, NEGLIGIBLE * _standard_error(second))
    return np.asarray(abs((second - first).mean()) / noise)


def _is_correlated(first: Array, second: Array) -> bool:
    """Whether a path's average over the first half of the run says anything about that over the second.

    Their correlation is about half the ratio of the path's memory to the length of a half.
    """
    if min(first.std(), second.std()) <= 1e-9 * np.abs(first).max():
        return False
    return bool(np.corrcoef(first, second)[0, 1] > MEMORY + SUSPECT_GAP / len(first) ** 0.5)


def across_paths(dynamics: Dynamics, expect: Mapping[str, Expr], seen: Array, fallback: Frame) -> Estimates:
    """From samples by times, quantities and paths, with each path's fate as the last quantity."""
    d = dynamics.dimension
    series = []
    tallies = []
    for sample in seen:
        alive = np.ascontiguousarray(sample[:-1, sample[-1] == 0])
        frame = frame_of(alive[:d].T) if alive.size else fallback
        sums = np.zeros((_rows(dynamics, expect), alive.shape[1]))
        histograms = empty_histograms(d, dynamics.mode_count)
        accumulate(
            alive[None], alive.shape[1], frame.centre, frame.scale, _sticking(dynamics, expect), sums, *histograms
        )
        figures = _influences(dynamics, expect, frame, sums if alive.size else np.full((len(sums), 1), np.nan))
        series.append(_summary(figures | {("mass",): 1.0 * (sample[-1] != ABSORBED)}))
        tallies.append(_histogram_arrays(frame, *histograms))

    def joined[K](parts: list[dict[K, Array]]) -> dict[K, Array]:
        return {key: np.array([part[key] for part in parts]) for key in parts[0]}

    values = joined([each.values for each in series])
    stderr = joined([each.stderr for each in series])
    return Estimates(values, stderr, joined(tallies), int((seen[-1, -1] == ESCAPED).sum()))
