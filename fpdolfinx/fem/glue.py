"""The matrices that glue the pieces' copies of a node into one unknown.

With them, M = Tᵀ diag(M_k) G and K = Tᵀ diag(K_k - Kᵈ_k - Kˢ_k) G. T copies a test function to the
pieces, and G does so for the density, with the weights that the interface condition asks for.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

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

MOST_PATTERNS = 8  # That a space keeps. A model that varies in time may need several.
MOST_RELAYS = 400  # What is left after so many has landed on an exit itself, and would jump for ever.


@dataclass(frozen=True)
class Glue:
    """T and G are copies by unknowns.

    Row i of `onward` holds the test functions' values where probability that leaves through copy i
    comes back, and `tallies` what happens to it on the way. `relay` is the part where noise crosses.
    `kept` names the copy that each unknown is the value of, and `leaders` its first copy, by which unknowns are
    numbered. `columns` is this rank's range of unknowns.
    """

    T: sparse.csr_array
    G: sparse.csr_array
    onward: sparse.csr_array
    relay: sparse.csr_array
    tallies: Array
    on_border: Array
    dirichlet: Array
    kept: Array
    leaders: Array
    columns: slice


class _Pattern(NamedTuple):
    """Which copies are one unknown. That depends on the kind of condition on each border, and on no coefficient.

    `sides` are the borders that are tied to their opposites. The copies on those are `shared`, `ties` has pairs of
    indices among them, and `family` says which are one node. `leader` is the first copy of each copy's node.
    """

    on_border: Array
    sides: Array
    shared: Array
    ties: Array
    family: Array
    leader: Array
    dirichlet: Array
    T: sparse.csr_array


def _pattern(space: Space, borders: Conditions, is_empty: Array) -> _Pattern:
    size = space.size
    on_border = space.copies[borders.cell[:, None], space.mesh.border_nodes(space.degree)]
    sides = np.flatnonzero(borders.continuous & (np.arange(len(borders.cell)) < borders.opposite))
    shared, ties = np.unique(
        [on_border[sides].ravel(), on_border[borders.opposite[sides]].ravel()], return_inverse=True
    )
    ties = ties.reshape(2, -1)
    links = sparse.coo_array((np.ones(ties.shape[1]), tuple(ties)), (len(shared),) * 2)
    family = connected_components(links, directed=False)[1]
    leader = np.arange(size)
    leader[shared] = shared[np.unique(family, return_index=True)[1]][family]

    dirichlet = np.isin(leader, leader[on_border[borders.dirichlet]])
    dirichlet[space.copies[is_empty]] = True
    is_unknown = (leader == np.arange(size)) & ~dirichlet
    unknown = (np.cumsum(is_unknown) - 1)[leader[~dirichlet]]
    pointers = np.concatenate([[0], np.cumsum(~dirichlet)])
    T = sparse.csr_array((np.ones(len(unknown)), unknown, pointers), (size, is_unknown.sum()))
    return _Pattern(on_border, sides, shared, ties, family, leader, dirichlet, T)


def glue(space: Space, borders: Conditions, dynamics: Dynamics, until: Expr, is_empty: Array) -> Glue:
    """A cell that `is_empty` gets no unknowns."""
    key = np.concatenate([borders.continuous, borders.dirichlet, is_empty]).tobytes()
    pattern = space.patterns.get(key) or _pattern(space, borders, is_empty)
    if len(space.patterns) < MOST_PATTERNS:
        space.patterns[key] = pattern
    on_border, sides, shared, ties, family, leader, dirichlet, T = pattern
    leaders = kept = np.flatnonzero((leader == np.arange(space.size)) & ~dirichlet)

    G = T
    here = borders.conductance[sides, : on_border.shape[1]]
    there = borders.conductance[borders.opposite[sides], : on_border.shape[1]]
    if not np.array_equal(here, there):
        weight = np.ones(space.size)
        weight[shared] = _weights(ties[0], ties[1], here, there, family)
        G = sparse.csr_array((weight[~dirichlet], T.indices, T.indptr), T.shape)
        whole = np.flatnonzero((weight == 1) & ~dirichlet)
        kept = whole[np.unique(leader[whole], return_index=True)[1]]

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
    columns = slice(*np.searchsorted(leaders, [space.rows.start, space.rows.stop]).tolist())
    return Glue(T, G, onward, relay, tallies, on_border, dirichlet, kept, leaders, columns)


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
