"""K ρ = 0: the figures of a stationary density, and the sources of their error."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fpdolfinx.adaptivity.indicators import ON_THE_WAY, dual_weighted_residual, tails, tails_on_the_way
from fpdolfinx.adaptivity.solution import Solution
from fpdolfinx.arrays import TINY, Array
from fpdolfinx.fem.moments import Moments, observe, reach
from fpdolfinx.fem.operator import TRAP, Equation, Operator
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.steady import SteadyState, long_run_state, well_shape
from fpdolfinx.fem.traps import trap_complaint
from fpdolfinx.fem.wells import FAINTEST
from fpdolfinx.geometry.frame import Frame
from fpdolfinx.model.expression import Expr
from fpdolfinx.quantities import Key, Quantity

LEAST_CURRENT = 0.01  # A current below this share of the mean |drift| is held only to that.
RIPPLES = 0.02  # With more mass than this below 0, two degrees may agree and both be wrong.
# Ripples do not move a figure whose adjoint the mesh holds exactly, as it does a linear model's. So they count for at
# most this many times the dual-weighted residuals, which themselves overstate the error ten to a hundred times.
BEYOND_DOUBT = 1000.0
# In a plane or with modes, a rate below this share of the characteristic rate is held only absolutely.
LEAST_RATE = 1e-20
SPLIT = (
    "Probability passes between the density's parts too slowly to find their shares, or there are many densities. "
    "Try more noise, or one part as the [domain]."
)


def _rare_functionals(operator: Operator, conditions: Mapping[str, Expr]) -> dict[Key, Array]:
    """For each figure that is wanted to a relative error, the functional of ρ that gives it."""
    found: dict[Key, Array] = {
        ("tail", text): operator.functional(observe(operator, text, expr)) for text, expr in conditions.items()
    }
    return found | {
        ("rate", jump.name): each.flux for jump, each in zip(operator.dynamics.jumps, operator.firings, strict=True)
    }


def current_scale(operator: Operator, density: Array, axis: int, current: float) -> float:
    """The scale of a current's error."""
    speed = (
        operator.space.integral(np.abs(operator.b[..., axis] / operator.clock * density))
        * operator.mesh.frame.scale[axis]
    )
    return float(
        max(
            abs(current),
            LEAST_CURRENT * speed,
            1e-6 * operator.characteristic_rate(density) * operator.mesh.frame.scale[axis],
        )
    )


def describe(
    steady: SteadyState, moments: Moments, *, indicators: bool, conditions: Mapping[str, Expr] | None = None
) -> Solution:
    """A stationary density's figures, with the probabilities of any rare `conditions`, and their errors' sources."""
    operator = steady.operator
    rare = _rare_functionals(operator, conditions or {})
    far_flung = moments.squares() if operator.equation.partition.dynamics.stretches else []
    steady = steady.polished([*rare.values(), *far_flung])
    density, nodal = steady.density, operator.nodal(steady.unknowns)
    figures, sensitivities = moments.measure(density)
    figures["min_density",] = Quantity(nodal.min() / nodal.max(), np.inf)

    adjoints, weight = [], reach(sensitivities)
    for key, functional in rare.items():
        value = float(functional @ steady.unknowns)
        is_exact = key[0] == "tail" or (operator.mesh.dimension == 1 and not operator.dynamics.is_hybrid)
        floor = FAINTEST if is_exact else LEAST_RATE * steady.characteristic_rate
        figures[key] = Quantity(max(value, 0.0), max(abs(value), floor))
        adjoints.append(steady.adjoint(functional / figures[key].error_scale))
        # Paths on their way to a rare place count as much as those that are there.
        weight = np.maximum(
            weight, ON_THE_WAY * steady.characteristic_rate * np.abs(operator.test_function(adjoints[-1]))
        )
        if key[0] == "tail":
            weight = np.maximum(
                weight, observe(operator, key[1], (conditions or {})[key[1]]) / figures[key].error_scale
            )

    for axis, (functional, _) in operator.currents.items():
        value = float(functional @ steady.unknowns)
        figures["current", operator.dynamics.state[axis]] = Quantity(
            value, scale := current_scale(operator, density, axis, value)
        )
        if indicators:
            adjoints.append(steady.adjoint(functional / scale))

    by_cell = None
    if indicators:
        adjoints += [steady.adjoint(operator.functional(each)) for each in sensitivities]
        by_cell = dual_weighted_residual(operator, [(steady.unknowns, adjoints)])
        if pairs := _well_pairs(steady):
            by_cell += dual_weighted_residual(operator, pairs)
    bias = steady.negative if steady.negative > RIPPLES else 0.0
    if by_cell is not None:
        bias = min(bias, BEYOND_DOUBT * by_cell.sum())
    if steady.wells:
        bias += float(steady.wells.influence[steady.wells.transfer < 0].sum())
    trapped = abs(float(operator.flux_through(TRAP) @ steady.unknowns))
    return Solution.of(
        operator,
        figures,
        tails(operator, density * weight)
        + (tails_on_the_way(operator, _well_pairs(steady), steady.characteristic_rate) if steady.wells else 0),
        indicators=by_cell,
        bias=bias,
        imbalance=abs(float(operator.leak @ steady.unknowns)) / steady.characteristic_rate,
        loss=trapped and trapped / min(steady.slowest, steady.characteristic_rate),
        complaint=trap_complaint(operator, density),
        hopeless=SPLIT * steady.split,
        frame=moments.frame(density),
        arrays={"density": nodal, "is_weighed": steady.wells is not None},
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
    tails: Mapping[str, Expr] = field(default_factory=dict)

    def solve(self, space: Space, equation: Equation, *, indicators: bool, earlier: Solution | None) -> Solution:
        with Operator(space, equation) as operator:
            steady = long_run_state(operator, has_wells=bool(earlier and earlier.arrays["is_weighed"]))
            return describe(steady, Moments(operator, self.expect), indicators=indicators, conditions=self.tails)
