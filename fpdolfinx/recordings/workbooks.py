"""A workbook as a table.

The XML of an xlsx file is streamed, as calamine turns errors and formulas without values into blanks, and fills the
whole rectangle up to the farthest cell. calamine reads the other formats.
"""

import re
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from zipfile import ZipFile, is_zipfile

from fpdolfinx.errors import BadInput
from fpdolfinx.recordings import cells
from fpdolfinx.recordings.gathering import Wanted, gathered
from fpdolfinx.recordings.layout import TOP, header_in, no_header
from fpdolfinx.recordings.splitting import Row
from fpdolfinx.recordings.table import Table
from fpdolfinx.wording import shorten

_DATE_FORMATS = {*range(14, 23), 45, 46, 47}  # Those that are built in, by ECMA-376.
_EPOCH = datetime(1899, 12, 30)

type Rows = Iterator[tuple[int, list[Row]]]


class _Sheet(NamedTuple):
    name: str
    is_hidden: bool
    rows: Callable[[], Rows]


def _elements(archive: ZipFile, part: str, tag: str) -> Iterator[ElementTree.Element]:
    if part not in archive.namelist():
        return
    with archive.open(part) as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag.endswith(f"}}{tag}"):
                yield element
                element.clear()


def _string(element: ElementTree.Element) -> str:
    return "".join(each.text or "" for each in (*element.findall("{*}t"), *element.findall("{*}r/{*}t")))


class _Xlsx:
    def __init__(self, archive: ZipFile) -> None:
        self.archive = archive
        self.strings = [_string(each) for each in _elements(archive, "xl/sharedStrings.xml", "si")]
        dates = set(map(str, _DATE_FORMATS))
        for each in _elements(archive, "xl/styles.xml", "numFmt"):
            if re.search(r"yy|dd|h\]?:m|m\]?:s", re.sub(r'"[^"]*"', "", each.get("formatCode", "")), re.IGNORECASE):
                dates.add(each.get("numFmtId", ""))
        self.date_styles: set[str] = set()
        for styles in _elements(archive, "xl/styles.xml", "cellXfs"):
            self.date_styles |= {str(at) for at, each in enumerate(styles) if each.get("numFmtId") in dates}

    def _text(self, cell: ElementTree.Element) -> str:
        parts = {each.tag.rpartition("}")[2]: each for each in cell}
        kind = cell.get("t", "n")
        if "is" in parts:
            return _string(parts["is"])
        if not (value := parts["v"].text if "v" in parts else None):
            return cells.UNCOMPUTED if "f" in parts and not (kind == "str" and "v" in parts) else ""
        if kind == "s":
            return self.strings[int(value)]
        if kind == "b":
            return "TRUE" if value == "1" else "FALSE"
        if kind != "n":
            return value
        if cell.get("s") in self.date_styles and 0 <= float(value) < 1e6:
            return (_EPOCH + timedelta(milliseconds=round(float(value) * 86_400_000))).isoformat()
        return value if value.isdecimal() else cells.text_of(float(value))

    def _rows(self, part: str) -> Rows:
        number = 0
        for element in _elements(self.archive, part, "row"):
            number = int(element.get("r", number + 1))
            row: Row = []
            place = 0
            for cell in element:
                letters = cell.get("r", "").rstrip("0123456789")[:3]
                place = sum((ord(each) - 64) * 26**at for at, each in enumerate(letters[::-1])) or place + 1
                if text := self._text(cell):
                    row += [""] * (place - 1 - len(row)) + [text]
            if row:
                yield number, [row]

    def sheets(self) -> Iterator[_Sheet]:
        links = _elements(self.archive, "xl/_rels/workbook.xml.rels", "Relationship")
        targets = {each.get("Id"): each.get("Target", "") for each in links}
        for each in _elements(self.archive, "xl/workbook.xml", "sheet"):
            target = targets[next(value for key, value in each.items() if key.endswith("}id"))]
            part = target[1:] if target.startswith("/") else f"xl/{target}"
            yield _Sheet(each.get("name", ""), each.get("state", "visible") != "visible", partial(self._rows, part))


def _other_sheets(path: Path) -> Iterator[_Sheet]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)

    def rows(name: str) -> Rows:
        for number, row in enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False), 1):
            yield number, [[cells.text_of(cell) for cell in row]]

    for each in book.sheets_metadata:
        yield _Sheet(each.name, each.visible != SheetVisibleEnum.Visible, partial(rows, each.name))


def _table(source: str, rows: Rows, wanted: Wanted) -> Table | None:
    """None if the sheet is empty."""
    seen = []
    top: list[Row] = []
    for number, batch in rows:
        seen.append((number, batch))
        if number > TOP:
            break
        top += [[] for _ in range(number - 1 - len(top))] + batch
    if not seen:
        return None
    if (header := header_in(top, wanted.names)) is None:
        raise no_header()
    table = gathered(source, header, top[header.body :], chain(seen, rows), wanted, "")
    for name in wanted.names:
        table.column(name)
    return table


def _only_table(source: str, sheets: list[_Sheet], wanted: Wanted) -> Table:
    """That of the one sheet that has the wanted columns. A hidden sheet counts only if no other has them."""
    failures = []
    for is_hidden in (False, True):
        tables = {}
        for sheet in (each for each in sheets if each.is_hidden == is_hidden):
            try:
                if table := _table(source, sheet.rows(), wanted):
                    tables[sheet.name] = table
            except BadInput as problem:
                failures.append(problem)
        if len(tables) > 1:
            which = " and ".join(f"'{shorten(name)}'" for name in list(tables)[:2])
            raise BadInput(f"the sheets {which} both have the columns. Save the one to fit as a file of its own.")
        if tables:
            return tables.popitem()[1]
    raise failures[0] if failures else BadInput("the workbook is empty.")


def from_workbook(path: Path, wanted: Wanted, most_bytes: int) -> Table:
    try:
        if is_zipfile(path):
            with ZipFile(path) as archive:
                if sum(each.file_size for each in archive.infolist()) > most_bytes:
                    raise BadInput(f"the workbook unpacks to more than the limit of {most_bytes:,} bytes.")
                if "xl/workbook.xml" in archive.namelist():
                    return _only_table(str(path), list(_Xlsx(archive).sheets()), wanted)
        return _only_table(str(path), list(_other_sheets(path)), wanted)
    except (BadInput, MemoryError):
        raise
    except Exception as problem:  # The readers have many kinds of complaint about a damaged file.
        raise BadInput(f"the workbook cannot be read ({shorten(problem)}). Save it again, or as CSV.") from None
