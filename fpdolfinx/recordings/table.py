"""A table whose columns are found by name, and whose complaints give the row."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from fpdolfinx.arrays import Array
from fpdolfinx.errors import BadInput
from fpdolfinx.recordings import cells
from fpdolfinx.recordings.names import matches
from fpdolfinx.wording import shorten, suggest


@dataclass(frozen=True)
class Table:
    """`rows` has each row's number in its source, and `left_out` counts the rest by reason.

    `mark` is the decimal mark, or "" if the source does not show which it uses.
    """

    source: str
    names: list[str]
    frame: Any
    rows: Array
    mark: str = ""
    left_out: Counter[str] = field(default_factory=Counter)

    def column(self, name: str) -> int:
        if len(found := matches(name, self.names)) > 1:
            which = " and ".join(f"'{shorten(self.names[index])}'" for index in found[:2])
            raise BadInput(f"{self.source}: '{shorten(name)}' could be either of the columns {which}. Rename one.")
        if not found:
            hint = suggest(name, [shorten(each) for each in self.names if each])
            raise BadInput(f"{self.source} has no column '{shorten(name)}'. {hint}")
        return found[0]

    def _cells(self, name: str) -> Any:
        return self.frame.iloc[:, self.column(name)]

    def fault(self, index: Any, name: str, cause: str) -> BadInput:
        return BadInput(f"{self.source}, row {self.rows[index]}, column '{shorten(name)}': {cause}")

    def keeping(self, wanted: Array, reason: str) -> "Table":
        if wanted.all():
            return self
        left_out = self.left_out + Counter({reason: int((~wanted).sum())})
        return replace(self, frame=self.frame[wanted], rows=self.rows[wanted], left_out=left_out)

    def numbers_or_blanks(self, name: str) -> Array:
        """NaN stands for a missing number."""
        column = self._cells(name)
        if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
            return np.asarray(column.to_numpy(float, na_value=np.nan))
        if pd.api.types.is_timedelta64_dtype(column) or pd.api.types.is_datetime64_any_dtype(column):
            spans = column if pd.api.types.is_timedelta64_dtype(column) else column - column.min()
            return np.asarray(spans.dt.total_seconds())
        index, found = cells.distinct(column)
        texts = [cells.tidy(cell) for cell in found]
        marks = cells.decimal_marks([text for cell, text in zip(found, texts, strict=True) if isinstance(cell, str)])
        mark = marks.pop() if len(marks) == 1 else self.mark
        values = [cells.number(text, mark or ".") if isinstance(cell, str) else cells.number(text, ".")
                  for cell, text in zip(found, texts, strict=True)]  # fmt: skip
        for place, (text, value) in enumerate(zip(texts, values, strict=True)):
            if cause := _trouble(text, value, mark):
                raise self.fault(np.argmax(index == place), name, f"'{shorten(text)}' {cause}")
        return np.asarray(np.array(values, float)[index])

    def numbers(self, name: str, remedy: str = "Fill it in, or take the row out.") -> Array:
        values = self.numbers_or_blanks(name)
        if not (finite := np.isfinite(values)).all():
            cause = "the number is missing" if np.isnan(values[finite.argmin()]) else "the number is infinite"
            raise self.fault(finite.argmin(), name, f"{cause}. {remedy}")
        return values

    def labels(self, name: str) -> tuple[Array, list[str]]:
        """Each row's index among the column's distinct labels, and those labels. An empty cell has ""."""
        index, found = cells.distinct(self._cells(name))
        merged, labels = cells.distinct(np.array([cells.label(cell, self.mark or ".") for cell in found], object))
        return merged[index], labels


def _trouble(text: str, value: float, mark: str) -> str:
    if text not in cells.MISSING and np.isnan(value):
        if cells.looks_like_a_number(text):
            return "has another decimal mark than the rest of its column. Use points throughout."
        return "is not a number. Correct it, or take the row out."
    if not mark and "," in text and "." not in text:
        return "is ambiguous, as its comma may mark decimals or thousands. Save the file with decimal points."
    return ""
