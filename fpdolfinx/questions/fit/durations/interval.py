"""The passage of a smooth diffusion on an interval, in about a millisecond.

A fit needs thousands of passages, and a mesh that moves smoothly with the parameters. So on a line it does without
the adaptive solver. It uses linear elements with a lumped mass, on nodes that follow the ends, and extrapolates from
two resolutions to order 4. Logarithms are extrapolated, which keeps relative accuracy where the flux is small.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.branches import switches, zero_levels
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.forcing import in_time
from fpdolfinx.model.ito import with_fixed_sides
from fpdolfinx.model.timeline import timeline
from fpdolfinx.model.walls import Kind
from fpdolfinx.questions.fit.durations.experiment import Setting
from fpdolfinx.questions.fit.durations.stepping import drain
from fpdolfinx.questions.fit.durations.time_grid import LOWEST, Solve, TimeGrid, cubic
from fpdolfinx.wording import option

# On each side of the start, and between each two edges in time, at level 0. Each level doubles both.
CELLS = 16
STEPS = 32
MOST_EDGES = 8
REACH = 5.0  # An open side is cut this many spreads of free diffusion out, and further at each level.
CLOSED = 1e-6  # Ends that have met are kept this share of their first distance apart, which lets all paths out.


class End(NamedTuple):
    """`exit` is the name of the exit there, or None. `track` gives the position at any time, if it moves."""

    position: float
    exit: str | None = None
    track: Expr | None = None


def _ends(setting: Setting) -> list[End]:
    """The ends of the interval that holds the start."""
    ends = [End(-np.inf), End(np.inf)]
    (start,) = setting.start
    until = setting.until
    for wall in setting.dynamics.walls:
        ends[wall.upper] = End(wall.position, wall.name if wall.kind is Kind.ABSORB else None, wall.track)
    for level in (level for switch in switches([until]) for level in zero_levels(switch)):
        at_0, at_1 = ex.evaluate(level, np.array([[0.0], [1.0]]))
        root = at_0 / (at_0 - at_1) if at_0 != at_1 else np.inf
        is_free = [each.exit is None and each.position == root for each in ends]
        if (ends[0].position < root < ends[1].position or any(is_free)) and ex.evaluate(
            until, np.array([root + 1e-9 * (root - start)])
        ):
            ends[int(root > start)] = End(float(root), "until")
    if ex.evaluate(until, np.array([start])) or any(end.exit and end.position == start for end in ends):
        raise BadInput(f"{option('start')}: paths have already ended at {start:g}. Start further in.")
    return ends


def suits(setting: Setting, end: float, typical: float) -> bool:
    """Whether this method can take a setting, up to a time."""
    dynamics = setting.dynamics
    if dynamics.dimension > 1 or dynamics.is_hybrid or dynamics.periodic or dynamics.walls_of(Kind.STICK):
        return False
    thresholds = [level for switch in switches([setting.until]) for level in zero_levels(switch)]
    is_smooth = not any(ex.has(switch, "state") for switch in switches(dynamics.expressions))
    moves = any(wall.track for wall in dynamics.walls)
    if not is_smooth or any(ex.degree(level) > 1 for level in thresholds) or (thresholds and moves):
        return False
    ends = _ends(setting)
    if any(wall.jump and not ends[wall.upper].exit for wall in dynamics.walls):
        return False
    exits = np.array([[each.position] for each in ends if each.exit]).reshape(-1, 1)
    if not (len(exits) and dynamics.coefficients(np.vstack([exits, setting.start]))[1].any(axis=(1, 2)).all()):
        return False
    if not dynamics.varies:
        return True
    line = timeline(dynamics, end)
    if len(line.edges) > MOST_EDGES + 1:
        return False
    moving = with_fixed_sides(dynamics)
    if any(moving.steps(wall, *edge[1:]) for edge in line.edges for wall in moving.walls if moves):
        return False
    passed = np.diff(np.searchsorted(line.knots, _time_grid(setting, end, typical).times(2 * STEPS)))
    return bool(passed.max() <= 2)


def _time_grid(setting: Setting, end: float, typical: float) -> TimeGrid:
    edges = timeline(setting.dynamics, end).edge_times if setting.dynamics.varies else np.zeros(1)
    return TimeGrid(np.append(edges[edges < end], end), typical)


def _nodes(setting: Setting, ends: list[End], end: float, typical: float, level: int) -> Array:
    """The finer of the two sets of nodes at time 0. One is the start, and they spread out toward a far end."""
    (start,) = setting.start
    (spread,) = setting.spread
    dynamics = setting.dynamics
    near = 2 * min((abs(each.position - start) for each in ends if each.exit), default=np.inf) + spread
    drift, noise = dynamics.coefficients(np.array([[start]]))
    near = min(near, spread + np.sqrt((noise**2).sum() * typical)) or near
    sides = []
    for sign, each in zip((-1, 1), ends, strict=True):
        distance = abs(each.position - start)
        count = CELLS * 2 ** (level + 1)
        if distance == np.inf:
            free = REACH * (np.sqrt((noise**2).sum() * end) + spread) + max(sign * drift[0, 0], 0) * end
            distance = (near + free) * 1.5**level
            count = 2 * count
        shares = np.arange(1, count + 1 if distance else 0) / count
        sides.append(start + sign * near * np.sinh(np.arcsinh(distance / near) * shares))
    return np.concatenate([sides[0][::-1], [start], sides[1]])


def _masses(nodes: Array, start: float, spread: float) -> Array:
    """The integrals of the start against the nodes' hat functions."""
    if not spread:
        return np.asarray(1.0 * (nodes == start))
    z = (nodes - start) / spread
    twice_integrated = z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    below = np.concatenate([ndtr(z[:1]), np.diff(twice_integrated) / np.diff(z), ndtr(z[-1:])])
    return np.asarray(np.diff(below) / (below[-1] - below[0]))


def _moved(nodes: Array, ends: list[End], times: Array) -> Array:
    """The nodes at each time."""
    low, high = (in_time(end.track, times)[:, None] - end.position if end.track else 0.0 for end in ends)
    if not np.isfinite([end.position for end in ends]).all():
        return np.asarray(nodes + low + high)
    width = nodes[-1] - nodes[0]
    stretch = np.minimum.accumulate(np.where(width + high - low > CLOSED * width, np.inf, CLOSED))
    return np.asarray(
        nodes[0] + low + (nodes - nodes[0]) * np.minimum(np.maximum(1 + (high - low) / width, CLOSED), stretch)
    )


def _solved(setting: Setting, ends: list[End], nodes: Array, times: Array) -> Array:
    dynamics = setting.dynamics
    faces = nodes[None]
    velocity = 0.0
    middles = (times[1:] + times[:-1])[: None if dynamics.varies else 1, None] / 2
    if any(end.track for end in ends):
        moved = _moved(nodes, ends, times)
        faces = (moved[1:] + moved[:-1]) / 2
        velocity = np.diff(moved[:, 1:] + moved[:, :-1], axis=0) / (2 * np.diff(times)[:, None])
    shape = len(middles), len(nodes) - 1
    x = np.broadcast_to((faces[:, 1:] + faces[:, :-1]) / 2, shape)
    t = np.broadcast_to(middles, shape)
    drift, noise = dynamics.coefficients(x.reshape(-1, 1), t=t.ravel())
    diffusion = (noise**2).sum(axis=(1, 2)).reshape(shape) / 2
    if not (np.isfinite(drift).all() and ((diffusion > 0) & (diffusion < np.inf)).all()):
        raise BadInput("the drift and the noise must be finite, and the noise not 0, between the exits.")
    width = np.diff(faces) + np.zeros(shape)
    absorbs = np.array([bool(end.exit) for end in ends])
    first = _masses(nodes, setting.start[0], setting.spread[0])
    return np.maximum(drain(first, drift.reshape(shape) - velocity, diffusion, width, times, absorbs), LOWEST)


def on_an_interval(setting: Setting, exits: list[str], end: float, typical: float, level: int) -> Solve:
    """The curves up to the time `end`, for durations near `typical`."""
    ends = _ends(setting)
    grid = _time_grid(setting, end, typical)
    steps = STEPS * 2**level
    if not any(each.exit for each in ends):
        raise BadInput("no path can reach an exit.")
    nodes = _nodes(setting, ends, end, typical, level)
    times = grid.times(2 * steps)
    fine = _solved(setting, ends, nodes, times)
    coarse = _solved(setting, ends, nodes[::2], times[::2])

    def curves(at: Array) -> Array:
        which, share = grid.locate(at)
        logs = cubic(fine, 2 * steps, which, 2 * steps * share - 0.5)
        logs += np.tanh((logs - cubic(coarse, steps, which, steps * share - 0.5)) / 3)  # Far apart, neither is right.
        found = np.full((len(exits) + 1, len(at)), LOWEST)
        for each, flux in zip(ends, logs, strict=False):
            if each.exit:
                found[exits.index(each.exit)] = np.logaddexp(found[exits.index(each.exit)], flux)
        found[-1] = np.minimum(logs[2], 0)
        return found

    mass = np.diff(times[::2]) * (np.exp(fine[:2, ::2]) + np.exp(fine[:2, 1::2])) / 2
    return Solve(curves, float(np.abs(mass - np.diff(times[::2]) * np.exp(coarse[:2])).sum()))
