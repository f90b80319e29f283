"""Writes what walls and jumps do to one path, which has stepped from x to y.

`due` is the index of the jump that is to fire, or -1. A path arrives on a guard or a reset wall at the point a.
"""

from collections.abc import Callable, Iterator, Mapping
from enum import IntEnum

from fpdolfinx.arrays import Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.calculus import differentiate
from fpdolfinx.model.dynamics import Dynamics
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.landing import LONGEST_CHAIN
from fpdolfinx.model.timeline import SAME_TIME
from fpdolfinx.model.transitions import Transition
from fpdolfinx.model.walls import Kind, Wall
from fpdolfinx.montecarlo.families import OWN
from fpdolfinx.montecarlo.writer import STEP_END, STEP_START, Writer, operation, renumbered

# A path's fate is 0 while it runs. The last is followed by one for each wall, and then by those of `jump_fate`.
ABSORBED = 1
ESCAPED = 2
ENDLESS = 3
STUCK = 4
OVERSHOOT = 0.5826  # The mean overshoot of a Gaussian walk past a level, in steps' standard deviations.
NOISE_REACH = 5.0  # A path that is further past a curve than so many of those was carried there by the drift.
ROUNDING = 1e-9  # A distance below this, in spreads of the paths, counts as none.


class Fault(IntEnum):
    """What can be wrong with a jump."""

    OUTSIDE = 0
    WIDTH = 1
    RATE = 2


def jump_fate(dynamics: Dynamics, fault: Fault, jump: int = 0) -> int:
    """The fate of a path on which a jump has shown a fault."""
    return STUCK + len(dynamics.walls) + fault * len(dynamics.jumps) + jump


def _is_drawn(entry: Expr) -> bool:
    return ex.has(entry, "score") or ex.has(entry, OWN)


def _has_own_times(jump: Transition) -> bool:
    return any(time.op == OWN for time in jump.set_times)


def in_modes(modes: tuple[int, ...] | None) -> str:
    return "True" if modes is None else f"({' | '.join(f'(mode == {mode})' for mode in modes)})"


class Events:
    """`covariance` gives the source for an entry of ΣΣᵀ. Paths may pass the `soft` walls."""

    def __init__(
        self, writer: Writer, dynamics: Dynamics, scale: Array, soft: list[Wall], covariance: Callable[[int, int], str]
    ) -> None:
        self._out = writer
        self._dynamics = dynamics
        self._axes = range(dynamics.dimension)
        self._scale = scale
        self._covariance = covariance
        self._walls = {index: wall for index, wall in enumerate(dynamics.walls) if wall not in soft}
        self._soft = soft
        self._guards = {index: jump.when for index, jump in enumerate(dynamics.jumps) if jump.is_guard}

    def _in_this_mode(self, expressions: Mapping[int, Expr]) -> Iterator[Expr]:
        """Loop over those of some jumps that can fire in the path's mode. `jump` is the index of each in turn."""
        jumps = self._dynamics.jumps
        modes = range(self._dynamics.mode_count)
        by_mode = [
            [k for k in expressions if jumps[k].modes is None or mode in (jumps[k].modes or ())] for mode in modes
        ]
        if any(by_mode):
            with self._out.over("jump", by_mode):
                yield from self._out.each_family("jump", expressions)

    def after_a_step(self) -> None:
        self._wrap()
        self.hold("y")
        is_hybrid = bool(self._dynamics.own_jumps)
        if is_hybrid:
            self._out.say("due = -1")
            self._reach_guards()
        for index, wall in self._walls.items():
            if wall.kind is not Kind.STICK:
                self._wall(index, wall)
        if is_hybrid:
            self._random_jumps()
            self._fire()
            self._fire_at_own_times()
        elif self._dynamics.jumps:
            self._wrap()
            self._end_if_absorbed()
        if self._dynamics.jumps:
            self.hold("y")

    def hold(self, state: str, time: Expr = STEP_END) -> None:
        """Put a point that is past a wall that sticks on that wall."""
        for wall in self._dynamics.walls_of(Kind.STICK):
            name = f"{state}{wall.axis}"
            self._out.say(f"{name} = {'min' if wall.upper else 'max'}({name}, {self._position(wall, time)})")

    def is_stuck(self, wall: Wall, drift: str) -> str:
        """Whether the point x is on a wall that sticks, and this drift across it does not lead away."""
        out = self._out
        past = f"{wall.outward} * (x{wall.axis} - {self._position(wall, ex.TIME)})"
        if not (wall.track and ex.varies(wall.track)):
            return f"1.0 * ({past} >= 0 and {wall.outward} * {drift} >= 0)"
        speed = out.value(differentiate(wall.track, ex.TIME))
        rounding = f"{out.number(ROUNDING * self._scale[wall.axis])} - {4 * SAME_TIME} * t * abs({speed})"
        return f"1.0 * ({past} >= -{rounding} and {wall.outward} * ({drift} - {speed}) >= 0)"

    def _fire_at_own_times(self) -> None:
        """Jumps whose set times are drawn fire at the end of the step in which those fall."""
        out = self._out
        period = self._dynamics.period
        timed = {index: jump for index, jump in enumerate(self._dynamics.jumps) if _has_own_times(jump)}
        if not timed:
            return
        for index, jump in timed.items():
            out.say(f"applies{index} = False")
            for time in map(out.value, jump.set_times):
                out.say(f"latest = {time} * {1 - 2 * SAME_TIME!r}")
                if period:
                    length = out.number(period)
                    out.say(f"latest += max(np.floor((stop - latest) / {length}), 0.0) * {length}")
                out.say(f"applies{index} |= clock < latest <= stop")
            out.say(f"applies{index} &= {out.value(jump.when, 'y')} > 0 and {in_modes(jump.modes)}")
        with out.under(f"for turn in range({len(timed)})"):
            for turn, index in enumerate(timed):
                out.say(f"due = {index} if turn == {turn} and applies{index} else due")
            self._fire()

    def at_an_edge(self, *, is_first: bool = False) -> None:
        """As `landing.cross` has it. `fires` says which jumps are set for this time, unless it is the first, 0."""
        out = self._out
        jumps = self._dynamics.jumps
        out.say("due = -1", *(f"a{i} = y{i} = z{i}" for i in self._axes))
        for wall in self._dynamics.walls:
            if wall.track and wall not in self._soft:
                self._stepped(wall)
        if not self._dynamics.own_jumps:
            return
        for when in self._in_this_mode(self._guards):
            out.say(f"due = jump if due < 0 and {out.value(when, 'y')} > 0 else due")
        timed = {
            index: jump for index, jump in enumerate(jumps) if jump.times and (is_first or not _has_own_times(jump))
        }
        out.say(*(f"applies{index} = False" for index in timed))
        with out.under(f"for turn in range({len(timed) + 1})"):
            for turn, index in enumerate(timed, 1):
                out.say(f"due = {index} if turn == {turn} and applies{index} else due")
            self._fire()
            for index, jump in timed.items():
                is_set = f"fires[cut, {index}]"
                if is_first:
                    times = jump.set_times if _has_own_times(jump) else jump.set_times[:1]
                    is_set = f"({' or '.join(f'{out.value(time)} == 0' for time in times)})"
                holds = f"{is_set} and {out.value(jump.when, 'y')} > 0 and {in_modes(jump.modes)}"
                out.say(f"applies{index} = ({holds}) if turn == 0 else applies{index}")

    def _position(self, wall: Wall, time: Expr = STEP_END) -> str:
        return self._out.value(ex.substitute(wall.track, {ex.TIME: time}) if wall.track else ex.number(wall.position))

    def _push_back(self, wall: Wall, distance: str) -> None:
        """Along Dn. A mirror would be wrong for correlated noise."""
        a = wall.axis
        self._out.say(f"push = {distance}")
        self._out.say(*(f"y{i} -= push * ({self._covariance(i, a)}) / (across + 1e-300)" for i in self._axes if i != a))
        self._out.say(f"y{a} -= push")

    def _reset(self, wall: Wall, rest: Callable[[int], str]) -> None:
        assert wall.jump is not None
        out = self._out
        if any(map(_is_drawn, wall.jump.to)):
            self._land_drawn(wall.jump.to, "a", str(self._dynamics.jumps.index(wall.jump)), is_exact=False)
            out.say(*(f"y{i} += {rest(i)}" for i in self._axes))
        else:
            for i, entry in enumerate(wall.jump.to):
                out.say(f"y{i} = {out.value(entry, 'a')} + {rest(i)}")
        if self._dynamics.own_jumps:
            self._out.say(f"due = {len(self._dynamics.jumps)}")

    def _stepped(self, wall: Wall) -> None:
        """What a side does to the paths that it has stepped past."""
        out = self._out
        a = wall.axis
        position = self._position(wall)
        with out.under(f"if {wall.outward} * (y{a} - {position}) > 0"):
            if wall.kind is Kind.ABSORB:
                out.say(f"fate[lane] = fate[lane] or {ABSORBED}")
            elif wall.kind is Kind.STICK:
                out.say(f"y{a} = {position}")
            elif wall.jump:
                out.say(f"a{a} = {position}", f"tallies[{self._dynamics.jumps.index(wall.jump)}, lane] += 1")
                self._reset(wall, lambda _: "0.0")
            else:
                out.say(f"across = {self._covariance(a, a)}")
                self._push_back(wall, f"y{a} - {position}")

    def _distance(self, wall: Wall) -> str:
        """How far inside a wall the step began."""
        return f"{wall.outward} * ({self._position(wall, STEP_START)} - x{wall.axis})"

    def _margin(self, rate: str, distance: Callable[[], str]) -> str:
        """How near to a curve a step must end to have crossed it. `rate` is that of the variance across the curve."""
        return f"{OVERSHOOT} * np.sqrt({rate} * dt)"

    def _wall(self, index: int, wall: Wall) -> None:
        """An exit is moved in by the mean overshoot, for the crossings between steps."""
        out = self._out
        a = wall.axis
        position = self._position(wall)
        margin = "0.0" if wall.kind is Kind.REFLECT else self._margin("across", lambda: self._distance(wall))
        out.say("ended = 0", f"across = {self._covariance(a, a)}")
        with out.under(f"if {wall.outward} * (y{a} - {position}) > -{margin}"):
            if wall.kind is Kind.ABSORB:
                out.say(f"ended = {ABSORBED}")
            elif wall.kind is Kind.REFLECT:
                is_stuck = "across == 0 and due < 0" if self._dynamics.own_jumps else "across == 0"
                out.say(f"ended = {STUCK + index} if {is_stuck} else 0")
                self._push_back(wall, f"2 * (y{a} - {position})")
            else:
                out.say("ended = 1", f"part = min(max(({position} - x{a}) / (y{a} - x{a} + 1e-300), 0.0), 1.0)")
                for i in self._axes:
                    out.say(
                        f"a{i} = {position}" if i == a else f"a{i} = y{i} if across > 0 else x{i} + part * dt * f{i}"
                    )
                self._reset(wall, lambda i: f"(0.0 if across > 0 else kick{i})")
        # Stored for every path, since a store under a condition is many times slower.
        if wall.jump:
            out.say(f"tallies[{self._dynamics.jumps.index(wall.jump)}, lane] += ended")
        else:
            out.say("fate[lane] += ended * (fate[lane] == 0)")

    def _wrap(self) -> None:
        dynamics = self._dynamics
        for i in dynamics.periodic:
            low = self._out.number(dynamics.low[i])
            turn = self._out.number(dynamics.widths[i])
            self._out.say(f"turns = np.floor((y{i} - {low}) / {turn})", f"y{i} -= turns * {turn}")
            self._out.say(f"tallies[{len(dynamics.jumps) + i}, lane] += turns * {turn}")

    def _nearly(self, condition: Expr, outward: float, crossings: list[str]) -> str:
        """Whether a condition holds at y, with each curve moved in by the mean overshoot.

        `crossings` gets, for each comparison, the lines that put the point of arrival on its curve.
        """
        out = self._out
        if condition.op in ex.LOGIC:
            sign = -outward if condition.op == "not" else outward
            return f"({operation(condition.op, [self._nearly(arg, sign, crossings) for arg in condition.args])})"
        if condition.op not in ("<", "<=", ">", ">=") or not ex.has(condition, "state"):
            return out.value(condition, "y")
        level = ex.apply("-", *condition.args[:: 1 if ">" in condition.op else -1])
        before = out.value(level)
        after = out.value(level, "y")
        name = out.fresh_name()
        slopes = [out.value(differentiate(level, ex.coordinate(i)), "y") for i in self._axes]
        for i in self._axes:
            out.say(f"{name}_{i} = " + " + ".join(f"({self._covariance(i, k)}) * {slopes[k]}" for k in self._axes))
        out.say(f"{name} = " + " + ".join(f"{name}_{i} * {slopes[i]}" for i in self._axes))
        comparison = ">=" if "=" in condition.op else ">"
        margin = self._margin(f"abs({name})", lambda: f"{-outward} * {before}")
        holds = f"({after} + {outward} * {margin} {comparison} 0)"
        by_noise = f"{after} ** 2 < {NOISE_REACH**2} * {name} * dt"
        crossings.append(f"if {outward} * {before} < 0 and {holds} == {outward > 0}:")
        for i in self._axes:
            along_noise = f"y{i} - {after} * {name}_{i} / {name}"
            along_step = f"y{i} - (y{i} - x{i}) * {after} / ({after} - {before})"
            crossings.append(f"    a{i} = {along_noise} if {by_noise} else {along_step}")
            crossings.append(f"    rest{i} = 0.0 if {by_noise} else y{i} - a{i}")
        return f"(1.0 * {holds})"

    def _reach_guards(self) -> None:
        """Find the first guard that the step has reached, and the point at which it did."""
        out = self._out
        out.say(*(f"a{i} = y{i}; rest{i} = 0.0" for i in self._axes))
        stays = {index: not self._dynamics.jumps[index].to for index in self._guards}
        for when in self._in_this_mode(self._guards):
            crossings: list[str] = []
            with out.under(f"if due < 0 and {self._nearly(when, 1.0, crossings)} > 0"):
                out.say("due = jump", *crossings)
                out.say(*(f"y{i} = a{i} + rest{i} * {out.looked_up('jump', stays)}" for i in self._axes))

    def _add_up_rates(self, then: str = "") -> None:
        """Set `total` to the sum of the rates of the random jumps, and run a line after each is added."""
        out = self._out
        jumps = enumerate(self._dynamics.jumps)
        random = {index: Expr("list", (jump.when, jump.rate)) for index, jump in jumps if jump.rate is not None}
        out.say("total = 0.0")
        for when, rate in (each.args for each in self._in_this_mode(random)):
            out.say(f"total += {out.value(rate)} if {out.value(when)} > 0 else 0.0", then)
            if ex.has(rate, OWN) and not then:
                with out.under(f"if {out.value(rate)} < 0 and {out.value(when)} > 0 and fate[lane] == 0"):
                    out.say(f"fate[lane] = {jump_fate(self._dynamics, Fault.RATE)} + jump")

    def _random_jumps(self) -> None:
        """Each path has a clock that runs down at the total rate, from an exponential start."""
        out = self._out
        if all(jump.rate is None for jump in self._dynamics.jumps):
            return
        self._add_up_rates()
        out.say("clocks[lane] -= total * dt")
        with out.under("if clocks[lane] < 0 and due < 0 and total > 0"):
            out.say("clocks[lane] -= np.log(uniform(generators, lane))", "pick = total * uniform(generators, lane)")
            self._add_up_rates("due = jump if due < 0 and pick <= total else due")

    def _beyond(self, wall: Wall) -> str:
        rounding = self._out.number(ROUNDING * self._scale[wall.axis])
        return f"({wall.outward} * (y{wall.axis} - {self._position(wall)}) > {rounding})"

    def _end_if_absorbed(self) -> None:
        for wall in self._dynamics.walls_of(Kind.ABSORB):
            self._out.say(f"fate[lane] += {ABSORBED} * ({self._beyond(wall)} & (fate[lane] == 0))")

    def _fire(self) -> None:
        """Make the jump that is due, and any that fire at once where it lands."""
        out = self._out
        dynamics = self._dynamics
        out.say("chained = 0")
        with out.under("while due >= 0"):
            with out.under(f"if due < {len(dynamics.jumps)}"):  # A reset wall has made its jump already.
                self._make()
            self._wrap()
            self._end_if_absorbed()
            out.say("last = due", "due = -1", "chained += 1")
            for when in self._in_this_mode(self._guards):
                # A path that has landed on the edge of its own guard, as a bounce does, first moves on.
                axes = sorted({node.value for node in ex.walk(when) if node.op == "state"})
                moved = [f"abs(y{i} - a{i}) > {out.number(ROUNDING * self._scale[i])}" for i in axes]
                is_anew = f"(last != jump or chained > 1 or {' or '.join(moved) or 'True'})"
                out.say(
                    f"due = jump if due < 0 and {out.value(when, 'y')} > 0 and {is_anew} and fate[lane] == 0 else due"
                )
            with out.under(f"if chained > {LONGEST_CHAIN}"):
                out.say(f"fate[lane] = {ENDLESS}", "due = -1")

    def _make(self) -> None:
        """Make the model's own jump whose index is `due`."""
        out = self._out
        dynamics = self._dynamics
        own = dict(enumerate(dynamics.own_jumps, len(dynamics.jumps) - len(dynamics.own_jumps)))
        out.say("tallies[due, lane] += 1")
        if dynamics.modes:
            targets = {index: -1 if jump.to_mode is None else jump.to_mode for index, jump in own.items()}
            out.say(f"target = {out.looked_up('due', targets)}", "mode = modes[lane] = mode if target < 0 else target")
        walls = [wall for wall in self._walls.values() if wall.kind is not Kind.ABSORB]
        images = {  # The point at which a guard is met is known only roughly.
            index: renumbered(Expr("list", jump.to, bool(jump.to) and not jump.is_guard), {})
            for index, jump in own.items()
        }
        for _, to, is_exact in out.each_family("due", images):
            if any(map(_is_drawn, to)):
                self._land_drawn(to, "y", "due", is_exact=is_exact)
                continue
            image = [out.value(entry, "y") for entry in to]
            out.say(f"{', '.join(f'y{i}' for i in self._axes)} = {', '.join(image)}" if image else "pass")
            if walls and is_exact:
                with out.under(f"if fate[lane] == 0 and ({' or '.join(map(self._beyond, walls))})"):
                    out.say(f"fate[lane] = {jump_fate(dynamics, Fault.OUTSIDE)} + due")

    def _land_drawn(self, to: tuple[Expr, ...], state: str, jump: str, *, is_exact: bool) -> None:
        """Set y to where a jump with draws leads. From a rough point, only the entries that are drawn are checked."""
        out = self._out
        dynamics = self._dynamics
        walls = [wall for wall in dynamics.walls if wall.kind is not Kind.ABSORB]
        for wall in walls:
            if wall in self._soft or not is_exact:
                name = f"{state}{wall.axis}"
                out.say(f"{name} = {'min' if wall.upper else 'max'}({name}, {self._position(wall)})")
        image = out.image(to, state, f"{jump_fate(dynamics, Fault.WIDTH)} + {jump}")
        out.say(f"{', '.join(f'y{i}' for i in self._axes)} = {', '.join(image)}")
        if beyond := [self._beyond(wall) for wall in walls if is_exact or _is_drawn(to[wall.axis])]:
            with out.under(f"if fate[lane] == 0 and ({' or '.join(beyond)})"):
                out.say(f"fate[lane] = {jump_fate(dynamics, Fault.OUTSIDE)} + {jump}")
