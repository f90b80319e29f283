"""A model at one set of values of its parameters: what the solvers and the simulator read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.stretch import PLAIN, Stretches
from fpdolfinx.model.walls import Kind, Wall

type DriftAndNoise = Callable[[Array], tuple[Array, Array]]
"""f and Σ at a list of points."""


@dataclass(frozen=True)
class Law:
    """dX = drift dt + noise dW, for one region or one action."""

    name: str
    drift: tuple[Expr, ...]
    noise: tuple[tuple[Expr, ...], ...]
    where: Expr = ex.ONE
    cost: Expr = ex.ZERO

    @cached_property
    def diffusion(self) -> tuple[tuple[Expr, ...], ...]:
        """D = ΣΣᵀ/2."""

        def entry(left: tuple[Expr, ...], right: tuple[Expr, ...]) -> Expr:
            products = [ex.apply("*", a, b) for a, b in zip(left, right, strict=True)]
            return ex.apply("*", ex.number(0.5), ex.total(products))

        return tuple(tuple(entry(left, right) for right in self.noise) for left in self.noise)

    @property
    def noise_entries(self) -> list[Expr]:
        return [entry for row in self.noise for entry in row]

    @property
    def expressions(self) -> list[Expr]:
        return [self.where, self.cost, *self.drift, *self.noise_entries]


@dataclass(frozen=True)
class Dynamics:
    """`laws` are the regions in order, or the actions if `controlled`.

    With `stretches`, all is in the solver's coordinates, and only `describe` speaks of the model's.
    """

    state: tuple[str, ...]
    laws: tuple[Law, ...]
    low: tuple[float, ...]
    high: tuple[float, ...]
    walls: tuple[Wall, ...]
    controlled: bool = False
    stretches: Stretches = PLAIN

    @property
    def dimension(self) -> int:
        return len(self.state)

    @property
    def bounds(self) -> Array:
        """[low, high] by coordinate."""
        return np.column_stack([self.low, self.high])

    @property
    def reach(self) -> Array:
        """The bounds that a box must keep within."""
        limits = np.array([self.stretches.on(axis).reach for axis in range(self.dimension)])
        return np.asarray(np.clip(self.bounds, limits[:, :1], limits[:, 1:]))

    @property
    def widths(self) -> Array:
        return np.asarray(np.subtract(self.high, self.low))

    @property
    def home(self) -> Array:
        """The point of the domain nearest the origin."""
        return np.asarray(np.clip(0.0, self.low, self.high))

    @cached_property
    def lags(self) -> list[float]:
        """The lag of each past(...)."""
        nodes = (node for law in self.laws for expr in law.expressions for node in ex.walk(expr))
        return [node.args[1].value for node in nodes if node.op == "past"]

    @cached_property
    def channels(self) -> int:
        """The number of independent noises."""
        return max(len(law.noise[0]) for law in self.laws)

    def walls_of(self, *kinds: Kind) -> list[Wall]:
        return [wall for wall in self.walls if wall.kind in kinds]

    def describe(self, point: Array) -> str:
        return ", ".join(
            f"{name} = {value:.4g}" for name, value in zip(self.state, self.stretches.original(point), strict=True)
        )

    def region_at(self, x: Array) -> Array:
        """The index of the first region that holds at each point, or -1."""
        region = np.full(x.shape[:-1], -1)
        with np.errstate(all="ignore"):
            for index in reversed(range(len(self.laws))):
                region = np.where(ex.value_of(self.laws[index].where, x), index, region)
        return region

    def gap(self, point: Array) -> BadInput:
        return BadInput(
            f"no region covers the point {self.describe(point)}. "
            "Add a region, or leave `where` out of the last one so that it takes the rest."
        )

    def coefficients(self, x: Array, chosen: Array | None = None) -> tuple[Array, Array]:
        """f and Σ at a list of points, under any `chosen` actions. The last region also serves where none holds."""
        drift = np.empty(x.shape)
        noise = np.zeros((*x.shape, self.channels))
        with np.errstate(all="ignore"):
            for index, law in reversed(list(enumerate(self.laws))):
                here = law is self.laws[-1] or (ex.value_of(law.where, x) > 0 if chosen is None else chosen == index)
                for i, row in enumerate(law.noise):
                    np.copyto(drift[:, i], ex.value_of(law.drift[i], x), where=here)
                    for j in range(self.channels):
                        np.copyto(noise[:, i, j], ex.value_of(row[j], x) if j < len(row) else 0.0, where=here)
        return drift, noise
