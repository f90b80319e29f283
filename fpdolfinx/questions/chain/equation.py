"""A Markov chain for a solved model, with its slow modes and its error against the finite elements."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackNoConvergence, eigs

from fpdolfinx.adaptivity.solution import Outcome
from fpdolfinx.arrays import TINY, Array
from fpdolfinx.errors import NotConverged
from fpdolfinx.fem.coefficients import Coefficients
from fpdolfinx.fem.distributed_mesh import DistributedMesh
from fpdolfinx.fem.moments import Moments, observe
from fpdolfinx.fem.operator import Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.steady import SteadyState, steady_state
from fpdolfinx.meshing.field import Field
from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr
from fpdolfinx.quantities import Quantities, Quantity, difference
from fpdolfinx.questions.chain.states import States, choose_states
from fpdolfinx.questions.chain.transitions import (
    conditional_moments,
    expectations,
    transition_matrix,
)
from fpdolfinx.questions.control.equation import Controlled
from fpdolfinx.questions.control.improvement import Policies
from fpdolfinx.questions.spectrum.equation import autocorrelation
from fpdolfinx.runtime import parallel
from fpdolfinx.wording import option

MODES = 6


@dataclass(frozen=True)
class Markov:
    """With actions, `matrix` follows the best policy and `by_action` holds each action's own."""

    x: Array
    mode: Array
    matrix: sparse.csr_array
    by_action: list[sparse.csr_array]
    arrays: dict[str, Array]
    figures: Quantities
    error: float
    worst: str


def build_chain(outcome: Outcome, lag: float, most: int, expect: Mapping[str, Expr]) -> Markov:
    solution, equation = outcome.solution, replace(outcome.solution.equation, envelope=None)
    space, q = Space(DistributedMesh(solution.mesh), solution.degree), solution.arrays.get("policy")
    density = Field(solution.mesh, solution.degree, solution.arrays["density"])
    if q is None:
        operator = Operator(space, equation)
    else:
        operator = Controlled(Policies(space, equation, solution.arrays["peclet"]), equation, q)
    with operator:
        steady = steady_state(operator)
        dynamics = operator.dynamics
        rough = choose_states(density, 200 * dynamics.mode_count, np.ones(space.mesh.dimension), dynamics.periodic)
        spread = np.einsum("pii->pi", conditional_moments(operator, steady, lag, rough).covariance)
        states = choose_states(density, most, np.sqrt(np.median(spread, axis=0)), dynamics.periodic)
        x = space.mesh.frame.physical(states.xi)
        mode = states.mode
        arrays = {}
        by_action: tuple[sparse.csr_array, ...] = ()
        if q is None:
            matrix = transition_matrix(operator, steady, states, lag)
            kept = _recurrent(matrix)
            x, mode, matrix = x[kept], mode[kept], sparse.csr_array(matrix[kept][:, kept])
            matrix = sparse.csr_array(matrix / matrix.sum(axis=1)[:, None])
        else:
            by_action, costs = zip(*(_one_action(steady, states, lag, action) for action in range(len(q))), strict=True)
            best = Field(solution.mesh, solution.degree, q).nearest(x).argmin(axis=0)
            matrix = sparse.csr_array(
                sum(sparse.diags_array(1.0 * (best == a)) @ each for a, each in enumerate(by_action))
            )
            arrays = {"cost": np.column_stack(costs), "action": best}
        weights, values, modes = parallel.from_root(lambda: _modes(matrix))
        timescales = -lag / np.log(np.clip(np.abs(values), TINY, 1 - 1e-16))
        figures, exact = _compared(steady, matrix, x, weights, lag, timescales[0])
        if timescales[0] > lag:  # A mode that dies within a step leaves too little to measure.
            slowest = steady.slowest_timescale()
            figures["slowest",], exact["slowest",] = Quantity(timescales[0]), Quantity(slowest, slowest)
    figures |= {("expect", text): Quantity(weights @ ex.evaluate(expr, x)) for text, expr in expect.items()}
    figures |= {("modes", name): Quantity(weights[mode == index].sum()) for index, name in enumerate(dynamics.modes)}
    gap, worst = difference(solution.figures | exact, solution.figures | figures)
    figures = {key: figure for key, figure in figures.items() if key[0] not in ("autocorrelation", "slowest")}
    figures["timescales",] = Quantity(timescales)
    with np.errstate(divide="ignore"):  # A real eigenvalue has no period.
        figures["periods",] = Quantity(2 * np.pi * lag / np.abs(np.angle(values) * (values.imag != 0)))
    arrays |= {"distribution": weights, "modes": modes}
    return Markov(
        x,
        mode,
        matrix,
        list(by_action),
        arrays,
        figures,
        gap + outcome.error,
        worst.replace("`slowest`", "the slowest of `timescales`"),
    )


def _one_action(steady: SteadyState, states: States, lag: float, action: int) -> tuple[sparse.csr_array, Array]:
    """The chain under one action held for a lag, and the cost of that, by Gauss's rule in time."""
    space, equation = steady.operator.space, steady.operator.equation
    if space.size > 15_000:  # The mesh was refined for the switches, which one action alone does not have.
        space = Space(space.distributed, min(space.degree, 3))
    law = equation.partition.dynamics.laws[action]
    nodes, weights = np.polynomial.legendre.leggauss(4)
    with Operator(space, equation, partial(Coefficients(space.mesh, equation.partition), action=action)) as operator:
        running = expectations(operator, steady, [observe(operator, law.name, law.cost)], lag * (nodes + 1) / 2, states)
        return transition_matrix(operator, steady, states, lag), lag / 2 * weights @ running[0]


def _recurrent(matrix: sparse.csr_array) -> Array:
    """The largest set of states that all lead to each other. Tools for Markov chains expect no others."""
    _, part = connected_components(matrix, connection="strong")
    return np.flatnonzero(part == np.bincount(part).argmax())


def _modes(matrix: sparse.csr_array) -> tuple[Array, Array, Array]:
    """The stationary distribution, and the next eigenvalues with their right eigenvectors."""
    count = matrix.shape[0]
    if count < 2:
        raise NotConverged(
            f"the chain has shrunk to one state. Ask for more {option('states')}, or a longer {option('lag')}."
        )

    def leading(operator: sparse.csr_array, wanted: int) -> tuple[Array, Array]:
        try:
            if count > 300:
                start = np.random.default_rng(0).uniform(0.5, 1, count)
                return eigs(operator, wanted, v0=start, ncv=60, tol=1e-12, maxiter=300)
        except ArpackNoConvergence:
            pass  # A short lag crowds the eigenvalues near 1.
        values, vectors = np.linalg.eig(operator.toarray())
        return values, vectors

    values, vectors = leading(matrix.T, 2)
    weights = np.abs(vectors[:, values.real.argmax()].real)
    values, vectors = leading(matrix, MODES + 2)
    order = np.lexsort((values.imag, -np.abs(values).round(12)))[1 : MODES + 1]
    modes = np.where(values[order].imag > 0, vectors[:, order].imag, vectors[:, order].real)
    return weights / weights.sum(), values[order], modes


def _compared(
    steady: SteadyState, matrix: sparse.csr_array, x: Array, weights: Array, lag: float, slowest: float
) -> tuple[Quantities, Quantities]:
    """The chain's figures, and the finite elements' autocorrelations to hold its own against."""
    space, moments = steady.operator.space, Moments(steady.operator, {})
    own = steady.operator.equation.partition.dynamics.stretches.original(x)
    figures: Quantities = {}
    exact: Quantities = {}
    steps = int(np.clip(4 * slowest / lag, 3, 2000))
    checked = np.unique(np.geomspace(1, steps, 40).astype(int))
    for axis, name in enumerate(steady.operator.equation.partition.dynamics.state):
        centred = own[:, axis] - weights @ own[:, axis]
        variance, carried, found = weights @ centred**2 + TINY, centred, []
        for _ in range(steps):
            carried = matrix @ carried
            found.append((weights * centred) @ carried / variance)
        figures["mean", name], figures["std", name] = Quantity(weights @ own[:, axis]), Quantity(variance**0.5)
        figures["autocorrelation", name] = Quantity(np.array(found)[checked - 1])
        g = (g := moments.values["mean", name]) - space.integral(g * steady.density)
        exact["autocorrelation", name] = Quantity(autocorrelation(steady, g, lag * checked, 1e-5)[0])
    return figures, exact
