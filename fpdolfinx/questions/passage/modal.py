"""The curves of a passage with very few unknowns, from all of its modes at once, which is far quicker than stepping."""

from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import EPSILON, Array
from fpdolfinx.fem.operator import Operator
from fpdolfinx.linalg.distributed import local_rows
from fpdolfinx.linalg.propagation import State
from fpdolfinx.runtime import parallel

MOST_UNKNOWNS = 130  # Past this, a dense eigenproblem costs more than the Krylov spaces do.
ROUNDING = 1e4 * EPSILON  # That of a sum of modes, as a share of its terms' sizes.


class Modes(NamedTuple):
    """The backward equation's `rates` and `vectors`. `of_loads` takes a function's integrals to its share of each."""

    rates: Array
    vectors: Array
    of_loads: Array

    @classmethod
    def of(cls, operator: Operator, rate: float) -> "Modes | None":
        """None if they are many, or if ranks share the matrices. A shift by the `rate` keeps the slow ones exact."""
        if operator.size > MOST_UNKNOWNS or parallel.size() > 1:
            return None
        stiffness, mass = (local_rows(matrix).toarray().T for matrix in (operator.K, operator.M))
        try:
            inverse = np.linalg.inv(stiffness + rate * mass)
            values, vectors = np.linalg.eig(inverse @ mass)
            with np.errstate(all="ignore"):
                found = cls(1 / values - rate, vectors, np.linalg.solve(vectors, inverse) / values[:, None])
        except np.linalg.LinAlgError:
            return None
        return found if np.isfinite(found.of_loads).all() and found.rates.real.min() > ROUNDING**0.5 * rate else None

    def carried(self, loads: Array, probe: Array, times: Array, tol: float) -> Array | None:
        """The probe's value of a function at some times, and minus its slope.

        None if the modes cancel so heavily, as they do in a strong flow, that rounding could exceed `tol`.
        """
        terms = (probe @ self.vectors) * (self.of_loads @ loads)
        if not ROUNDING * np.abs(probe) @ np.abs(self.vectors) @ np.abs(self.of_loads) @ np.abs(loads) < tol:
            return None
        return np.asarray((np.array([terms, self.rates * terms]) @ np.exp(-np.outer(self.rates, times))).real)

    def states(self, loads: Array, times: Array) -> list[State]:
        vectors = ((self.of_loads @ loads * np.exp(-np.outer(times, self.rates))) @ self.vectors.T).real
        return [State(time, vector, 0.0, 0.0) for time, vector in zip(times.tolist(), vectors, strict=True)]
