"""The power spectrum and autocorrelation of an expression of the state.

With g the variable less its mean, S(f) = 4 Re ∫ g u, where (K + 2πi f M) u = ∫ w g ρ̄.
"""

from dataclasses import dataclass

import numpy as np

from fpdolfinx.analysis.indicators import paired, tails
from fpdolfinx.analysis.moments import Moments, observe
from fpdolfinx.analysis.propagation import Propagator
from fpdolfinx.analysis.resolvent import Resolvent
from fpdolfinx.analysis.solution import Solution
from fpdolfinx.analysis.stationary import Steady, describe, steady_state
from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput, shorten
from fpdolfinx.fem.space import Space
from fpdolfinx.fem.system import Equation, System
from fpdolfinx.figures import Figure
from fpdolfinx.model.expression import Expr


def autocorrelation(steady: Steady, g: Array, lags: Array, tol: float) -> tuple[Array, float]:
    """That of a variable of mean 0, given at quadrature points, and the error of the time stepping."""
    system = steady.system
    functional, first = system.functional(g), system.with_moments(system.source(g * steady.density))
    with Propagator(system, steady.pace, tol) as propagator:
        states = propagator.at(first, lags)
    values = np.array([functional @ state.vector * np.exp(state.decay) for state in states])
    variance = system.space.integral(g**2 * steady.density)
    return np.where(lags > 0, values / variance, 1.0), max(state.error for state in states)


def _spaced(values: Array, count: int) -> Array:
    """At most `count` of some positive values, evenly spread in their logarithm."""
    values = np.unique(values)
    if len(values) <= count:
        return values
    logs = np.log(values + 1e-300)
    wanted = np.linspace(logs[int(values[0] == 0)], logs[-1], count)
    return np.union1d(values[:1], values[np.abs(logs - wanted[:, None]).argmin(axis=1)])


@dataclass
class SpectrumProblem:
    """Frequencies and lags that are not given are chosen at the first solve, from the model's own rates."""

    text: str
    variable: Expr
    expect: dict[str, Expr]
    frequencies: Array | None
    lags: Array | None
    tol: float

    def _ranges(self, steady: Steady) -> tuple[Array, Array]:
        slowest = min(steady.slowest, steady.pace)
        if self.frequencies is None:
            low, high = np.round(2 * np.log10(np.array([slowest / 10, 4 * steady.pace]) / (2 * np.pi))) / 2
            self.frequencies = np.logspace(low, high, int(30 * (high - low)) + 1)
        if self.lags is None:
            self.lags = np.linspace(0, float(f"{max(5 / slowest, 12 / steady.pace):.0e}"), 101)
        return self.frequencies, self.lags

    def __call__(self, space: Space, equation: Equation, indicators: bool) -> Solution:
        with System(space, equation) as system:
            steady = steady_state(system)
            solution = describe(steady, Moments(system, self.expect), indicators=indicators)
            values = observe(system, self.text, self.variable)
            g = values - space.integral(values * steady.density)
            variance = abs(space.integral(g**2 * steady.density))
            if not variance > 1e-22 * space.integral(values**2 * np.abs(steady.density)):
                raise BadInput(
                    f"--of: '{shorten(self.text)}' is constant wherever the density is, so it has no spectrum."
                )
            g = g / variance**0.5
            frequencies, lags = self._ranges(steady)
            omega = 2 * np.pi * frequencies
            resolvent = Resolvent(steady, system.source(g * steady.density), system.functional(g))
            unsettled = resolvent.converge(np.append(_spaced(omega, 60), steady.pace), self.tol / 10)
            psd = 4 * variance * resolvent.at(omega).value.real
            correlation, stepping = autocorrelation(steady, g, lags, self.tol / 30)
            solution.error += max(unsettled, stepping)
            # S(0) is 0 for a velocity, so a value this far below the spectrum's height is held absolutely.
            floor = 4e-4 * variance / steady.pace * (omega < 0.01 * min(steady.slowest, steady.pace))
            solution.figures |= {
                ("psd",): Figure(np.maximum(psd, 0), np.maximum(np.abs(psd), floor)),
                ("autocorrelation",): Figure(correlation),
                ("variance",): Figure(variance, 2 * variance),
            }
            probes = np.append(_spaced(np.maximum(omega, 0.01 * steady.slowest), 6), steady.pace)
            _locate_error(solution, resolvent, g, probes)
            return solution


def _locate_error(solution: Solution, resolvent: Resolvent, g: Array, omega: Array) -> None:
    """Add the spectrum's own needs, of the box and of the mesh, to those of the density."""
    steady, response = resolvent.steady, resolvent.at(omega)
    system, pairs, weight = steady.system, [], g**2
    for value, forward, adjoint in zip(*response, strict=True):
        u, z = (
            [part @ basis.vectors for part in (c.real, c.imag)]
            for c, basis in ((forward, resolvent.forward), (adjoint / value.real, resolvent.adjoint))
        )
        through_density = g * system.test_function(z[0])
        weight = np.maximum(weight, 0.2 * np.abs(through_density))
        if solution.indicators is not None:
            pairs += [
                (u[0], [z[0]]),
                (u[1], [z[1]]),
                (steady.unknowns, [steady.adjoint(system.functional(through_density))]),
            ]
    solution.tail = np.maximum(solution.tail, tails(system, steady.density * weight))
    if solution.indicators is not None:
        solution.indicators = np.maximum(solution.indicators, paired(system, pairs))
