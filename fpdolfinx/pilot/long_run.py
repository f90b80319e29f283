"""The terrain of a stationary density, or the reason that there is none."""

from dataclasses import replace

import numpy as np

from fpdolfinx.arrays import TINY, Array, length
from fpdolfinx.errors import NoDensity
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.pilot.degeneracy import require_mixing, require_noise
from fpdolfinx.pilot.domain import DomainEstimate, enclose, frame_of
from fpdolfinx.pilot.ensemble import Ensemble, scattered, width
from fpdolfinx.pilot.farfield import LEAKS, SPREADS, far_wells, is_unstable, outruns

BUDGET = 2500


def settle(dynamics: Dynamics, x: Array, until: Expr = ex.ZERO) -> Ensemble:
    """Rough steps heat a swarm, so an escape is believed only if finer steps do not prevent it."""
    for finer in (1, 4, 16):
        ensemble = Ensemble(dynamics, x, until)
        ensemble.roughness /= finer
        if ensemble.run(BUDGET):
            return ensemble
        seen = ensemble.at(ensemble.time * np.array([1 / 64, 1 / 8, 1]))
        away = np.abs(seen - x.mean(axis=0)) + TINY
        growth = np.exp(np.diff(np.log(np.median(away, axis=1)), axis=0))
        steady = ((growth > 1.5) & (growth < 3000)).all(axis=0)  # Like a power of time, not an exponential.
        steady &= (away[2].max(axis=0) < 1e3 * np.median(away[2], axis=0)) & np.isinf(dynamics.widths)
        if steady.any() and (
            ensemble.steps[-1] * np.abs(ensemble.rates).max() > 1e5 or np.abs(ensemble.x).max() > 1e25
        ):
            raise NoDensity(SPREADS)
        if not (ensemble.escaped or (growth[1] > 5).any()):
            break
    if ensemble.escaped or (growth[1] > 1e4).any():
        raise NoDensity(LEAKS)
    before, now = width(seen[1]), width(seen[2])
    if ensemble.survival < 1 or until != ex.ZERO:
        return ensemble
    if ensemble.collapsed or (now < 1e-6 * before).any():
        axis = int(np.argmin(now / (before + TINY) * (now > 1e-35)))
        raise NoDensity(
            f"probability collapses onto {dynamics.state[axis]} = {np.median(ensemble.x[:, axis]).round(9) + 0:.4g}, "
            "where no noise moves it on. Add noise that does not vanish there."
        )
    if is_unstable(dynamics, frame_of(ensemble.x)):
        raise NoDensity(LEAKS)
    return ensemble


def stationary_domain(dynamics: Dynamics, tol: float) -> DomainEstimate:
    require_noise(dynamics)
    require_mixing(dynamics)
    ensemble = settle(dynamics, scattered(dynamics, dynamics.home))
    clouds = [ensemble.pooled(0.6 * ensemble.time, ensemble.time)]
    spreading = (width(ensemble.x) > 1.25 * width(ensemble.at(np.array([ensemble.time / 3]))[0])) & (
        len(ensemble.times) > BUDGET
    )
    for axis in np.flatnonzero(spreading & np.isfinite(dynamics.widths)):
        clouds[0][:, axis] = ensemble.random.uniform(dynamics.low[axis], dynamics.high[axis], len(clouds[0]))
    frame = frame_of(clouds[0])
    wells = far_wells(dynamics, frame, clouds[0])
    while len(wells):
        ensemble = Ensemble(dynamics, scattered(dynamics, wells[0]))
        ensemble.run(BUDGET // 4)  # In a stiff well the steps run out first, and the paths are still there.
        cloud, distance = ensemble.pooled(0.6 * ensemble.time, ensemble.time), length(frame.scaled(wells[0]))
        if length((cloud.mean(axis=0) - wells[0]) / frame.scale) < 0.3 * distance:
            clouds.append(cloud)
        wells = wells[length((wells - wells[0]) / frame.scale) > 0.1 * distance]
    cloud = np.vstack(clouds)
    frame = frame_of(cloud)
    return DomainEstimate(frame, enclose(dynamics, frame, cloud, tol), clouds, tuple(map(frame_of, clouds[1:])))


def control_domain(dynamics: Dynamics, start: Array | None, tol: float) -> DomainEstimate:
    """The ground that paths cover, under the mean of the actions, before the choice of action matters."""
    require_noise(dynamics)
    actions = [replace(dynamics, laws=(law,)) for law in dynamics.laws]

    def mean_law(x: Array) -> tuple[Array, Array]:
        drifts, noises = zip(*(action.coefficients(x) for action in actions), strict=True)
        return np.mean(drifts, axis=0), np.concatenate(noises, axis=2) / len(actions) ** 0.5

    ensemble = Ensemble(dynamics, scattered(dynamics, dynamics.home), law=mean_law)
    with np.errstate(all="ignore"):
        while (
            len(ensemble.times) < BUDGET // 4
            and ensemble.step(0.3 * ensemble.time + 1e-12)
            and not ensemble.is_settled()
        ):
            choice = np.std([action.coefficients(ensemble.x)[0] for action in actions], axis=0).mean(axis=0)
            if ensemble.escaped or (
                (choice * ensemble.time > 1.5 * ensemble.x.std(axis=0)).any() and (ensemble.x.std(axis=0) > 1e-10).all()
            ):
                break
    cloud = np.vstack(ensemble.history[-2:])
    frame = frame_of(cloud)
    if ensemble.escaped or outruns(actions, frame):
        raise NoDensity(
            "no policy keeps the state from escaping: far enough out, it runs away whichever action is taken. "
            "Add a stronger action, or a wall under [domain]."
        )
    path = [] if start is None else [cloud + share * (start - frame.centre) for share in (0.5, 1.0)]
    return DomainEstimate(frame, enclose(dynamics, frame, np.vstack([cloud, *path]), tol), [cloud, *path])
