"""Short tables, for a terminal or a notebook, with no digit below a figure's error."""

import html
import io
import math
import shutil
from collections.abc import Sequence
from typing import Any, NamedTuple

MOST_ROWS = 12
MOST_DIGITS = 10

type Column = tuple[str, Sequence[Any]]
"""A heading, and the cells under it."""


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]


def number(value: Any, digits: int = 6) -> str:
    return "-" if value is None else f"{value:.{digits}g}"


def to_error(value: float | None, error: float | None) -> str:
    """A figure, rounded at the leading digit of its absolute error. One that is within that error of 0 is 0."""
    if not (value and error):
        return number(value)
    if abs(value) <= error:
        return "0"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
    rounded = float(f"{value:.{min(digits, MOST_DIGITS)}g}")
    return number(rounded, MOST_DIGITS if abs(rounded) < 1e7 else min(digits, MOST_DIGITS))


def to_share(value: float | None, error: float | None) -> str:
    """The same for a relative error. The leading digit is always given."""
    return to_error(value, value and error and abs(value) * min(error, 0.5))


def side_by_side(columns: list[Column], most: int = MOST_ROWS) -> Table:
    """Long columns are thinned, as the files have them whole."""
    rows = [
        [cell if isinstance(cell, str) else number(cell) for cell in row]
        for row in zip(*(cells for _, cells in columns), strict=True)
    ]
    shown = rows if len(rows) <= most else [*rows[: -1 : -(-len(rows) // (most - 1))], rows[-1]]
    return Table([heading for heading, _ in columns], shown)


def as_text(title: str, tables: list[Table], notes: list[str]) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table as RichTable

    text = io.StringIO()
    for header, rows in tables:
        width = max(shutil.get_terminal_size((110, 24)).columns, 13 * len(header))
        table = RichTable(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, show_lines=False)
        for heading in header:
            table.add_column(heading, overflow="fold")
        for row in rows:
            table.add_row(*row)
        console = Console(file=text, width=width, markup=False, emoji=False, color_system=None, force_jupyter=False)
        console.print(table, "")
    return "\n".join([title, "", *(line.rstrip() for line in text.getvalue().splitlines()), *notes])


def as_html(title: str, tables: list[Table], notes: list[str]) -> str:
    def row(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    shown = (
        f"<table>{row('th', header)}{''.join(row('td', cells) for cells in rows)}</table>" for header, rows in tables
    )
    below = (f"<p>{html.escape(note)}</p>" for note in notes)
    return f"<p><b>{html.escape(title)}</b></p>{''.join(shown)}{''.join(below)}"
