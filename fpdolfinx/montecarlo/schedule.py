"""The size of a simulation: what the user asked for, and for the rest what suits the model."""

from dataclasses import dataclass

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import DriftAndNoise, Dynamics
from fpdolfinx.model.ito import stretched, with_fixed_sides
from fpdolfinx.model.stretch import PLAIN
from fpdolfinx.model.timeline import PHASES, knots
from fpdolfinx.pilot.domain import frame_of
from fpdolfinx.pilot.ends import choose_stretches
from fpdolfinx.pilot.ensemble import Ensemble, scattered, width
from fpdolfinx.wording import option

WORK = 6e8  # The most steps, over all paths, that the defaults ask for at first. That is a few seconds.
PILOT_STEPS = 1500
STIFF = 10.0  # The most that the time scale of the step may be shorter than that of most paths.
MAX_STEPS = 1e15


@dataclass(frozen=True)
class Request:
    """The user's options, checked. None leaves one to the model. A start that was not given `may_move`."""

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


@dataclass(frozen=True)
class Schedule:
    """`interval` is the time between samples, and `frame` roughly the centre and spread of the paths."""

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

    def draw_starts(self, dynamics: Dynamics, block: int, count: int) -> Array:
        """Points of the starting Gaussian. Those outside the domain are drawn again."""
        random = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(block, 1)))
        x = self.start + self.spread * random.standard_normal((count, len(self.start)))
        for _ in range(100_000):
            x = dynamics.wrapped(x)
            if not (outside := (x < dynamics.low) | (x > dynamics.high)).any():
                return np.asarray(x)
            x = np.where(outside, self.start + self.spread * random.standard_normal(x.shape), x)
        raise BadInput(f"{option('spread')} is far wider than the domain. Make it narrower.")


def _round(value: float) -> float:
    """The next number down that starts with 1, 2 or 5."""
    power = 10.0 ** np.floor(np.log10(value) + 1e-9)
    return float(f"{power * max(digit for digit in (1, 2, 5) if digit * power <= value * (1 + 1e-8)):.0e}")


def _time_scales(ensemble: Ensemble, settled: bool) -> tuple[float, float, float]:
    """The time over which the drift changes, a step that keeps Euler's bias near 0.2%, and the time to settle."""
    rates = ensemble.rates[np.abs(ensemble.rates) * ensemble.time > 0.05]
    own_step = np.median(ensemble.steps[np.searchsorted(ensemble.times, ensemble.time / 2) :])
    quick = min([own_step, *(0.5 / np.abs(rates))])
    if not settled and (quick > 0.02 * ensemble.time or not 0 < quick < 1e30):  # Nothing sets a scale.
        return 0.2, 1e-3, 5.0
    ringing = [0.004 * max(-rate.real, 0.01 * abs(rate)) / abs(rate) ** 2 for rate in rates if rate.real < 0]
    usual = _usual_time(ensemble)
    if quick < usual / STIFF:  # A few paths in a fast corner have set the pilot's step, and its time is too short.
        return usual / STIFF, usual / STIFF / 100, max(ensemble.time, 3 * usual)
    return quick, min([quick / 100, *ringing]), ensemble.time if settled else ensemble.time / 10


def _usual_time(ensemble: Ensemble) -> float:
    """The time that most paths take to move by the ensemble's width, in its fastest coordinate."""
    with np.errstate(all="ignore"):
        (drift, noise), size = ensemble.law(ensemble.x), width(ensemble.x) / 2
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
    stretches = PLAIN if dynamics.lags or law or dynamics.dimension > 2 else choose_stretches(dynamics)
    own = with_fixed_sides(dynamics)
    stretches = PLAIN if own.motions else stretches
    own = stretched(own, stretches)
    x = own.in_own_terms(scattered(dynamics, request.start, request.spread if request.spread.all() else None))
    if stretches and (is_held(dynamics, request.start) or not np.isfinite(x).all()):
        x = scattered(own, own.home)
    ensemble, end = (
        Ensemble(own, x, law=law, mode=request.mode),
        np.inf if request.times is None else float(request.times[-1]) or 1.0,
    )
    return ensemble, ensemble.run(PILOT_STEPS, min(end, request.duration or np.inf))


def make_schedule(dynamics: Dynamics, request: Request, law: DriftAndNoise | None = None) -> Schedule:
    ensemble, settled = _pilot(dynamics, request, law)
    quick, dt, settling = _time_scales(ensemble, settled)
    if dynamics.varies and dynamics.period and request.times is None:
        quick, settling = min(quick, dynamics.period / 10), min(settling, max(settling / 3, dynamics.period))
        shortest = np.quantile(np.diff(knots(dynamics.expressions, dynamics.period)), 0.1)
        dt, quick = min(dt, dynamics.period / 1000, shortest / 8), min(quick, 3 * shortest)
    settling = max(settling, 10 * max(dynamics.lags, default=0))
    if request.times is None:
        burn_in = request.burn_in
        if burn_in is None:
            burn_in = min(_round(12 * settling), (request.duration or np.inf) / 4)
        duration = request.duration or burn_in + _round(60 * settling)
        dt = request.dt or _round(min(dt, (duration - burn_in) / 1000))
        if dynamics.period and not request.dt:  # Whole steps, also four times as long, lead to each phase of a cycle.
            dt = dynamics.period / (4 * PHASES * np.ceil(dynamics.period / (4 * PHASES * dt)))
        paths = request.paths or int(np.clip(WORK / (duration / dt) // 128 * 128, 128, 1024))
        if request.duration is None and (cut := WORK / 128 / ((duration - burn_in) / dt)) < 1:
            burn_in, span = burn_in * (cut if request.burn_in is None else 1), (duration - burn_in) * cut
            duration = burn_in + max(span, 2.001 * (dynamics.period or 0))
        if duration - burn_in < 4 * dt:
            raise BadInput(
                f"{option('dt', dt)} leaves fewer than four steps after the burn-in. Use a smaller step, "
                f"or a longer {option('duration')}."
            )
    else:
        burn_in, duration = 0.0, float(request.times[-1])
        dt = request.dt or _round(min(dt, request.times[request.times > 0].min(initial=1) / 200))
        paths = request.paths or int(np.clip(WORK / (duration / dt + 1) // 128 * 128, 1024, 16384))
    if duration / dt > MAX_STEPS:
        raise BadInput(
            f"the run would take {duration / dt:.0e} steps a path. Use a larger {option('dt')}, or a shorter time."
        )
    with np.errstate(all="ignore"):
        ends = np.array([0.6, 1] if settled else [0.02, 0.05]) * min(ensemble.time, duration)
        cloud = ensemble.dynamics.original(ensemble.pooled(*ends))
        frame, start = frame_of(cloud), request.start
    if request.may_move and is_held(dynamics, start):
        start = cloud[np.argsort(cloud[:, 0])[len(cloud) // 2]]
    return Schedule(start, request.spread, request.seed, paths, dt, duration, burn_in, quick / 3, frame, request.mode)
