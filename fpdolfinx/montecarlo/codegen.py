"""Writes the source of a model's stepping loop.

No name or text of the user's enters the source, only the shape of the expressions. Numbers are passed
at run time, so one compiled loop serves every value of the parameters.
"""

from collections.abc import Callable, Sequence
from textwrap import indent

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.model import expression as ex
from fpdolfinx.model.calculus import differentiate
from fpdolfinx.model.dynamics import Dynamics, Law
from fpdolfinx.model.expression import Expr
from fpdolfinx.model.landing import LONGEST_CHAIN
from fpdolfinx.model.stretch import Stretches
from fpdolfinx.model.walls import Kind, Wall
from fpdolfinx.montecarlo.soft_walls import soft_walls

ABSORBED, ESCAPED, ENDLESS, STUCK = 1, 2, 3, 4
OVERSHOOT = 0.5826  # The mean overshoot of a Gaussian walk past a level, in steps' standard deviations.
NOISE_REACH = 5.0  # A path that is further past a curve than so many of those was carried there by the drift.
LONGEST_PUSH = 0.25  # Near a wall where it is infinite, the drift moves a path by at most so many spreads in a step.
_HALF_STEP = Expr("half step")  # Coefficients are taken in the middle of a step, and sides at its end.
_CALLS = {"atan": "np.arctan", "asinh": "np.arcsinh", "abs": "abs", "min": "min", "max": "max", "sign": "np.sign"}

_TEMPLATE = """\
import numpy as np

from fpdolfinx.montecarlo.compiling import LANES, compiled
from fpdolfinx.montecarlo.lookup import action_at
from fpdolfinx.montecarlo.normals import fill, uniform


@compiled
def advance(
    x, modes, clocks, fate, tallies, history, generators, step, time, stride, dt, numbers, lags, table, grid, out
):
{numbers}
    root = np.sqrt(dt)
    noise = np.empty(({rows}, LANES), np.float32)
    row, now = len(noise), step % len(history)
    for sample in range(len(out)):
        for count in range(stride):
            if row == len(noise):
                fill(generators, noise)
                row = 0
{step_rows}
            t = time + (sample * stride + count + 0.5) * dt
            now = now + 1 if now + 1 < len(history) else 0
            for lane in range(LANES):
{step}
            row += {channels}
{store}
{sample_rows}
        t = time + (sample + 1) * stride * dt
        for lane in range(LANES):
{observe}
"""


class Source:
    """`text` defines `advance`, which must be given `numbers` and `lags`.

    Each sample in `out` has the state, the index of the region or action, the cost, then `observed` and whether it is
    in each mode. `tallies` counts each jump, then the turns of each coordinate.
    """

    def __init__(self, dynamics: Dynamics, observed: Sequence[Expr], policy_stretches: Stretches, scale: Array) -> None:
        self._scale, self._soft = scale, soft_walls(dynamics)
        self._policy_stretches = policy_stretches
        self.dynamics, self.axes = dynamics, range(dynamics.dimension)
        self.numbers: list[float] = []
        self.lags: list[float] = []
        self.remembered: list[int] = []
        self._lines: list[str] = []
        self._depth = self._temporaries = 0
        laws = dynamics.laws
        self._channels = [
            j for j in range(dynamics.channels) if any(self._loud(law, i, j) for law in laws for i in self.axes)
        ]
        step, observe = self._block(self._step), self._block(lambda: self._observe(observed))
        rows = [
            f"near{k} = (now - int(lags[{k}] / dt)) % len(history); far{k} = (near{k} - 1) % len(history); "
            f"share{k} = lags[{k}] / dt % 1"
            for k in range(len(self.lags))
        ]
        store = [
            f"for lane in range(LANES): history[now, {k}, lane] = x[{i}, lane]" for k, i in enumerate(self.remembered)
        ]
        self.text = _TEMPLATE.format(
            numbers=indent("\n".join(f"n{k} = numbers[{k}]" for k in range(len(self.numbers))), " " * 4),
            rows=16 * len(self._channels),
            channels=len(self._channels),
            step_rows=indent("\n".join(rows), " " * 12),
            sample_rows=indent("\n".join(rows), " " * 8),
            store=indent("\n".join(store), " " * 12),
            step=indent(step, " " * 16),
            observe=indent(observe, " " * 12),
        )

    @staticmethod
    def _loud(law: Law, axis: int, channel: int) -> bool:
        return channel < len(law.noise[axis]) and law.noise[axis][channel] != ex.ZERO

    def _block(self, write: Callable[[], None]) -> str:
        self._lines = []
        write()
        return "\n".join(self._lines)

    def _say(self, *lines: str) -> None:
        self._lines += ["    " * self._depth + line for line in lines]

    def _number(self, value: float) -> str:
        self.numbers.append(value)
        return f"n{len(self.numbers) - 1}"

    def _value(self, expr: Expr, state: str = "x") -> str:
        """A variable that holds an expression's value. Each operation gets a line, so depth is no limit."""
        op, args, value = expr
        if op == "number":
            return self._number(value)
        if op == "state":
            return f"{state}{value}"
        if op in ("time", "half step"):
            return "t" if op == "time" else "(0.5 * dt)"
        if op == "past":
            text = self._past(args[0].value, args[1].value)
        elif op == "^" and args[1].op == "number" and args[1].value in range(-8, 9):
            text = f"{self._value(args[0], state)} ** {abs(int(args[1].value))}"
            text = f"1.0 / {text}" if args[1].value < 0 else text
        else:
            text = _operation(op, [self._value(arg, state) for arg in args])
        self._temporaries += 1
        self._say(f"v{self._temporaries} = {text}")
        return f"v{self._temporaries}"

    def _past(self, axis: int, lag: float) -> str:
        self.lags += [lag] * (lag not in self.lags)
        self.remembered += [axis] * (axis not in self.remembered)
        k, slot = self.lags.index(lag), self.remembered.index(axis)
        return f"(1 - share{k}) * history[near{k}, {slot}, lane] + share{k} * history[far{k}, {slot}, lane]"

    def _locate(self) -> None:
        self._say(*(f"x{i} = z{i} = x[{i}, lane]" for i in self.axes))
        for wall in self._soft:  # The coefficients are those on the wall, or just off it if they are infinite there.
            inside = wall.position - wall.outward * max(4 * np.spacing(wall.position), 1e-100)
            self._say(f"x{wall.axis} = {'min' if wall.upper else 'max'}(x{wall.axis}, {self._number(inside)})")
        laws = self.dynamics.laws
        if self.dynamics.modes:
            self._say("mode = modes[lane]")
        if self.dynamics.controlled:
            place = [self._value(self._policy_stretches.on(i).y(ex.coordinate(i))) for i in (0, self.axes[-1])]
            self._say(f"law = action_at(table, grid, {', '.join(place)})")
            return
        self._say(f"law = {len(laws) - 1}")
        for index in reversed(range(len(laws) - 1)):
            self._say(
                f"law = {index} if ({self._value(laws[index].where)} > 0) & {self._in(laws[index].modes)} else law"
            )

    @staticmethod
    def _in(modes: tuple[int, ...] | None) -> str:
        return "True" if modes is None else f"({' | '.join(f'(mode == {mode})' for mode in modes)})"

    def _pick(self, name: str, entries: list[Expr]) -> None:
        """Set a variable to the entry of the law in force. All are worked out, as a branch would not vectorise."""
        self._say(f"{name} = {self._value(entries[-1])}")
        for index, entry in enumerate(entries[:-1]):
            if entry != entries[-1]:
                self._say(f"{name} = {self._value(entry)} if law == {index} else {name}")

    def _step(self) -> None:
        laws = self.dynamics.laws
        self._locate()
        self._say(*(f"w{j} = root * noise[row + {k}, lane]" for k, j in enumerate(self._channels)))
        self._loudness = {
            i: [j for j in self._channels if any(self._loud(law, i, j) for law in laws)] for i in self.axes
        }
        for i, channels in self._loudness.items():
            self._pick(f"f{i}", [law.drift[i] for law in laws])
            for j in channels:
                self._pick(f"s{i}_{j}", [law.noise[i][j] if self._loud(law, i, j) else ex.ZERO for law in laws])
            if any(self._soft.values()):
                most = self._number(LONGEST_PUSH * self._scale[i])
                self._say(f"f{i} = min(max(f{i}, -{most} / dt), {most} / dt)")
            self._say(
                f"kick{i} = {' + '.join(f's{i}_{j} * w{j}' for j in channels) or '0.0'}",
                f"y{i} = z{i} + dt * f{i} + kick{i}",
            )
        self._wrap()
        is_hybrid = bool(self.dynamics.own_jumps)
        if is_hybrid:
            self._say("due = -1")
            self._guards()
        for index, wall in enumerate(self.dynamics.walls):
            if wall not in self._soft:
                self._wall(index, wall)
        if is_hybrid:
            self._random_jumps()
            self._fire()
        elif self.dynamics.jumps:
            self._wrap()
        self._say(*(f"x[{i}, lane] = y{i}" for i in self.axes))

    def _covariance(self, i: int, k: int) -> str:
        return " + ".join(f"s{i}_{j} * s{k}_{j}" for j in self._loudness[i] if j in self._loudness[k]) or "0.0"

    def _wall(self, index: int, wall: Wall) -> None:
        """Reflect along Dn. An exit is moved in by the mean overshoot, for the crossings between steps."""
        later = wall.track and ex.substitute(wall.track, {ex.TIME: ex.apply("+", ex.TIME, _HALF_STEP)})
        a, position = wall.axis, self._value(later or ex.number(wall.position))
        margin = "0.0" if wall.kind is Kind.REFLECT else f"{OVERSHOOT} * np.sqrt(across * dt)"
        self._say(
            "ended = 0", f"across = {self._covariance(a, a)}", f"if {wall.outward} * (y{a} - {position}) > -{margin}:"
        )
        self._depth += 1
        if wall.kind is Kind.ABSORB:
            self._say(f"ended = {ABSORBED}")
        elif wall.kind is Kind.REFLECT:
            self._say(f"ended = {STUCK + index} if across == 0 else 0", f"push = 2 * (y{a} - {position})")
            self._say(
                *(f"y{i} -= push * ({self._covariance(i, a)}) / (across + 1e-300)" for i in self.axes if i != a),
                f"y{a} -= push",
            )
        else:
            self._say("ended = 1", f"part = min(max(({position} - x{a}) / (y{a} - x{a} + 1e-300), 0.0), 1.0)")
            self._say(
                *(
                    f"a{i} = {position}" if i == a else f"a{i} = y{i} if across > 0 else x{i} + part * dt * f{i}"
                    for i in self.axes
                )
            )
            assert wall.jump is not None
            for i, entry in enumerate(wall.jump.to):
                self._say(f"y{i} = {self._value(entry, 'a')} + (0.0 if across > 0 else kick{i})")
            if self.dynamics.own_jumps:
                self._say(f"due = {len(self.dynamics.jumps)}")
        self._depth -= 1
        # Stored for every path, since a store under a condition is many times slower.
        self._say(
            f"tallies[{self.dynamics.jumps.index(wall.jump)}, lane] += ended"
            if wall.jump
            else "fate[lane] += ended * (fate[lane] == 0)"
        )

    def _wrap(self) -> None:
        for i in self.dynamics.periodic:
            low, turn = self._number(self.dynamics.low[i]), self._number(self.dynamics.widths[i])
            self._say(f"turns = np.floor((y{i} - {low}) / {turn})", f"y{i} -= turns * {turn}")
            self._say(f"tallies[{len(self.dynamics.jumps) + i}, lane] += turns * {turn}")

    def _nearly(self, condition: Expr, outward: float, crossings: list[list[str]]) -> str:
        """Whether a condition holds at y, with each curve moved in by the mean overshoot.

        `crossings` gets, for each comparison, the lines that put the point of arrival on its curve.
        """
        if condition.op in ex.LOGIC:
            parts = [
                self._nearly(arg, -outward if condition.op == "not" else outward, crossings) for arg in condition.args
            ]
            return f"({_operation(condition.op, parts)})"
        if condition.op not in ("<", "<=", ">", ">=") or not ex.has(condition, "state"):
            return self._value(condition, "y")
        level = ex.apply("-", *condition.args[:: 1 if ">" in condition.op else -1])
        before, after, name = self._value(level), self._value(level, "y"), f"g{self._temporaries}"
        slopes = [self._value(differentiate(level, ex.coordinate(i)), "y") for i in self.axes]
        pushes = [" + ".join(f"({self._covariance(i, k)}) * {slopes[k]}" for k in self.axes) for i in self.axes]
        self._say(
            *(f"{name}_{i} = {pushes[i]}" for i in self.axes),
            f"{name} = {' + '.join(f'{name}_{i} * {slopes[i]}' for i in self.axes)}",
        )
        holds = (
            f"({after} + {outward * OVERSHOOT} * np.sqrt(abs({name}) * dt) {'>=' if '=' in condition.op else '>'} 0)"
        )
        by_noise = f"{after} ** 2 < {NOISE_REACH**2} * {name} * dt"
        crossings.append(
            [
                f"if {outward} * {before} < 0 and {holds} == {outward > 0}:",
                *(
                    f"    a{i} = y{i} - {after} * {name}_{i} / {name} if {by_noise} else y{i} - (y{i} - x{i}) * "
                    f"{after} / ({after} - {before})"
                    for i in self.axes
                ),
                *(f"    rest{i} = 0.0 if {by_noise} else y{i} - a{i}" for i in self.axes),
            ]
        )
        return f"(1.0 * {holds})"

    def _guards(self) -> None:
        """Find the first guard that the step has reached, and the point at which it did."""
        self._say(*(f"a{i} = y{i}; rest{i} = 0.0" for i in self.axes))
        for index, jump in enumerate(self.dynamics.jumps):
            if jump.is_guard:
                crossings: list[list[str]] = []
                self._say(f"if due < 0 and {self._in(jump.modes)} and {self._nearly(jump.when, 1.0, crossings)} > 0:")
                self._depth += 1
                self._say(f"due = {index}", *(line for lines in crossings for line in lines))
                self._say(*(f"y{i} = a{i}" + f" + rest{i}" * (not jump.to) for i in self.axes))
                self._depth -= 1

    def _random_jumps(self) -> None:
        """Each path has a clock that runs down at the total rate, from an exponential start."""
        random = {index: jump for index, jump in enumerate(self.dynamics.jumps) if jump.rate is not None}
        if not random:
            return
        self._say("total = 0.0")
        for index, jump in random.items():
            holds, rate = self._value(jump.when), self._value(jump.rate or ex.ZERO)
            self._say(f"total += {rate} if ({holds} > 0) & {self._in(jump.modes)} else 0.0", f"below{index} = total")
        self._say("clocks[lane] -= total * dt", "if clocks[lane] < 0 and due < 0 and total > 0:")
        self._say(
            "    clocks[lane] -= np.log(uniform(generators, lane))", "    pick = total * uniform(generators, lane)"
        )
        self._say(*(f"    due = {index} if pick <= below{index} else due" for index in reversed(random)))

    def _fire(self) -> None:
        """Make the jump that is due, and any that fire at once where it lands."""
        self._say("chained = 0", "while due >= 0:")
        self._depth += 1
        for index, jump in enumerate(self.dynamics.jumps):
            if jump in self.dynamics.own_jumps:
                self._say(f"if due == {index}:")
                self._depth += 1
                image = [self._value(entry, "y") for entry in jump.to]
                self._say(
                    f"tallies[{index}, lane] += 1",
                    *[f"{', '.join(f'y{i}' for i in self.axes)} = {', '.join(image)}"] * bool(image),
                )
                self._say(*[f"mode = modes[lane] = {jump.to_mode}"] * (jump.to_mode is not None))
                self._depth -= 1
        self._wrap()
        self._say("last, due = due, -1", "chained += 1")
        for index, jump in reversed(list(enumerate(self.dynamics.jumps))):
            if jump.is_guard:  # A path that has landed on the edge of its own guard, as a bounce does, first moves on.
                moved = [f"abs(y{i} - a{i}) > 1e-9 * {self._number(self._scale[i])}" for i in self._axes_of(jump.when)]
                is_anew = f"(last != {index} or chained > 1 or {' or '.join(moved) or 'True'})"
                self._say(
                    f"due = {index} if {self._value(jump.when, 'y')} > 0 and {self._in(jump.modes)} and {is_anew} "
                    "else due"
                )
        self._say(f"if chained > {LONGEST_CHAIN}:", f"    fate[lane], due = {ENDLESS}, -1")
        self._depth -= 1

    @staticmethod
    def _axes_of(expr: Expr) -> list[int]:
        return sorted({node.value for node in ex.walk(expr) if node.op == "state"})

    def _observe(self, observed: Sequence[Expr]) -> None:
        self._locate()
        self._pick("cost", [law.cost for law in self.dynamics.laws])
        values = [*(f"x{i}" for i in self.axes), "law", "cost", *(self._value(expr) for expr in observed)]
        values += [f"1.0 * (mode == {mode})" for mode in range(len(self.dynamics.modes))]
        self._say(*(f"out[sample, {k}, lane] = {value}" for k, value in enumerate(values)))
        self._say(
            f"if not {' + '.join(f'abs(x{i})' for i in self.axes)} < 1e100:",
            f"    fate[lane] = fate[lane] or {ESCAPED}",
        )


def _operation(op: str, args: list[str]) -> str:
    if op in ex.COMPARISONS:
        return f"1.0 * ({args[0]} {op} {args[1]})"
    special = {"and": "{} * {}", "or": "max({}, {})", "not": "1.0 - {}", "neg": "-{}", "^": "{} ** {}"}
    if op in special:
        return special[op].format(*args)
    return f" {op} ".join(args) if op in "+-*/" else f"{_CALLS.get(op, f'np.{op}')}({', '.join(args)})"
