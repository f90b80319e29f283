"""CSV files of the results that are lists."""

import csv
from pathlib import Path
from typing import Any

from fpdolfinx.output.tables import Column


def as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell


def write_spreadsheet(path: Path, columns: list[Column]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        rows = zip(*([heading, *column] for heading, column in columns), strict=True)
        csv.writer(file).writerows([as_text(cell) for cell in row] for row in rows)
