"""A stochastic matrix at a lag, from the finite element operator.

Each state's hat function is carried forward and shared out among the hats, which gives a row its
shape. The backward equation gives the row's exact mean and covariance, and the row is tilted to them.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import sparse

from fpdolfinx import parallel, progress
from fpdolfinx.analysis.propagation import Propagator
from fpdolfinx.analysis.states import States
from fpdolfinx.analysis.stationary import Steady
from fpdolfinx.analysis.tilting import tilted
from fpdolfinx.arrays import Array
from fpdolfinx.fem.algebra import Owner, gather
from fpdolfinx.fem.backend import PETSc
from fpdolfinx.fem.system import System
from fpdolfinx.machine import require_memory
from fpdolfinx.meshing.field import Field

BLOCK = 125
POLE, SOLVES = 6.0, 6
LONGEST = 1.5  # In units of the pace. A longer lag is reached by squaring the matrix of a shorter one.


@cache
def _coefficients() -> Array:
    """c with exp(-z) ≈ Σ c_k (1 + z/POLE)^-k on the positive and the near imaginary axis."""
    z = np.concatenate([1j * np.linspace(0, 4, 60), np.geomspace(0.1, 300, 60)])
    weights = 1 / (0.01 + np.minimum(np.abs(z), 3) ** 2)
    powers = weights[:, None] * (1 + z[:, None] / POLE) ** -np.arange(1.0, SOLVES + 1)
    wanted = weights * np.exp(-z)
    return np.asarray(
        np.linalg.lstsq(np.vstack([powers.real, powers.imag]), np.concatenate([wanted.real, wanted.imag]))[0]
    )


def expectations(system: System, steady: Steady, values: list[Array], times: Array, xi: Array) -> Array:
    """E g(X_t) from each of some points, for functions given at quadrature points: functions by times by points."""
    probes = system.space.basis_at(xi) @ system.glue.T
    own = steady.system
    density = Field(own.mesh, own.space.degree, own.nodal(steady.unknowns))
    emphasis = np.abs(steady.unknowns if system is own else density(system.points)) / steady.unknowns.max() + 1e-6
    with Propagator(system, steady.pace, 1e-6, transpose=True, emphasis=emphasis) as propagator:
        starts = (system.with_moments(system.functional(each), transpose=True) for each in values)
        return np.array(
            [[probes @ s.vector * np.exp(s.decay) for s in propagator.at(start, times)] for start in starts]
        )


def conditional_moments(system: System, steady: Steady, lag: float, xi: Array) -> tuple[Array, Array]:
    """The mean and covariance of the state a lag after it was at each point."""
    at, dimension = system.space.xi, xi.shape[1]
    pairs = list(zip(*np.triu_indices(dimension), strict=True))
    functions = [*np.moveaxis(at, -1, 0), *(at[..., i] * at[..., j] for i, j in pairs)]
    found = expectations(system, steady, functions, np.array([lag]), xi)[:, 0]
    mean, covariance = found[:dimension].T, np.empty((len(xi), dimension, dimension))
    for (i, j), product in zip(pairs, found[dimension:], strict=True):
        covariance[:, i, j] = covariance[:, j, i] = product - mean[:, i] * mean[:, j]
    values, vectors = np.linalg.eigh(covariance)
    return mean, (vectors * np.maximum(values, 0)[:, None]) @ np.swapaxes(vectors, 1, 2)


def _carried_hats(system: System, states: States, lag: float) -> Iterator[Array]:
    """Blocks of rough rows. Only their shape matters, so a few solves with one matrix serve."""
    points, hats = states.quadrature()
    inside = system.mesh.locate(points)[0] >= 0
    loads = system.space.basis_at(points[inside]).T @ hats[inside]
    sources, readers = (
        sparse.csr_array(system.glue.T.T @ loads)[system.glue.columns].tocsc(),
        (system.glue.G.T @ loads).T,
    )
    with Owner() as owner:
        solver = owner.own(system.shifted(POLE / lag))
        size = ((sources.shape[0], system.size), (PETSc.DECIDE, BLOCK))
        load, solution = (owner.own(PETSc.Mat().createDense(size, comm=parallel.communicator())) for _ in range(2))
        for matrix in (load, solution):
            matrix.setUp()
            matrix.assemble()
        for start in range(0, len(states.xi), BLOCK):
            progress.report(f"state {start:,} of {len(states.xi):,}")
            block = sources[:, start : start + BLOCK].toarray()
            load.getDenseArray()[:] = np.pad(block, [(0, 0), (0, BLOCK - block.shape[1])])
            total = np.zeros((len(block), BLOCK))
            for power, coefficient in enumerate(_coefficients()):
                solver.solve_block(load, solution)
                total += coefficient * (POLE / lag) ** power * solution.getDenseArray(readonly=True)
                product = system.M.matMult(solution)
                product.copy(load)
                product.destroy()
            yield (readers @ gather(total[:, : block.shape[1]])).T


def _rows(rough: Iterator[Array], states: States, mean: Array, covariance: Array) -> sparse.csr_array:
    """Tilt blocks of rows. The ranks take turns."""
    mine = {}
    for index, block in enumerate(rough):
        if index % parallel.size() == parallel.rank():
            rows = slice(index * BLOCK, index * BLOCK + len(block))
            mine[index] = tilted(block, states, rows, mean[rows], covariance[rows])
    blocks = {index: block for part in parallel.from_all(lambda: mine) for index, block in part.items()}
    return sparse.csr_array(sparse.vstack([blocks[index] for index in sorted(blocks)]))


def transition_matrix(system: System, steady: Steady, states: States, lag: float) -> sparse.csr_array:
    count = len(states.xi)
    squarings = max(int(np.ceil(np.log2(lag * steady.pace / LONGEST))), 0)
    needed = count**2 * (40 if squarings else 6)
    parallel.from_root(lambda: require_memory(needed, f"a chain with {count:,} states", "Ask for fewer --states."))
    short = lag / 2**squarings
    matrix = _rows(_carried_hats(system, states, short), states, *conditional_moments(system, steady, short, states.xi))
    if not squarings:
        return matrix
    dense = matrix.toarray().astype(np.float32)
    for _ in range(squarings):
        dense = dense @ dense
        dense[dense < 1e-15] = 0
        dense /= dense.sum(axis=1, keepdims=True)
    blocks = (dense[start : start + BLOCK].astype(float) for start in range(0, count, BLOCK))
    return _rows(blocks, states, *conditional_moments(system, steady, lag, states.xi))
