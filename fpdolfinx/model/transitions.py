"""Jumps to a new state or mode: on arrival at a wall or a curve, at random, or at set times."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.draws import draws_in
from fpdolfinx.model.expression import FIRST_INSTANT, DrawKey, Expr, Scores


@dataclass(frozen=True)
class Transition:
    """A jump that can fire in some `modes`, or in any. With no `rate` or `times` it does so as soon as `when` holds.

    That of a reset wall has a `when` that never holds, and fires at its wall. With no `to` the state is kept.
    `times` are numbers once the parameters have values.
    """

    name: str
    to: tuple[Expr, ...] = ()
    to_mode: int | None = None
    modes: tuple[int, ...] | None = None
    when: Expr = ex.ZERO
    rate: Expr | None = None
    set_times: tuple[Expr, ...] = ()

    @property
    def times(self) -> tuple[float, ...]:
        return tuple(each.value for each in self.set_times)

    @property
    def is_guard(self) -> bool:
        return self.rate is None and not self.set_times and self.when != ex.ZERO

    @property
    def expressions(self) -> list[Expr]:
        return [self.when, self.rate or ex.ZERO, *self.to]

    def acts_in(self, mode: Array | int) -> Array:
        return np.full(np.shape(mode), True) if self.modes is None else np.isin(mode, self.modes)

    @cached_property
    def draws(self) -> dict[DrawKey, Expr]:
        """Those that are made each time it fires."""
        return draws_in(*self.to)

    def image(self, x: Array, t: float = FIRST_INSTANT, scores: Scores = None) -> Array:
        return np.stack([ex.evaluate(expr, x, t, scores) for expr in self.to], axis=-1) if self.to else x.copy()

    def intensity(self, x: Array, mode: Array | int, t: Array | float = FIRST_INSTANT) -> Array:
        """How often a random jump fires in unit time."""
        assert self.rate is not None
        return np.where(self.acts_in(mode) & (ex.evaluate(self.when, x, t) > 0), ex.evaluate(self.rate, x, t), 0.0)

    def fires_between(self, first: float, last: float, period: float | None) -> bool:
        """Whether one of the set times, or its repeat in a later period, is within a span."""
        for time in self.times:
            repeats = max(math.floor((last - time) / period), 0) if period else 0
            if first <= time + repeats * (period or 0) <= last:
                return True
        return False
