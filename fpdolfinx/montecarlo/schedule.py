"""The size of a simulation: what the user asked for, and for the rest what suits the model."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import is_switching
from fpdolfinx.model.dynamics import DriftAndNoise, Dynamics
from fpdolfinx.model.ito import in_chart, with_fixed_sides
from fpdolfinx.model.timeline import PHASES, first_stretch
from fpdolfinx.model.walls import Kind
from fpdolfinx.montecarlo.families import OWN
from fpdolfinx.pilot.domain import frame_of
from fpdolfinx.pilot.ends import choose_stretches
from fpdolfinx.pilot.ensemble import SIZE, Ensemble, scattered, width
from fpdolfinx.wording import option

if TYPE_CHECKING:
    from fpdolfinx.montecarlo.population import Population

WORK = 6e8  # The most steps, over all paths, that the defaults ask for at first. That is a few seconds.
PILOT_STEPS = 1500
STIFF = 10.0  # The most that the time scale of the step may be shorter than that of most paths.
MAX_STEPS = 1e15
FEWEST_PATHS = 128
# The usual burn-in, and the run after it, in units of the time to settle.
BURN_IN = 12
RUN = 60
# Where paths have parameters of their own, only more paths average those out, so the run is shorter and has more.
RUN_OF_A_MIXTURE = 12
MOST_PATHS = 1024
MOST_PATHS_OF_A_MIXTURE = 8192
LEAST_BURN_IN = 5  # However much work the run is, its burn-in lasts so many decay times of the slowest mode.
LIGHTLY_DAMPED = 0.1  # Below this damping ratio, the energy that Euler's rule feeds in would set the step.
# The steps in the time over which the drift changes: for Euler's rule, and for Heun's where it has order 2.
STEPS_OF_EULER = 100
STEPS_OF_HEUN = 25
HEATING = 0.004  # The share by which a step may raise an oscillation's energy, which is twice that for its spread.
LONGER = 4  # A run whose paths have not forgotten their start is made this many times as long.
MOST_WORK = 6 * WORK

type Cloud = tuple[Array, Array | int, Array]
"""Points in the model's own coordinates, the mode of each or of all, and their weights."""


def picked(cloud: Cloud, random: np.random.Generator, count: int) -> tuple[Array, Array]:
    """Independent points of a cloud, and their modes. A negative weight counts as none."""
    x, mode, weights = cloud
    totals = np.cumsum(np.maximum(weights, 0))
    chosen = np.searchsorted(totals, totals[-1] * (1 - random.random(count)))
    return np.array(x[chosen], float), np.broadcast_to(mode, len(x))[chosen].astype(np.int64)


@dataclass(frozen=True)
class Request:
    """The user's options, checked. None leaves one to the model. A start that was not given `may_move`.

    With a `cloud`, paths start from that, and `start` is only a typical point. So it is if it is drawn, and
    `drawn_start` then has it as it was given. `memory` is the longest lag of what is observed, and `unit_of_time`
    serves if nothing in the model sets a scale.
    """

    start: Array
    spread: Array
    seed: int = 0
    paths: int | None = None
    dt: float | None = None
    duration: float | None = None
    burn_in: float | None = None
    times: Array | None = None
    may_move: bool = False
    mode: int = 0
    cloud: Cloud | None = None
    drawn_start: str = ""
    memory: float = 0.0
    unit_of_time: float = 1.0


@dataclass(frozen=True)
class Schedule:
    """`interval` is the time between samples, and `frame` roughly the centre and spread of the paths.

    `order` is 1 for Euler's rule, and 2 for Heun's. In a mixture, paths have parameters of their own.
    """

    start: Array
    spread: Array
    seed: int
    paths: int
    dt: float
    duration: float
    burn_in: float
    interval: float
    frame: Frame
    mode: int = 0
    order: int = 1
    cloud: Cloud | None = None
    may_move: bool = False
    is_mixture: bool = False
    has_late_jumps: bool = False
    is_a_check: bool = False
    """Whether the run only serves to measure the bias of another."""

    @property
    def weak_order(self) -> int:
        """The highest that the bias may have. A jump that waits for the end of its step is late by half of one."""
        return 1 if self.has_late_jumps else self.order


def _round(value: float) -> float:
    """The next number down that starts with 1, 2 or 5."""
    power = 10.0 ** np.floor(np.log10(value) + 1e-9)
    return float(f"{power * max(digit for digit in (1, 2, 5) if digit * power <= value * (1 + 1e-8)):.0e}")


def _rates(ensemble: Ensemble) -> Array:
    """The eigenvalues of the drift's linear fit that have had time to show."""
    return np.asarray(ensemble.rates[np.abs(ensemble.rates) * ensemble.time > 0.05])


def _is_smooth(dynamics: Dynamics) -> bool:
    """Whether the drift is continuous in the state, within each mode."""
    entries = [entry for law in dynamics.laws for entry in (law.where, *law.drift)]
    nodes = (node for entry in entries for node in ex.walk(entry) if is_switching(node) and ex.has(node, "state"))
    return all(node.op in ("abs", "min", "max") for node in nodes)


def _order(dynamics: Dynamics, rates: Array) -> int:
    """Heun's rule costs a second drift in each step. Where the drift jumps, that only pays for light damping."""
    if dynamics.lags or dynamics.controlled:
        return 1
    return 2 if _is_smooth(dynamics) or (np.abs(rates.real) < LIGHTLY_DAMPED * np.abs(rates)).any() else 1


def _without_heating(rate: complex, order: int) -> float:
    """A step at which an oscillation gains little energy. The damping ratio is only rough, so it has a floor."""
    damping = max(-rate.real / abs(rate), 0.01 if order == 1 else 0.001)
    if order == 1:
        return float(HEATING * damping / abs(rate))
    return float((8 * HEATING * damping) ** (1 / 3) / abs(rate) / 3)  # A third, so that the bias can be measured.


def _time_scales(
    dynamics: Dynamics, ensemble: Ensemble, settled: bool, order: int, unit: float
) -> tuple[float, float, float]:
    """The time over which the drift changes, a step that keeps the bias near 0.2%, and the time to settle."""
    rates = _rates(ensemble)
    own_step = np.median(ensemble.steps[np.searchsorted(ensemble.times, ensemble.time / 2) :])
    quick = min([own_step, *(0.5 / np.abs(rates))])
    if not settled and (quick > 0.02 * ensemble.time or not 0 < quick < 1e30):  # Nothing sets a scale.
        return 0.2 * unit, 1e-3 * unit, 5 * unit
    usual = _usual_time(ensemble)
    if quick < usual / STIFF:  # A few paths in a fast corner have set the pilot's step, and its time is too short.
        return usual / STIFF, usual / STIFF / STEPS_OF_EULER, max(ensemble.time, 3 * usual)
    is_additive = not any(ex.has(entry, "state") for law in dynamics.laws for entry in law.noise_entries)
    is_plain = order == 2 and is_additive and _is_smooth(dynamics) and not (dynamics.walls or dynamics.jumps)
    steps = [_without_heating(rate, order) for rate in rates if rate.real < 0]
    dt = min([quick / (STEPS_OF_HEUN if is_plain else STEPS_OF_EULER), *steps])
    return quick, dt, ensemble.time if settled else ensemble.time / 10


def _decay_time(ensemble: Ensemble) -> float:
    """That of the energy in the least damped oscillation, or 0. The pilot's steps heat it, and so settle too soon."""
    rates = _rates(ensemble)
    rings = (rates.real < 0) & (-rates.real < LIGHTLY_DAMPED * np.abs(rates))
    return float((-0.5 / rates.real[rings]).max(initial=0))


def longer(schedule: Schedule, request: Request) -> Schedule | None:
    """A run with more time to forget its start. None if its length is the user's, or it would be too much work."""
    if request.duration is not None or request.burn_in is not None:
        return None
    steps = LONGER * schedule.duration / schedule.dt
    paths = request.paths or int(np.clip(WORK / steps // FEWEST_PATHS * FEWEST_PATHS, FEWEST_PATHS, schedule.paths))
    if paths * steps > MOST_WORK:
        return None
    return replace(schedule, paths=paths, burn_in=LONGER * schedule.burn_in, duration=LONGER * schedule.duration)


def _usual_time(ensemble: Ensemble) -> float:
    """The time that most paths take to move by the ensemble's width, in its fastest coordinate."""
    with np.errstate(all="ignore"):
        (drift, noise) = ensemble.law(ensemble.x)
        size = width(ensemble.x) / 2
        rate = np.median(np.abs(drift) / size + (noise**2).sum(axis=2) / size**2, axis=0).max()
    return float(1 / rate) if 0 < rate < np.inf else 0.0


def is_held(dynamics: Dynamics, point: Array) -> bool:
    """Whether paths cannot leave a point of a model that has noise elsewhere."""
    drift, noise = dynamics.coefficients(point[None])
    is_still = (drift[0] == 0) & ~noise[0].any(axis=1)
    has_noise = [
        any(entry != ex.ZERO for law in dynamics.laws for entry in law.noise[axis]) for axis in range(len(point))
    ]
    if dynamics.controlled or dynamics.is_hybrid or dynamics.varies or not (is_still & has_noise).any():
        return False
    if is_still.all():
        return True
    others = np.clip(point + ~(is_still & has_noise) * np.array([[0.37], [-1.9]]), dynamics.low, dynamics.high)
    drift, noise = dynamics.coefficients(others)
    return bool((is_still & has_noise & ~drift.any(axis=0) & ~noise.any(axis=(0, 2))).any())


def _pilot(dynamics: Dynamics, request: Request, law: DriftAndNoise | None) -> tuple[Ensemble, bool]:
    """An ensemble that has run, in coordinates that suit it, and whether it has settled."""
    own = with_fixed_sides(dynamics)
    if not (own.chart or dynamics.lags or law or dynamics.dimension > 2):
        own = in_chart(dynamics, choose_stretches(dynamics, request.start))
    x = own.chart.to_solver(scattered(dynamics, request.start, request.spread if request.spread.all() else None))
    if own.chart.stretches and (is_held(dynamics, request.start) or not np.isfinite(x).all()):
        x = scattered(own, own.home)
    mode: Array | int = request.mode
    if request.cloud is not None:
        x, mode = picked(request.cloud, np.random.default_rng(2), SIZE)
        x = np.clip(own.chart.to_solver(x), *own.reach.T)
    ensemble = Ensemble(own, x, law=law, mode=mode)
    end = np.inf if request.times is None else float(request.times[-1]) or 1.0
    return ensemble, ensemble.run(PILOT_STEPS, min(end, request.duration or np.inf))


def _has_late_jumps(dynamics: Dynamics) -> bool:
    """Whether the time of a jump within its step is likely to be what sets the bias."""
    is_drawn = any(ex.has(expr, "score") or ex.has(expr, OWN) for expr in dynamics.expressions)
    has_own_times = any(time.op == OWN for jump in dynamics.jumps for time in jump.set_times)
    return has_own_times or bool(dynamics.jumps and (is_drawn or dynamics.walls_of(Kind.STICK)))


def _places(ensemble: Ensemble, settled: bool, duration: float) -> Array:
    """Where a pilot's paths have been, in the model's coordinates."""
    ends = np.array([0.6, 1] if settled else [0.02, 0.05]) * min(ensemble.time, duration)
    return ensemble.dynamics.chart.to_model(ensemble.pooled(*ends))


def make_schedule(
    dynamics: Dynamics, request: Request, law: DriftAndNoise | None = None, population: "Population | None" = None
) -> Schedule:
    """For a `population`, the step suits the quickest of its samples, and the length the slowest."""
    cases = [(dynamics, request)]
    if population:
        cases = [(each.dynamics, replace(request, start=each.start)) for each in population.samples]
    is_mixture = bool(population and population.is_mixture)
    pilots = [_pilot(*case, law) for case in cases]
    order = _order(dynamics, np.concatenate([_rates(ensemble) for ensemble, _ in pilots]))
    scales = np.array([_time_scales(dynamics, *pilot, order, request.unit_of_time) for pilot in pilots])
    quick, dt, _ = scales.min(axis=0).tolist()
    settling = float(scales[:, 2].max())
    if dynamics.varies and dynamics.period and request.times is None:
        settling = min(settling, max(settling / 3, dynamics.period))
        typical = np.median(np.diff(first_stretch(dynamics, dynamics.period).knots))
        dt = min(dt, dynamics.period / 1000)
        quick = min(quick, dynamics.period / 10, 3 * typical)
    decay = max(_decay_time(ensemble) for ensemble, _ in pilots)
    settling = max(settling, decay, 10 * max(dynamics.lags, default=0), request.memory)
    if request.times is None:
        burn_in = request.burn_in
        if burn_in is None:
            burn_in = min(_round(BURN_IN * settling), (request.duration or np.inf) / 4)
        duration = request.duration or burn_in + _round((RUN_OF_A_MIXTURE if is_mixture else RUN) * settling)
        dt = request.dt or _round(min(dt, (duration - burn_in) / 1000))
        if dynamics.period and not request.dt:  # Whole steps, also four times as long, lead to each phase of a cycle.
            dt = dynamics.period / (4 * PHASES * np.ceil(dynamics.period / (4 * PHASES * dt)))
        most = MOST_PATHS_OF_A_MIXTURE if is_mixture else MOST_PATHS
        paths = request.paths or int(np.clip(WORK / (duration / dt) // 128 * 128, 128, most))
        if request.duration is None and (cut := WORK / 128 / ((duration - burn_in) / dt)) < 1:
            least = min(LEAST_BURN_IN * decay, MOST_WORK / FEWEST_PATHS * dt / 2)
            span = max((duration - burn_in) * cut, least)
            if request.burn_in is None:
                burn_in = max(burn_in * cut, least)
            duration = burn_in + max(span, 2.001 * (dynamics.period or 0))
        if duration - burn_in < 4 * dt:
            raise BadInput(
                f"{option('dt', dt)} leaves fewer than four steps after the burn-in. Use a smaller step, "
                f"or a longer {option('duration')}."
            )
    else:
        burn_in = 0.0
        duration = float(request.times[-1])
        dt = request.dt or _round(min(dt, request.times[request.times > 0].min(initial=request.unit_of_time) / 200))
        paths = request.paths or int(np.clip(WORK / (duration / dt + 1) // 128 * 128, 1024, 16384))
    if duration / dt > MAX_STEPS:
        raise BadInput(
            f"the run would take {duration / dt:.0e} steps a path. Use a larger {option('dt')}, or a shorter time."
        )
    with np.errstate(all="ignore"):
        cloud = np.concatenate([_places(*pilot, duration) for pilot in pilots])
        frame = frame_of(cloud)
        start = request.start
    if request.may_move and is_held(dynamics, start):
        start = cloud[np.argsort(cloud[:, 0])[len(cloud) // 2]]
    return Schedule(
        start,
        request.spread,
        request.seed,
        paths,
        dt,
        duration,
        burn_in,
        quick / 3,
        frame,
        request.mode,
        order,
        request.cloud,
        request.may_move,
        is_mixture,
        _has_late_jumps(population.dynamics if population else dynamics),
    )
