"""Writes expressions as lines of Python for Numba.

No name or text of the user's enters the source, only the shape of the expressions. Numbers are passed
at run time, so one compiled loop serves every value of the parameters.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate, chain

from fpdolfinx.model import expression as ex
from fpdolfinx.model.expression import Expr
from fpdolfinx.montecarlo.compiling import LANES
from fpdolfinx.montecarlo.families import OWN, column, families

STEP_END = Expr("step end")
"""Stands for the time at the end of a step. Time itself is that in its middle."""

STEP_START = Expr("step start")

_TIMES = {ex.TIME: "t", STEP_START: "t_start", STEP_END: "t_end"}
_CALLS = {
    "atan": "np.arctan",
    "asinh": "np.arcsinh",
    "erf": "math.erf",
    "abs": "abs",
    "min": "min",
    "max": "max",
    "sign": "np.sign",
}
_FORMS = {
    "and": "{0} * {1}",
    "or": "max({0}, {1})",
    "not": "1.0 - {0}",
    "neg": "-{0}",
    "^": "{0} ** {1}",
    "mod": "{0} - {1} * np.floor({0} / {1})",
}
MOST_NAMED = 200  # A number in a variable helps the loop over paths to vectorise, but many slow the compiler down.
_WHOLE_POWERS = range(-8, 9)  # These are multiplied out.


def operation(op: str, args: list[str]) -> str:
    if op in ex.COMPARISONS:
        return f"1.0 * ({args[0]} {op} {args[1]})"
    if op in _FORMS:
        return _FORMS[op].format(*args)
    if op in ("+", "-", "*", "/"):
        return f" {op} ".join(args)
    return f"{_CALLS.get(op, f'np.{op}')}({', '.join(args)})"


def out_of_range(draw: Expr) -> Expr:
    """The condition that the arguments of a draw make no sense, as a negative width does not."""
    *args, _ = draw.args
    if draw.op == "uniform":
        return ex.apply(">", *args)
    least = ex.apply("min", *args) if draw.op in ("gamma", "beta") else args[-1]
    return ex.apply("<", least, ex.ZERO)


def renumbered(expr: Expr, seen: dict[Expr, Expr]) -> Expr:
    """The expression with its draws numbered from 0, so that those of different jumps can share their code."""
    if expr.op == "score":
        return seen.setdefault(expr, Expr("score", (), len(seen)))
    return expr._replace(args=tuple(renumbered(arg, seen) for arg in expr.args))


class Writer:
    """The lines must be given `numbers` and `lags`, and a history of the coordinates that are `remembered`."""

    def __init__(self) -> None:
        self.numbers: list[float] = []
        self.lags: list[float] = []
        self.remembered: list[int] = []
        self.named: list[int] = []
        """The indices of those numbers that the lines read from a variable: n0 for the first, and so on."""
        self.own: dict[Expr, int] = {}
        """Where in `numbers` each path's own values of an expression must be put, side by side."""
        self.has_draws = False
        self._drawn: dict[Expr, str] = {}
        self._fault = ""
        self._lines: list[str] = []
        self._depth = 0
        self._temporaries = 0

    def take(self) -> str:
        """The lines that have been written since this was last called."""
        text = "\n".join(self._lines)
        self._lines = []
        return text

    def say(self, *lines: str) -> None:
        self._lines += ["    " * self._depth + line for line in lines]

    @contextmanager
    def under(self, heading: str) -> Iterator[None]:
        """Indent what is written meanwhile, under an `if` or a `while`."""
        self.say(f"{heading}:")
        self._depth += 1
        yield
        self._depth -= 1

    def number(self, value: float) -> str:
        self.numbers.append(value)
        if len(self.named) == MOST_NAMED:
            return f"numbers[{len(self.numbers) - 1}]"
        self.named.append(len(self.numbers) - 1)
        return f"n{len(self.numbers) - 1}"

    def looked_up(self, index: str, values: Mapping[int, float]) -> str:
        """The source for a whole number from a table."""
        return f"int({self.value(column(index, values))})"

    def each_family(self, index: str, expressions: Mapping[int, Expr]) -> Iterator[Expr]:
        """Merged expressions. What is written for each is run only if `index` is that of one of its members."""
        found = families(index, expressions)
        if len(found) == 1:
            yield found[0].merged
            return
        name = self.fresh_name()
        kinds = {member: kind for kind, family in enumerate(found) for member in family.members}
        self.say(f"{name} = {self.looked_up(index, kinds)}")
        for kind, family in enumerate(found):
            with self.under(f"if {name} == {kind}"):
                yield family.merged

    @contextmanager
    def over(self, index: str, by_mode: Sequence[Sequence[int]]) -> Iterator[None]:
        """A loop in which `index` takes each value that is listed for the path's mode."""
        firsts = dict(enumerate(accumulate(map(len, by_mode), initial=0)))
        mode = "mode" if len(by_mode) > 1 else "0"
        first, last = (self.looked_up(place, firsts) for place in (mode, f"{mode} + 1"))
        with self.under(f"for slot in range({first}, {last})"):
            self.say(f"{index} = {self.looked_up('slot', dict(enumerate(chain(*by_mode))))}")
            yield

    def image(self, entries: Sequence[Expr], state: str, fault: str) -> list[str]:
        """The values of a jump's `to`, with each draw made once. One that cannot be made gives the fate `fault`."""
        self._drawn = {}
        self._fault = fault
        return [self.value(entry, state) for entry in entries]

    def _draw(self, draw: Expr, state: str) -> str:
        *args, score = draw.args
        if score not in self._drawn:
            self.has_draws = True
            is_wrong = self.value(out_of_range(draw), state)
            self.say(f"fate[lane] = {self._fault} if {is_wrong} > 0 and fate[lane] == 0 else fate[lane]")
            values = ", ".join(self.value(arg, state) for arg in args)
            self._drawn[score] = name = self.fresh_name()
            self.say(f"{name} = samplers.{draw.op}(generators, lane, {values})")
        return self._drawn[score]

    def fresh_name(self) -> str:
        self._temporaries += 1
        return f"v{self._temporaries}"

    def value(self, expr: Expr, state: str = "x") -> str:
        """A variable that holds an expression's value. Each operation gets a line, so depth is no limit."""
        op, args, value = expr
        if op == "number":
            return self.number(value)
        if op == "column":
            self.numbers += value[1]
            return f"numbers[{len(self.numbers) - len(value[1])} + {value[0]}]"
        if op == OWN:
            if value not in self.own:
                self.own[value] = len(self.numbers)
                self.numbers += [0.0] * LANES
            return f"numbers[{self.own[value]} + lane]"
        if op in ex.DRAWS:
            return self._draw(expr, state)
        if op == "state":
            return f"{state}{value}"
        if expr in _TIMES:
            return _TIMES[expr]
        if op == "past":
            text = self._past(args[0].value, args[1].value)
        elif op == "^" and args[1].op == "number" and args[1].value in _WHOLE_POWERS:
            text = f"{self.value(args[0], state)} ** {abs(int(args[1].value))}"
            if args[1].value < 0:
                text = f"1.0 / {text}"
        else:
            text = operation(op, [self.value(arg, state) for arg in args])
        name = self.fresh_name()
        self.say(f"{name} = {text}")
        return name

    def _past(self, axis: int, lag: float) -> str:
        if lag not in self.lags:
            self.lags.append(lag)
        if axis not in self.remembered:
            self.remembered.append(axis)
        k = self.lags.index(lag)
        slot = self.remembered.index(axis)
        return f"(1 - share{k}) * history[near{k}, {slot}, lane] + share{k} * history[far{k}, {slot}, lane]"
