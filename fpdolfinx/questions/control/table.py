"""The tables of `control`."""

from typing import TYPE_CHECKING

from fpdolfinx.output.statistics import as_rows
from fpdolfinx.output.tables import Table, to_share

if TYPE_CHECKING:
    from fpdolfinx.questions.control.result import Control


def tables(result: "Control") -> list[Table]:
    header, rows = as_rows(result)
    cost = [f"{'discounted' if result.discount else 'average'} cost", to_share(result.cost, result.error), ""]
    return [Table(header, [cost, *rows])]
