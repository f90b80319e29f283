"""The paper's Ψ = I - δt M⁻¹K on the glued unknowns, and the steps at which it is stable."""

from collections.abc import Iterator

import numpy as np

from fpdolfinx import progress
from fpdolfinx.analysis.propagation import Basis, State, without_mass
from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.fem.algebra import multiply
from fpdolfinx.fem.solvers import Solver
from fpdolfinx.fem.system import System

VECTORS = 60


def _unstable(dt: float, stable: float) -> BadInput:
    digits = 10.0 ** (np.floor(np.log10(0.9 * stable)) - 1)
    return BadInput(
        f"the step {dt:g} makes Ψ unstable on this mesh. A stable step is --dt {0.9 * stable // digits * digits:.2g}"
    )


def require_stable(system: System, mass_solver: Solver, dt: float) -> None:
    """|1 - δt λ| ≤ 1 for the outer eigenvalues λ of M⁻¹K, which Arnoldi's method finds first."""
    basis, hessenberg = Basis(system, VECTORS + 1), np.zeros((VECTORS + 1, VECTORS))
    basis.add(np.random.default_rng(0).standard_normal(system.size) / np.sqrt(basis.weights))
    for count in range(1, VECTORS + 1):
        hessenberg[: count + 1, count - 1] = basis.add(mass_solver.solve(multiply(system.K, basis.vectors[-1])))
        if basis.count == count:
            break
    rates = np.linalg.eigvals(hessenberg[:count, :count])
    rates = rates[np.abs(rates) > 1e-9 * np.abs(rates).max()]
    stable = float((2 * np.maximum(rates.real, 0.02 * np.abs(rates)) / np.abs(rates) ** 2).min(initial=np.inf))
    if dt > stable:
        raise _unstable(dt, stable)


def iterate(system: System, vector: Array, times: Array, dt: float) -> Iterator[State]:
    """Apply Ψ step by step. A time between two steps gets a short last one. Some states between come too."""
    with Solver(system.M, pivoting=False) as solver:
        require_stable(system, solver, dt)
        bound = 3 * system.space.integral(np.abs(system.density(vector)))
        step, pending, total = 0, list(times), int(times[-1] / dt + 1e-9)
        while True:
            change = solver.solve(multiply(system.K, vector))
            change = without_mass(system, change) if system.conserves else change
            if step % (1 + total // 24) == 0:
                progress.report(f"step {step:,} of {total:,}")
                if not system.space.integral(np.abs(system.density(vector))) < bound:
                    raise _unstable(dt, dt / 4)
                if step * dt < pending[0] - 1e-9 * dt:
                    yield State(step * dt, vector, 0.0, 0.0)
            while pending and pending[0] < (step + 1 - 1e-9) * dt:
                yield State(pending[0], vector - (pending[0] - step * dt) * change, 0.0, 0.0)
                pending.pop(0)
            if not pending:
                return
            vector, step = vector - dt * change, step + 1
