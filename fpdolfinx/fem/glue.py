"""The matrices that glue the pieces' copies of a node into one unknown.

With them, M = Tᵀ diag(M_k) G and K = Tᵀ diag(K_k - Kᵈ_k - Kˢ_k) G. T copies a test function to the
pieces, and G does so for the density, with the weights that the interface condition asks for.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from fpdolfinx.arrays import TINY, Array, length
from fpdolfinx.fem.conditions import Conditions
from fpdolfinx.fem.space import Space
from fpdolfinx.geometry.partition import Partition
from fpdolfinx.geometry.tags import is_curve, wall_tag
from fpdolfinx.meshing import reference
from fpdolfinx.model import expression as ex
from fpdolfinx.model.walls import Kind, Wall


@dataclass(frozen=True)
class Glue:
    """T and G are copies by unknowns.

    Row i of `onward` holds the test functions' values where probability that leaves through copy i
    comes back. `kept` names one copy of each unknown, and `columns` is this rank's range of unknowns.
    """

    T: sparse.csr_array
    G: sparse.csr_array
    onward: sparse.csr_array
    on_border: Array
    dirichlet: Array
    kept: Array
    columns: slice


def glue(space: Space, borders: Conditions, partition: Partition) -> Glue:
    size, dimension = space.size, space.mesh.dimension
    on_border = space.copies[borders.cell[:, None], reference.facet_nodes(dimension, space.degree)[borders.local]]
    first = np.flatnonzero(borders.continuous & (np.arange(len(borders.cell)) < borders.opposite))
    a, b = on_border[first].ravel(), on_border[borders.opposite[first]].ravel()
    shared, ends = np.unique(np.concatenate([a, b]), return_inverse=True)
    a, b = ends.reshape(2, -1)
    count, family = connected_components(
        sparse.coo_array((np.ones(len(a)), (a, b)), (len(shared),) * 2), directed=False
    )

    weight = np.ones(size)
    here, there = (borders.conductance[side, : on_border.shape[1]] for side in (first, borders.opposite[first]))
    if not np.array_equal(here, there):
        weight[shared] = _weights(a, b, here, there, family)
    leader, leaders = np.arange(size), np.zeros(count, int)
    order = np.lexsort((-shared, weight[shared] == 1))
    leaders[family[order]] = shared[order]
    leader[shared] = leaders[family]

    dirichlet = np.isin(leader, leader[on_border[borders.dirichlet]])
    is_kept = (leader == np.arange(size)) & ~dirichlet
    kept, free = np.flatnonzero(is_kept), np.flatnonzero(~dirichlet)
    where = ((np.cumsum(is_kept) - 1)[leader[free]], np.concatenate([[0], np.cumsum(~dirichlet)]))
    T = sparse.csr_array((np.ones(len(free)), *where), (size, len(kept)))
    G = sparse.csr_array((weight[free], *where), (size, len(kept)))

    onward = _onward(space, borders, partition, on_border)
    if dirichlet.any() and onward.nnz:
        T = _through_resets(T, onward, dirichlet, leader)
    columns = slice(*np.searchsorted(kept, [space.rows.start, space.rows.stop]).tolist())
    return Glue(T, G, onward, on_border, dirichlet, kept, columns)


def _weights(a: Array, b: Array, here: Array, there: Array, family: Array) -> Array:
    """Weights g with g_a here = g_b there, and 1 as the largest at each node.

    At a junction the conditions may disagree, and are met in the least squares of their logarithms.
    """
    tiny = 1e-14 * np.maximum(here, there).max(axis=1, keepdims=True)
    both_vanish = (here == 0) & (there == 0)
    here, there = (np.where(both_vanish, side.mean(axis=1, keepdims=True), side) + tiny for side in (here, there))
    rows = np.arange(len(a))
    ties = sparse.csr_array((np.repeat([1.0, -1.0], len(a)), (np.tile(rows, 2), np.concatenate([a, b]))))
    anchors = np.zeros(len(family))
    anchors[np.unique(family, return_index=True)[1]] = 1
    logarithm = spsolve((ties.T @ ties + sparse.diags_array(anchors)).tocsc(), ties.T @ np.log(there / here).ravel())
    largest = np.full(family.max() + 1, -np.inf)
    np.maximum.at(largest, family, logarithm)
    return np.asarray(np.exp(logarithm - largest[family]))


def _through_resets(T: sparse.csr_array, onward: sparse.csr_array, dirichlet: Array, leader: Array) -> sparse.csr_array:
    """Give each test function, on a reset wall that noise crosses, the value that it has at the image."""
    source = np.arange(len(leader))
    resets = np.flatnonzero(dirichlet & (np.diff(onward.indptr) > 0))
    source[leader[resets]] = resets
    copies = np.flatnonzero(dirichlet)
    pick = sparse.csr_array((np.ones(len(copies)), (copies, source[leader[copies]])), onward.shape)
    jump, total, step = pick @ onward, T, T
    for _ in range(200):  # An image may lie in a cell that touches the wall.
        step = jump @ step
        if not step.nnz or np.abs(step.data).max() < 1e-15:
            break
        total = total + step
    return sparse.csr_array(total)


def _onward(space: Space, borders: Conditions, partition: Partition, on_border: Array) -> sparse.csr_array:
    blocks, sources = [], []
    passed = borders.outflow & is_curve(borders.tag) & ~borders.trap
    if passed.any():
        targets = on_border[borders.opposite[passed]].ravel()
        blocks.append(
            sparse.csr_array((np.ones(len(targets)), (np.arange(len(targets)), targets)), (len(targets), space.size))
        )
        sources.append(on_border[passed].ravel())
    for index, wall in enumerate(partition.dynamics.walls):
        active = np.flatnonzero((borders.tag == wall_tag(index)) & (borders.dirichlet | borders.outflow))
        if wall.kind is Kind.RESET and len(active):
            blocks.append(_at_images(space, partition, wall, borders.cell[active], borders.local[active]))
            sources.append(on_border[active].ravel())
    if not blocks:
        return sparse.csr_array((space.size, space.size))
    copies, rows = np.unique(np.concatenate(sources), return_index=True)
    stacked = sparse.vstack(blocks, format="csr")
    return sparse.csr_array(
        sparse.csr_array((np.ones(len(rows)), (copies, rows)), (space.size, stacked.shape[0])) @ stacked
    )


def _at_images(space: Space, partition: Partition, wall: Wall, cell: Array, local: Array) -> sparse.csr_array:
    """Nodal values along wall facets of w(reset(x)), for every test function w.

    The image's cells do not match the wall's, so the inner nodes take a least-squares fit.
    """
    mesh, degree = space.mesh, space.degree
    ends = mesh.points[mesh.facets.corners[mesh.facets.number[cell, local]]]
    fit, along = np.ones((1, 1)), np.zeros((1, 1))
    if mesh.dimension == 2:
        points, weights = reference.quadrature(1, 2 * degree + 2)
        inner = ((np.arange(8)[:, None] + points[:, 0]) / 8).reshape(-1, 1)
        basis, root = reference.values(degree, inner), np.sqrt(np.tile(weights, 8))
        solve = np.linalg.pinv(root[:, None] * basis[:, 2:]) * root
        fit = np.block([[np.eye(2), np.zeros((2, len(inner)))], [-solve @ basis[:, :2], solve]])
        along = np.vstack([[[0.0], [1.0]], inner])
    arrival = mesh.frame.physical((ends[:, :1] + along * (ends[:, -1:] - ends[:, :1])).reshape(-1, mesh.dimension))
    image = wall.image(arrival)
    flow = np.nan_to_num(partition.dynamics.coefficients(image)[0] / mesh.frame.scale)
    downstream = mesh.frame.scaled(image) + 1e-10 * flow / (length(flow)[:, None] + TINY)
    inside = np.clip(downstream, mesh.points.min(axis=0), mesh.points.max(axis=0))
    values = space.basis_at(inside, ex.evaluate(partition.until, image) > 0)
    return sparse.csr_array(sparse.kron(sparse.eye_array(len(cell)), fit, format="csr") @ values)
