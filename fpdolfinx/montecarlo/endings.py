"""Writes when and how a trial ends.

Within a step, a path's distance from a curve is taken as a Brownian bridge. From a to b with the variance v, that
touches the curve with the chance exp(-2ab/v), and so if ab < v `reach` for a `reach` of half an exponential number.
All curves share one such number, so a condition that lies on a reset wall or a guard is met whenever that is.
"""

from collections.abc import Callable, Mapping

from fpdolfinx.arrays import Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.calculus import differentiate
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.walls import Kind, Wall
from fpdolfinx.montecarlo.events import ABSORBED, Events
from fpdolfinx.montecarlo.writer import Writer, operation

# The last two rows of the tallies: a trial's time, and the index of its wall. That past the last is the condition's.
TIME_ROW = -2
EXIT_ROW = -1
_ORDERS = ("<", "<=", ">", ">=")


def _without_abs(condition: Expr) -> Expr:
    """|u| < c as two comparisons, since one step may pass both ends of a narrow band."""
    if condition.op in ex.LOGIC:
        return condition._replace(args=tuple(map(_without_abs, condition.args)))
    if condition.op in _ORDERS:
        for side, size in enumerate(condition.args):
            if size.op == "abs":
                values = (size.args[0], Expr("neg", size.args))
                pairs = [(value, condition.args[1]) if side == 0 else (condition.args[0], value) for value in values]
                is_bounded = ("<" in condition.op) == (side == 0)
                return Expr("and" if is_bounded else "or", tuple(Expr(condition.op, pair) for pair in pairs))
    return condition


def _comparisons(condition: Expr) -> list[Expr]:
    if condition.op in ex.LOGIC:
        return list(dict.fromkeys(each for arg in condition.args for each in _comparisons(arg)))
    return [condition]


def _joined(condition: Expr, truths: Mapping[Expr, str]) -> str:
    if condition.op in ex.LOGIC:
        return f"({operation(condition.op, [_joined(arg, truths) for arg in condition.args])})"
    return truths[condition]


class Endings(Events):
    """Events that end a path at an absorbing side, or where `until` holds. `instant` is the time of a jump."""

    def __init__(
        self,
        writer: Writer,
        dynamics: Dynamics,
        scale: Array,
        soft: list[Wall],
        covariance: Callable[[int, int], str],
        until: Expr,
    ) -> None:
        super().__init__(writer, dynamics, scale, soft, covariance)
        self._until = _without_abs(until)
        self._exits = {index: wall for index, wall in enumerate(dynamics.walls) if wall.kind is Kind.ABSORB}
        self._walls = {index: wall for index, wall in self._walls.items() if index not in self._exits}

    def after_a_step(self) -> None:
        out = self._out
        out.say("earliest = 2.0", "way = 0")
        out.say(f"t_start = {'t - 0.499999 * dt' if self._dynamics.varies else '0.0'}")
        for index, wall in self._exits.items():
            self._bridge(self._distance(wall), f"{wall.outward} * ({self._position(wall)} - y{wall.axis})")
            out.say(f"across = {self._covariance(wall.axis, wall.axis)}")
            with out.under(f"if fate[lane] == 0 and {self._touches('across')}"):
                out.say("part = samplers.touching(generators, lane, gap, gap_end, across * dt)")
                out.say(f"way = {index} if part < earliest else way", "earliest = min(earliest, part)")
        if self._until != ex.ZERO:
            self._meet_the_condition()
        out.say("instant = stop - (1 - earliest) * dt")
        self._end("earliest <= 1", "way")
        out.say("instant = stop - dt / 2")
        super().after_a_step()
        self._end_if_absorbed()

    def at_an_edge(self, *, is_first: bool = False) -> None:
        self._out.say(f"instant = {'0.0' if is_first else 'stop'}")
        super().at_an_edge(is_first=is_first)

    def _bridge(self, before: str, after: str) -> None:
        self._out.has_draws = True
        self._out.say(f"gap = {before}", f"gap_end = {after}")

    def _touches(self, rate: str) -> str:
        return f"(gap_end < 0 or gap * gap_end < {rate} * dt * reach)"

    def _margin(self, rate: str, distance: Callable[[], str]) -> str:
        gap = distance()
        return f"({rate} * dt * reach / ({gap}) if {gap} > 0 else 0.0)"

    def _meet_the_condition(self) -> None:
        """Find when each comparison first changes, and try the whole condition at each of those instants.

        The instants are drawn one by one, so the changes take their turns as they would along a straight step.
        """
        out = self._out
        names = {each: out.fresh_name() for each in _comparisons(self._until)}
        for each, name in names.items():
            out.say(f"{name}_was = {out.value(each)}", f"{name}_is = {out.value(each, 'y')}")
            out.say(f"{name}_at = 2.0 if {name}_was == {name}_is else 1.0", f"{name}_turn = {name}_at")
            if each.op not in _ORDERS:
                continue
            level = ex.apply("-", *each.args[:: 1 if ">" in each.op else -1])
            slopes = {i: differentiate(level, ex.coordinate(i)) for i in self._axes}
            slope = {i: out.value(entry) for i, entry in slopes.items() if entry != ex.ZERO}
            terms = [f"({self._covariance(i, k)}) * {slope[i]} * {slope[k]}" for i in slope for k in slope]
            out.say(f"across = {' + '.join(terms) or '0.0'}", f"side = 2 * {name}_was - 1")
            self._bridge(f"side * {out.value(level)}", f"side * {out.value(level, 'y')}")
            with out.under(f"if fate[lane] == 0 and {self._touches('across')}"):
                out.say(f"{name}_at = samplers.touching(generators, lane, gap, gap_end, across * dt)")
                out.say(f"{name}_turn = gap / (gap + abs(gap_end) + 1e-300)")
        condition = len(self._dynamics.walls)
        with out.under(f"if {_joined(self._until, {each: f'{name}_was' for each, name in names.items()})} > 0"):
            out.say("earliest = 0.0", f"way = {condition}")
        for changed, at in names.items():
            truths = {each: f"({name}_is if {name}_turn <= {at}_turn else {name}_was)" for each, name in names.items()}
            truths[changed] = f"(1.0 - {at}_was)"
            with out.under(f"if {at}_at < earliest and {_joined(self._until, truths)} > 0"):
                out.say(f"earliest = {at}_at", f"way = {condition}")

    def _end(self, condition: str, way: int | str) -> None:
        with self._out.under(f"if fate[lane] == 0 and {condition}"):
            self._out.say(f"fate[lane] = {ABSORBED}")
            self._out.say(f"tallies[{TIME_ROW}, lane] = instant", f"tallies[{EXIT_ROW}, lane] = {way}")

    def _end_if_absorbed(self) -> None:
        for index, wall in self._exits.items():
            self._end(self._beyond(wall), index)
        if self._until != ex.ZERO:
            self._end(f"{self._out.value(self._until, 'y')} > 0", len(self._dynamics.walls))

    def _stepped(self, wall: Wall) -> None:
        if wall.kind is Kind.ABSORB:
            self._end(self._beyond(wall), self._dynamics.walls.index(wall))
        else:
            super()._stepped(wall)

    def _random_jumps(self) -> None:
        """A jump is made at the end of its step, but its clock says when it fell due."""
        if any(jump.rate is not None for jump in self._dynamics.jumps):
            self._out.say("wound = clocks[lane]", "was_due = due")
            super()._random_jumps()
            self._out.say("instant = stop - dt + max(wound / total, 0.0) if due != was_due else instant")
