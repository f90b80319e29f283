"""A column of text as numbers, whichever decimal mark it has, or as times."""

import re
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from fpdolfinx.arrays import Array
from fpdolfinx.recordings import cells
from fpdolfinx.recordings.columns import JOINT, Texts

APART = 10  # A reading of 1,250 is in doubt if it is this many times off all the column's other numbers.
_SIMPLE = b"0123456789.,eE+-\0"
_EITHER = {mark: re.compile(rf"\0[-+]?([1-9]\d{{0,2}})[{mark}]\d{{3}}(?=\0)") for mark in ".,"}
_WHOLE = re.compile(r"\0[-+]?([1-9]\d\d)(?=\0)")
_SHOWS = {
    mark: re.compile(
        rf"\0[-+]?(?![1-9]\d{{0,2}}[{mark}]\d{{3}}\0)"
        rf"([\d{other} ']*[{mark}]\d+([eE][-+]?\d+)?|\d{{1,3}}([{other}]\d{{3}}){{2,}})\0"
    )
    for mark, other in cells.OTHER.items()
}
AMBIGUOUS = "is ambiguous, as its mark may part decimals or thousands. Save the file with decimal points only."


class Style(NamedTuple):
    """How a source writes numbers: the decimal `mark` that its top rows show, if any, and what parts its cells.

    A workbook or a data frame has no separator, and its own numbers always have a point.
    """

    mark: str = ""
    separator: str = ""


class Numbers(NamedTuple):
    """NaN stands for a cell that is missing, or one that `is_faulty`."""

    values: Array
    is_faulty: Array


def _tidied(block: str) -> str:
    if not block.encode(errors="replace").translate(None, _SIMPLE):
        return block
    if not (squeezed := block.replace(" \0", "\0").strip()).encode(errors="replace").translate(None, _SIMPLE):
        return squeezed
    return JOINT.join([each if each[-1:].isdigit() and each[0].isdigit() and each.isascii() else cells.tidy(each)
                       for each in block.split(JOINT)])  # fmt: skip


def _mark(blocks: list[str], style: Style) -> str:
    """The column's decimal mark, or "" if cells such as 1,250 could be read either way."""
    has_commas = any("," in block for block in blocks)
    if not has_commas and (not style.separator or (style.mark != "," and style.separator != ";")):
        return "."
    for block in blocks:
        shown = [(found.start(), mark) for mark in ".," if (found := _SHOWS[mark].search(f"\0{block}\0"))]
        if shown := [each for each in shown if style.separator or each[1] == ","]:
            return min(shown)[1]
    own = "," if has_commas else "."
    leads = {lead for block in blocks for lead in _EITHER[own].findall(f"\0{block}\0")}
    wholes = {whole for block in blocks for whole in _WHOLE.findall(f"\0{block}\0")}
    if not leads:
        return "."
    if style.mark == cells.OTHER[own]:
        return style.mark if wholes or style.separator == "," else ""
    if wholes and max(map(int, wholes)) > APART * max(map(int, leads)):
        return ""
    return own if style.mark or style.separator == ";" else ""


def _value(text: str, mark: str, style: Style) -> float:
    if not style.separator and cells.PLAIN["."].fullmatch(text):
        return float(text)
    if not mark and any(either.match(f"\0{text}\0") for either in _EITHER.values()):
        return np.nan
    return cells.number(text, mark or ".")


def _converted(block: str, mark: str, style: Style) -> tuple[Array, Array, Array]:
    """The values; which cells are faulty; and which were read as thousands, though they could be decimals."""
    is_faulty = np.zeros(block.count(JOINT) + 1, bool)
    is_grouped = is_faulty.copy()
    texts = block.split(JOINT)
    if mark and cells.OTHER[mark] not in block and "_" not in block:
        pointed = block.replace(",", ".").split(JOINT) if mark == "," else texts
        with suppress(ValueError):
            return np.fromiter(map(float, pointed), float), is_faulty, is_grouped
        with suppress(ValueError):
            filled = ["nan" if text.lower() in cells.MISSING else text for text in pointed]
            return np.fromiter(map(float, filled), float), is_faulty, is_grouped
    values = np.array([_value(text, mark, style) for text in texts])
    for at in np.flatnonzero(np.isnan(values)):
        is_faulty[at] = texts[at].casefold() not in cells.MISSING and texts[at] not in ("#N/A", cells.ABSENT)
    for at in np.flatnonzero(np.abs(values) >= 1000):
        is_grouped[at] = bool(_EITHER[cells.OTHER[mark or "."]].match(f"\0{texts[at]}\0"))
    return values, is_faulty, is_grouped


def numbers_in(column: Texts, style: Style) -> Numbers:
    column = column.compact()
    blocks = [_tidied(block) for block in column.blocks] or [""]
    mark = _mark(blocks, style)
    parts = zip(*(_converted(block, mark, style) for block in blocks), strict=True)
    values, is_faulty, is_grouped = (np.concatenate(part) for part in parts)
    if is_grouped.any() and len(others := np.abs(values[~is_grouped & np.isfinite(values)])):
        is_faulty |= is_grouped & (np.abs(values[is_grouped]).min() > APART * others.max())
    values[is_faulty] = np.nan
    return Numbers(values[column.index], is_faulty[column.index])


def trouble(text: str) -> str:
    """Why a tidy cell is faulty."""
    if any(either.match(f"\0{text}\0") for either in _EITHER.values()):
        return AMBIGUOUS
    if cells.decimal_marks([text]):
        return "has another decimal mark than the rest of its column. Use points throughout."
    if text.startswith("["):
        return "is a list of several items, not a number. Keep one."
    return "is not a number. Correct it, or take the row out."


def seconds_in(column: Texts) -> Array:
    """Dates or times of day, in seconds from the earliest. NaN stands for a cell that is neither."""
    column = column.compact()
    texts = pd.Series([cells.tidy(cell) for cell in column.cells()], dtype=object)
    texts = texts.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    if re.fullmatch(r"\d+:\d\d[\d:.]*|[\d.]+ sec|\d+ days .*", texts[column.index[0]]):
        readings = [pd.to_timedelta(texts.str.replace(r"^(\d+:[\d.]+)$", r"0:\1", regex=True), errors="coerce")]
    else:
        readings = [pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)]
        with warnings.catch_warnings(action="ignore"):
            for is_day_first in (True, False) if readings[0].isna().all() else ():
                readings.append(pd.to_datetime(texts, format="mixed", dayfirst=is_day_first, errors="coerce", utc=True))
    spans = [np.asarray((each - each.min()).dt.total_seconds()) for each in readings if each.notna().any()]
    # Where day and month could be swapped, the wrong order makes a clock leap at midnight.
    best = min(spans, key=lambda span: (np.isnan(span).sum(), np.nanmax(span)), default=np.full(len(texts), np.nan))
    return np.asarray(best[column.index])
