"""What the draws in jumps mean for the domain: how far they reach, and whether a steady flow can make up for them."""

from dataclasses import replace

import numpy as np

from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import NoDensity
from fpdolfinx.model import expression as ex
from fpdolfinx.model.draw_rules import Function, split_rule
from fpdolfinx.model.draws import extreme_scores
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.transitions import Transition
from fpdolfinx.pilot.domain import DomainEstimate, boxed
from fpdolfinx.pilot.verdicts import CONFINE

SOURCES = 48  # The points of a sample from which each jump is tried.
SCORES = np.arange(1.0, 12.5, 0.5)
LEFT_OUT = 0.01  # The share of the tolerance that the jumps past the box may add to the second moment.
FARTHEST = 1e6  # In spreads. No first box reaches further.
FAR_OUT = np.array([1e4, 1e7])  # In sizes of a jump. Rounding still leaves nine digits of a jump's size at the second.
LIMIT = 1e20  # The flow and the rates are also tried here, in case they change only very far out.
BALANCED = 1e-6  # A mean velocity below this share of its parts is 0, to the accuracy of the quadrature.


def _images(jump: Transition, sources: Array, t: float, score: float) -> Array:
    """Where the jump leads when its draws are so far from their medians, singly or together."""
    directions = [np.array(list(each.values())) for each in extreme_scores(jump.draws)[1:]]
    scores = [dict(zip(jump.draws, score * each / length(each), strict=True)) for each in directions]
    return np.vstack([jump.image(sources, t, each) for each in scores])


def with_room_for_jumps(domain: DomainEstimate, dynamics: Dynamics, tol: float) -> DomainEstimate:
    """The domain with a box that holds all but a trace of where jumps land. A sample of paths shows few large ones."""
    if not dynamics.has_drawn_jumps:
        return domain
    frame = domain.frame
    cloud = np.vstack(domain.clouds)
    cloud = cloud[:: 1 + len(cloud) // SOURCES]
    bounds = domain.box.bounds
    walls = {wall.jump: wall for wall in dynamics.walls}
    for jump in (jump for jump in dynamics.jumps if jump.draws):
        sources = walls[jump].foot(cloud) if jump in walls else cloud
        for t in jump.times[:3] or dynamics.some_times:
            for score in SCORES:
                with np.errstate(all="ignore"):
                    x = np.clip(dynamics.wrapped(_images(jump, sources, t, score)), *dynamics.reach.T)
                xi = np.clip(frame.scaled(x[np.isfinite(x).all(axis=1)]), -FARTHEST, FARTHEST)
                if np.exp(-(score**2) / 2) / score * (1 + (xi**2).max(initial=0)) < LEFT_OUT * tol:
                    break
            reached = np.vstack([frame.physical(xi), bounds.T])
            bounds = np.column_stack([reached.min(axis=0), reached.max(axis=0)])
    return replace(domain, box=boxed(dynamics, bounds))


def _mean_step(jump: Transition, x: float) -> tuple[float, float]:
    """The mean of a jump's displacement from a point of a line, and that of its size."""

    def evaluate(expr: ex.Expr) -> Function:
        return lambda rows, scores: ex.evaluate(expr, np.full((len(rows), 1), x), 0.0, scores)

    nodes = split_rule(1, jump.to, evaluate, points=6, reach=12, unsplit=16)
    steps = jump.image(np.full((len(nodes.weights), 1), x), 0.0, nodes.scores)[:, 0] - x
    return float(nodes.weights @ steps), float(nodes.weights @ np.abs(steps))


def _mean_velocity(dynamics: Dynamics, x: float, source: float) -> tuple[float, float]:
    """That of a path at `x`, over its modes, with its jumps as they are from `source`; and the size of its parts."""
    count = dynamics.mode_count
    modes = np.arange(count)
    at = np.full((count, 1), x)
    velocity = dynamics.coefficients(at, mode=modes)[0][:, 0]
    parts = np.abs(velocity)
    generator = np.zeros((count, count))
    for jump in dynamics.own_jumps:
        rate = jump.intensity(at, modes)
        mean, size = _mean_step(jump, source) if jump.to else (0.0, 0.0)
        velocity = velocity + rate * mean
        parts = parts + rate * size
        if jump.to_mode is not None:
            generator[modes, jump.to_mode] += rate
    generator -= np.diag(generator.sum(axis=1))
    if not np.isfinite(generator).all():
        return np.nan, np.nan
    system = np.vstack([generator.T / (np.abs(generator).max() or 1), np.ones(count)])
    shares, _, rank, _ = np.linalg.lstsq(system, np.arange(count + 1) == count)
    return (float(shares @ velocity), float(shares @ parts)) if rank == count else (np.nan, np.nan)


def require_capacity(dynamics: Dynamics) -> None:
    """Refuse a line on which, far out, paths move away on average or keep their place, as an overloaded queue does.

    This is Foster's criterion. It is used where the flow, the rates and the jumps have all become the same everywhere.
    """
    jumps = dynamics.own_jumps
    if dynamics.dimension != 1 or dynamics.varies or not jumps or any(jump.rate is None for jump in jumps):
        return
    home = float(dynamics.home[0])
    for outward in np.array([-1.0, 1.0])[np.isinf(dynamics.bounds[0])]:
        with np.errstate(all="ignore"):
            size = max((_mean_step(jump, home + outward)[1] for jump in jumps if jump.to), default=1.0)
            near, far = home + outward * size * FAR_OUT
            tried = [(near, near), (far, far), (outward * LIMIT * size, far)]
            velocities, parts = np.array([_mean_velocity(dynamics, *each) for each in tried]).T
            noise = dynamics.coefficients(np.array([[near], [outward * LIMIT * size]]))[1]
        rounding = BALANCED * parts[0]
        if not (np.ptp(velocities) < rounding and np.ptp(parts) < rounding and np.allclose(*noise)):
            continue
        if outward * velocities[0] > -rounding:
            how = "move away" if outward * velocities[0] > rounding else "come no nearer"
            raise NoDensity(
                f"the density spreads for ever: far out, the flow and the jumps together make paths {how} on average, "
                f"as in an overloaded queue. The mean velocity there is {velocities[0].round(9) + 0:.4g}. {CONFINE}"
            )
