"""Jumps to a new state or mode: on arrival at a wall or a curve, or at random."""

from dataclasses import dataclass

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr


@dataclass(frozen=True)
class Transition:
    """A jump that can fire in some `modes`, or in any. With no `rate` it does so as soon as `when` holds.

    That of a reset wall has a `when` that never holds, and fires at its wall. With no `to` the state is kept.
    """

    name: str
    to: tuple[Expr, ...] = ()
    to_mode: int | None = None
    modes: tuple[int, ...] | None = None
    when: Expr = ex.ZERO
    rate: Expr | None = None

    @property
    def is_guard(self) -> bool:
        return self.rate is None and self.when != ex.ZERO

    @property
    def expressions(self) -> list[Expr]:
        return [self.when, self.rate or ex.ZERO, *self.to]

    def acts_in(self, mode: Array | int) -> Array:
        return np.full(np.shape(mode), True) if self.modes is None else np.isin(mode, self.modes)

    def image(self, x: Array, t: float = 0.0) -> Array:
        return np.stack([ex.evaluate(expr, x, t) for expr in self.to], axis=-1) if self.to else x.copy()

    def intensity(self, x: Array, mode: Array | int, t: Array | float = 0.0) -> Array:
        """How often a random jump fires in unit time."""
        assert self.rate is not None
        return np.where(self.acts_in(mode) & (ex.evaluate(self.when, x, t) > 0), ex.evaluate(self.rate, x, t), 0.0)
