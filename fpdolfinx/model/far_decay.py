"""On a line, the rate at which paths from far out are lost: the edge of the continuous spectrum.

Where the coefficients tend to constants, exp(θd) is an eigenfunction of the generator at a distance d, with an
eigenvalue Λ(θ) that is convex. The edge is the greatest -Λ(θ). Unless some mode decays more slowly, survivors are lost
at that rate, and their density falls as d exp(-θd).
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.draws import gauss_rule
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.transitions import Transition

FAR = 1e7  # In spreads. Rounding there still leaves nine digits of a jump's size.
NODES = (24, 36)  # For each draw, in the two rules that must agree. They do not if exp(θ jump) has no mean.
AGREEMENT = 1e-6  # Two distances and two rules must give the same rate to this share.
SLOPES = np.geomspace(1e-5, 1e3, 81)  # The values of θ that are tried, over the spread.
MOST_EXPONENT = 600.0  # Keeps exp from overflowing.


class FarDecay(NamedTuple):
    """The `rate` at the lower or `upper` end, which is 0 if paths do not tend to return from there.

    `diffusion` is Λ″/2 at the best θ, which is D if nothing jumps.
    """

    upper: bool
    rate: float
    diffusion: float


class _Move(NamedTuple):
    """A jump from one mode to another, by each of some outward `sizes` at some `rates`."""

    source: int
    target: int
    sizes: Array
    rates: Array


def _landings(jump: Transition, x: Array, nodes: int) -> tuple[Array, Array]:
    """Where a jump from a point lands, and with what probabilities."""
    if not jump.to:
        return x, np.ones(1)
    rules = {key: gauss_rule(node, nodes) for key, node in jump.draws.items()}
    scores = np.array(list(product(*(rule[0] for rule in rules.values()))))
    weights = np.prod(list(product(*(rule[1] for rule in rules.values()))), axis=1)
    points = np.tile(x, (len(weights), 1))
    return ex.evaluate(jump.to[0], points, 0.0, dict(zip(rules, scores.T, strict=True))), weights


def _eigenvalue(drift: Array, diffusion: Array, moves: list[_Move], is_held: Array, theta: float) -> float:
    """Λ(θ): the greatest eigenvalue of the generator on exp(θd) times a number for each mode that `is_held`.

    The others are those that a guard ends at once.
    """
    generator = np.diag(drift * theta + diffusion * theta**2)
    for source, target, sizes, rates in moves:
        generator[source, target] += rates @ np.exp(np.minimum(theta * sizes, MOST_EXPONENT))
        generator[source, source] -= rates.sum()
    generator = generator[is_held][:, is_held]
    return float(np.linalg.eigvals(generator).real.max()) if np.isfinite(generator).all() else np.inf


def _at(dynamics: Dynamics, x: Array, scale: float, nodes: int, *, upper: bool) -> FarDecay | None:
    outward = 1.0 if upper else -1.0
    modes = np.arange(dynamics.mode_count)
    drift, noise = dynamics.coefficients(np.tile(x, (len(modes), 1)), mode=modes)
    moves = []
    is_held = np.full(len(modes), True)
    for jump, mode in product(dynamics.own_jumps, modes.tolist()):
        if jump.is_guard and jump.acts_in(mode) and ex.evaluate(jump.when, x) > 0:
            is_held[mode] = False
        elif jump.rate is not None and (rate := float(jump.intensity(x, mode))):
            places, weights = _landings(jump, x, nodes)
            target = mode if jump.to_mode is None else jump.to_mode
            moves.append(_Move(mode, target, outward * (places - x), rate * weights))
    if not is_held.any() or any(is_held[move.source] and not is_held[move.target] for move in moves):
        return None
    eigenvalue = partial(_eigenvalue, outward * drift[:, 0], (noise[:, 0] ** 2).sum(axis=1) / 2, moves, is_held)
    slopes = SLOPES / scale
    best = int(np.argmin([eigenvalue(theta) for theta in slopes]))
    if best == 0 and eigenvalue(slopes[0]) > 0:
        return FarDecay(upper, 0.0, 0.0)
    if best in (0, len(slopes) - 1):
        return None
    from scipy.optimize import minimize_scalar  # It is slow to load, and few models need it.

    found = minimize_scalar(eigenvalue, bounds=slopes[[best - 1, best + 1]], options={"xatol": 1e-9 * slopes[best]})
    step = 1e-3 * found.x
    curvature = (eigenvalue(found.x - step) - 2 * found.fun + eigenvalue(found.x + step)) / step**2
    return FarDecay(upper, -float(found.fun), float(curvature) / 2)


def far_decays(dynamics: Dynamics, centre: Array, scale: float) -> list[FarDecay | None]:
    """One for each open end, given the density's centre and spread. None where no constant coefficients settle it."""
    if dynamics.dimension != 1 or dynamics.varies:
        return [None]
    found = []
    for side in np.flatnonzero(np.isinf(dynamics.bounds[0])):
        way = np.clip(0.9 * (dynamics.reach[0, side] - centre), -FAR * scale, FAR * scale)
        with np.errstate(all="ignore"):
            near, far = (
                _at(dynamics, centre + share * way, scale, nodes, upper=bool(side))
                for share, nodes in zip((0.5, 1.0), NODES, strict=True)
            )
        found.append(far if near and far and abs(far.rate - near.rate) <= AGREEMENT * far.rate else None)
    return found
