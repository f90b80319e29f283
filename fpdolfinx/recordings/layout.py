"""Finds a table within the first rows of a source: what parts its cells, its header, and where its data start."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from fpdolfinx.errors import BadInput
from fpdolfinx.recordings import cells
from fpdolfinx.recordings.names import is_a_position, located
from fpdolfinx.recordings.splitting import NONE, SPACES, Row, batches, words

TOP = 300  # The lines within which the header must stand.
UNDER = 4  # The most rows of units or descriptions under it.
SEPARATORS = ("\t", ";", "|", ",", SPACES, NONE)  # A comma may be a decimal mark, so it comes late.
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_DAMAGED_NUMBER = re.compile(r"[<>~]\s*\d.*|\w?\d*[.,]\d+\s*\w*|[-+]?inf", re.IGNORECASE)  # Such as >2 or 0.61s.
_UNIT = re.compile(r"\([^,']+\)|\[[^,']+\]|[-=:+ ]*|[mμu]?s|sec|seconds|[cm]?m|rad|deg|°|Nm?|m?V|Hz|%")


class Header(NamedTuple):
    """`at` is the index of the row of names, or None, and `body` that of the first row of data.

    `found` is how many of the wanted names it has.
    """

    names: list[str]
    long_names: list[str]
    at: int | None
    body: int
    found: int


def width_of(row: Sequence[str]) -> int:
    return next((index for index in range(len(row), 0, -1) if row[index - 1].strip()), 0)


def _long_names(above: Row, names: Row) -> list[str]:
    """Each name under its heading, which may span several columns."""
    found = []
    heading = ""
    for index, name in enumerate(names):
        own = cells.plain(above[index]) if index < len(above) else ""
        heading = own or heading
        found.append(f"{heading} {name}".strip() if name else own)
    return found


def _is_of_units(row: Row, body: list[Row]) -> bool:
    """Whether a row under the header describes the columns: it has words where the `body` has numbers."""
    texts = [cells.plain(cell) for cell in row]
    if any(texts) and all(_UNIT.fullmatch(text) and not cells.is_a_value(text) for text in texts):
        return True
    is_pure = "1" in texts and any(text and _UNIT.fullmatch(text) for text in texts if text.strip("-"))
    if any(cells.is_a_value(text) and not (is_pure and text == "1") for text in texts):
        return False
    has_words = False
    for index, text in enumerate(texts):
        if cells.label(text) in cells.MISSING or text == "1":
            continue
        under = [cells.plain(each[index]) for each in body if index < len(each) and each[index].strip()]
        if text in under or text in cells.UNKNOWN or cells.ERROR.fullmatch(text) or _DAMAGED_NUMBER.fullmatch(text):
            return False
        has_words |= 2 * sum(map(cells.is_a_value, under)) > len(under)
    return has_words


def _body(rows: list[Row], is_data: list[bool], at: int) -> int:
    start = at + 1
    filled = [index for index in range(start, len(rows)) if width_of(rows[index])]
    for index in filled[:UNDER]:
        if rows[index][0].lstrip().startswith("#") and not is_data[index]:
            continue
        if not _is_of_units(rows[index], [rows[each] for each in filled if each > index and is_data[each]]):
            break
        start = index + 1
    return start


def _has_row_names(width: int, body: list[Row], separator: str) -> bool:
    """R's write.table gives the column of row names no name. A number split at its comma must not pass for that."""
    firsts = [row[0] for row in body]
    if not body or min(map(len, body)) <= width or max(map(width_of, body)) != width + 1:
        return False
    if len(set(firsts)) < len(firsts) or not separator:
        return False
    if all(first.isdecimal() and len(first) < 10 for first in firsts):
        return separator != "," or (width > 1 and len(body) > 2 and firsts == sorted(firsts, key=int))
    return not any(map(cells.is_a_value, firsts))


def header_in(rows: list[Row], wanted: Sequence[str], separator: str = "") -> Header | None:
    """The row that has most of the wanted names; or else the one above the data."""
    is_data = [any(map(cells.is_a_value, row)) for row in rows]
    widths = Counter(width_of(row) for row, numeric in zip(rows, is_data, strict=True) if numeric)
    usual = widths.most_common(1)[0][0] if widths else 1
    named = [name for name in wanted if not is_a_position(name)]
    best: tuple[tuple[int, bool, int], Header] | None = None
    for at, row in enumerate(rows):
        if not width_of(row) or (is_data[at] and (not named or all(map(cells.is_a_value, row)))):
            continue
        names = [cells.plain(cell) for cell in row[: width_of(row)]]
        if separator == SPACES and names[0] in ("#", "%"):
            names = names[1:]
        above = rows[at - 1] if at and not is_data[at - 1] and len(rows[at - 1]) > 1 else []
        long_names = _long_names(above, names) if above else []
        found = sum(bool(located(name, names, long_names)) for name in named)
        is_above_the_data = not is_data[at] and sum(is_data[:at]) <= sum(is_data) / 2
        if not named:  # Words that come after a row like the data's are no header, and nor is a row of NaN.
            earlier = (each for each in rows[:at] if len(each) > 1 or usual == 1)
            is_late = any(width_of(each) >= usual and cells.is_a_value(each[0]) for each in earlier)
            is_above_the_data = not is_late and not all(cells.label(name) in cells.MISSING for name in names)
        if not found and (not is_above_the_data or len(names) < usual - 1):
            continue
        if named:
            merit = -2 * is_data[at] - "".join(names).startswith("#")
        elif under := [rows[each] for each in range(at + 1, min(at + 2 + UNDER, len(rows))) if is_data[each]]:
            merit = len(names) == width_of(under[0]) and all(map(cells.is_a_value, filter(str.strip, under[0])))
        else:
            continue
        rank = found, len(names) >= usual or (not named and bool(merit)), merit
        if best is None or rank > best[0]:
            best = rank, Header(names, long_names, at, at + 1, found)
    if best is not None:
        header = best[1]._replace(body=_body(rows, is_data, best[1].body - 1))
        body = [row for row, numeric in zip(rows[header.body :], is_data[header.body :], strict=True) if numeric]
        if _has_row_names(len(header.names), [row for row in body if row[0][:1] != "#"], separator):
            return header._replace(names=["", *header.names], long_names=[])
        if best[0][1] or (named and header.found == len(named)):
            return header
    if named or not widths:
        return None
    start = is_data.index(True)
    while len(rows[start]) < usual and not all(map(cells.is_a_value, rows[start])):  # A title with a number in it.
        start = is_data.index(True, start + 1)
    while start and rows[start - 1] and all(cells.label(cell) in cells.MISSING for cell in rows[start - 1]):
        start -= 1
    count = max(usual, Counter(len(row) for row in rows[start:] if row).most_common(1)[0][0])
    return Header([str(index + 1) for index in range(count)], [], None, start, 0)


def no_header() -> BadInput:
    return BadInput(
        "no line near the top names all the columns. Add a header, or give the columns by number, from 1; or if the "
        "numbers have decimal commas, part the columns with semicolons or tabs."
    )


def layout_of(lines: list[str], wanted: Sequence[str]) -> tuple[str, Header, list[Row]]:
    """The separator, the header, and the first rows of data."""
    choices = []
    for separator in SEPARATORS:
        if separator != NONE and not any(separator in line for line in lines):
            continue
        if separator == SPACES:
            rows = [words(line) for line in lines]
        else:
            rows = list(chain.from_iterable(batches(lines, separator, is_a_trial=True)))
        if (header := header_in(rows, wanted, separator)) is None:
            continue
        body = [row for row in rows[header.body :] if width_of(row)]
        data = [row for row in body if len(row) > 1 or row[0].lstrip()[:1] not in "#%"]
        is_parted = len(header.names) > 1 and 2 * sum(len(row) > 1 for row in data) >= len(data)
        is_one_column = separator == NONE and 2 * sum(cells.is_a_value(row[0]) for row in data) >= len(data)
        if is_parted or is_one_column:
            choices.append((separator, header, body))
    if not choices:
        raise no_header()
    best = max(choices, key=lambda choice: choice[1].found)
    if best[0] == "," and best[1].at is None:
        for separator, header, body in choices:
            if separator in (SPACES, NONE) and _has_decimal_commas(header, body, wanted):
                if separator == NONE:
                    raise BadInput(
                        f"with no header, a line such as '{body[0][0].strip()}' may be one number with a decimal "
                        "comma, or two columns. Add a header, or use decimal points."
                    )
                return separator, header, body
    return best


def _has_decimal_commas(header: Header, body: list[Row], wanted: Sequence[str]) -> bool:
    """Whether a table that is not parted at its commas has the wanted columns, and all its commas within numbers."""
    with_commas = (cell.strip() for row in body for cell in row if "," in cell)
    has_the_columns = all(int(name) <= len(header.names) for name in wanted if is_a_position(name))
    return has_the_columns and all(map(_DECIMAL_COMMA.fullmatch, with_commas))
