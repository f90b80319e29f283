"""A text file as a table, read a few lines at a time."""

import csv
import io
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import IO

from fpdolfinx.encoding import encoding_of
from fpdolfinx.errors import BadInput
from fpdolfinx.recordings.gathering import Wanted, gathered
from fpdolfinx.recordings.layout import TOP, layout_of, width_of
from fpdolfinx.recordings.splitting import SPACES, Aligned, Row, batches
from fpdolfinx.recordings.table import Table

PIECE = 1 << 18  # The characters that are read at once.
AFTER = 100  # The lines of data that are looked at under the latest header.


class _Lines:
    """A file's lines, less the padding that old programs put at its end."""

    def __init__(self, file: IO[str]) -> None:
        self.file = file
        self.is_ended = True

    def pieces(self) -> Iterator[list[str]]:
        while lines := self.file.readlines(PIECE):
            if not lines[-1].endswith("\n"):
                last = lines.pop().rstrip("\x1a\0")
                lines += [last] if last else []
                self.is_ended = not last
            if "\0" in "".join(lines):
                raise BadInput("the file is not text. Save it as CSV or xlsx.")
            yield lines


class _Numbered:
    """Numbers the batches of rows, and keeps the last row."""

    def __init__(self, rows: Iterator[list[Row]]) -> None:
        self.rows = rows
        self.count = 0
        self.last: list[Row] = []

    def __iter__(self) -> Iterator[tuple[int, list[Row]]]:
        for batch in self.rows:
            yield self.count + 1, batch
            self.count += len(batch)
            self.last = self.last[-AFTER:] + batch


def _is_cut_short(last: Row, before: list[Row]) -> bool:
    """For a last line that has no line ending: whether it stops earlier than the rows before it."""
    others = [row for row in before if width_of(row) > 1]
    if not others:
        return False
    is_open = last[-1].startswith('"') and last[-1].count('"') == 1
    return is_open or len(last) < min(map(len, others)) or width_of(last) < min(map(width_of, others))


def _table(source: str, file: IO[str], wanted: Wanted) -> Table:
    reader = _Lines(file)
    rest = chain.from_iterable(reader.pieces())
    top = list(islice(rest, TOP + AFTER))
    if not any(line.strip() for line in top):
        raise BadInput("the file is empty.")
    separator, header, body = layout_of(top, wanted.names)
    if separator == SPACES:
        aligned = Aligned("" if header.at is None else top[header.at], top[header.body :], len(header.names))
        rows = _Numbered(aligned.batches(chain(top, rest)))
    else:
        rows = _Numbered(batches(chain(top, rest), separator))
    table = gathered(source, header, body, rows, wanted, separator)
    if not reader.is_ended and rows.last[-1] and _is_cut_short(rows.last[-1], rows.last[:-1]):
        return table.keeping(table.rows != rows.count, "cut short")
    return table


def from_text(source: str, opened: Callable[[], IO[bytes]], wanted: Wanted) -> Table:
    with opened() as file:
        encoding = encoding_of(file)
    limit = csv.field_size_limit(2**31 - 1)  # A cell may hold a whole picture, or a mouse's track.
    try:
        # Bytes that the encoding lacks keep their codes, so two labels that differ in them stay apart.
        with io.TextIOWrapper(opened(), encoding, errors="backslashreplace") as text:
            return _table(source, text, wanted)
    finally:
        csv.field_size_limit(limit)
