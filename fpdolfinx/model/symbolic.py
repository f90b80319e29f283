"""A model's equations with its parameters and time still live, and their values for one set of parameters."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fpdolfinx.errors import BadInput, place
from fpdolfinx.model import expression as ex
from fpdolfinx.model.calculus import as_ito
from fpdolfinx.model.dynamics import Dynamics, Law
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.scope import Values, constant, evaluated
from fpdolfinx.model.transitions import Transition
from fpdolfinx.model.walls import Kind, Wall
from fpdolfinx.wording import shorten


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
class SymbolicDynamics:
    """What a model says for any values of its parameters. `domain` holds the two ends of each coordinate."""

    state: tuple[str, ...]
    laws: tuple[Law, ...]
    domain: tuple[tuple[Expr, Expr], ...]
    sides: tuple[Side, ...]
    controlled: bool
    modes: tuple[str, ...]
    jumps: tuple[Transition, ...]
    periodic: tuple[int, ...]
    period: Expr | None
    is_stratonovich: bool

    def at(self, values: Values) -> Dynamics:
        """The dynamics for these values. Raises BadInput, with the place, if they make no sense."""
        ends = [self._ends(axis, values) for axis in range(len(self.state))]
        low, high = zip(*(map(_at_first, each) for each in ends), strict=True)
        with place("period"):
            period = None if self.period is None else constant(self.period, values)
            if period is not None and not period > 0:
                raise BadInput(f"it must be positive, not {period:g}.")
        dynamics = Dynamics(
            self.state,
            tuple(self._law(law, values) for law in self.laws),
            low,
            high,
            self._walls(ends, values),
            self.controlled,
            self.modes,
            tuple(_jump(jump, values) for jump in self.jumps),
            self.periodic,
            period,
            self.is_stratonovich,
        )
        _require_landing_inside(dynamics)
        return dynamics

    def _ends(self, axis: int, values: Values) -> tuple[Expr, Expr]:
        with place(f"domain, '{self.state[axis]}'"):
            ends = evaluated(self.domain[axis][0], values), evaluated(self.domain[axis][1], values)
            low, high = map(_at_first, ends)
            if not low < high:
                at_first = " at time 0, or no path could start" if any(map(ex.varies, ends)) else ""
                raise BadInput(f"the low end ({low:g}) must be below the high end ({high:g}){at_first}.")
        if axis in self.periodic and (math.isinf(high - low) or any(map(ex.varies, ends))):
            raise BadInput(
                f"periodic, '{self.state[axis]}': give it one turn under [domain], with two finite sides that stand "
                "still."
            )
        return ends

    def _law(self, law: Law, values: Values) -> Law:
        def row(key: str, entries: tuple[Expr, ...]) -> tuple[Expr, ...]:
            with place(f"{'action' if self.controlled else 'region'} '{law.name}', {key}"):
                return tuple(evaluated(entry, values) for entry in entries)

        law = replace(
            law,
            drift=row("drift", law.drift),
            noise=tuple(row("noise", entries) for entries in law.noise),
            where=row("where", (law.where,))[0],
            cost=row("cost", (law.cost,))[0],
        )
        return as_ito(law) if self.is_stratonovich else law

    def _walls(self, ends: list[tuple[Expr, Expr]], values: Values) -> tuple[Wall, ...]:
        """The declared sides in their order, then the other finite ones, which reflect."""
        plain = [
            Wall(
                f"{name} = {_at_first(end):g}" + (" at first" if ex.varies(end) else ""),
                axis,
                bool(upper),
                _at_first(end),
                track=end if ex.varies(end) else None,
            )
            for axis, name in enumerate(self.state)
            for upper, end in enumerate(ends[axis])
            if math.isfinite(_at_first(end)) and axis not in self.periodic
        ]
        declared: dict[Wall, Wall] = {}
        for side in self.sides:
            with place(f"boundary '{side.name}', at"):
                if side.axis in self.periodic:
                    raise BadInput(f"{self.state[side.axis]} is periodic, so it has no sides. Use a [[jump]].")
                wall = _matching(side, evaluated(side.position, values), plain)
                if wall in declared:
                    raise BadInput("another boundary already describes this side.")
            with place(f"boundary '{side.name}', to"):
                jump = Transition(side.name, tuple(evaluated(entry, values) for entry in side.to)) if side.to else None
            declared[wall] = replace(wall, name=side.name, kind=side.kind, jump=jump)
        return (*declared.values(), *(wall for wall in plain if wall not in declared))


def _at_first(end: Expr) -> float:
    """A side's position at time 0."""
    return end.value if end.op == "number" else constant(ex.substitute(end, {ex.TIME: ex.ZERO}), {})


def _jump(jump: Transition, values: Values) -> Transition:
    def row(key: str, entries: tuple[Expr, ...]) -> tuple[Expr, ...]:
        with place(f"jump '{jump.name}', {key}"):
            return tuple(evaluated(entry, values) for entry in entries)

    rate = jump.rate and row("rate", (jump.rate,))[0]
    if rate and rate.op == "number" and rate.value < 0:
        raise BadInput(f"jump '{jump.name}', rate: it is negative ({rate.value:g}). A rate is 0 or more.")
    with place(f"jump '{jump.name}', times"):
        times = sorted({constant(each, values) for each in jump.set_times})
        if times and times[0] < 0:
            raise BadInput(f"time starts at 0, so a jump cannot fire at {times[0]:g}.")
    when = row("when", (jump.when,))[0]
    return replace(jump, to=row("to", jump.to), when=when, rate=rate, set_times=tuple(map(ex.number, times)))


def _require_landing_inside(dynamics: Dynamics) -> None:
    """A side that absorbs ends the paths that land past it, and one that moves is checked at the time."""
    bounds = dynamics.bounds
    for wall in dynamics.walls:
        if wall.kind is Kind.ABSORB or wall.track:
            bounds[wall.axis, int(wall.upper)] = wall.outward * math.inf
    for jump in dynamics.jumps:
        for axis, entry in enumerate(jump.to):
            low, high = bounds[axis]
            if entry.op == "number" and axis not in dynamics.periodic and not low <= entry.value <= high:
                kind, word = ("jump", "jump") if jump in dynamics.own_jumps else ("boundary", "reset")
                raise BadInput(
                    f"{kind} '{jump.name}', to: the {word} lands outside the domain, at {dynamics.state[axis]} = "
                    f"{entry.value:g}. "
                    f"Keep it within [{low:g}, {high:g}]."
                )


def _matching(side: Side, position: Expr, walls: list[Wall]) -> Wall:
    _at_first(position)
    for wall in walls:
        if wall.axis == side.axis and position == (wall.track or ex.number(wall.position)):
            return wall
    times = np.append(0, np.geomspace(1.1e-6, 1e6, 25))
    for wall in (wall for wall in walls if wall.axis == side.axis):
        own, given = (
            ex.evaluate(each, np.zeros((len(times), 1)), times)
            for each in (wall.track or ex.number(wall.position), position)
        )
        if np.allclose(own, given, rtol=1e-12, atol=1e-12 * abs(wall.position) * bool(wall.track), equal_nan=True):
            return wall
    raise BadInput(f'"{shorten(side.at)}" is not a side of the domain. Make it one under [domain].')
