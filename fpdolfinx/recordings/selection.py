"""Keeps the rows in which a condition on the columns holds."""

import re

import numpy as np

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput, place
from fpdolfinx.model import expression as ex
from fpdolfinx.model.parser import NAME
from fpdolfinx.model.scope import tree_of
from fpdolfinx.recordings import cells
from fpdolfinx.recordings.table import Table
from fpdolfinx.wording import option, shorten

_IS_TEXT = re.compile(rf"""({NAME})\s*(==|!=)\s*(?:"([^"]*)"|'([^']*)')""")


def selected(table: Table, condition: str) -> Table:
    """Besides numbers, a column may be compared with text in quotes, by == and !=."""
    known: dict[str, Array] = {}

    def as_a_column(found: re.Match[str]) -> str:
        index, labels = table.labels(found[1])
        known[name := f"_text{len(known)}"] = (np.array(labels) == cells.label(found[3] or found[4]))[index] * 1.0
        return f"({name} {found[2]} 1)"

    with place(option("rows")):
        tree = tree_of(_IS_TEXT.sub(as_a_column, str(condition)))
        if not ex.is_condition(tree) or ex.has(tree, "past"):
            raise BadInput(f'"{shorten(condition)}" is not a condition; compare a column, as in "rt > 0.1".')
        names = ex.names(tree)
        columns = [known[name] if name in known else table.numbers_or_blanks(name) for name in names]
    by_index = {ex.Expr("name", (), name): ex.coordinate(index) for index, name in enumerate(names)}
    values = np.column_stack([*columns, np.zeros(len(table.rows))])
    return table.keeping(ex.evaluate(ex.substitute(tree, by_index), values) > 0, f"not chosen by {option('rows')}")
