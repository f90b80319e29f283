"""Jumps in the weak form. What leaves at x and lands at R(x) adds its flux times w(x) - w(R(x)) to K.

That flux is λρ inside the cells for a random jump, and whatever reaches its facets for a guard or a reset wall.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fpdolfinx.arrays import TINY, Array, length
from fpdolfinx.errors import BadInput
from fpdolfinx.fem.conditions import Conditions
from fpdolfinx.fem.space import Space
from fpdolfinx.geometry.tags import jump_tag
from fpdolfinx.meshing import reference
from fpdolfinx.model import expression as ex
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.landing import Landing, land
from fpdolfinx.runtime import parallel

DOWNSTREAM = 1e-10  # An image on a curve is moved this far with the flow, in spreads, to the side that paths go on to.
EDGE = 1e-6  # An image this near the edge of a guard, in spreads, is on it. Bent facets are off by less.
PANELS = 8  # A facet's image may span several cells, so its rule has this many parts.


class Arrivals(NamedTuple):
    """By copy, for what leaves through it: the test functions where it comes back, and its `tallies`."""

    onward: sparse.csr_array
    tallies: Array


def tallies_of(landing: Landing, until: Expr) -> Array:
    """Columns for how often each jump fires, for the shift in each coordinate, and for ending on the spot."""
    return np.column_stack([landing.fired, landing.shift, ex.evaluate(until, landing.x)])


def _where_it_lands(space: Space, dynamics: Dynamics, until: Expr, landing: Landing) -> sparse.csr_array:
    """The test functions there. Past a cut, paths come back on the cut, and count in the tail."""
    mesh = space.mesh
    flow = np.nan_to_num(dynamics.coefficients(landing.x, mode=landing.mode)[0] / mesh.frame.scale, posinf=0, neginf=0)
    downstream = mesh.frame.scaled(landing.x) + DOWNSTREAM * flow / (length(flow)[:, None] + TINY)
    inside = np.clip(np.nan_to_num(downstream), mesh.points.min(axis=0), mesh.points.max(axis=0))
    return space.basis_at(inside, ex.evaluate(until, landing.x) > 0, landing.mode)


def _along_facets(degree: int, dimension: int) -> tuple[Array, Array]:
    """Shares of the way along a facet, and the matrix that takes values there to those at its nodes.

    The image's cells need not match the facet's, so the inner nodes take a least-squares fit.
    """
    if dimension == 1:
        return np.zeros((1, 1)), np.ones((1, 1))
    points, weights = reference.quadrature(1, 2 * degree + 2)
    inner = ((np.arange(PANELS)[:, None] + points[:, 0]) / PANELS).reshape(-1, 1)
    basis, root = reference.values(degree, inner), np.sqrt(np.tile(weights, PANELS))
    solve = np.linalg.pinv(root[:, None] * basis[:, 2:]) * root
    fit = np.block([[np.eye(2), np.zeros((2, len(inner)))], [-solve @ basis[:, :2], solve]])
    return np.vstack([[[0.0], [1.0]], inner]), fit


def on_arrival(space: Space, borders: Conditions, dynamics: Dynamics, until: Expr) -> Arrivals:
    """For the guards and the reset walls."""
    mesh, (along, fit) = space.mesh, _along_facets(space.degree, space.mesh.dimension)
    corners = reference.nodes(mesh.dimension, 1)[reference.FACET_CORNERS[mesh.dimension]]
    walls, blocks, tallies, sources = {wall.jump: wall for wall in dynamics.walls}, [], [], []
    for index, jump in enumerate(dynamics.jumps):
        active = (borders.tag == jump_tag(dynamics, index)) & (borders.dirichlet | borders.outflow)
        for local in np.unique(borders.local[active]):
            cell, (first, last) = borders.cell[active & (borders.local == local)], corners[local][[0, -1]]
            arrival = mesh.frame.physical(mesh.at(first + along * (last - first), cell)).reshape(-1, mesh.dimension)
            arrival = walls[jump].foot(arrival) if jump in walls else arrival
            landing = _settled(dynamics, arrival, np.repeat(mesh.mode[cell], len(along)), index, mesh.frame.scale)
            to_nodes = sparse.kron(sparse.eye_array(len(cell)), fit, format="csr")
            blocks.append(to_nodes @ _where_it_lands(space, dynamics, until, landing))
            tallies.append(to_nodes @ tallies_of(landing, until))
            sources.append(space.copies[cell][:, reference.facet_nodes(mesh.dimension, space.degree)[local]].ravel())
    if not blocks:
        return Arrivals(
            sparse.csr_array((space.size, space.size)), np.zeros((space.size, len(dynamics.jumps) + mesh.dimension + 1))
        )
    copies, rows = np.unique(np.concatenate(sources), return_index=True)
    pick = sparse.csr_array((np.ones(len(rows)), (copies, rows)), (space.size, sum(map(len, sources))))
    return Arrivals(sparse.csr_array(pick @ sparse.vstack(blocks, format="csr")), pick @ np.vstack(tallies))


def _settled(dynamics: Dynamics, arrival: Array, mode: Array, index: int, scale: Array) -> Landing:
    """Where paths land from the edge of a guard. One that lands on an edge, as a bounce does, may move off it first."""
    if not any(jump.is_guard for jump in dynamics.jumps):
        return land(dynamics, arrival, mode, index)
    jump = dynamics.jumps[index]
    image, then = (
        dynamics.wrapped(jump.image(arrival)),
        mode if jump.to_mode is None else np.full(len(mode), jump.to_mode),
    )
    steps = EDGE * scale * np.vstack([np.eye(len(scale)), -np.eye(len(scale))])
    is_on_edge = np.any([dynamics.guard_at(image + step, then) < 0 for step in steps], axis=0)
    fired = np.tile(np.eye(len(dynamics.jumps))[index], (len(arrival), 1))
    landing = Landing(image, then.copy(), fired, jump.image(arrival) - arrival)
    for whole, part in zip(landing, land(dynamics, arrival[~is_on_edge], mode[~is_on_edge], index), strict=True):
        whole[~is_on_edge] = part
    return landing


def at_random(space: Space, dynamics: Dynamics, until: Expr) -> tuple[sparse.csr_array, Array, Array]:
    """The matrix on the copies, the functionals of ρ for the tallies, and the total rate at quadrature points."""
    mesh, x = space.mesh, space.mesh.frame.physical(space.xi)
    mode, total = np.broadcast_to(mesh.mode[space.mine, None], x.shape[:2]), np.zeros(x.shape[:2])

    def own_part() -> tuple[sparse.csr_array, Array]:
        matrix, tallies = (
            sparse.csr_array((space.size, space.size)),
            np.zeros((space.size, len(dynamics.jumps) + mesh.dimension + 1)),
        )
        for index, jump in enumerate(dynamics.jumps):
            if jump.rate is None:
                continue
            rate = jump.intensity(x, mode)
            if not (is_sound := (rate >= 0) & (rate < np.inf)).all():
                raise BadInput(
                    f"jump '{jump.name}', rate: it is negative or not finite at {dynamics.describe(x[~is_sound][0])}."
                )
            total[:] += rate
            cell, point = np.nonzero(rate)
            landing, width = land(dynamics, x[cell, point], mode[cell, point], index), space.basis.shape[1]
            here = sparse.csr_array(
                (space.basis[point].ravel(), space.copies[space.mine[cell]].ravel(), np.arange(len(cell) + 1) * width),
                (len(cell), space.size),
            )
            leaving = sparse.diags_array((rate * space.weights)[cell, point]) @ here
            matrix = matrix + (here - _where_it_lands(space, dynamics, until, landing)).T @ leaving
            tallies += leaving.T @ tallies_of(landing, until)
        return sparse.csr_array(matrix), tallies

    matrices, tallies = zip(*parallel.from_all(own_part), strict=True)
    return sum(matrices[1:], matrices[0]), np.sum(tallies, axis=0), total
