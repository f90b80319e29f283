"""K ρ = 0: the figures of a stationary density, and the sources of their error."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fpdolfinx.adaptivity.indicators import dual_weighted_residual, tails
from fpdolfinx.adaptivity.solution import Solution
from fpdolfinx.arrays import TINY, Array
from fpdolfinx.fem.moments import Moments, reach
from fpdolfinx.fem.operator import TRAP, Equation, Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.steady import SteadyState, steady_state, weighed, well_shape
from fpdolfinx.fem.traps import trap_complaint
from fpdolfinx.fem.wells import find_wells
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.geometry.tags import wall_tag
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.walls import Kind
from fpdolfinx.quantities import Quantity

RARE = 1e-8  # Rounding starts to blur the shares of wells that exchange at this share of the characteristic rate.
RIPPLES = 0.02  # With more mass than this below 0, two degrees may agree and both be wrong.
LEAST_RATE = 1e-13  # The error scale of a rate that is 0, as a share of the characteristic rate.
SPLIT = (
    "Probability passes between the density's parts too slowly to find their shares, or there are many densities. "
    "Try more noise, or one part as the [domain]."
)


def describe(steady: SteadyState, moments: Moments, *, indicators: bool) -> Solution:
    """The figures of a stationary density, and the sources of their error."""
    operator, density = steady.operator, steady.density
    figures, sensitivities = moments.measure(density)
    fluxes = []
    for index, wall in enumerate(operator.equation.partition.dynamics.walls):
        if wall.kind is Kind.RESET:
            flux = operator.flux_through(wall_tag(index))
            rate = float(flux @ steady.unknowns)
            scale = max(abs(rate), LEAST_RATE * steady.characteristic_rate)
            figures["rate", wall.name] = Quantity(max(rate, 0.0), scale)
            fluxes.append(flux / scale)
    nodal = operator.nodal(steady.unknowns)
    figures["min_density",] = Quantity(nodal.min() / nodal.max(), np.inf)

    bias = steady.negative if steady.negative > RIPPLES else 0.0
    if steady.wells:
        bias += float(steady.wells.influence[steady.wells.transfer < 0].sum())
    by_cell = None
    if indicators:
        functionals = [*(operator.functional(each) for each in sensitivities), *fluxes]
        by_cell = dual_weighted_residual(operator, [(steady.unknowns, map(steady.adjoint, functionals))])
        if pairs := _well_pairs(steady):
            by_cell += dual_weighted_residual(operator, pairs)
    trapped = abs(float(operator.flux_through(TRAP) @ steady.unknowns))
    return Solution.of(
        operator,
        figures,
        tails(operator, density * reach(sensitivities)),
        indicators=by_cell,
        bias=bias,
        loss=trapped and trapped / min(steady.slowest, steady.characteristic_rate),
        complaint=trap_complaint(operator, density),
        hopeless=SPLIT * steady.split,
        frame=moments.frame(figures),
        arrays={"density": nodal},
    )


def _well_pairs(steady: SteadyState) -> list[tuple[Array, list[Array]]]:
    """Densities and adjoints for the error of the wells' shares, or else of how long far wells hold their paths."""
    if wells := steady.wells:
        return [(stay, [z]) for stay, z in zip(wells.stays, wells.adjoints, strict=True)]
    return [_holding(steady, well) for well in steady.operator.equation.wells]


def _holding(steady: SteadyState, well: Frame) -> tuple[Array, list[Array]]:
    """A density and an adjoint for the relative error of the time for which a well holds its paths.

    A coarse mesh lets a deep well leak, and then the figures and their adjoints show nothing of it.
    """
    operator, shape = steady.operator, well_shape(steady.operator, well)
    stay = steady.solver.solve(operator.source(shape - steady.density))
    stay -= (operator.mass @ stay) * steady.unknowns
    held = operator.functional(shape)
    return stay, [steady.adjoint(held) / (abs(held @ stay) + TINY)]


@dataclass(frozen=True)
class StationaryProblem:
    expect: Mapping[str, Expr]

    def solve(self, space: Space, equation: Equation, *, indicators: bool, earlier: Solution | None) -> Solution:
        with Operator(space, equation) as operator:
            moments, steady = Moments(operator, self.expect), steady_state(operator)
            slow = RARE * operator.rough_rate
            # In a plane, following the tails up to the pass between wells takes too many unknowns.
            if (
                space.mesh.dimension == 1
                and (steady.split or steady.slowest < slow)
                and (wells := find_wells(operator, slow))
            ):
                steady = weighed(steady, wells)
            return describe(steady, moments, indicators=indicators)
