"""The paper's Ψ = I - δt M⁻¹K on the glued unknowns, and the steps at which it is stable."""

from collections.abc import Iterator

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.linalg.distributed import multiply
from fpdolfinx.linalg.pencil import Pencil
from fpdolfinx.linalg.propagation import Basis, State, without_mass
from fpdolfinx.linalg.solvers import Solver
from fpdolfinx.runtime import progress

VECTORS = 60  # Arnoldi steps. The outermost Ritz values are then good to about a percent.
LEAST_DAMPING = (
    0.02  # Ritz values are too rough to show less damping than this, which would ask for far too short a step.
)
BLOW_UP = 3.0  # ∫ |ρ| never grows under the true equation, so this much growth shows an unstable step.


def _unstable(dt: float, stable: float) -> BadInput:
    digits = 10.0 ** (np.floor(np.log10(0.9 * stable)) - 1)
    return BadInput(
        f"the step {dt:g} makes Ψ unstable on this mesh. A stable step is {0.9 * stable // digits * digits:.2g}"
    )


def require_stable(pencil: Pencil, mass_solver: Solver, dt: float) -> None:
    """|1 - δt λ| ≤ 1 for the outer eigenvalues λ of M⁻¹K, which Arnoldi's method finds first.

    SLEPc would give only the few that have converged, and the bound needs the outline of them all.
    """
    basis = Basis(pencil, VECTORS + 1)
    hessenberg = np.zeros((VECTORS + 1, VECTORS))
    basis.add(np.random.default_rng(0).standard_normal(pencil.size) / np.sqrt(basis.weights))
    for count in range(1, VECTORS + 1):
        hessenberg[: count + 1, count - 1] = basis.add(mass_solver.solve(multiply(pencil.K, basis.vectors[-1])))
        if basis.count == count:
            break
    rates = np.linalg.eigvals(hessenberg[:count, :count])
    rates = rates[np.abs(rates) > 1e-9 * np.abs(rates).max()]
    stable = float((2 * np.maximum(rates.real, LEAST_DAMPING * np.abs(rates)) / np.abs(rates) ** 2).min(initial=np.inf))
    if dt > stable:
        raise _unstable(dt, stable)


def iterate(pencil: Pencil, vector: Array, times: Array, dt: float) -> Iterator[State]:
    """Apply Ψ step by step. A time between two steps gets a short last one. Some states between come too."""
    with Solver(pencil.M, pivoting=False) as solver:
        require_stable(pencil, solver, dt)
        bound = BLOW_UP * np.abs(pencil.mass) @ np.abs(vector)
        step = 0
        pending = list(times)
        total = int(times[-1] / dt + 1e-9)
        while True:
            change = solver.solve(multiply(pencil.K, vector))
            change = without_mass(pencil, change) if pencil.conserves else change
            if step % (1 + total // 24) == 0:
                progress.report(f"step {step:,} of {total:,}")
                if not np.abs(pencil.mass) @ np.abs(vector) < bound:
                    raise _unstable(dt, dt / 4)
                if step * dt < pending[0] - 1e-9 * dt:
                    yield State(step * dt, vector, 0.0, 0.0)
            while pending and pending[0] < (step + 1 - 1e-9) * dt:
                yield State(pending[0], vector - (pending[0] - step * dt) * change, 0.0, 0.0)
                pending.pop(0)
            if not pending:
                return
            vector = vector - dt * change
            step = step + 1
