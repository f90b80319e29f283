"""Lines of text as rows of cells. The csv module parses them; only a quote that breaks its rules is judged here."""

import csv
import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from fpdolfinx.errors import BadInput
from fpdolfinx.recordings import cells

SPACES = " "
NONE = "\x1f"  # It parts nothing, and so stands for a single column.
BATCH = 256  # Lines that are parsed at once: so few rows are freed before they wake the garbage collector.
LONGEST_CELL = 100_000  # In lines. A quote that is open for longer is a lone one.
_WORD = re.compile(r'"(?:[^"\\]|\\.|"")*"(?!\S)|\S+')
_NAME = re.compile(r'"[^"]*"|[^\s(\["]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))?\S*|\S+')  # With a unit in brackets.

type Row = list[str]


def spans(line: str) -> list[tuple[int, int]]:
    """Where the cells of a line stand, if spaces part them."""
    words = list(_WORD.finditer(line))
    if ("(" in line or "[" in line) and not any(cells.is_a_value(word[0]) for word in words):
        words = list(_NAME.finditer(line))
    return [word.span() for word in words]


def words(line: str) -> Row:
    if '"' not in line and "(" not in line and "[" not in line:
        return line.split()
    return [line[start:end].strip('"') for start, end in spans(line)]


def _literal(line: str, separator: str) -> Row:
    return line.rstrip("\n").split(separator)


def _are_rows(lines: Sequence[str], separator: str) -> bool:
    """Whether the lines in which a quote opens and closes would each be a whole row of data without it."""
    first, last = (_literal(line, separator) for line in (lines[0], lines[-1]))
    return len(first) == len(last) and any(
        cells.is_a_value(one) and cells.is_a_value(other) for one, other in zip(first, last, strict=True)
    )


def _next_row(waiting: deque[str], rest: Iterator[str], separator: str, number: int) -> Row:
    """Takes one row from the waiting lines, and from the `rest` if a quoted cell goes on."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        while len(taken) < LONGEST_CELL and (line := waiting.popleft() if waiting else next(rest, None)) is not None:
            taken.append(line)
            yield line

    line = waiting[0]
    is_a_comment = line.lstrip()[:1] in ("#", "%") and not any(map(cells.is_a_value, _literal(line, separator)))
    with suppress(csv.Error):
        row = next(csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=True))
        if len(taken) == 1 or not (is_a_comment or _are_rows(taken, separator)):
            return row
        if not is_a_comment and separator != "\t" and number:
            raise BadInput(
                f"a quotation mark opens in row {number} and closes {len(taken) - 1} lines later, but those lines "
                "look like rows of data. Take the marks out, or join the cell into one line."
            )
    waiting.extendleft(reversed(taken[1:]))
    with suppress(csv.Error):
        if line.count('"') % 2 == 0:
            return next(csv.reader([line.rstrip("\n")], delimiter=separator, skipinitialspace=True))
    return _literal(line, separator)


def batches(lines: Iterable[str], separator: str, *, is_a_trial: bool = False) -> Iterator[list[Row]]:
    """The rows, a few at a time. A trial of a separator refuses nothing."""
    rest = iter(lines)
    waiting: deque[str] = deque()
    count = 0
    while batch := list(islice(rest, BATCH)):
        rows = []
        with suppress(csv.Error):
            rows = list(csv.reader(batch, delimiter=separator, skipinitialspace=True, strict=True))
        if len(rows) != len(batch):
            waiting.extend(batch)
            rows = []
            while waiting:
                rows.append(_next_row(waiting, rest, separator, 0 if is_a_trial else count + len(rows) + 1))
        count += len(rows)
        yield rows


class Aligned:
    """Places the cells of a line that has blanks, where only spaces part the columns."""

    def __init__(self, header: str, lines: Sequence[str], width: int) -> None:
        self.width = width
        full = [line for line in lines if len(words(line)) == width and line.lstrip()[:1] not in "#%"]
        places = [spans(line) for line in full]
        named = spans(re.sub(r"^\s*[#%]", lambda found: " " * len(found[0]), header))
        if len(named) == width - 1 and places:
            named.insert(0, places[0][0])
        places += [named] if len(named) == width else []
        self.extents = [
            (min(start for start, _ in own), max(end for _, end in own)) for own in zip(*places, strict=True)
        ]
        if any(one[1] > other[0] for one, other in zip(self.extents, self.extents[1:], strict=False)):
            self.extents = []
        self.has_values = [any(map(cells.is_a_value, own)) for own in zip(*map(words, full), strict=True)]

    def _placed(self, line: str) -> Row | None:
        row = [""] * self.width
        for start, end in spans(line):
            under = [at for at, (low, high) in enumerate(self.extents) if start < high and low < end]
            if len(under) != 1 or row[under[0]]:
                return None
            row[under[0]] = line[start:end].strip('"')
        return row

    def row(self, line: str) -> Row:
        row = words(line)
        if len(row) >= self.width or not row or row[0][:1] in ("#", "%") or not any(map(cells.is_a_value, row)):
            return row
        if line.endswith("\n") and (placed := self._placed(line)):
            return placed
        lacks_only_remarks = [*map(cells.is_a_value, row), *[False] * (self.width - len(row))] == self.has_values
        return row if lacks_only_remarks else [cells.ABSENT] * len(row)

    def batches(self, lines: Iterator[str]) -> Iterator[list[Row]]:
        while batch := list(islice(lines, BATCH)):
            yield [self.row(line) for line in batch]
