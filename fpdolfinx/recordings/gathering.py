"""Rows of cells as a table. Every row is either kept, or counted under the reason for leaving it out."""

from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from fpdolfinx.errors import BadInput
from fpdolfinx.recordings import cells
from fpdolfinx.recordings.columns import Column, Gatherer
from fpdolfinx.recordings.layout import UNDER, Header, width_of
from fpdolfinx.recordings.names import located, matches
from fpdolfinx.recordings.numbers import Style
from fpdolfinx.recordings.splitting import Row
from fpdolfinx.recordings.table import Table, require_few


class Wanted(NamedTuple):
    """The columns to keep: those with these `names`, which tell a header from a title, and any that `also` accepts."""

    names: Sequence[str]
    others: Sequence[str] = ()
    also: Callable[[str], bool] = lambda _: True

    def among(self, names: Sequence[str], long_names: Sequence[str]) -> list[int]:
        found = {at for name in (*self.names, *self.others) for at in located(name, names, long_names)}
        return sorted(found | {at for at, name in enumerate(names) if self.also(name)})


class _Comments:
    """Tells a comment, or a row that is commented out, from a row whose first cell starts with # or %."""

    def __init__(self, top: list[Row], width: int) -> None:
        self.width = width
        full = [row[0].strip() for row in top if self._is_whole(row)]
        self.firsts = {first for first in full if not first.startswith(("#", "%"))}
        self.is_usual = 2 * sum(first.startswith(("#", "%")) for first in full) > len(full)
        self.is_numeric = 2 * sum(map(cells.is_a_value, self.firsts)) > len(self.firsts)

    def _is_whole(self, row: Row) -> bool:
        return len(row) >= self.width >= width_of(row) and any(map(cells.is_a_value, row[1:]))

    def has(self, row: Row) -> bool:
        first = row[0].strip()
        if cells.ERROR.fullmatch(first) and (first.strip("#") or len(row) >= self.width):
            return False
        if not self._is_whole(row):
            return True
        rest = first[1:].strip()
        is_struck_out = first[1:2] == " " or (bool(rest) and rest in self.firsts)
        is_struck_out |= self.is_numeric and (cells.is_a_value(rest) or len(row) > self.width)
        return is_struck_out and not (self.is_usual and not self.is_numeric)


class _Sorter:
    """Decides what each row under the header is."""

    def __init__(self, header: Header, top: list[Row], wanted: Wanted, *, is_text: bool) -> None:
        self.header = header
        self.wanted = wanted
        self.is_text = is_text
        self.width = len(header.names)
        self.comments = _Comments(top, self.width)
        self.names = [name for name in header.names if name]
        self.left_out = Counter[str]()
        self.breaks = array("i")
        self.title = 0  # The last row that could be the title of another table.
        self.end = 0  # The row at which another table starts.

    def is_plain(self, rows: list[Row]) -> bool:
        """A quick test that all are ordinary rows of data, which is what nearly every batch holds."""
        if self.end or self.title or set(map(len, rows)) != {self.width}:
            return False
        firsts = list(map(itemgetter(0), rows))
        return min(firsts) > "&" and max(firsts) < "\x7f" and self.header.names[0] not in firsts

    def _reason(self, number: int, row: Row) -> str:
        if self.end:
            return "another table"
        if not "".join(row if self.is_text else row[: self.width]).strip():
            self.breaks.append(number)
            return "empty"
        first = row[0].strip()
        if first[:1] in ("#", "%") and self.is_text and self.comments.has(row):
            return "comments"
        if first == "```" and len(row) == 1:  # It was pasted from Markdown.
            return "comments"
        may_be_names = self.header.at is not None and bool(self.names) and self.names[-1] in map(str.strip, row)
        if may_be_names and [text for text in map(cells.plain, row) if text] == self.names:
            self.breaks.append(number)
            return "repeated headers"
        if self.title and self._starts_a_table(number, row):
            return "another table"
        is_after_a_blank = bool(self.breaks) and self.breaks[-1] == number - 1
        if is_after_a_blank and self.width > 2 and width_of(row) == 1 and not cells.is_a_value(first):
            self.title = number
        return ""

    def _starts_a_table(self, number: int, row: Row) -> bool:
        """A blank, a title and then names, as between the sections of a motion-capture export."""
        if number > self.title + UNDER or (width_of(row) > 1 and any(map(cells.is_a_value, row))):
            self.title = 0
        elif sum(cells.label(cell) not in cells.MISSING for cell in row) > 2:
            if all(matches(name, row) for name in self.wanted.names):
                raise BadInput(f"a second table with these columns starts in row {self.title}. Save each on its own.")
            self.end = self.title
        return bool(self.end)

    def kept(self, number: int, row: Row) -> Row | None:
        if reason := self._reason(number, row):
            self.left_out[reason] += 1
            return None
        if len(row) > self.width and self.is_text and not self.title and width_of(row) > self.width:
            raise BadInput(
                f"row {number} has more cells than the header has names. A decimal comma may have split a number: "
                "use points, or part the columns with semicolons."
            )
        if len(row) < self.width:
            return row + [cells.ABSENT if self.is_text else ""] * (self.width - len(row))
        return row


def gathered(
    source: str, header: Header, top: list[Row], rows: Iterable[tuple[int, list[Row]]], wanted: Wanted, separator: str
) -> Table:
    """`rows` gives runs of rows, each with the number of its first. Those that it skips are empty."""
    sorter = _Sorter(header, top, wanted, is_text=bool(separator))
    gatherers = {at: Gatherer() for at in wanted.among(header.names, header.long_names)}
    numbers = array("i")
    expected = header.body + 1
    for first, run in rows:
        batch = run[max(expected - first, 0) :]
        if not batch:
            continue
        if first > expected:
            sorter.left_out["empty"] += first - expected
            sorter.breaks.append(first - 1)
        start = max(first, expected)
        expected = start + len(batch)
        if sorter.is_plain(batch):
            numbers.frombytes(np.arange(start, expected, dtype=np.intc).tobytes())
        else:
            judged = [(number, sorter.kept(number, row)) for number, row in enumerate(batch, start)]
            numbers.extend(number for number, row in judged if row)
            batch = [row for _, row in judged if row]
        for at, gatherer in gatherers.items():
            gatherer.extend(map(itemgetter(at), batch))
        require_few(len(numbers))
    marks = cells.decimal_marks([cells.tidy(cell) for row in top for cell in row if "," in cell or "." in cell])
    style = Style(marks.pop() if len(marks) == 1 else "", separator)
    left_out = Counter({"titles or units": header.body - (header.at is not None)}) + sorter.left_out
    columns: dict[int, Column] = {at: gatherer.texts() for at, gatherer in gatherers.items()}
    kept = np.frombuffer(numbers, np.intc)
    table = Table(source, header.names, header.long_names, columns, kept, np.array(sorter.breaks), left_out, style)
    return table.keeping(kept < sorter.end, "another table") if sorter.end else table
