"""The result of `chain`."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.output.on_mesh import ByName, Steady
from fpdolfinx.output.result import Pictures, result
from fpdolfinx.output.tables import Table
from fpdolfinx.questions.chain import table

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@result
class Chain(Steady):
    """A Markov chain. With actions, `transition` and the figures follow the best policy.

    Attributes
    ----------
    states : int
        Their number.
    lag : float
        The time that one step takes.
    mean, std, modes, expect : dict
        Those of the chain's own stationary distribution.
    timescales : list
        The decay times of the slowest modes. A complex pair has the same one twice.
    periods : list
        The period of each of those modes, or None where it does not oscillate.
    actions : dict or None
        The file of each action's matrix.
    dofs : int
        The number of unknowns.
    error : float
        An estimate of the largest error of any figure.
    """

    states: int
    lag: float
    timescales: list[float]
    periods: list[float | None] | None = None
    modes: ByName | None = None
    expect: ByName
    actions: dict[str, str] | None = None

    @property
    def points(self) -> Array:
        """The coordinates of each state."""
        return np.asarray(self._files["states.npy"])

    @property
    def point_modes(self) -> Array:
        """The index of each state's mode."""
        return np.asarray(self._files.get("modes.npy", np.zeros(self.states, int)))

    @property
    def transition(self) -> "csr_array":
        """The stochastic matrix, whose rows sum to 1."""
        return self._files["transition.npz"]

    @property
    def transitions(self) -> "dict[str, csr_array]":
        """The matrix of each action."""
        return {action: self._files[name] for action, name in (self.actions or {}).items()}

    @property
    def costs(self) -> Array:
        """States by actions: the cost of holding an action for one lag."""
        return np.asarray(self._files.get("cost.npy", np.empty((self.states, 0))))

    def _tables(self) -> list[Table]:
        return table.tables(self)

    def _pictures(self) -> Pictures:
        from fpdolfinx.questions.chain import picture

        return {"modes": partial(picture.modes, self)}
