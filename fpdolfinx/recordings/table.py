"""A table whose columns are found by name, and whose complaints give the row."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.recordings import cells
from fpdolfinx.recordings.columns import Column, Texts, texts_of
from fpdolfinx.recordings.names import located
from fpdolfinx.recordings.numbers import Numbers, Style, numbers_in, seconds_in, trouble
from fpdolfinx.wording import shorten, suggest

MAX_ROWS = 50_000_000
DAY = 86_400.0
AROUND_MIDNIGHT = 7200.0  # A clock that falls back by a day, to within so many seconds, has passed midnight.


def require_few(rows: int) -> None:
    if rows > MAX_ROWS:
        raise BadInput(f"the data have more than the limit of {MAX_ROWS:,} rows. Fit a part of them.")


@dataclass(frozen=True)
class Table:
    """`columns` holds those that were asked for, by position. `long_names` include the heading above each name.

    `rows` has each row's number in its source, and `left_out` counts all the others but the header, by reason.
    `breaks` has the numbers of the rows that interrupt the data: empty ones, and repeated headers.
    """

    source: str
    names: list[str]
    long_names: list[str]
    columns: dict[int, Column]
    rows: Array
    breaks: Array
    left_out: Counter[str]
    style: Style = field(default_factory=Style)

    def column(self, name: str) -> int:
        if len(found := located(name, self.names, self.long_names)) > 1:
            long = [shorten((self.long_names or self.names)[index]) for index in found[:2]]
            raise BadInput(
                f"{self.source}: '{shorten(name)}' could be either of the columns {found[0] + 1} ('{long[0]}') and "
                f"{found[1] + 1} ('{long[1]}'). Give its number, or rename one."
            )
        if not found:
            hint = suggest(name, [shorten(each) for each in self.names if each])
            raise BadInput(f"{self.source} has no column '{shorten(name)}'. {hint}")
        return found[0]

    def cells(self, name: str) -> Column:
        return self.columns[self.column(name)]

    def fault(self, index: Any, name: str, cause: str) -> BadInput:
        return BadInput(f"{self.source}, row {self.rows[index]}, column '{shorten(name)}': {cause}")

    def keeping(self, wanted: Array, reason: str) -> "Table":
        if wanted.all():
            return self
        left_out = self.left_out + Counter({reason: int((~wanted).sum())})
        columns: dict[int, Column] = {at: column[wanted] for at, column in self.columns.items()}
        return replace(self, columns=columns, rows=self.rows[wanted], left_out=left_out)

    def readable_numbers(self, name: str) -> Numbers:
        """Nothing is refused yet, as the faulty cells may not matter."""
        column = self.cells(name)
        if isinstance(column, Texts):
            return numbers_in(column, self.style)
        if column.dtype.kind == "M":
            column = column - pd.Series(column).min().to_datetime64()
        values = column / np.timedelta64(1, "s") if column.dtype.kind == "m" else column.astype(float, copy=False)
        return Numbers(values, np.zeros(len(column), bool))

    def unreadable(self, index: Any, name: str, remedy: str = "") -> BadInput:
        """Why a cell gave no number."""
        column = self.cells(name)
        text = cells.tidy(column.at(index)) if isinstance(column, Texts) else ""
        if text.casefold() in cells.MISSING or text == "#N/A":
            return self.fault(index, name, f"the number is missing{f' ({text})' if text else ''}. {remedy}")
        return self.fault(index, name, cells.UNKNOWN.get(text, f"'{shorten(text)}' {trouble(text)}"))

    def _finite(self, values: Array, name: str, remedy: str) -> Array:
        if not (finite := np.isfinite(values)).all():
            if np.isnan(values[at := finite.argmin()]):
                raise self.unreadable(at, name, remedy)
            raise self.fault(at, name, f"the number is infinite. {remedy}")
        return values

    def numbers(self, name: str, remedy: str = "Fill it in, or take the row out.") -> Array:
        return self._finite(self.readable_numbers(name).values, name, remedy)

    def times(self, name: str, remedy: str) -> Array:
        """Numbers as they are; dates and times of day in seconds."""
        column = self.cells(name)
        if isinstance(column, Texts):
            first = cells.tidy(column.at(0))
            if ":" in first or first.endswith(" sec"):
                seconds = self._finite(seconds_in(column), name, remedy)
                is_midnight = np.abs(np.diff(seconds, prepend=seconds[0]) + DAY) < AROUND_MIDNIGHT
                return np.asarray(seconds + DAY * np.cumsum(is_midnight))
        return self.numbers(name, remedy)

    def readable_labels(self, name: str) -> tuple[Array, list[str]]:
        """Each row's index among the column's distinct labels, and those labels. An empty cell has ""."""
        column = self.cells(name)
        if not isinstance(column, Texts):
            index, found = pd.factorize(column, use_na_sentinel=False)
            column = texts_of(found)[index]
        column = column.compact()
        known: dict[str, int] = {}
        merged = np.fromiter((known.setdefault(cells.label(cell), len(known)) for cell in column.cells()), np.int32)
        return merged[column.index], list(known)

    def labels(self, name: str) -> tuple[Array, list[str]]:
        """Likewise, but a cell whose content is unknown is refused."""
        index, labels = self.readable_labels(name)
        for text, cause in cells.UNKNOWN.items():
            if text in labels:
                raise self.fault(np.argmax(index == labels.index(text)), name, cause)
        return index, labels
