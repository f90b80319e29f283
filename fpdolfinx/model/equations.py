"""A model's equations with its parameters and time still live, and their values for one set of parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from fpdolfinx.errors import BadInput, place
from fpdolfinx.model.dynamics import Dynamics, Law
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.scope import constant, evaluated
from fpdolfinx.model.walls import Kind, Wall
from fpdolfinx.wording import shorten

type Values = Mapping[str, float]


@dataclass(frozen=True)
class Side:
    """A [[boundary]]. `at` is its text as typed."""

    name: str
    at: str
    axis: int
    position: Expr
    kind: Kind
    to: tuple[Expr, ...]


@dataclass(frozen=True)
class Equations:
    """What a model says for any values of its parameters. `domain` holds the two ends of each coordinate."""

    state: tuple[str, ...]
    laws: tuple[Law, ...]
    domain: tuple[tuple[Expr, Expr], ...]
    sides: tuple[Side, ...]
    controlled: bool

    def at(self, values: Values) -> Dynamics:
        """The dynamics for these values. Raises BadInput, with the place, if they make no sense."""
        low, high = zip(*(self._ends(axis, values) for axis in range(len(self.state))), strict=True)
        laws = tuple(self._law(law, values) for law in self.laws)
        return Dynamics(self.state, laws, low, high, self._walls(low, high, values), self.controlled)

    def _ends(self, axis: int, values: Values) -> tuple[float, float]:
        with place(f"domain, '{self.state[axis]}'"):
            low, high = (constant(end, values) for end in self.domain[axis])
            if not low < high:
                raise BadInput(f"the low end ({low:g}) must be below the high end ({high:g}).")
        return low, high

    def _law(self, law: Law, values: Values) -> Law:
        def row(key: str, entries: tuple[Expr, ...]) -> tuple[Expr, ...]:
            with place(f"{'action' if self.controlled else 'region'} '{law.name}', {key}"):
                return tuple(evaluated(entry, values) for entry in entries)

        return replace(
            law,
            drift=row("drift", law.drift),
            noise=tuple(row("noise", entries) for entries in law.noise),
            where=row("where", (law.where,))[0],
            cost=row("cost", (law.cost,))[0],
        )

    def _walls(self, low: tuple[float, ...], high: tuple[float, ...], values: Values) -> tuple[Wall, ...]:
        """The declared sides in their order, then the other finite ones, which reflect."""
        plain = [
            Wall(f"{name} = {end:g}", axis, upper, end)
            for axis, name in enumerate(self.state)
            for upper, end in ((False, low[axis]), (True, high[axis]))
            if math.isfinite(end)
        ]
        declared: dict[Wall, Wall] = {}
        for side in self.sides:
            with place(f"boundary '{side.name}', at"):
                wall = _matching(side, constant(side.position, values), plain)
                if wall in declared:
                    raise BadInput("another boundary already describes this side.")
            with place(f"boundary '{side.name}', to"):
                to = tuple(evaluated(entry, values) for entry in side.to)
                self._require_inside(to, low, high)
            declared[wall] = replace(wall, name=side.name, kind=side.kind, to=to)
        return (*declared.values(), *(wall for wall in plain if wall not in declared))

    def _require_inside(self, to: tuple[Expr, ...], low: tuple[float, ...], high: tuple[float, ...]) -> None:
        for axis, entry in enumerate(to):
            if entry.op == "number" and not low[axis] <= entry.value <= high[axis]:
                raise BadInput(
                    f"the reset lands outside the domain, at {self.state[axis]} = {entry.value:g}. "
                    f"Keep it within [{low[axis]:g}, {high[axis]:g}]."
                )


def _matching(side: Side, position: float, walls: list[Wall]) -> Wall:
    for wall in walls:
        if wall.axis == side.axis and math.isclose(wall.position, position, rel_tol=1e-12):
            return wall
    raise BadInput(f'"{shorten(side.at)}" is not a side of the domain. Make it one under [domain].')
