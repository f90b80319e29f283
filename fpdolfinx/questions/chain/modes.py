"""A chain's stationary distribution and slow modes, also where it has metastable sets."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, expm
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, eigs

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.errors import NotConverged
from fpdolfinx.fem.metastable import MetastableSets
from fpdolfinx.wording import option

MODES = 6
DENSE = 300  # Up to so many states, all eigenvalues are found at once.
SLOWEST = 1e-16  # Rounding hides a smaller decay in one step.


class Modes(NamedTuple):
    """The stationary distribution, and the next modes: each one's complex rate, and its right eigenvector's column."""

    weights: Array
    rates: Array
    vectors: Array


class Joined(NamedTuple):
    """A stochastic matrix on the states that are `kept`."""

    kept: Array
    matrix: sparse.csr_array
    modes: Modes


def _leading(matrix: sparse.csr_array, wanted: int) -> tuple[Array, Array]:
    count = matrix.shape[0]
    try:
        if count > DENSE:
            start = np.random.default_rng(0).uniform(0.5, 1, count)
            return eigs(matrix, wanted, v0=start, ncv=60, tol=1e-12, maxiter=300)
    except ArpackNoConvergence:
        pass  # A short lag crowds the eigenvalues near 1.
    values, vectors = np.linalg.eig(matrix.toarray())
    return values, vectors


def modes_of(matrix: sparse.csr_array, lag: float) -> Modes:
    if matrix.shape[0] < 2:
        raise NotConverged(
            f"the chain has shrunk to one state. Ask for more {option('states')}, or a longer {option('lag')}."
        )
    values, vectors = _leading(matrix.T, 2)
    weights = np.abs(vectors[:, values.real.argmax()].real)
    values, vectors = _leading(matrix, MODES + 2)
    order = np.lexsort((values.imag, -np.abs(values).round(12)))[1 : MODES + 1]
    values = values[order]
    decay = np.maximum(-np.log(np.abs(values) + TINY), SLOWEST)
    turn = np.angle(values) * (values.imag != 0)
    real = np.where(values.imag > 0, vectors[:, order].imag, vectors[:, order].real)
    return Modes(weights / weights.sum(), (decay - 1j * turn) / lag, real)


def _within(matrix: sparse.csr_array, chosen: Array, lag: float) -> Joined:
    """On the largest class of the chosen states that all lead to each other, as tools for Markov chains expect."""
    if len(chosen):
        part = connected_components(matrix[chosen][:, chosen], connection="strong")[1]
        chosen = chosen[part == np.bincount(part).argmax()]
    own = sparse.csr_array(matrix[chosen][:, chosen])
    own = sparse.csr_array(own / (own.sum(axis=1)[:, None] + TINY))
    return Joined(chosen, own, modes_of(own, lag))


def joined(matrix: sparse.csr_array, member: Array, sets: MetastableSets, lag: float) -> Joined:
    """A chain from a matrix that is right within each metastable set, given the set that each state is a `member` of.

    A path that passes to another set is placed by that set's own stationary distribution.
    """
    parts = [_within(matrix, np.flatnonzero(member == index), lag) for index in range(len(sets.shares))]
    if len(parts) == 1:
        return parts[0]
    passes = expm(lag * (sets.rates - np.diag(sets.rates.sum(axis=1))))
    blocks = [
        [
            chance * source.matrix if source is target else np.outer(np.full(len(source.kept), chance), target.modes[0])
            for target, chance in zip(parts, row, strict=True)
        ]
        for source, row in zip(parts, passes, strict=True)
    ]
    kept = np.concatenate([part.kept for part in parts])
    weights = np.concatenate([share * part.modes.weights for share, part in zip(sets.shares, parts, strict=True)])
    between, right, _ = sets.modes
    rates = np.concatenate([between, *(part.modes.rates for part in parts)])
    slow = np.where(between.imag < 0, right.T.imag, right.T.real)[member[kept]]
    vectors = np.hstack([slow, block_diag(*(part.modes.vectors for part in parts))])
    order = np.argsort(rates.real, kind="stable")[:MODES]
    return Joined(kept, sparse.block_array(blocks, format="csr"), Modes(weights, rates[order], vectors[:, order]))
