"""Keeps the rows in which a condition on the columns holds."""

import re
from typing import NamedTuple

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput, place
from fpdolfinx.model import expression as ex
from fpdolfinx.model.parser import NAME
from fpdolfinx.model.scope import tree_of
from fpdolfinx.recordings import cells
from fpdolfinx.recordings.columns import Texts
from fpdolfinx.recordings.numbers import Numbers
from fpdolfinx.recordings.table import Table
from fpdolfinx.wording import option, shorten

EXACT = 2.0**53  # From here on, neighbouring whole numbers are the same in floating point.
_COLUMN = rf"`[^`]+`|(?<![\w.]){NAME}(?:\.[\w.]*)?"
_TEXT = r""""[^"]*"|'[^']*'"""
_PART = re.compile(rf"({_COLUMN})\s*(==|!=)\s*({_TEXT})|({_TEXT})\s*(==|!=)\s*({_COLUMN})|({_COLUMN})")


class Condition(NamedTuple):
    """`terms` gives the column that each name in the tree stands for, and any text that it is compared with."""

    tree: ex.Expr
    terms: dict[str, tuple[str, str | None]]

    @property
    def columns(self) -> list[str]:
        return [column for column, _ in self.terms.values()]


def condition_from(text: str) -> Condition:
    """A name may have dots, or stand between backticks. A column may be compared with text in quotes, by == and !=."""
    terms: dict[str, tuple[str, str | None]] = {}

    def as_a_name(found: re.Match[str]) -> str:
        if found[7] and re.fullmatch(NAME, found[7]):
            return found[7]
        quoted = found[3] or found[4]
        name = f"_column{len(terms)}"
        terms[name] = (found[1] or found[6] or found[7]).strip("`"), quoted and quoted[1:-1]
        return f"({name} {found[2] or found[5]} 1)" if quoted else f" {name} "

    with place(option("rows")):
        tree = tree_of(_PART.sub(as_a_name, str(text)))
        if not ex.is_condition(tree) or ex.has(tree, "past"):
            raise BadInput(f'"{shorten(text)}" is not a condition; compare a column, as in "rt > 0.1".')
        for node in (node for node in ex.walk(tree) if node.op in ("==", "!=")):
            if any(side.op == "number" and abs(side.value) >= EXACT for side in node.args):
                raise BadInput("a number of 16 digits or more cannot be told from its neighbours. Put it in quotes.")
    return Condition(tree, {name: terms.get(name, (name, None)) for name in ex.names(tree)})


def _term(table: Table, column: str, text: str | None) -> Numbers:
    if text is None:
        return table.readable_numbers(column)
    index, labels = table.readable_labels(column)
    wanted = cells.label(text)
    is_same = [each == wanted for each in labels]
    is_spelled = isinstance(table.cells(column), Texts) and table.style.separator
    if not any(is_same) and not is_spelled and cells.code(wanted) is not None:
        is_same = [cells.code(each) == cells.code(wanted) for each in labels]
    elif not any(is_same):  # pandas writes whole numbers with a point if their column has a blank.
        is_same = [each == f"{wanted}.0" for each in labels]
    return Numbers(np.array(is_same, float)[index], np.array([each == cells.UNCOMPUTED for each in labels])[index])


def _bounds(tree: ex.Expr, terms: dict[str, Numbers], count: int) -> tuple[Array, Array]:
    """The rows in which it surely holds, and those in which it may, whatever the faulty cells were meant to be."""
    if tree.op in ("and", "or", "not"):
        sure, possible = zip(*(_bounds(each, terms, count) for each in tree.args), strict=True)
        if tree.op == "not":
            return ~possible[0], ~sure[0]
        join = np.all if tree.op == "and" else np.any
        return np.asarray(join(sure, axis=0)), np.asarray(join(possible, axis=0))
    names = ex.names(tree)
    by_index = {ex.Expr("name", (), name): ex.coordinate(index) for index, name in enumerate(names)}
    values = np.array([terms[name].values for name in names] or [np.zeros(count)]).T
    holds = ex.evaluate(ex.substitute(tree, by_index), values) > 0
    is_faulty = np.any([terms[name].is_faulty for name in names], axis=0)
    return holds & ~is_faulty, holds | is_faulty


def selected(table: Table, condition: str) -> Table:
    """A cell that is not a number is refused only where the choice of its row depends on it."""
    tree, named = condition_from(condition)
    with place(option("rows")):
        terms = {name: _term(table, *term) for name, term in named.items()}
        sure, possible = _bounds(tree, terms, len(table.rows))
        for name, term in terms.items():
            if (is_undecided := possible & ~sure & term.is_faulty).any():
                raise table.unreadable(is_undecided.argmax(), named[name][0])
    return table.keeping(sure, f"not chosen by {option('rows')}")
