"""Finds a table within the first lines of a file: what parts its cells, and which line is its header."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from fpdolfinx.errors import BadInput
from fpdolfinx.recordings import cells
from fpdolfinx.recordings.names import matches

# The second parts nothing, and so stands for a single column.
SPACES = " "
NONE = "\x1f"
SEPARATORS = ("\t", ";", "|", ",", SPACES, NONE)  # A comma may be a decimal mark, so it comes late.
_UNIT = re.compile(r"\(.*\)|\[.*\]|-?|[mµu]?s|sec|seconds|[cm]?m|rad|deg|°|Nm?|m?V|Hz|%")


class Header(NamedTuple):
    """The names, and the index of the first line under them and under any line of units."""

    names: list[str]
    body: int


def _split(line: str, separator: str) -> list[str]:
    if separator == SPACES:  # A unit in brackets belongs to the name before it.
        words = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*(?:\([^)]*\)|\[[^\]]*\]))?\S*|\S+', line.strip().lstrip("#%"))
        return [word.strip('"') for word in words]
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def _width(row: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(row) if cells.tidy(cell)), default=0)


def _header_in(rows: list[list[str]], wanted: Sequence[str]) -> tuple[int, Header] | None:
    """The line of names that has most of those which are wanted, and how many it has."""
    is_data = [any(map(cells.looks_like_a_number, row)) for row in rows]
    widths = Counter(_width(row) for row, numeric in zip(rows, is_data, strict=True) if numeric)
    usual = widths.most_common(1)[0][0] if widths else 1
    best = None
    for index, row in enumerate(rows):
        found = sum(bool(matches(name, row)) for name in wanted) if not all(map(cells.looks_like_a_number, row)) else 0
        is_above_the_data = not is_data[index] and sum(is_data[:index]) <= sum(is_data) / 2
        if _width(row) >= usual and (found or is_above_the_data) and (best is None or found > best[0]):
            best = found, index
    if best is None:
        return None
    found, index = best
    under = [cells.tidy(cell) for row in rows[index + 1 : index + 2] for cell in row]
    has_units = any(under) and all(_UNIT.fullmatch(cell) or not cell.strip("-=") for cell in under)
    return found, Header([cells.tidy(cell) for cell in rows[index][: _width(rows[index])]], index + 1 + has_units)


def _no_header() -> BadInput:
    return BadInput(
        "no line near the top names all the columns. Add a header; or if the numbers have decimal commas, "
        "part the columns with semicolons or tabs."
    )


def header_of(rows: list[list[str]], wanted: Sequence[str]) -> Header:
    """For rows that are already cells, as a spreadsheet's are."""
    if (found := _header_in(rows, wanted)) is None:
        raise _no_header()
    return found[1]


def layout_of(lines: list[str], wanted: Sequence[str]) -> tuple[str, Header, str]:
    """The separator, the header, and the decimal mark, which is "" if these lines do not show it."""
    choices = []
    for separator in SEPARATORS:
        rows = [_split(line, separator) for line in lines]
        if (found := _header_in(rows, wanted)) is None:
            continue
        count, header = found
        body = [row for row in rows[header.body :] if _width(row)]
        is_parted = len(header.names) > 1 and 2 * sum(len(row) > 1 for row in body) >= len(body)
        is_one_column = separator == NONE and 2 * sum(cells.looks_like_a_number(row[0]) for row in body) >= len(body)
        if is_parted or is_one_column:
            choices.append((count, separator, header, body))
    if not choices:
        raise _no_header()
    _, separator, header, body = max(choices, key=lambda choice: choice[0])
    marks = cells.decimal_marks([cells.tidy(cell) for row in body for cell in row])
    return separator, header, marks.pop() if len(marks) == 1 else ""
