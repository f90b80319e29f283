"""The stationary density: the null vector of K, and the evidence that it is the only one."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpdolfinx.analysis.indicators import paired, tails
from fpdolfinx.analysis.moments import Moments, reach
from fpdolfinx.analysis.solution import Solution
from fpdolfinx.analysis.wells import Wells, find_wells
from fpdolfinx.arrays import Array, length
from fpdolfinx.errors import Error, NoDensity
from fpdolfinx.fem.algebra import add_up
from fpdolfinx.fem.solvers import Solver, SolverFailure, dominant_mode
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.system import Equation, System
from fpdolfinx.figures import Figure
from fpdolfinx.meshing.frame import Frame
from fpdolfinx.meshing.sides import INTERIOR
from fpdolfinx.model.expression import Expr

SHIFT = 1e-11  # Keeps K from being singular, in units of the pace. Slower modes cannot be told from the first.
RARE = 1e-8  # The rate, in the same unit, below which rounding starts to blur the shares of wells.
SPLIT = (
    "Probability passes between the density's parts too slowly to find their shares, or there are many densities. "
    "Try more noise, or one part as the [domain]."
)


@dataclass(frozen=True)
class Steady:
    """A stationary density of mass 1: its unknowns, and its values at quadrature points.

    `solver` inverts K, and `slowest` is roughly the rate at which the density is approached. It is `split` if
    rounding hides how its parts share the probability. It has `wells` if their shares were found from sinks.
    """

    system: System
    solver: Solver
    unknowns: Array
    density: Array
    slowest: float
    split: bool
    wells: Wells | None = None

    @cached_property
    def pace(self) -> float:
        """The rate at which the state moves."""
        return self.system.pace(self.density)

    @cached_property
    def negative(self) -> float:
        """The mass below zero."""
        return self.system.space.integral(np.maximum(-self.density, 0))

    def adjoint(self, functional: Array) -> Array:
        """The test function z with Kᵀz = g - ḡ and mean 0, given the functional ∫ g ρ."""
        z = self.solver.solve(functional - (functional @ self.unknowns) * self.system.mass, transpose=True)
        return np.asarray(z - z @ self.system.source(self.density))


def steady_state(system: System) -> Steady:
    xi = system.space.xi
    shift = SHIFT * system.rough_pace
    solver, lumped = system.barely_shifted(shift)
    value, unknowns = dominant_mode(solver, lumped, np.ones(system.size))
    mass = system.mass @ unknowns
    if abs(value.imag) > 1e-6 * abs(value) or not abs(mass) > 1e-9 * np.abs(system.mass) @ np.abs(unknowns):
        raise SolverFailure("the null vector has no mass on this mesh, so it is not a density. Try a finer mesh.")
    unknowns = unknowns / mass
    density = system.density(unknowns)

    # Two steps of inverse iteration from a disturbance of mass 0 find the next slowest rate.
    centred = xi - add_up((system.space.weights * density).ravel() @ xi.reshape(-1, xi.shape[-1]))
    disturbance = np.tanh(centred @ [0.7, 0.4][: xi.shape[-1]]) + 0.3 * np.cos(length(centred))
    stirred = density * disturbance + sum(_shape(system, well) for well in system.equation.wells)
    load, sizes = system.source(stirred - density * system.space.integral(stirred)), []
    for _ in range(2):
        mode = solver.solve(load)
        mode -= (system.mass @ mode) * unknowns
        load = system.source(system.density(mode))
        sizes.append(np.abs(load).sum())
    slowest = sizes[0] / (sizes[1] + 1e-300)
    if split := bool(slowest < 5 * (shift + system.rounding @ np.abs(mode) / (sizes[1] + 1e-300))):
        _require_connected(system)
    return Steady(system, solver, unknowns, density, slowest, split)


def _weighed(steady: Steady, wells: Wells) -> Steady:
    """The density again, with the shares that its wells have when weighed against each other."""
    system, unknowns = steady.system, wells.shares @ wells.stays
    unknowns /= system.mass @ unknowns
    return Steady(system, wells.solver, unknowns, system.density(unknowns), steady.slowest, wells.sealed, wells)


def _shape(system: System, well: Frame) -> Array:
    """A Gaussian of mass 1 in a well, at quadrature points."""
    shape = np.exp(-(length(well.scaled(system.mesh.frame.physical(system.space.xi))) ** 2) / 2)
    return shape / (system.space.integral(shape) + 1e-300)


def _require_connected(system: System) -> None:
    """Refuse a domain with parts that exchange no probability."""
    mesh, borders = system.mesh, system.borders
    crossed = borders.tied | borders.leaving | borders.leaving[borders.twin]
    if mesh.patches(mesh.facets.number[borders.cell, borders.local][~crossed]).any() and not system.exits:
        raise NoDensity(
            "the model has many densities: no path crosses a curve where the noise vanishes, "
            "so each side keeps its own. "
            "Choose one side under [domain], or add noise there."
        )


def trap_complaint(system: System, density: Array) -> Error:
    """Why probability that reaches a trap has no density, for the trap that holds most."""
    borders, mesh, dynamics = system.borders, system.mesh, system.equation.partition.dynamics
    held = system.space.distributed.everywhere(np.abs(density).mean(axis=1))
    worst = np.flatnonzero(borders.trap)[held[borders.cell[borders.trap]].argmax()]
    facet = mesh.facets.number[borders.cell[worst], borders.local[worst]]
    where = dynamics.describe(mesh.frame.physical(mesh.points[mesh.facets.corners[facet]].mean(axis=0).round(12)))
    if borders.side[worst] == INTERIOR:
        return NoDensity(
            f"probability collapses onto a switching curve, near {where}: the flow leads there, "
            "and no noise carries it off. "
            "Add noise across the curve on both sides, or use `simulate`."
        )
    return dynamics.walls[borders.side[worst]].stuck(where)


def describe(steady: Steady, moments: Moments, *, indicators: bool) -> Solution:
    """The figures of a stationary density, and the sources of their error."""
    system, density = steady.system, steady.density
    space, walls = system.space, system.equation.partition.dynamics.walls
    figures, sensitivities = moments.measure(density)
    fluxes = []
    for index, wall in enumerate(walls):
        if wall.kind == "reset":
            flux = system.exits[index][0] if index in system.exits else np.zeros(system.size)
            rate = float(flux @ steady.unknowns)
            unit = max(abs(rate), 1e-13 * steady.pace)
            figures["rate", wall.name] = Figure(max(rate, 0.0), unit)
            fluxes.append(flux / unit)
    nodal = system.nodal(steady.unknowns)
    figures["min_density",] = Figure(nodal.min() / nodal.max(), np.inf)
    solution = Solution(figures, system.mesh, space.degree, system.size, tails(system, density * reach(sensitivities)))
    solution.frame, solution.hopeless = moments.frame(figures), SPLIT * steady.split
    solution.bias = steady.negative if steady.negative > 0.02 else 0.0
    if steady.wells:
        solution.bias += float(steady.wells.influence[steady.wells.transfer < 0].sum())
    solution.arrays = {"density": nodal}
    if "trap" in system.exits:
        solution.loss = abs(float(system.exits["trap"][0] @ steady.unknowns)) / min(steady.slowest, steady.pace)
        solution.complaint = trap_complaint(system, density)
    if indicators:
        functionals = [*(system.functional(each) for each in sensitivities), *fluxes]
        solution.indicators = paired(system, [(steady.unknowns, map(steady.adjoint, functionals))])
        if pairs := _well_pairs(steady):
            solution.indicators += paired(system, pairs)
    return solution


def _well_pairs(steady: Steady) -> list[tuple[Array, list[Array]]]:
    """Densities and adjoints for the error of the wells' shares, or else of how long far wells hold their paths."""
    if wells := steady.wells:
        return [(stay, [z]) for stay, z in zip(wells.stays, wells.adjoints, strict=True)]
    return [_holding(steady, well) for well in steady.system.equation.wells]


def _holding(steady: Steady, well: Frame) -> tuple[Array, list[Array]]:
    """A density and an adjoint for the relative error of the time for which a well holds its paths.

    A coarse mesh lets a deep well leak, and then the figures and their adjoints show nothing of it.
    """
    system, shape = steady.system, _shape(steady.system, well)
    stay = steady.solver.solve(system.source(shape - steady.density))
    stay -= (system.mass @ stay) * steady.unknowns
    held = system.functional(shape)
    return stay, [steady.adjoint(held) / (abs(held @ stay) + 1e-300)]


@dataclass(frozen=True)
class StationaryProblem:
    expect: Mapping[str, Expr]

    def __call__(self, space: Space, equation: Equation, indicators: bool) -> Solution:
        with System(space, equation) as system:
            moments, steady = Moments(system, self.expect), steady_state(system)
            slow = RARE * system.rough_pace
            # In a plane, following the tails up to the pass between wells takes too many unknowns.
            if (
                space.mesh.dimension == 1
                and (steady.split or steady.slowest < slow)
                and (wells := find_wells(system, slow))
            ):
                steady = _weighed(steady, wells)
            return describe(steady, moments, indicators=indicators)
