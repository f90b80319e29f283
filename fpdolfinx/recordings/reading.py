"""Files, data frames and mappings of columns, as tables. pandas does the parsing."""

import io
import os
import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fpdolfinx.arrays import Array
from fpdolfinx.encoding import decode
from fpdolfinx.errors import BadInput, place
from fpdolfinx.recordings import cells
from fpdolfinx.recordings.layout import SPACES, header_of, layout_of
from fpdolfinx.recordings.table import Table
from fpdolfinx.wording import shorten

MAX_BYTES = 2_000_000_000
MAX_ROWS = 50_000_000
TOP = 300  # The lines within which the header must stand.
_COMMENT = re.compile(r"(?m)^[ \t]*#(?!N/A|[A-Z/0]+[!?]|##).*")  # But for a spreadsheet's errors, such as #DIV/0!
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # How xlsx and ods files start, and xls files.


def read_tables(data: Any, wanted: Sequence[str]) -> list[Table]:
    """One table for each source. The `wanted` names help to tell a header from a title."""
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources:
        raise BadInput("there are no data. Name a file.")
    tables: list[Table] = []
    for count, source in enumerate(sources, 1):
        if isinstance(source, str | os.PathLike):
            with place(shorten(source, 200)):
                table = _from_file(Path(source), wanted)
        else:
            table = _from_columns(source, "the data" if len(sources) == 1 else f"table {count}")
        tables.append(table.keeping(_is_filled(table.frame), "empty"))
        _require_few(sum(len(each.rows) for each in tables))
        if not len(tables[-1].rows):
            raise BadInput(f"{table.source} has no rows of data.")
    return tables


def _require_few(rows: int) -> None:
    if rows > MAX_ROWS:
        raise BadInput(f"the data have {rows:,} rows; the limit is {MAX_ROWS:,}. Fit a part of them.")


def _is_filled(frame: Any) -> Array:
    filled = np.zeros(len(frame), bool)
    for _, column in frame.items():
        unknown = np.flatnonzero(~filled & column.notna().to_numpy())
        if pd.api.types.is_numeric_dtype(column):
            filled[unknown] = True
        else:
            index, found = cells.distinct(column.iloc[unknown])
            filled[unknown] = np.array([bool(cells.tidy(cell)) for cell in found], bool)[index]
    return filled


def _from_columns(columns: Any, source: str) -> Table:
    if not isinstance(columns, Mapping) and not hasattr(columns, "columns"):
        raise BadInput(f"{source} must be a path, a mapping of columns or a data frame, not {type(columns).__name__}.")
    try:
        if not isinstance(columns, pd.DataFrame):
            names = list(columns if isinstance(columns, Mapping) else columns.columns)
            _require_few(max((len(columns[name]) for name in names), default=0))
            columns = pd.DataFrame({name: _as_column(columns[name]) for name in names}, copy=False)
    except (ValueError, TypeError):
        raise BadInput(f"{source}: each column must be a flat list, and all must have one length.") from None
    _require_few(len(columns))
    return Table(source, [str(name) for name in columns.columns], columns, np.arange(1, len(columns) + 1))


def _as_column(values: Any) -> Any:
    return values if isinstance(values, list) else np.asarray(values)


def _from_file(path: Path, wanted: Sequence[str]) -> Table:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise BadInput(f"the file is larger than the limit of {MAX_BYTES:,} bytes. Fit a part of it.")
        data = path.read_bytes()
    except (OSError, ValueError) as problem:
        raise BadInput(f"the file cannot be read: {getattr(problem, 'strerror', problem)}.") from None
    if data.startswith(_WORKBOOKS):
        return _from_workbook(str(path), data, wanted)
    _require_few(data.count(b"\n") - TOP)
    text = decode(data).text.rstrip("\x1a\0")
    if "\0" in text or not text.strip():
        raise BadInput("the file is empty, or is not text. Save it as CSV or xlsx.")
    return _from_text(str(path), text.replace("\r\n", "\n").replace("\r", "\n"), wanted)


def _from_text(source: str, text: str, wanted: Sequence[str]) -> Table:
    *lines, rest = text.split("\n", TOP)
    lines += [rest] if len(lines) < TOP else []
    separator, header, mark = layout_of(lines, wanted)
    mark = mark or ("," if separator == ";" else "")
    body = "\n".join([*lines[header.body :], *([rest] if len(lines) == TOP else [])])
    body = _COMMENT.sub("", body) if "#" in body else body
    width = len(header.names)
    spare = 1 + max(line.count(separator) for line in lines) * (separator != SPACES)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                io.BytesIO(body.encode()),
                sep=r"\s+" if separator == SPACES else separator,
                decimal="," if mark == "," != separator else ".",
                names=range(max(width + 1, spare)),
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=[""],
            )
    except (pd.errors.ParserError, pd.errors.EmptyDataError) as problem:
        if found := re.search(r"in line (\d+)", str(problem)):
            raise _too_wide(header.body + int(found[1])) from None
        raise BadInput("a quotation mark is never closed, or the file is cut short.") from None
    rows = header.body + 1 + np.arange(len(frame))
    if (beyond := _is_filled(frame.iloc[:, width:])).any() or not isinstance(frame.index, pd.RangeIndex):
        raise _too_wide(rows[beyond.argmax()])
    return Table(source, header.names, frame.iloc[:, :width], rows, mark, _above(header.body))


def _too_wide(row: int) -> BadInput:
    return BadInput(
        f"row {row} has more cells than the header has names. A decimal comma may have split a number: "
        "use points, or part the columns with semicolons."
    )


def _above(body: int) -> Counter[str]:
    return +Counter({"titles or units": body - 1})


def _from_workbook(source: str, data: bytes, wanted: Sequence[str]) -> Table:
    """The one sheet that has the wanted columns."""
    try:
        sheets = pd.read_excel(io.BytesIO(data), None, header=None, engine="calamine", keep_default_na=False)
    except Exception as problem:  # The reader has many kinds of complaint about a damaged file.
        raise BadInput(f"the workbook cannot be read ({shorten(problem)}). Save it again, or as CSV.") from None
    tables = {}
    failure = BadInput("the workbook is empty.")
    for name, sheet in sheets.items():
        try:
            header = header_of([list(map(cells.tidy, row)) for row in sheet[:TOP].to_numpy()], wanted)
            frame = sheet.iloc[header.body :, : len(header.names)].infer_objects()
            table = Table(source, header.names, frame, header.body + 1 + np.arange(len(frame)), "", _above(header.body))
            for column in wanted:
                table.column(column)
            tables[name] = table
        except BadInput as problem:
            failure = problem if len(sheet) else failure
    if len(tables) > 1:
        which = " and ".join(f"'{shorten(name)}'" for name in list(tables)[:2])
        raise BadInput(f"the sheets {which} both have the columns. Save the one to fit as a file of its own.")
    if not tables:
        raise failure
    return tables.popitem()[1]
