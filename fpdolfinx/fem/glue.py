"""The matrices that glue the pieces' copies of a node into one unknown.

With them, M = Tᵀ diag(M_k) G and K = Tᵀ diag(K_k - Kᵈ_k - Kˢ_k) G. T copies a test function to the
pieces, and G does so for the density, with the weights that the interface condition asks for.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spsolve

from fpdolfinx.arrays import Array
from fpdolfinx.fem.conditions import Conditions
from fpdolfinx.fem.jumps import on_arrival
from fpdolfinx.fem.space import Space
from fpdolfinx.geometry.tags import is_inner
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.landing import endless_jumps

MOST_RELAYS = 400  # What is left after so many has landed on an exit itself, and would jump for ever.


@dataclass(frozen=True)
class Glue:
    """T and G are copies by unknowns.

    Row i of `onward` holds the test functions' values where probability that leaves through copy i
    comes back, and `tallies` what happens to it on the way. `relay` is the part where noise crosses.
    `kept` names one copy of each unknown, and `columns` is this rank's range of unknowns.
    """

    T: sparse.csr_array
    G: sparse.csr_array
    onward: sparse.csr_array
    relay: sparse.csr_array
    tallies: Array
    on_border: Array
    dirichlet: Array
    kept: Array
    columns: slice


def glue(space: Space, borders: Conditions, dynamics: Dynamics, until: Expr, is_empty: Array | None = None) -> Glue:
    """A cell that `is_empty` gets no unknowns."""
    size = space.size
    on_border = space.copies[borders.cell[:, None], space.mesh.border_nodes(space.degree)]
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
    if is_empty is not None:
        dirichlet[space.copies[is_empty]] = True
    is_kept = (leader == np.arange(size)) & ~dirichlet
    kept, free = np.flatnonzero(is_kept), np.flatnonzero(~dirichlet)
    where = ((np.cumsum(is_kept) - 1)[leader[free]], np.concatenate([[0], np.cumsum(~dirichlet)]))
    T = sparse.csr_array((np.ones(len(free)), *where), (size, len(kept)))
    G = sparse.csr_array((weight[free], *where), (size, len(kept)))

    onward, tallies = on_arrival(space, borders, dynamics, until)
    relay = _relay(onward, dirichlet, leader)
    if relay.nnz:
        if relayed(relay, 1.0 * dirichlet) is None:
            stuck = np.linalg.norm(relay @ (relay @ (1.0 * dirichlet))[:, None], axis=1) > 0.5
            indices = np.flatnonzero(tallies[stuck, : len(dynamics.jumps)].max(axis=0) > 0.5).tolist()
            raise endless_jumps(dynamics, indices, space.mesh.frame.physical(space.nodes[stuck][0]))
        T = sparse.csr_array(relayed(relay, T))
    if (passed := _passed_on(space, borders, on_border)).nnz:
        onward = sparse.csr_array(passed + sparse.diags_array(1.0 * (np.diff(passed.indptr) == 0)) @ onward)
    columns = slice(*np.searchsorted(kept, [space.rows.start, space.rows.stop]).tolist())
    return Glue(T, G, onward, relay, tallies, on_border, dirichlet, kept, columns)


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


def _relay(onward: sparse.csr_array, dirichlet: Array, leader: Array) -> sparse.csr_array:
    """Gives each copy at which a jump fires, and noise crosses, the values of a test function where that lands."""
    source = np.arange(len(leader))
    resets = np.flatnonzero(dirichlet & (np.diff(onward.indptr) > 0))
    source[leader[resets]] = resets
    copies = np.flatnonzero(dirichlet)
    return sparse.csr_array(
        sparse.csr_array((np.ones(len(copies)), (copies, source[leader[copies]])), onward.shape) @ onward
    )


def relayed(relay: sparse.csr_array, values: Any) -> Any:
    """Σ relay^k values, since an image may lie in a cell that touches an exit. None if that has no end."""
    total = step = values
    for _ in range(MOST_RELAYS):
        step = relay @ step
        if not abs(step).max() > 1e-15:
            return total
        total = total + step
    return None


def _passed_on(space: Space, borders: Conditions, on_border: Array) -> sparse.csr_array:
    """Where no noise crosses a curve and the density jumps, what flows out of one copy enters the opposite one."""
    passed = borders.outflow & is_inner(borders.tag) & ~borders.trap
    sources, first = np.unique(on_border[passed], return_index=True)
    targets = on_border[borders.opposite[passed]].ravel()[first]
    return sparse.csr_array((np.ones(len(sources)), (sources, targets)), (space.size, space.size))
