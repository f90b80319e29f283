"""A stochastic matrix at a lag, from the finite element operator.

Each state's hat function is carried forward and shared out among the hats, which gives a row its
shape. The backward equation gives the row's exact mean and covariance, and the row is tilted to them.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import sparse

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.fem.operator import Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.steady import SteadyState
from fpdolfinx.linalg.backend import PETSc
from fpdolfinx.linalg.distributed import Owner, gather
from fpdolfinx.linalg.propagation import Propagator
from fpdolfinx.meshing.field import Field
from fpdolfinx.meshing.wall_cells import feet, stick_walls
from fpdolfinx.questions.chain.anchors import anchors
from fpdolfinx.questions.chain.states import States
from fpdolfinx.questions.chain.tilting import Wanted, tilted
from fpdolfinx.runtime import parallel, progress
from fpdolfinx.runtime.machine import require_memory
from fpdolfinx.wording import option

BLOCK = 125
# A rational approximation that is good to about 1e-2.
POLE = 6.0
SOLVES = 6
ROUGH_DEGREE = 3  # In a plane this degree gives the rows their shape.
LINE_PARTS = 8  # On a line a lag is taken in so many parts, which gets the far ends of a row right too, at little cost.
MATCHED_MODES = 8  # With up to so many modes, each row has exactly the right chance and mean in each.
LONGEST = 1.5  # In characteristic times. A longer lag is reached by squaring the matrix of a shorter one.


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


def expectations(
    operator: Operator, steady: SteadyState, values: list[Array], times: Array, states: States, tol: float = 1e-6
) -> Array:
    """E g(X_t) from each state, for functions given at quadrature points: functions by times by states."""
    probes = operator.space.basis_at(states.xi, mode=states.mode) @ operator.glue.T
    own = steady.operator
    unknowns = steady.sets.densities.mean(axis=0)
    density = Field(own.mesh, own.space.degree, own.nodal(unknowns))
    emphasis = np.abs(unknowns if operator is own else density(operator.points)) / unknowns.max() + 1e-6
    with Propagator(operator, steady.characteristic_rate, tol, transpose=True, emphasis=emphasis) as propagator:
        starts = (operator.project(operator.functional(each), transpose=True) for each in values)
        return np.array(
            [[probes @ s.vector * np.exp(s.decay) for s in propagator.at(start, times)] for start in starts]
        )


def conditional_moments(
    operator: Operator, steady: SteadyState, lag: float, states: States, tol: float = 1e-6
) -> Wanted:
    """The moments of the state, a lag after it was at each of the chain's.

    A periodic axis is taken as a circle in a plane. Its mean is the direction of the mean there.
    """
    space = operator.space
    radii = states.turns / (2 * np.pi)

    def later(functions: list[Array]) -> Array:
        if not functions:
            return np.empty((len(states.xi), 0))
        return np.asarray(expectations(operator, steady, functions, np.array([lag]), states, tol)[:, 0].T)

    held = feet(space.xi, stick_walls(space.mesh, operator.dynamics))
    flat = [
        each
        for xi, radius in zip(np.moveaxis(held, -1, 0), radii, strict=True)
        for each in ([radius * np.cos(xi / radius), radius * np.sin(xi / radius)] if radius else [xi])
    ]
    first, second = np.triu_indices(len(flat))
    centre = later(flat)
    spread = np.empty((len(states.xi), len(flat), len(flat)))
    products = later([flat[i] * flat[j] for i, j in zip(first, second, strict=True)])
    spread[:, first, second] = spread[:, second, first] = products - centre[:, first] * centre[:, second]
    values, vectors = np.linalg.eigh(spread)
    spread = (vectors * np.maximum(values, 0)[:, None]) @ np.swapaxes(vectors, 1, 2)

    mean = np.empty(states.xi.shape)
    tangents = np.zeros((*states.xi.shape, len(flat)))
    squares = {}
    for axis, radius in enumerate(radii):
        at = axis + np.count_nonzero(radii[:axis])
        mean[:, axis] = centre[:, at]
        tangents[:, axis, at] = 1
        if radius:
            angle = np.arctan2(centre[:, at + 1], centre[:, at])
            mean[:, axis] = radius * angle
            tangents[:, axis, at] = -np.sin(angle)
            tangents[:, axis, at + 1] = np.cos(angle)
            squares[axis] = np.maximum(2 * radius * (radius - np.hypot(centre[:, at], centre[:, at + 1])), 0)
    covariance = tangents @ spread @ np.swapaxes(tangents, 1, 2)
    for axis, square in squares.items():
        covariance[:, axis, axis] = square

    count = len(states.kept) - 1 if len(states.kept) <= MATCHED_MODES else 0
    within = [np.broadcast_to(space.mesh.mode[space.mine, None] == mode, space.weights.shape) for mode in range(count)]
    chances = later([1.0 * each for each in within])
    parts = later([each * coordinate for each in within for coordinate in flat]).reshape(len(mean), count, len(flat))
    shifts = (parts - chances[..., None] * centre[:, None]) @ np.swapaxes(tangents, 1, 2)
    return Wanted(mean, covariance, np.clip(chances, 0, 1), shifts, bool(operator.dynamics.is_hybrid))


def _carried_hats(operator: Operator, states: States, lag: float, chosen: Array) -> Iterator[Array]:
    """Blocks of the rough rows of some states. Only their shape matters, so a few solves with one matrix serve."""
    points, mode, hats = states.quadrature()
    inside = operator.mesh.locate(points, mode)[0] >= 0
    loads = operator.space.basis_at(points[inside], mode=mode[inside]).T @ hats[inside]
    sources = sparse.csr_array(operator.glue.T.T @ loads)[operator.glue.columns].tocsc()[:, chosen]
    readers = (operator.glue.G.T @ loads).T
    with Owner() as owner:
        parts = 1 if operator.mesh.dimension == 2 else LINE_PARTS
        shift = POLE * parts / lag
        solver = owner.own(operator.shifted(shift, for_blocks=True))
        size = ((sources.shape[0], operator.size), (PETSc.DECIDE, BLOCK))
        solution = owner.own(PETSc.Mat().createDense(size, comm=parallel.communicator()))
        solution.setUp()
        solution.assemble()
        load = owner.own(operator.M.matMult(solution))
        for start in range(0, len(chosen), BLOCK):
            progress.report(f"state {chosen[start]:,} of {len(states.xi):,}")
            block = sources[:, start : start + BLOCK].tocoo()
            for part in range(parts):
                if part:
                    operator.M.matMult(solution, load)
                    block = sparse.coo_array(load.getDenseArray()[:, : block.shape[1]])
                load.zeroEntries()
                for power in range(SOLVES, 0, -1):  # Horner's rule.
                    if power < SOLVES:
                        operator.M.matMult(solution, load)
                    load.getDenseArray()[block.coords] += _coefficients()[power - 1] * shift**power * block.data
                    solver.solve_block(load, solution)
            yield (readers @ gather(solution.getDenseArray(readonly=True)[:, : block.shape[1]])).T


def _rough_rows(operator: Operator, states: States, lag: float, wanted: Wanted) -> Iterator[Array]:
    """Blocks of all the rough rows. Those that are much like their neighbours' are interpolated."""
    chosen, weights = anchors(states, wanted)
    if len(chosen) == len(states.xi):
        yield from _carried_hats(operator, states, lag, chosen)
        return
    rows = np.empty((len(chosen), len(states.xi)), np.float32)
    for index, block in enumerate(_carried_hats(operator, states, lag, chosen)):
        rows[index * BLOCK : (index + 1) * BLOCK] = block / (np.maximum(block, 0).sum(axis=1, keepdims=True) + TINY)
    for start in range(0, len(states.xi), BLOCK):
        yield (weights[start : start + BLOCK] @ rows).astype(float)


def _rows(rough: Iterator[Array], states: States, wanted: Wanted) -> sparse.csr_array:
    """Tilt blocks of rows. The ranks take turns."""
    mine = {}
    for index, block in enumerate(rough):
        if index % parallel.size() == parallel.rank():
            rows = slice(index * BLOCK, index * BLOCK + len(block))
            mine[index] = tilted(block, states, rows, wanted)
    blocks = {index: block for part in parallel.from_all(lambda: mine) for index, block in part.items()}
    return sparse.csr_array(sparse.vstack([blocks[index] for index in sorted(blocks)]))


def transition_matrix(operator: Operator, steady: SteadyState, states: States, lag: float) -> sparse.csr_array:
    count = len(states.xi)
    squarings = max(int(np.ceil(np.log2(lag * steady.characteristic_rate / LONGEST))), 0)
    needed = count**2 * (40 if squarings else 6)
    parallel.from_root(
        lambda: require_memory(needed, f"a chain with {count:,} states", f"Ask for fewer {option('states')}.")
    )
    short = lag / 2**squarings
    wanted = conditional_moments(operator, steady, short, states)
    space = operator.space
    with Owner() as owner:
        rough = operator
        if space.mesh.dimension == 2 and space.degree > ROUGH_DEGREE and space.size > len(states.xi):
            rough = owner.own(
                Operator(Space(space.distributed, ROUGH_DEGREE), operator.equation, operator.coefficients)
            )
        matrix = _rows(_rough_rows(rough, states, short, wanted), states, wanted)
    if not squarings:
        return matrix
    dense = matrix.toarray().astype(np.float32)
    for _ in range(squarings):
        dense = dense @ dense
        dense[dense < 1e-15] = 0
        dense /= dense.sum(axis=1, keepdims=True)
    blocks = (dense[start : start + BLOCK].astype(float) for start in range(0, count, BLOCK))
    return _rows(blocks, states, conditional_moments(operator, steady, lag, states))
