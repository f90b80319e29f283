"""Turns a swarm's travels into a frame, a box and first cell sizes, or into the reason for no density."""

from dataclasses import dataclass, replace

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import NoDensity
from fpdolfinx.meshing.frame import Box, Frame
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.survey import survey_points
from fpdolfinx.scouting.degeneracy import require_mixing, require_noise
from fpdolfinx.scouting.farfield import LEAKS, SPREADS, far_wells, is_unstable
from fpdolfinx.scouting.swarm import Swarm, scattered, width

BUDGET = 2500
MARGIN = 0.92  # Spreads of room past the swarm, for each factor of e in the tolerance.


@dataclass(frozen=True)
class Terrain:
    """`clouds` are samples of each shape that the mesh must resolve."""

    frame: Frame
    box: Box
    clouds: list[Array]


def home(dynamics: Dynamics) -> Array:
    """The point of the domain nearest the origin."""
    return np.asarray(np.clip(0.0, dynamics.low, dynamics.high))


def frame_of(cloud: Array) -> Frame:
    """The mean and standard deviation, less any wild outliers."""
    tame = np.clip(cloud, *np.quantile(cloud, [0.005, 0.995], axis=0))
    centre = tame.mean(axis=0)
    return Frame(centre, np.maximum(tame.std(axis=0), 1e-11 * np.abs(centre) + 1e-100))


def enclose(dynamics: Dynamics, frame: Frame, cloud: Array, tol: float) -> Box:
    """A box round a cloud, with room for its tails unless the flow there is far too steep for any."""
    ends = np.quantile(cloud, [0.002, 0.998], axis=0).T
    bounds, domain = np.empty_like(ends), np.array([dynamics.low, dynamics.high]).T
    sample = cloud[:: 1 + len(cloud) // 48]
    room = np.linspace(0.1, 1, 10) * MARGIN * np.log(1 / min(tol, 1e-3))
    with np.errstate(all="ignore"):
        drift, noise = dynamics.coefficients(sample)
        usual = np.nanmean(length(drift / frame.scale) + ((noise / frame.scale[:, None]) ** 2).sum(axis=(1, 2)))
        for axis, upper in np.ndindex(ends.shape):
            places = np.clip(ends[axis, upper] + (2 * upper - 1) * room * frame.scale[axis], *domain[axis])
            x = np.repeat(sample[None], len(room), axis=0)
            x[..., axis] = places[:, None]
            speed = length(dynamics.coefficients(x.reshape(-1, len(ends)))[0] / frame.scale).reshape(len(room), -1)
            steep = ~(np.median(speed, axis=1) < 300 * usual)
            bounds[axis, upper] = places[steep.argmax() if steep.any() else -1]
    for wall in dynamics.walls_of("reset", "absorb"):
        if abs(wall.position - frame.centre[wall.axis]) < 40 * frame.scale[wall.axis]:
            bounds[wall.axis, int(wall.upper)] = wall.position
    return boxed(dynamics, bounds)


def boxed(dynamics: Dynamics, bounds: Array) -> Box:
    """The box with these bounds, less what lies outside the domain, and widened to hold where resets land."""
    domain = np.array([dynamics.low, dynamics.high]).T
    bounds, span = bounds.copy(), np.ptp(bounds, axis=1, keepdims=True)
    for wall in dynamics.walls_of("reset"):
        if wall.outward * (bounds[wall.axis, int(wall.upper)] - wall.position) >= -0.1 * span[wall.axis, 0]:
            landing = wall.image(np.where(np.arange(len(bounds)) == wall.axis, wall.position, bounds.mean(axis=1)))
            outside = (landing < bounds[:, 0]) | (landing > bounds[:, 1])
            around = landing[:, None] + 0.3 * span * [-1, 1]
            bounds[outside] = np.column_stack([np.minimum(bounds, around)[:, 0], np.maximum(bounds, around)[:, 1]])[outside]
    at_wall = (bounds - domain) * [1, -1] < 0.1 * span
    return Box(np.where(at_wall, domain, bounds), ~at_wall)


def _settle(dynamics: Dynamics, x: Array, until: Expr = ex.ZERO) -> Swarm:
    """Rough steps heat a swarm, so an escape is believed only if finer steps do not prevent it."""
    for finer in (1, 4, 16):
        swarm = Swarm(dynamics, x, until)
        swarm.roughness /= finer
        if swarm.run(BUDGET):
            return swarm
        seen = swarm.at(swarm.time * np.array([1 / 64, 1 / 8, 1]))
        away = np.abs(seen - x.mean(axis=0)) + 1e-300
        growth = np.exp(np.diff(np.log(np.median(away, axis=1)), axis=0))
        steady = ((growth > 1.5) & (growth < 3000)).all(axis=0)  # Like a power of time, not an exponential.
        steady &= (away[2].max(axis=0) < 1e3 * np.median(away[2], axis=0)) & np.isinf(np.subtract(dynamics.high, dynamics.low))
        if steady.any() and (swarm.time * np.abs(swarm.rates).max() > 1e9 or np.abs(swarm.x).max() > 1e25):
            raise NoDensity(SPREADS)
        if not (swarm.escaped or (growth[1] > 5).any()):
            break
    if swarm.escaped or (growth[1] > 1e4).any():
        raise NoDensity(LEAKS)
    before, now = width(seen[1]), width(seen[2])
    if swarm.survival < 1 or until != ex.ZERO:
        return swarm
    if swarm.collapsed or (now < 1e-6 * before).any():
        axis = int(np.argmin(now / (before + 1e-300) * (now > 1e-35)))
        raise NoDensity(
            f"probability collapses onto {dynamics.state[axis]} = {np.median(swarm.x[:, axis]).round(9) + 0:.4g}, "
            "where no noise moves it on. Add noise that does not vanish there."
        )
    if is_unstable(dynamics, frame_of(swarm.x)):
        raise NoDensity(LEAKS)
    return swarm


def stationary_terrain(dynamics: Dynamics, tol: float) -> Terrain:
    require_noise(dynamics)
    require_mixing(dynamics)
    swarm = _settle(dynamics, scattered(dynamics, home(dynamics)))
    clouds = [swarm.pooled(0.6 * swarm.time, swarm.time)]
    spreading = (width(swarm.x) > 1.25 * width(swarm.at(np.array([swarm.time / 3]))[0])) & (len(swarm.times) > BUDGET)
    for axis in np.flatnonzero(spreading & np.isfinite(np.subtract(dynamics.high, dynamics.low))):
        clouds[0][:, axis] = swarm.random.uniform(dynamics.low[axis], dynamics.high[axis], len(clouds[0]))
    frame = frame_of(clouds[0])
    wells = far_wells(dynamics, frame, float(length(frame.scaled(clouds[0])).max()) + 2)
    while len(wells):
        swarm = Swarm(dynamics, scattered(dynamics, wells[0]))
        settled, distance = swarm.run(BUDGET // 4), length(frame.scaled(wells[0]))
        cloud = swarm.pooled(0.6 * swarm.time, swarm.time)
        if settled and length((cloud.mean(axis=0) - wells[0]) / frame.scale) < 0.3 * distance:
            clouds.append(cloud)
        wells = wells[length((wells - wells[0]) / frame.scale) > 0.1 * distance]
    cloud = np.vstack(clouds)
    frame = frame_of(cloud)
    return Terrain(frame, enclose(dynamics, frame, cloud, tol), clouds)


def _travelled(swarm: Swarm, tol: float, extra: Array) -> Terrain:
    """The terrain of everywhere that the swarm has been, with a cloud each time that its shape has changed."""
    clouds = [swarm.history[0]]
    for x in swarm.history[:: 1 + len(swarm.history) // 600]:
        spread = clouds[-1].std(axis=0) + 1e-300
        shift, change = (x.mean(axis=0) - clouds[-1].mean(axis=0)) / spread, x.std(axis=0) / spread
        if (np.abs(shift) > 1.5).any() or (change > 1.6).any() or (change < 0.7).any():
            clouds.append(x)
    clouds = [*clouds[:: 1 + len(clouds) // 60], swarm.x]
    frame = frame_of(np.vstack([swarm.pooled(0, swarm.time), *(cloud[:8] for cloud in clouds)]))
    hull = np.array([np.quantile(cloud, [0.005, 0.995], axis=0) for cloud in clouds]).reshape(-1, swarm.x.shape[1])
    everywhere = np.vstack([swarm.pooled(0, swarm.time), np.repeat(np.vstack([hull, extra]), 8, axis=0)])
    return Terrain(frame, enclose(swarm.dynamics, frame, everywhere, tol), clouds)


def evolving_terrain(dynamics: Dynamics, x: Array, end: float, tol: float) -> Terrain:
    """For a density that starts as the sample `x`, and runs until `end`."""
    swarm = Swarm(dynamics, x)
    swarm.run(BUDGET, end)
    if swarm.escaped:
        raise NoDensity(f"probability leaks away: paths run off to infinity by time {swarm.time:.3g}. Ask for earlier times.")
    return _travelled(swarm, tol, x[:0])


def narrow_spread(dynamics: Dynamics, start: Array, end: float) -> Array:
    """A spread that is small beside the ground that paths cover by `end`, to one digit."""
    swarm = Swarm(dynamics, scattered(dynamics, start))
    swarm.run(BUDGET, end or 1.0)
    covered = swarm.pooled(0, swarm.time).std(axis=0)
    spread = np.where(covered > 1e-8 * np.abs(start) + 1e-11, np.minimum(covered, 3 * swarm.x.std(axis=0) + covered / 3), 1)
    spread = np.minimum(spread, np.subtract(dynamics.high, dynamics.low)) / 10
    return np.array([float(f"{each:.0e}") for each in spread])


def passage_terrain(dynamics: Dynamics, start: Array, until: Expr, tol: float) -> Terrain:
    """For paths that run from a point until they end. The box reaches the nearest place where they do."""
    require_noise(dynamics)
    try:
        swarm = _settle(dynamics, scattered(dynamics, start), until)
    except NoDensity:
        raise NoDensity(
            "the mean time is infinite: some paths wander off for ever, or for too long. "
            "Close the domain with another side, or get the survival curve from `evolve`."
        ) from None
    frame = frame_of(swarm.pooled(0, swarm.time))
    ends = [np.where(np.arange(len(start)) == wall.axis, wall.position, frame.centre) for wall in dynamics.walls_of("absorb")]
    if until != ex.ZERO:
        ends += _nearest(dynamics, frame, until)
    nearest = min(ends, key=lambda point: length(frame.scaled(point)), default=start)
    terrain = _travelled(swarm, tol, np.array([start, nearest]))
    wide = [cloud for cloud in terrain.clouds if (cloud.std(axis=0) > 0.15 * terrain.frame.scale).all()]
    return Terrain(terrain.frame, terrain.box, [*wide, swarm.pooled(0, swarm.time)])


def control_terrain(dynamics: Dynamics, start: Array | None, tol: float) -> Terrain:
    """The ground that paths cover, under the mean of the actions, before the choice of action matters."""
    require_noise(dynamics)
    actions = [replace(dynamics, laws=(law,)) for law in dynamics.laws]

    def mean_law(x: Array) -> tuple[Array, Array]:
        drifts, noises = zip(*(action.coefficients(x) for action in actions), strict=True)
        return np.mean(drifts, axis=0), np.concatenate(noises, axis=2) / len(actions) ** 0.5

    swarm = Swarm(dynamics, scattered(dynamics, home(dynamics)), law=mean_law)
    with np.errstate(all="ignore"):
        while len(swarm.times) < BUDGET // 4 and swarm.step(0.3 * swarm.time + 1e-12) and not swarm.is_settled():
            choice = np.std([action.coefficients(swarm.x)[0] for action in actions], axis=0).mean(axis=0)
            if swarm.escaped:
                raise NoDensity("no policy keeps the state from escaping: the actions cannot move it. Add one that does.")
            if (choice * swarm.time > 1.5 * swarm.x.std(axis=0)).any() and (swarm.x.std(axis=0) > 1e-10).all():
                break
    cloud = np.vstack(swarm.history[-2:])
    frame = frame_of(cloud)
    path = [] if start is None else [cloud + share * (start - frame.centre) for share in (0.5, 1.0)]
    return Terrain(frame, enclose(dynamics, frame, np.vstack([cloud, *path]), tol), [cloud, *path])


def any_terrain(dynamics: Dynamics, tol: float, *, needed: bool) -> Terrain:
    """For a mesh that no question has been asked of. Unless it is `needed`, a model without one gets a stand-in."""
    closed = np.isfinite([dynamics.low, dynamics.high]).all()
    try:
        if dynamics.walls_of("absorb") and not closed:
            inside = np.clip(0.0, np.add(dynamics.low, 1e-3), np.subtract(dynamics.high, 1e-3))
            swarm = Swarm(dynamics, scattered(dynamics, inside))
            swarm.run(200)
            return _travelled(swarm, tol, swarm.x[:0])
        if not dynamics.walls_of("absorb"):
            return stationary_terrain(dynamics, tol)
    except NoDensity:
        if needed and not closed:
            raise
    low, high = (dynamics.low, dynamics.high) if closed else (home(dynamics) - 1, home(dynamics) + 1)
    cloud = np.random.default_rng(0).uniform(low, high, (1000, dynamics.dimension))
    return Terrain(frame_of(cloud), boxed(dynamics, np.column_stack([low, high])), [cloud])


def _nearest(dynamics: Dynamics, frame: Frame, condition: Expr) -> list[Array]:
    """Roughly the point nearest the frame's centre at which a condition holds, if there is one."""
    random = np.random.default_rng(0)
    around = random.standard_normal((20000, dynamics.dimension)) * np.geomspace(0.3, 100, 20000)[:, None]
    x = np.vstack([frame.physical(around), survey_points(dynamics).reshape(-1, dynamics.dimension)])
    x = x[(ex.evaluate(condition, x) > 0) & ((x >= dynamics.low) & (x <= dynamics.high)).all(axis=1)]
    return [x[length(frame.scaled(x)).argmin()]] if len(x) else []
