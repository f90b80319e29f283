"""The matrices of a map R that moves probability: ∫ λ ρ w for what leaves, and ∫ λ ρ w∘R for what arrives."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fpdolfinx.arrays import Array
from fpdolfinx.fem.drawn_jumps import Destination, Recorder
from fpdolfinx.fem.landings import arrival_points, moved_within, tallies_of, where_they_land
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.supermesh import Simplices, barycentric_depth, pulled_back, simplices
from fpdolfinx.meshing import reference
from fpdolfinx.meshing.mesh import Mesh, determinant
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr

INSET = 1e-5  # A cell's corners are tried this share of the way in, where the map has the cell's own branch.
NEARLY_WITHIN = 1e-7  # A point this far outside a cell, in barycentric coordinates, takes the cell's polynomials.
AT_ONCE = 4096  # Bounds the memory that the quadrature points of the simplices take.


class Transfer(NamedTuple):
    """Matrices on the copies, and in the columns of `tallies` the functionals of ρ that `tallies_of` lists."""

    leaving: sparse.csr_array
    arriving: sparse.csr_array
    tallies: Array

    def plus(self, *others: "Transfer") -> "Transfer":
        return Transfer(*(sum(rest, own) for own, *rest in zip(self, *others, strict=True)))


def no_transfer(space: Space, dynamics: Dynamics) -> Transfer:
    nothing = sparse.csr_array((space.size, space.size))
    columns = len(dynamics.jumps) + dynamics.dimension + len(dynamics.walls) + 1
    return Transfer(nothing, nothing, np.zeros((space.size, columns)))


def _cut_up(mesh: Mesh, cells: Array, destination: Destination, rate: Callable[..., Array] | None) -> Simplices:
    vertices = reference.nodes(mesh.dimension, 1)
    probes = mesh.at(vertices + INSET * (vertices.mean(axis=0) - vertices), cells)
    x = mesh.frame.physical(probes).reshape(-1, mesh.dimension)
    modes = np.repeat(mesh.mode[cells], len(vertices))
    fires = np.full(len(x), True) if rate is None else rate(x, modes) > 0
    landing = destination(x[fires], modes[fires])
    x[fires] = landing.x
    modes[fires] = landing.mode
    fires[fires] = landing.is_running & np.isfinite(landing.x).all(axis=1)
    images = mesh.frame.scaled(np.where(fires[:, None], x, mesh.frame.centre)).reshape(probes.shape)
    middles = images.mean(axis=1, keepdims=True)
    images = middles + (images - middles) / (1 - INSET)
    return simplices(mesh, cells, images, modes[:: len(vertices)], fires.reshape(len(cells), -1).all(axis=1))


def _quadrature(space: Space, cell: Array, part: Simplices) -> tuple[Array, Array, Array]:
    """By simplex and point: the values of its cell's functions, the scaled position, and the weight."""
    mesh = space.mesh
    local = (part.corners[:, :1] + space.points @ part.edges).reshape(-1, mesh.dimension)
    shape = len(cell), len(space.points), -1
    nodes = mesh.geometry[cell]
    xi = reference.values(mesh.geometry_degree, local).reshape(shape) @ nodes
    if mesh.curved is None:
        jacobian = (nodes[:, 1:] - nodes[:, :1])[:, None]
    else:
        jacobian = np.stack([each.reshape(shape) @ nodes for each in reference.slopes(mesh.geometry_degree, local)], -2)
    weights = np.abs(determinant(jacobian)) * part.shares[:, None] * space.reference_weights
    return reference.values(space.degree, local).reshape(shape), xi, weights


def _sources(
    space: Space, cell: Array, part: Simplices, rate: Callable[..., Array] | None
) -> tuple[Array, Array, Array, Array]:
    """By simplex and point: the values of its cell's functions, the position, the mode, and the weight times λ."""
    basis, xi, weights = _quadrature(space, cell, part)
    x = space.mesh.frame.physical(xi)
    mode = np.repeat(space.mesh.mode[cell, None], x.shape[1], axis=1)
    return basis, x, mode, weights if rate is None else weights * rate(x, mode)


def _located(space: Space, xi: Array, mode: Array, matters: Array) -> tuple[Array, Array]:
    """Cells and reference coordinates, by simplex and point. Most simplices land in one cell, which is found once."""
    mesh = space.mesh
    rows = np.arange(len(xi))
    first = matters.argmax(axis=1)
    guess = space.locate(xi[rows, first], mode[rows, first])[0]
    local = pulled_back(mesh.points[mesh.cells[guess]], xi)
    cell = np.repeat(guess[:, None], xi.shape[1], axis=1)
    is_wrong = (barycentric_depth(local) < -NEARLY_WITHIN) | (mesh.mode[cell] != mode) | mesh.is_bent[cell]
    is_wrong &= matters
    if is_wrong.any():
        cell[is_wrong], local[is_wrong] = space.locate(xi[is_wrong], mode[is_wrong])
    return cell, np.where(matters[..., None], local, 0.0)


def _over_simplices(
    space: Space,
    dynamics: Dynamics,
    cell: Array,
    part: Simplices,
    destination: Destination,
    rate: Callable[..., Array] | None,
) -> Transfer:
    mesh = space.mesh
    basis, x, mode, weights = _sources(space, cell, part, rate)
    xi = mesh.frame.scaled(x)
    fires = weights > 0
    landing = destination(x[fires], mode[fires])
    leaving = basis * weights[..., None]
    sources = space.basis_in(np.repeat(cell, x.shape[1])[fires.ravel()], leaving[fires])

    arrives = fires.copy()
    arrives[fires] = landing.is_running
    downstream = xi.copy()
    xi[fires], downstream[fires] = arrival_points(space, dynamics, landing)
    mode[arrives] = landing.mode[landing.is_running]
    target, local = _located(space, downstream, mode, arrives)
    local = moved_within(mesh, target, local, xi - downstream)
    there = reference.values(space.degree, local.reshape(-1, mesh.dimension)).reshape(basis.shape) * arrives[..., None]
    is_simple = (target == target[:, :1]).all(axis=1)
    blocks = np.swapaxes(there[is_simple], 1, 2) @ leaving[is_simple]
    arriving = space.blocks(target[is_simple, 0], cell[is_simple], blocks)
    if not is_simple.all():
        width = basis.shape[2]
        tests = space.basis_in(target[~is_simple].ravel(), there[~is_simple].reshape(-1, width))
        trials = space.basis_in(np.repeat(cell[~is_simple], x.shape[1]), leaving[~is_simple].reshape(-1, width))
        arriving = arriving + tests.T @ trials
    left = space.blocks(cell, cell, np.swapaxes(basis, 1, 2) @ leaving)
    return Transfer(left, sparse.csr_array(arriving), sources.T @ tallies_of(dynamics, landing))


def _with_draws(
    space: Space,
    dynamics: Dynamics,
    until: Expr,
    cells: Array,
    destination: Destination,
    rate: Callable[..., Array] | None,
) -> Transfer:
    """A draw smooths out the kinks, so cells are not cut up. On a line they are, in case it is narrow."""
    mesh = space.mesh
    part = Simplices(np.arange(len(cells)), np.tile(reference.nodes(mesh.dimension, 1), (len(cells), 1, 1)))
    if mesh.dimension == 1:
        part = _cut_up(mesh, cells, partial(destination, strict=False), rate)
    cell = cells[part.owner]
    basis, x, mode, weights = _sources(space, cell, part, rate)
    fires = weights > 0
    leaving = basis * weights[..., None]
    sources = space.basis_in(np.repeat(cell, x.shape[1])[fires.ravel()], leaving[fires])
    landed = where_they_land(space, dynamics, until, destination, x[fires], mode[fires])
    arriving = sparse.csr_array(landed.tests.T) @ (landed.alike.T @ sources)
    left = space.blocks(cell, cell, np.swapaxes(basis, 1, 2) @ leaving)
    return Transfer(left, sparse.csr_array(arriving), sources.T @ landed.tallies)


def _meet_a_draw(space: Space, cells: Array, destination: Destination) -> Array:
    """From which of some cells a jump with a draw fires, first or in a chain."""
    mesh = space.mesh
    x = mesh.frame.physical(mesh.at(space.points, cells)).reshape(-1, mesh.dimension)
    recorder = Recorder(x)
    destination(x, np.repeat(mesh.mode[cells], len(space.points)), drawer=recorder, strict=False)
    return np.asarray((recorder.pending >= 0).reshape(len(cells), -1).any(axis=1))


def transfer(
    space: Space,
    dynamics: Dynamics,
    until: Expr,
    cells: Array,
    destination: Destination,
    rate: Callable[..., Array] | None = None,
) -> Transfer:
    """For what starts in some cells. `rate` gives λ at points and modes, and is 1 unless given."""
    found = no_transfer(space, dynamics)
    if len(cells) and dynamics.has_drawn_jumps and (is_drawn := _meet_a_draw(space, cells, destination)).any():
        found = _with_draws(space, dynamics, until, cells[is_drawn], destination, rate)
        cells = cells[~is_drawn]
    if not len(cells):
        return found
    owner, corners = _cut_up(space.mesh, cells, destination, rate)
    for start in range(0, len(owner), AT_ONCE):
        part = Simplices(owner[start : start + AT_ONCE], corners[start : start + AT_ONCE])
        found = found.plus(_over_simplices(space, dynamics, cells[part.owner], part, destination, rate))
    return found
