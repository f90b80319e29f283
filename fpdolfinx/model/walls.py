"""The finite sides of a domain, and what each kind does to a path that reaches it."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from fpdolfinx.arrays import TINY, Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.transitions import Transition


class Kind(StrEnum):
    REFLECT = "reflect"
    ABSORB = "absorb"
    RESET = "reset"
    STICK = "stick"


@dataclass(frozen=True)
class Wall:
    """A finite side of the domain. A reset has a `jump`.

    One that moves has a `track`, and its `position` is that at time 0.
    """

    name: str
    axis: int
    upper: bool
    position: float
    kind: Kind = Kind.REFLECT
    jump: Transition | None = None
    track: Expr | None = None

    @property
    def outward(self) -> float:
        return 1.0 if self.upper else -1.0

    @property
    def is_exit(self) -> bool:
        """Whether paths leave through it, for good or to come back elsewhere."""
        return self.kind in (Kind.ABSORB, Kind.RESET)

    def position_at(self, t: float) -> float:
        return float(ex.evaluate(self.track, np.zeros(1), t)) if self.track else self.position

    def overshoot(self, x: Array) -> Array:
        """How far points lie past the wall. It is negative inside."""
        return np.asarray(self.outward * (x[..., self.axis] - self.position))

    def holds(self, x: Array, t: float = 0.0) -> Array:
        """Which points are on the wall or past it."""
        return np.asarray(self.outward * (x[..., self.axis] - self.position_at(t)) >= 0)

    def foot(self, x: Array) -> Array:
        """The nearest points on the wall."""
        return np.where(np.arange(x.shape[-1]) == self.axis, self.position, x)

    def is_reached(self, drift: Array, noise: Array) -> Array:
        """Whether paths with these coefficients on the wall would go through it."""
        return np.asarray((self.outward * drift[..., self.axis] > 0) | noise[..., self.axis, :].any(axis=-1))

    def image(self, x: Array) -> Array:
        """Where a reset sends paths that reach the wall beside these points."""
        assert self.jump is not None
        return self.jump.image(self.foot(x))

    def reflected(self, x: Array, noise: Array) -> Array:
        """Points past the wall, pushed back along Dn. A mirror would be wrong for correlated noise."""
        push = np.einsum("nij,nj->ni", noise, noise[:, self.axis])
        push[:, self.axis] += TINY
        return np.asarray(x - 2 * (x[:, self.axis] - self.position)[:, None] * (push / push[:, self.axis, None]))

    def stuck(self, where: str) -> BadInput:
        return BadInput(
            f"the flow carries probability into the wall '{self.name}' near {where}, and no noise acts across it. "
            'Give it a [[boundary]] with kind = "stick" if paths rest there, or "reset" if they bounce, or move it '
            "away."
        )
