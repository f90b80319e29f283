"""The tables of `sweep`, with a row for each value or pair of values."""

from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

from fpdolfinx.output.labels import GROUPS
from fpdolfinx.output.statistics import as_columns, as_spreadsheet
from fpdolfinx.output.tables import Column, Table, side_by_side

if TYPE_CHECKING:
    from fpdolfinx.questions.sweep.result import Sweep


def _joined(rows: Any) -> Any:
    if isinstance(rows, dict):
        return {key: _joined(each) for key, each in rows.items()}
    return rows and [entry for row in rows for entry in row]


def _in_rows(result: "Sweep") -> tuple[list[Column], "Sweep"]:
    """The columns that say what each row is, and the result with one list for each figure."""
    if isinstance(result.vary, str):
        return [(result.vary, result.values), ("outcome", result.outcome)], result
    lists = {key: _joined(getattr(result, key)) for key in (*GROUPS, "outcome", "errors", "stderr")}
    columns: list[Column] = list(zip(result.vary, zip(*product(*result.values), strict=True), strict=True))
    return [*columns, ("outcome", lists["outcome"])], replace(result, **lists)


def tables(result: "Sweep") -> list[Table]:
    first, result = _in_rows(result)
    return [side_by_side([*first, *as_columns(result)], 100)]


def spreadsheets(result: "Sweep") -> dict[str, list[Column]]:
    first, result = _in_rows(result)
    errors = [("error", result.errors)] if result.errors else as_spreadsheet(result.stderr or {}, "stderr.")
    return {"sweep": [*first, *as_spreadsheet(result.to_dict()), *errors]}
