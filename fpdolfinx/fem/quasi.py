"""The quasi-stationary distribution: the slowest mode of K ρ = λ M ρ, where paths are absorbed.

Its left vector η is the relative chance of surviving for long from each place. The rate λ is reported from the flux
through the exits, which keeps its relative accuracy however small it is.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.fem.escapes import Escapes
from fpdolfinx.fem.operator import TRAP, Exit, Operator
from fpdolfinx.fem.stabilisation import BAND
from fpdolfinx.fem.steady import COMPLEX, MASSLESS, RARE, Approach, SteadyState, margin
from fpdolfinx.fem.wells import Wells, find_wells
from fpdolfinx.linalg.distributed import Owner, multiply
from fpdolfinx.linalg.solvers import Solver, SolverFailure, dominant_mode
from fpdolfinx.model.far_decay import FarDecay, far_decays

MOST_SHIFTS = 40  # The bound on the factorisations. Two mostly do; a strong flow toward the exit takes a dozen.
STEPS = 3  # Of inverse iteration on each vector, at each shift.
CLOSE = 10.0  # A shift within so many margins of the rate is close enough to it.
SETTLED = 1e-9  # An estimate of the rate that changes by less than this share needs no eigensolver.
RISING = 1.02  # While the flow is still carrying the iterates out, estimates rise by more than this, and are too low.
ONE_SIGNED = 0.5  # A vector with less mass than this share of its absolute mass is a higher mode.
# In a box, a mode of the continuous spectrum has a wave number near π over the length. Below π/2, it may be one that
# is only just bound.
UNBOUND = 0.6 * np.pi
SQUARINGS = 60  # So many powers of the wells' matrix part any two rates that rounding can.


def with_decay(operator: Operator, way: Exit, decay: float) -> Array:
    """The functional for a flux of a density that decays: the steady flux, and what drains from beside the facets."""
    if not (decay and way.lifted.any()):
        return way.flux
    return np.asarray(way.flux + decay * (operator.glue.G.T @ operator.space.times_mass(way.lifted)))


def exit_flux(operator: Operator, decay: float = 0.0) -> Array:
    """The functional for the probability that is absorbed in unit time."""
    fluxes = (with_decay(operator, each, decay) for way, each in operator.exits.items() if way != TRAP)
    return np.asarray(sum(fluxes, np.zeros(operator.size)))


def prospects_at_points(steady: SteadyState) -> Array:
    """η at quadrature points. Its product with ρ is the density of the paths that survive for ever."""
    return steady.operator.test_function(steady.prospects * np.ones(steady.operator.size))


def _scaled(vector: Array) -> Array:
    return np.asarray(vector / vector[np.abs(vector).argmax()])


def _iterated(operator: Operator, solver: Solver, right: Array, left: Array) -> tuple[Array, Array, list[float]]:
    """Both vectors after inverse iteration, and each step's estimate of how far the rate is above the shift.

    Unlike a Krylov space, this keeps the relative accuracy of each vector where it is small and the other is large.
    """
    gaps = []
    for _ in range(STEPS):
        left = _scaled(solver.solve(multiply(operator.M, left, transpose=True), transpose=True))
        load = multiply(operator.M, right)
        right = solver.solve(load)
        gaps.append(float(left @ load) / (float(left @ multiply(operator.M, right)) or TINY))
        right = _scaled(right)
    return right, left, gaps


def _advance(operator: Operator, solver: Solver, right: Array, gaps: list[float]) -> float:
    """How far to move the shift. SLEPc's eigenvalue is taken where it can be trusted, and else half the estimate."""
    *_, before, gap = gaps
    if abs(gap - before) < SETTLED * abs(gap) or gap < 0:
        return gap
    if gap > RISING * before > 0:
        return gap / 2
    try:
        value = dominant_mode(solver, operator.M, right)[0]
    except SolverFailure:
        return gap / 2
    return 1 / value.real if abs(value.imag) < COMPLEX * value.real and value.real * gap > 1 / RISING else gap / 2


def slowest_mode(operator: Operator) -> SteadyState:
    """By shift-and-invert, with a shift that rises from 0 until it is just below the rate."""
    right = np.ones(operator.size)
    left = np.ones(operator.size)
    decay = 0.0
    for _ in range(MOST_SHIFTS):
        below = margin(operator, decay)
        with Owner() as trial:
            solver = trial.own(operator.shifted(below - decay))
            right, left, gaps = _iterated(operator, solver, right, left)
            both = np.abs(left * right)
            rounding = operator.rounding @ both / (np.abs(operator.mass) @ both + TINY)
            if abs(gaps[-1]) < CLOSE * (below + rounding):
                trial.release()
                operator.own(solver)
                break
            decay = max(decay + _advance(operator, solver, right, gaps) - below, 0.0)
    else:
        raise SolverFailure("the slowest mode was not found on this mesh. Try a finer mesh.")
    mass = operator.mass @ right
    if not abs(mass) > (ONE_SIGNED if decay else MASSLESS) * np.abs(operator.mass) @ np.abs(right):
        raise SolverFailure("the slowest mode on this mesh is not a density. Try a finer mesh.")
    steady = SteadyState(operator, solver, right / mass, operator.density(right / mass), decay=decay)
    return replace(steady, prospects=left / (left @ steady.source))


@dataclass(frozen=True)
class _AtTheEdge(SteadyState):
    """Survivors whose rate is the edge of a continuous spectrum. No disturbance moves that, so `prospects` is 0."""

    @cached_property
    def approach(self) -> Approach:
        return Approach(self.decay, False)


def _at_the_edge(boxed: SteadyState, edge: FarDecay) -> SteadyState | None:
    """The density that decays at the edge's rate, and is fed at the cut. None if a slower mode may exist.

    The box's own mode would come near it only as the inverse square of the box's length.
    """
    operator = boxed.operator
    box = operator.equation.box
    if box is None or not box.cut[0, int(edge.upper)]:
        return None
    width = np.ptp(box.bounds)
    if boxed.decay - edge.rate < edge.diffusion * (UNBOUND / width) ** 2:
        return None
    depth = np.abs(operator.mesh.frame.physical(operator.space.xi)[..., 0] - box.bounds[0, int(edge.upper)])
    solver = operator.own(operator.shifted(-edge.rate))
    unknowns = solver.solve(operator.source(np.maximum(1 - depth / (BAND * width), 0) ** 4))
    unknowns /= operator.mass @ unknowns
    density = operator.density(unknowns)
    return _AtTheEdge(operator, solver, unknowns, density, is_polished=True, decay=edge.rate, prospects=0.0)


@dataclass(frozen=True)
class DrainingWells(Wells):
    """Metastable sets from which paths also exit: `chances` from each sink, and `leaves` from each place.

    `masses` are those of the occupation densities. The last column of a matrix of moves is for the exits.
    """

    chances: Array
    leaves: Array
    masses: Array

    @classmethod
    def of(cls, operator: Operator, wells: Wells) -> "DrainingWells":
        way_out = exit_flux(operator)
        own = {each.name: getattr(wells, each.name) for each in fields(wells)}
        leaves = wells.solver.solve(way_out, transpose=True)
        return cls(
            **own, chances=Escapes(wells, way_out).chances, leaves=leaves, masses=wells.occupations @ operator.mass
        )

    def _logarithms(self, moves: Array) -> Array:
        """Those of the shares and then of the rate, from the Perron vector of the times spent in each set."""
        count = len(moves)
        chain = replace(self, transfer=moves[:, :-1] * (1 - np.eye(count)), occupations=np.eye(count))
        power = np.abs(self.masses)[:, None] * Escapes(chain, moves[:, -1]).returns
        for _ in range(SQUARINGS):
            power /= power.max()
            power = power @ power
        shares = power.sum(axis=0) / power.sum() + TINY
        return np.log(np.append(shares, shares @ moves[:, -1] / (shares @ np.abs(self.masses)) + TINY))

    @cached_property
    def _moves(self) -> Array:
        return np.column_stack([self._sizes, self.chances])

    @cached_property
    def shares(self) -> Array:
        return np.asarray(np.exp(self._logarithms(self._moves)[:-1]))

    @cached_property
    def _influences(self) -> Array:
        """For each move, the highest power of it that the rate or the ratio of two shares follows."""
        step = 1e-6
        moves = self._moves
        nudges = np.eye(moves.size).reshape(-1, *moves.shape)
        changes = np.array([self._logarithms(moves * np.exp(step * each)) for each in nudges]) - self._logarithms(moves)
        return np.asarray(
            np.maximum(np.ptp(changes[:, :-1], axis=1), np.abs(changes[:, -1])).reshape(moves.shape) / step
        )

    @cached_property
    def influence(self) -> Array:
        return self._influences[:, :-1]

    @property
    def adjoints(self) -> Array:
        return np.asarray(self._influences / self._moves @ np.vstack([self.committors, self.leaves]))


def quasi_steady_state(operator: Operator, *, has_wells: bool = False) -> SteadyState:
    """The survivors' density: from its metastable sets if it has several, or else the slowest mode."""
    slow = RARE * operator.rough_rate
    plain = None if has_wells or len(operator.equation.wells) > 1 else slowest_mode(operator)
    if plain is None or (plain.decay < slow and (plain.approach.split or plain.approach.slowest < slow)):
        wells = find_wells(operator, slow)
        if wells and len(wells.places) > 1:
            wells = DrainingWells.of(operator, wells)
            unknowns = wells.shares @ wells.occupations
            unknowns /= operator.mass @ unknowns
            return SteadyState(operator, wells.solver, unknowns, operator.density(unknowns), wells)
    plain = plain or slowest_mode(operator)
    frame = operator.mesh.frame
    ends = far_decays(operator.dynamics, frame.centre, float(frame.scale[0]))
    edge = min((end for end in ends if end and end.rate), key=lambda end: end.rate, default=None)
    return (edge and _at_the_edge(plain, edge)) or plain
