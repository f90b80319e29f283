"""Measures the bias of a step that we have chosen, and shortens the step until that is under the standard error.

The run is repeated with steps 4 and 16 times as long, which costs a third more. The three give the weak order, and so
the bias of the shortest with far less noise than the figures themselves have.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.errors import Error
from fpdolfinx.montecarlo.estimates import Estimates
from fpdolfinx.montecarlo.schedule import FEWEST_PATHS, WORK, Request, Schedule
from fpdolfinx.quantities import Key, label
from fpdolfinx.runtime import progress
from fpdolfinx.wording import option

RATIO = 4  # Between one step and the next.
LOWEST_ORDER = 0.4  # The lowest weak order that is allowed for. Walls give 1/2, and singular ones a little less.
WORST_USUAL_ORDER = 0.5  # That at a wall, or where the noise jumps.
CHANCE = 3.0  # A change within this many of its standard errors may be noise.
MOST_SHORTENINGS = 2

type Run = Callable[[Schedule], Estimates]


def _bias(fine: Estimates, middle: Estimates | None, coarse: Estimates | None, key: Key, order: float) -> Array:
    """`order` is the highest that is believed. It is taken unless the runs show a lower one."""
    value = fine.values[key]
    noise = np.sqrt(2) * np.nan_to_num(fine.stderr[key])
    if middle is None:
        return np.full(np.shape(value), np.inf)
    near = np.nan_to_num(np.abs(middle.values[key] - value))
    if coarse is None:
        return np.asarray(np.maximum(near - CHANCE * noise, 0) / (RATIO**LOWEST_ORDER - 1))
    far = np.nan_to_num(np.abs(coarse.values[key] - value))
    # With the bias b at order p, the changes are b (r - 1) and b (r² - 1) for r = RATIO^p.
    shown = np.where(near > CHANCE * noise, near, np.maximum(near - 2 * noise, 0))
    ratio = np.clip(far / (shown + TINY) - 1, RATIO**LOWEST_ORDER, RATIO**order)
    return np.asarray(np.maximum(far, (near - CHANCE * noise) * (ratio + 1)) / (ratio**2 - 1))


def _coarser(run: Run, schedule: Schedule, times: int) -> Estimates | None:
    try:
        return run(
            replace(schedule, dt=schedule.dt * RATIO**times, seed=schedule.seed + 2**64 * times, is_a_check=True)
        )
    except Error:  # The model may be unstable at so long a step.
        return None


def most_bias(run: Run, schedule: Schedule, fine: Estimates) -> dict[Key, Array]:
    """How large the bias of the estimates `fine` may be, with no trust in the scheme's own order."""
    middle, coarse = (_coarser(run, schedule, times) for times in (1, 2))
    return {key: _bias(fine, middle, coarse, key, WORST_USUAL_ORDER) for key in fine.values}


def with_small_bias(
    run: Run, schedule: Schedule, request: Request, fine: Estimates
) -> tuple[Schedule, Estimates, dict[Key, Array], str]:
    """The schedule that was used last, its estimates, their bias, and a sentence if that is still too large.

    `fine` has the estimates for the first schedule.
    """
    with progress.within("measuring the step's bias"):
        middle, coarse = (_coarser(run, schedule, times) for times in (1, 2))
    for shortened in range(MOST_SHORTENINGS + 1):
        bias = {key: _bias(fine, middle, coarse, key, schedule.weak_order) for key in fine.values}
        excess = {key: _excess(bias[key], fine.stderr[key], fine.values[key]) for key in bias}
        worst = max(excess, key=lambda key: excess[key])
        if excess[worst] <= 1:
            return schedule, fine, bias, ""
        shorter = _shorter(schedule, request)
        if shortened == MOST_SHORTENINGS or shorter is None:
            break
        with progress.within(f"shortening the step to {shorter.dt:g}"):
            schedule, fine, middle, coarse = shorter, run(shorter), fine, middle
    size = (
        f"about {excess[worst]:.2g} times its standard error"
        if np.isfinite(excess[worst])
        else "unknown, as longer steps fail"
    )
    return schedule, fine, bias, f"The step's bias in {label(worst)} is {size}. Try a smaller {option('dt')}."


def _excess(bias: Array, stderr: Array, value: Array) -> float:
    """The largest bias in standard errors. A figure that has none, as without noise, is held to a thousandth."""
    yardstick = np.where(stderr > 1e-12 * np.abs(value), stderr, 1e-3 * np.abs(value))
    return float(np.where(yardstick > 0, bias / np.where(yardstick > 0, yardstick, 1), 0).max())


def _shorter(schedule: Schedule, request: Request) -> Schedule | None:
    """The next step, with fewer paths where those are ours to choose. None if it is too much work."""
    steps = schedule.duration / schedule.dt * RATIO
    paths = request.paths or int(np.clip(WORK / steps // FEWEST_PATHS * FEWEST_PATHS, FEWEST_PATHS, schedule.paths))
    return replace(schedule, dt=schedule.dt / RATIO, paths=paths) if paths * steps < 2 * WORK else None
