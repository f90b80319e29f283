"""Text to expression trees, by precedence climbing. The text is never run."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple, NoReturn

from fpdolfinx.errors import BadInput
from fpdolfinx.model.distributions import DISTRIBUTIONS
from fpdolfinx.model.expression import (
    COMPARISONS,
    FUNCTIONS,
    Expr,
    is_condition,
    number,
)
from fpdolfinx.wording import shorten, suggest

MAX_LENGTH = 10_000
MAX_NESTING = 100
MAX_DEPTH = 200
KEYWORDS = ("and", "or", "not")

TYPOGRAPHY: dict[str, str | int | None] = {
    **dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-"),
    **dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "*"),
    **dict.fromkeys("\u00f7\u2215", "/"),
    **dict.fromkeys("\u200b\ufeff", ""),
    "\u2264": "<=",
    "\u2265": ">=",
    "\u2260": "!=",
}
_SUPERSCRIPT = re.compile("[\u207b\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+")
NAME = r"[^\W\d][\w\u0300-\u036f]*"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/^<>(),])|(?P<other>\S))"
)
_POWER = {"or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
_REMEDY = {
    "=": "write == to compare",
    "&": "write 'and'",
    "|": "write 'or', or abs(...) for a magnitude",
    "!": "write 'not'",
    "[": "use round brackets",
    "{": "use round brackets",
    "%": "write a fraction as a number, such as 0.05",
    "\u221a": "write sqrt(...)",
}


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


def canonical(name: str) -> str:
    """One spelling for letters that look alike, such as the micro sign and mu."""
    return unicodedata.normalize("NFKC", name)


@lru_cache(maxsize=4096)
def parse(text: str) -> Expr:
    """The tree of an expression. Raises BadInput with the cause; the caller adds the place."""
    if len(text) > MAX_LENGTH:
        raise BadInput(f"the expression has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    plain = _SUPERSCRIPT.sub(lambda found: f"^({canonical(found[0])})", text)
    return _Parser(canonical(plain).translate(str.maketrans(TYPOGRAPHY))).whole()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            _Token(kind, "^" if found[kind] == "**" else found[kind], found.start(kind))
            for found in _TOKEN.finditer(text.rstrip())
            if (kind := found.lastgroup)
        ]
        self.tokens.append(_Token("end", "", len(text)))
        self.at = 0
        self.nesting = 0

    def whole(self) -> Expr:
        if self.next.kind == "end":
            raise BadInput("the expression is empty.")
        tree = self.expression(0)
        if self.next.kind != "end":
            self.unexpected()
        level = [tree]
        depth = 0
        while level:
            # Chained comparisons share nodes, so a level lists each once.
            level = list({id(arg): arg for node in level for arg in node.args}.values())
            depth = depth + 1
        if depth > MAX_DEPTH:
            self.fail(f"more than {MAX_DEPTH} operations follow on one another; group them in brackets")
        return tree

    @property
    def next(self) -> _Token:
        return self.tokens[self.at]

    def take(self, text: str) -> bool:
        found = self.next.text == text
        self.at += found
        return found

    def fail(self, cause: str) -> NoReturn:
        raise BadInput(f'in "{shorten(self.text)}", {cause}{"" if cause[-1] in ".?" else "."}')

    def unexpected(self) -> NoReturn:
        token = self.next
        before = self.tokens[self.at - 1]
        if token.kind == "end":
            self.fail("the text ends too soon: a value or a closing bracket is missing")
        if token.text == "," and re.match(r"\d,\d", self.text[max(token.start - 1, 0) :]):
            self.fail("there is a decimal comma; write a point, as in 0.5, and no thousands separator")
        ends_value = self.at and (before.kind in ("number", "name") or before.text == ")")
        if ends_value and (token.kind in ("number", "name") or token.text == "("):
            left = shorten(before.text, 20)
            right = shorten(token.text, 20)
            self.fail(f"an operator is missing between '{left}' and '{right}'; to multiply, write {left}*{right}")
        remedy = f"; {_REMEDY[token.text]}" if token.text in _REMEDY else ""
        self.fail(f"{token.text!r} is not expected at character {token.start + 1}{remedy}")

    def expression(self, floor: int) -> Expr:
        """The longest expression whose operators bind tighter than `floor`."""
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            self.fail(f"the nesting is deeper than the limit of {MAX_NESTING}")
        left = self.operand()
        while (power := _POWER.get(op := self.next.text, 0)) > floor:
            if op in COMPARISONS:
                left = self.comparisons(left)
                continue
            self.at += 1
            right = self.expression(power - (op == "^"))
            left = self.logic(op, left, right) if op in KEYWORDS else Expr(op, (left, right))
        self.nesting -= 1
        return left

    def comparisons(self, left: Expr) -> Expr:
        chain = None
        while (op := self.next.text) in COMPARISONS:
            self.at += 1
            if chain is not None and _holds_chain(left):
                self.fail("a chained comparison stands inside another; join them with 'and'")
            right = self.expression(_POWER[op])
            link = Expr(op, (left, right))
            chain = link if chain is None else Expr("and", (chain, link))
            left = right
        return chain or left

    def logic(self, op: str, *args: Expr) -> Expr:
        if not all(is_condition(arg) for arg in args):
            self.fail(f"'{op}' needs comparisons, as in x > 0 and y > 0")
        return Expr(op, args)

    def operand(self) -> Expr:
        token = self.next
        if self.take("("):
            inner = self.expression(0)
            if not self.take(")"):
                self.unexpected()
            return inner
        if self.take("-"):
            return Expr("neg", (self.expression(7),))
        if self.take("+"):
            return self.expression(7)
        if self.take("not"):
            return self.logic("not", self.expression(3))
        if token.kind not in ("number", "name") or token.text in KEYWORDS:
            self.unexpected()
        self.at += 1
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                self.fail(f"the number {shorten(token.text, 20)} is too large")
            return number(float(token.text))
        return self.call(token) if self.take("(") else Expr("name", (), token.text)

    def call(self, token: _Token) -> Expr:
        name = token.text
        if name not in FUNCTIONS:
            hint = "Write log." if name == "ln" else suggest(name, FUNCTIONS)
            self.fail(f"'{shorten(name, 30)}' is not a function; to multiply, put * before the bracket. {hint}")
        args = [self.expression(0)]
        while self.take(","):
            args.append(self.expression(0))
        if not self.take(")"):
            self.unexpected()
        if name in ("min", "max"):
            if len(args) < 2:
                self.fail(f"{name} takes two or more arguments")
            tree = args[0]
            for arg in args[1:]:
                tree = Expr(name, (tree, arg))
            return tree
        if name in DISTRIBUTIONS:
            if len(args) != len(names := DISTRIBUTIONS[name].arguments):
                self.fail(f"write {name}({', '.join(names)}); is there a decimal comma?")
            return Expr(name, (*args, Expr("score", (), ("", token.start))))
        wanted = 2 if name in ("past", "mod") else 1
        if len(args) != wanted:
            self.fail(
                f"{name} takes {wanted} argument{'s' if wanted > 1 else ''}, not {len(args)}; is there a decimal comma?"
            )
        return Expr(name, tuple(args))


def _holds_chain(expr: Expr) -> bool:
    """Whether an `and` lies within. The middle of a chain is used twice, so nesting doubles the work."""
    stack = [expr]
    while stack:
        node = stack.pop()
        if node.op == "and":
            return True
        stack.extend(node.args)
    return False
