"""Chooses the states whose rough rows are solved for. The rows between them on the grid are interpolated."""

import numpy as np
from scipy import sparse

from fpdolfinx.arrays import Array
from fpdolfinx.questions.chain.states import States
from fpdolfinx.questions.chain.tilting import Wanted

# Two anchors' rows have means up to about twice this many of their standard deviations apart. A mix of the two then
# still has one peak, and tilting gives it the right width.
APART = 0.9


def anchors(states: States, wanted: Wanted) -> tuple[Array, sparse.csr_array]:
    """The indices of the anchors, and the weights that give every state's row from theirs."""
    count, dimension = states.xi.shape
    if dimension == 1 or wanted.may_jump:
        return np.arange(count), sparse.eye_array(count, format="csr")
    return min((_along(axis, states, wanted) for axis in range(dimension)), key=lambda found: len(found[0]))


def _along(axis: int, states: States, wanted: Wanted) -> tuple[Array, sparse.csr_array]:
    nodes = np.argwhere(states.kept)
    order = np.lexsort((nodes[:, 1 + axis], nodes[:, 2 - axis], nodes[:, 0]))
    is_next = (np.diff(nodes[order], axis=0) == np.eye(3)[1 + axis]).all(axis=1)
    shift = np.diff(wanted.mean[order], axis=0)
    blur = states.spacing[order[1:], :, None] ** 2 / 6 * np.eye(2)  # The variance of a hat.
    scaled = np.linalg.solve(wanted.covariance[order[1:]] + blur, shift[..., None])[..., 0]
    steps = np.minimum(np.sqrt(np.abs((shift * scaled).sum(axis=1))), 2 * APART)

    is_cut = ~is_next | (steps > APART)
    way = np.concatenate([[0], np.cumsum(steps)])
    is_anchor = np.append(True, is_cut | (np.diff(way // (1.5 * APART)) > 0)) | np.append(is_cut, True)
    places = np.flatnonzero(is_anchor)
    between = np.interp(np.arange(len(order)), places, np.arange(len(places)))
    before = between.astype(int)
    after = np.minimum(before + 1, len(places) - 1)
    shares = np.concatenate([1 - (between - before), between - before]).astype(np.float32)
    weights = sparse.csr_array(
        (shares, (np.tile(order, 2), np.concatenate([before, after]))), (len(order), len(places))
    )
    return order[places], weights
