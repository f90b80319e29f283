"""The tables of `sweep`."""

from typing import TYPE_CHECKING

from fpdolfinx.output.statistics import as_columns, as_spreadsheet
from fpdolfinx.output.tables import Column, Table, side_by_side

if TYPE_CHECKING:
    from fpdolfinx.questions.sweep.result import Sweep


def tables(result: "Sweep") -> list[Table]:
    return [side_by_side([(result.vary, result.values), ("outcome", result.outcome), *as_columns(result)], 100)]


def spreadsheets(result: "Sweep") -> dict[str, list[Column]]:
    errors: list[Column] = (
        [("error", result.errors)] if result.errors else as_spreadsheet(result.stderr or {}, "stderr.")
    )
    return {
        "sweep": [(result.vary, result.values), ("outcome", result.outcome), *as_spreadsheet(result.to_dict()), *errors]
    }
