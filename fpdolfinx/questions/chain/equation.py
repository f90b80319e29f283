"""A Markov chain for a solved model, with its slow modes and its error against the finite elements."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from fpdolfinx.adaptivity.solution import Outcome
from fpdolfinx.arrays import TINY, Array
from fpdolfinx.fem.coefficients import Coefficients
from fpdolfinx.fem.discretisation import Discretisation
from fpdolfinx.fem.moments import Moments, observe
from fpdolfinx.fem.operator import Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.steady import SteadyState, long_run_state, steady_state
from fpdolfinx.meshing.field import Field
from fpdolfinx.meshing.wall_cells import stick_walls
from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr
from fpdolfinx.quantities import Quantities, Quantity, difference
from fpdolfinx.questions.chain.modes import joined, modes_of
from fpdolfinx.questions.chain.states import States, choose_states
from fpdolfinx.questions.chain.transitions import (
    ROUGH_DEGREE,
    conditional_moments,
    expectations,
    transition_matrix,
)
from fpdolfinx.questions.control.equation import Controlled
from fpdolfinx.questions.control.improvement import Policies
from fpdolfinx.questions.spectrum.equation import autocorrelation
from fpdolfinx.runtime import parallel

METASTABLE = 1e-4  # A row does not show passages at under this share of the characteristic rate, so they are added.
APART = 0.01  # That is done only if paths relax within the sets in this share of the time that they stay.
LARGE = 15_000  # With more unknowns than this, a lower degree is worth assembling.
FOR_SPACING = 1e-3  # The tolerance of the spreads that only decide how far apart states are.
RELAXED = 20.0  # After so many of its relaxation times, a metastable set has forgotten where in it a path began.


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


def _steady(operator: Operator) -> SteadyState:
    steady = long_run_state(operator, rare=METASTABLE)
    return steady if steady.sets.error(steady.relaxation) < APART else long_run_state(operator)


def _plainer(space: Space) -> Space:
    """For a mesh that has been refined for something that the rows do not depend on, such as a barrier."""
    return Space(space.distributed, min(space.degree, ROUGH_DEGREE)) if space.size > LARGE else space


def _states(operator: Operator, steady: SteadyState, density: Field, lag: float, most: int) -> States:
    """Each metastable set gets its own, however small its share of the probability."""
    periodic = operator.dynamics.periodic
    if steady.wells:
        density = Field(density.mesh, density.degree, steady.operator.nodal(steady.sets.densities.mean(axis=0)))
    walls = stick_walls(operator.mesh, operator.dynamics)
    rough = choose_states(
        density, 200 * operator.dynamics.mode_count, np.ones(operator.mesh.dimension), periodic, walls
    )
    spread = np.einsum("pii->pi", conditional_moments(operator, steady, lag, rough, FOR_SPACING).covariance)
    return choose_states(density, most, np.sqrt(np.median(spread, axis=0)), periodic, walls)


def build_chain(outcome: Outcome, lag: float, most: int, expect: Mapping[str, Expr]) -> Markov:
    solution = outcome.solution
    equation = replace(outcome.solution.equation, envelope=None)
    space = Discretisation(solution.mesh).space(solution.degree)
    q = solution.arrays.get("policy")
    if q is None:
        operator = Operator(space, equation)
    else:
        operator = Controlled(Policies(space, equation, solution.arrays["peclet"]), equation, q)
    with operator:
        steady = _steady(operator) if q is None else steady_state(operator)
        dynamics = operator.dynamics
        within = min(lag, RELAXED / steady.relaxation) if steady.wells else lag
        plain = operator.own(Operator(_plainer(space), equation)) if steady.wells else operator
        density = Field(solution.mesh, solution.degree, solution.arrays["density"])
        states = _states(plain, steady, density, within, most)
        x = dynamics.held(space.mesh.frame.physical(states.xi))
        mode = states.mode
        arrays = {}
        by_action: tuple[sparse.csr_array, ...] = ()
        if q is None:
            rows = transition_matrix(plain, steady, states, within)
            sets = steady.sets
            member = (space.basis_at(states.xi, mode=mode) @ (operator.glue.T @ sets.committors.T)).argmax(axis=1)
            kept, matrix, modes = parallel.from_root(lambda: joined(rows, member, sets, lag))
            x = x[kept]
            mode = mode[kept]
        else:
            by_action, costs = zip(*(_one_action(steady, states, lag, action) for action in range(len(q))), strict=True)
            best = Field(solution.mesh, solution.degree, q).nearest(x).argmin(axis=0)
            matrix = sparse.csr_array(
                sum(sparse.diags_array(1.0 * (best == a)) @ each for a, each in enumerate(by_action))
            )
            arrays = {"cost": np.column_stack(costs), "action": best}
            modes = parallel.from_root(lambda: modes_of(matrix, lag))
        weights = modes.weights
        timescales = 1 / modes.rates.real
        figures, exact = _compared(steady, matrix, x, weights, lag, timescales[0])
        if timescales[0] > lag:  # A mode that dies within a step leaves too little to measure.
            slowest = steady.slowest_timescale()
            figures["slowest",] = Quantity(timescales[0])
            exact["slowest",] = Quantity(slowest, slowest)
        error = outcome.error + steady.sets.error(steady.relaxation)
    figures |= {("expect", text): Quantity(weights @ ex.evaluate(expr, x)) for text, expr in expect.items()}
    figures |= {("modes", name): Quantity(weights[mode == index].sum()) for index, name in enumerate(dynamics.modes)}
    gap, worst = difference(solution.figures | exact, solution.figures | figures)
    figures = {key: figure for key, figure in figures.items() if key[0] not in ("autocorrelation", "slowest")}
    figures["timescales",] = Quantity(timescales)
    with np.errstate(divide="ignore"):  # A real eigenvalue has no period.
        figures["periods",] = Quantity(2 * np.pi / np.abs(modes.rates.imag))
    arrays |= {"distribution": weights, "modes": modes.vectors}
    return Markov(
        x,
        mode,
        matrix,
        list(by_action),
        arrays,
        figures,
        gap + error,
        worst.replace("`slowest`", "the slowest of `timescales`"),
    )


def _one_action(steady: SteadyState, states: States, lag: float, action: int) -> tuple[sparse.csr_array, Array]:
    """The chain under one action held for a lag, and the cost of that, by Gauss's rule in time."""
    space = _plainer(steady.operator.space)  # One action alone has no switches.
    equation = steady.operator.equation
    law = equation.partition.dynamics.laws[action]
    nodes, weights = np.polynomial.legendre.leggauss(4)
    with Operator(space, equation, partial(Coefficients(space.mesh, equation.partition), action=action)) as operator:
        running = expectations(operator, steady, [observe(operator, law.name, law.cost)], lag * (nodes + 1) / 2, states)
        return transition_matrix(operator, steady, states, lag), lag / 2 * weights @ running[0]


def _compared(
    steady: SteadyState, matrix: sparse.csr_array, x: Array, weights: Array, lag: float, slowest: float
) -> tuple[Quantities, Quantities]:
    """The chain's figures, and the finite elements' autocorrelations to hold its own against."""
    space = steady.operator.space
    moments = Moments(steady.operator, {})
    own = steady.operator.equation.partition.dynamics.chart.to_model(x)
    figures: Quantities = {}
    exact: Quantities = {}
    steps = int(np.clip(4 * slowest / lag, 3, 2000))
    checked = np.unique(np.geomspace(1, steps, 40).astype(int))
    for axis, name in enumerate(steady.operator.equation.partition.dynamics.state):
        centred = own[:, axis] - weights @ own[:, axis]
        variance = weights @ centred**2 + TINY
        carried = centred
        found = []
        for _ in range(steps):
            carried = matrix @ carried
            found.append((weights * centred) @ carried / variance)
        figures["mean", name] = Quantity(weights @ own[:, axis])
        figures["std", name] = Quantity(variance**0.5)
        figures["autocorrelation", name] = Quantity(np.array(found)[checked - 1])
        g = (g := moments.values["mean", name]) - space.integral(g * steady.density)
        exact["autocorrelation", name] = Quantity(autocorrelation(steady, g, lag * checked, 1e-5)[0])
    return figures, exact
