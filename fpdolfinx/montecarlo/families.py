"""Gathers expressions that differ only in their numbers, so that one piece of code serves them all from a table.

A model with hundreds of regions or jumps mostly has few such families, and then compiles as quickly as a small one.
"""

from collections.abc import Mapping
from typing import NamedTuple

from fpdolfinx.model.expression import Expr

OWN = "own"
"""The kind of leaf for a value that each path has of its own. It holds that value's expression of draws."""


class Family(NamedTuple):
    """`merged` is the expression of any of the `members`, with a `column` for each number in which they differ."""

    members: list[int]
    merged: Expr


def column(index: str, values: Mapping[int, float]) -> Expr:
    """A number that is looked up by the variable named `index`. It is 0 for an index that has no value."""
    return Expr("column", (), (index, tuple(float(values.get(row, 0)) for row in range(max(values) + 1))))


def _shape(expr: Expr) -> Expr:
    """The expression without its numbers. Exponents and lags stay, since each has code of its own."""
    if expr.op == "number":
        return Expr("number")
    if expr.op == "past" or (expr.op == "^" and expr.args[1].op == "number" and expr.args[1].value % 1 == 0):
        return expr._replace(args=(_shape(expr.args[0]), expr.args[1]))
    return expr._replace(args=tuple(map(_shape, expr.args)))


def _merged(index: str, nodes: Mapping[int, Expr], size: int) -> Expr:
    first = next(iter(nodes.values()))
    if all(node == first for node in nodes.values()):
        return first
    if first.op == "number":
        return column(index, {row: nodes.get(row, first).value for row in range(size)})
    places = range(len(first.args))
    return first._replace(args=tuple(_merged(index, {k: n.args[i] for k, n in nodes.items()}, size) for i in places))


def families(index: str, expressions: Mapping[int, Expr]) -> list[Family]:
    """`index` names the variable that will say which of the expressions is wanted."""
    by_shape: dict[Expr, dict[int, Expr]] = {}
    for row, expr in expressions.items():
        by_shape.setdefault(_shape(expr), {})[row] = expr
    return [Family(list(each), _merged(index, each, max(expressions) + 1)) for each in by_shape.values()]
