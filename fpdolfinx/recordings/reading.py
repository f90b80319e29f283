"""Files, data frames and mappings of columns, as tables."""

import gzip
import io
import os
import zlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

from fpdolfinx.errors import BadInput, place
from fpdolfinx.recordings.frames import from_columns
from fpdolfinx.recordings.gathering import Wanted
from fpdolfinx.recordings.table import Table, require_few
from fpdolfinx.recordings.text import from_text
from fpdolfinx.recordings.workbooks import from_workbook
from fpdolfinx.wording import shorten

MAX_BYTES = 2_000_000_000
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # How xlsx and ods files start, and xls files.
_GZIP = b"\x1f\x8b"


def read_tables(data: Any, wanted: Wanted | Sequence[str]) -> list[Table]:
    """One table for each source. Given only names, which tell a header from a title, it keeps every column."""
    wanted = wanted if isinstance(wanted, Wanted) else Wanted(wanted)
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources:
        raise BadInput("there are no data. Name a file.")
    tables: list[Table] = []
    for count, source in enumerate(sources, 1):
        if isinstance(source, str | os.PathLike):
            with place(shorten(source, 200)):
                table = _from_file(Path(source), wanted)
        else:
            table = from_columns(source, "the data" if len(sources) == 1 else f"table {count}", wanted)
        tables.append(table)
        require_few(sum(len(each.rows) for each in tables))
        if not len(table.rows):
            raise BadInput(f"{table.source} has no rows of data.")
    return tables


def _require_small(size: int) -> None:
    if size > MAX_BYTES:
        raise BadInput(f"the file holds more than the limit of {MAX_BYTES:,} bytes. Fit a part of it.")


def _unpacked(path: Path) -> IO[bytes]:
    return cast("IO[bytes]", gzip.open(path))


def _from_file(path: Path, wanted: Wanted) -> Table:
    try:
        _require_small(path.stat().st_size)
        if not path.is_file() and not path.is_dir():  # A pipe can be read only once.
            with path.open("rb") as file:
                _require_small(len(content := file.read(MAX_BYTES + 1)))
            return from_text(str(path), partial(io.BytesIO, content), wanted)
        with path.open("rb") as file:
            start = file.read(4)
        if start.startswith(_WORKBOOKS):
            return from_workbook(path, wanted, MAX_BYTES)
        if not start.startswith(_GZIP):
            return from_text(str(path), lambda: path.open("rb"), wanted)
        with _unpacked(path) as packed:
            _require_small(packed.seek(MAX_BYTES + 1))
        return from_text(str(path), partial(_unpacked, path), wanted)
    except BadInput:
        raise
    except (OSError, ValueError, EOFError, zlib.error) as problem:
        raise BadInput(f"the file cannot be read: {getattr(problem, 'strerror', None) or problem}.") from None
