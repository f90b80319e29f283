"""The test functions where jumps land, and what happens on the way there, averaged over any draws."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fpdolfinx.arrays import TINY, Array, length
from fpdolfinx.fem.drawn_jumps import Branches, Branching, Destination, Recorder
from fpdolfinx.fem.space import Space
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Mesh, inverse
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.landing import LONGEST_CHAIN, Landing, endless_jumps, lands_outside
from fpdolfinx.model.walls import Kind

DOWNSTREAM = 1e-10  # An image on a curve is moved this far with the flow, in spreads, to the side that paths go on to.
EDGE = 1e-6  # An image this near a side or the edge of a guard, in spreads, is on it. Bent facets are off by less.
IMPOSSIBLE = 1e-13  # A draw that lands outside the domain with less probability than this is taken never to do so.


class Landed(NamedTuple):
    """For some points: the `tests` of the copies where paths go on, their `tallies`, and the chance to land `outside`.

    Points that land alike share a row of `tests`, which `alike` picks for each.
    """

    alike: sparse.csr_array
    tests: sparse.csr_array
    tallies: Array
    outside: Array


def tallies_of(dynamics: Dynamics, landing: Landing) -> Array:
    """Columns for how often each jump fires, for the shift in each coordinate, and for each way of ending."""
    endings = landing.ended[:, None] == np.arange(len(dynamics.walls) + 1)
    return np.column_stack([landing.fired, np.nan_to_num(landing.shift, posinf=0, neginf=0), endings])


def arrival_points(space: Space, dynamics: Dynamics, landing: Landing) -> tuple[Array, Array]:
    """The scaled places at which paths go on, and points just downstream of those, which choose the cells.

    Past a cut, paths come back on the cut, and count in the tail. On a stick wall they enter its cells, unless the flow
    leads away.
    """
    mesh = space.mesh
    bounds = mesh.bounds
    x = np.clip(np.nan_to_num(landing.x), bounds[:, 0], bounds[:, 1])
    flow = np.nan_to_num(dynamics.coefficients(x, mode=landing.mode)[0] / mesh.frame.scale, posinf=0, neginf=0)
    xi = mesh.frame.scaled(x)
    downstream = xi + DOWNSTREAM * flow / (length(flow)[:, None] + TINY)
    for wall in dynamics.walls_of(Kind.STICK):
        is_on_it = np.abs(wall.overshoot(x)) < DOWNSTREAM * mesh.frame.scale[wall.axis] / 2
        downstream[is_on_it & (wall.outward * flow[:, wall.axis] >= 0), wall.axis] += wall.outward * DOWNSTREAM
    return xi, np.clip(downstream, mesh.points.min(axis=0), mesh.points.max(axis=0))


def moved_within(mesh: Mesh, cell: Array, local: Array, move: Array) -> Array:
    """Reference coordinates after a very small move in the scaled ones."""
    corners = mesh.points[mesh.cells]
    back = inverse(corners[:, 1:] - corners[:, :1])
    return np.asarray(local + np.einsum("...i,...ij->...j", move, back[cell]))


def _is_outside(space: Space, dynamics: Dynamics, landing: Landing) -> Array:
    is_inside = np.maximum(dynamics.low - landing.x, landing.x - dynamics.high) <= EDGE * space.mesh.frame.scale
    return np.asarray(~is_inside.all(axis=1) & landing.is_running & landing.shift.any(axis=1))


def _tests(space: Space, dynamics: Dynamics, branches: Branches, count: int) -> sparse.csr_array:
    """For each of so many points, the sum over its branches that go on."""
    owner, weights, landing = branches
    is_running = landing.is_running & (weights > 0)
    if not is_running.any():
        return sparse.csr_array((count, space.size))
    landing = landing.take(is_running)
    xi, downstream = arrival_points(space, dynamics, landing)
    cell, local = space.locate(downstream, landing.mode)
    values = reference.values(space.degree, moved_within(space.mesh, cell, local, xi - downstream))
    by_owner = sparse.csr_array((weights[is_running], (owner[is_running], np.arange(len(cell)))), (count, len(cell)))
    return sparse.csr_array(by_owner @ space.basis_in(cell, values))


def where_they_land(
    space: Space, dynamics: Dynamics, until: Expr, destination: Destination, x: Array, mode: Array, *, cut: bool = False
) -> Landed:
    """A draw that lands outside the domain is refused, or if it is to be `cut` off is left out."""
    recorder = Recorder(x)
    plain = destination(x, mode, drawer=recorder, strict=False)
    own = np.arange(len(x))
    if not recorder.jumps:
        _require_an_end(dynamics, Branches(own, np.ones(len(x)), plain))
        tests = _tests(space, dynamics, Branches(own, np.ones(len(x)), plain), len(x))
        outside = 1.0 * _is_outside(space, dynamics, plain)
        return Landed(sparse.eye_array(len(x), format="csr"), tests, tallies_of(dynamics, plain), outside)

    first, alike = recorder.distinct(plain, own)
    parts = []
    tallies = tallies_of(dynamics, plain)
    means = np.zeros((len(first), tallies.shape[1]))
    for branches in Branching(space.mesh, space.degree, dynamics, until, destination, x[first], mode[first]):
        owner, weights, landing = branches
        _require_an_end(dynamics, branches)
        is_outside = _is_outside(space, dynamics, landing)
        if not cut and (worst := np.where(is_outside, weights, 0)).max() > IMPOSSIBLE:
            row = int(worst.argmax())
            jump = next(jump for jump, _ in recorder.jumps if jump.draws)
            raise lands_outside(dynamics, jump, dynamics.held(x[first][owner[row]]), landing.x[row], 0.0)
        weights = weights * ~(is_outside & cut)
        parts.append(_tests(space, dynamics, Branches(owner, weights, landing), len(first)).tocoo())
        by_owner = sparse.csr_array((weights, (owner, np.arange(len(owner)))), (len(first), len(owner)))
        means += by_owner @ tallies_of(dynamics, landing)
    values, rows, columns = (np.concatenate(each) for each in zip(*((p.data, *p.coords) for p in parts), strict=True))
    tests = sparse.csr_array((values, (rows, columns)), (len(first), space.size))
    pick = sparse.csr_array((np.ones(len(x)), (own, alike)), (len(x), len(first)))
    return Landed(pick, tests, (means - tallies[first])[alike] + tallies, np.zeros(len(x)))


def _require_an_end(dynamics: Dynamics, branches: Branches) -> None:
    _, weights, landing = branches
    if (loops := (landing.fired.sum(axis=1) >= LONGEST_CHAIN) & (weights > IMPOSSIBLE)).any():
        row = int(loops.argmax())
        raise endless_jumps(dynamics, np.flatnonzero(landing.fired[row] > 1).tolist(), landing.x[row])
