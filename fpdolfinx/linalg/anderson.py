"""Anderson's acceleration of the search for the fixed point of a linear map P.

PETSc's Krylov methods would do for one map. Here P changes a little with each grid of times and each mesh, and what
has been learnt about its slow modes is kept as the preconditioner for the next.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from fpdolfinx.arrays import TINY, Array

type Preconditioner = Callable[[Array], Array]
"""Takes the change Pv - v to about the step from v to the fixed point."""

INDEPENDENT = 1e-6  # Directions that are more nearly dependent than this hold only the error of the linear solves.


def unchanged(change: Array) -> Array:
    return change


class Anderson:
    """A preconditioner that improves on a `first` one, from `moves` of v and the `turns` that they gave the change."""

    def __init__(self, first: Preconditioner, norm: sparse.csr_array) -> None:
        """A vector's size is the length of its product with `norm`."""
        self.first = first
        self.norm = norm
        self.moves: list[Array] = []
        self.turns: list[Array] = []
        self._steps: list[Array] = []
        self._fit: Array | None = None

    def learn(self, move: Array, turn: Array) -> None:
        self.moves.append(move)
        self.turns.append(turn)
        self._steps.append(self.first(turn))
        self._fit = None

    def upon(self, first: Preconditioner) -> "Anderson":
        """What has been learnt, with another first preconditioner."""
        other = Anderson(first, self.norm)
        for move, turn in zip(self.moves, self.turns, strict=True):
            other.learn(move, turn)
        return other

    def parts(self, change: Array) -> tuple[Array, Array]:
        """The step along the known moves, and the first preconditioner's for whatever those do not undo."""
        step = self.first(change)
        if not self.moves:
            return np.zeros(len(change)), step
        if self._fit is None:
            weighted = (self.norm @ np.array(self._steps).T).T
            sizes = np.linalg.norm(weighted, axis=1, keepdims=True) + TINY
            self._fit = np.linalg.pinv((weighted / sizes).T, rcond=INDEPENDENT) / sizes
        shares = self._fit @ (self.norm @ step)
        return -shares @ self.moves, step - shares @ self._steps

    def __call__(self, change: Array) -> Array:
        known, guessed = self.parts(change)
        return np.asarray(known + guessed)
