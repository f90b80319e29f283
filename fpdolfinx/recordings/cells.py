"""The text of one cell, as a number or as a label."""

import re
from decimal import Decimal
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

# How programs write a value that they do not have, in lower case.
MISSING = frozenset({"", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "nat", "undefined", "<undefined>"})
MISSING |= {"<missing>"}
ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?]|##+)")  # A spreadsheet's, such as #DIV/0!

# These stand for cells whose content is unknown. Each is refused, with its cause, only if it is used.
ABSENT = "\ufdd0"
UNCOMPUTED = "\ufdd1"
UNKNOWN = {
    ABSENT: "the row has fewer cells than the header has names, so it may be cut short or shifted. "
    "Write NA for a missing value, or take the row out.",
    UNCOMPUTED: "the cell is a formula with no stored value. Open the workbook in a spreadsheet and save it again.",
}

_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u200b": None, "\ufeff": None})
_WRAPPED = re.compile(r"""\[\s*(?:'([^']*)'|"([^"]*)"|(?:np\.\w+\()?([^,\[\]()]*)\)?)\s*\]|=?"([^"]*)"|'([^']*)'""")
_NUMBER = re.compile(r"[-+]?(\d[\d., ']*|[.,]\d+)([eE][-+]?\d+)?")
_DATE = re.compile(r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}\b.*|\d+:\d\d[\d:.,]*|[\d.]+ sec")
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
OTHER = {".": ",", ",": "."}
PLAIN = {mark: re.compile(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?") for mark in OTHER}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{OTHER[mark]} ']\d{{3}})+([{mark}]\d*)?") for mark in OTHER}


def text_of(cell: Any) -> str:
    """A value from a data frame or a workbook, as a file would hold it."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    if cell is np.ma.masked:
        return ""
    if isinstance(cell, list | tuple | np.ndarray):
        items = np.ravel(np.array(cell, object))
        return str(cell) if len(items) > 1 else "".join(map(text_of, items))
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else str(cell + 0).removesuffix(".0")
    return "" if pd.isna(cell) is True else str(cell)


def plain(text: str) -> str:
    """Without stray spaces, typographic signs or a spreadsheet's apostrophe."""
    return (text if text.isascii() else normalize("NFKC", text).translate(_SIGNS)).strip().removeprefix("'")


def tidy(text: str) -> str:
    """Also without quotes around it, or the brackets of a list of one item."""
    if found := _WRAPPED.fullmatch(text.strip()):
        text = found[found.lastindex or 0]
    return plain(text)


def label(cell: Any) -> str:
    """One spelling for a label: Left and LEFT are the same, but 1.1 and 1.10 are not."""
    return tidy(text_of(cell)).casefold()


def is_a_value(text: str) -> bool:
    """Whether it looks like a number or a time, which a name or a unit does not."""
    text = tidy(text)
    return bool(_NUMBER.fullmatch(text) or _DATE.fullmatch(text))


def number(text: str, mark: str) -> float:
    """The value of tidy text that has this decimal mark, or NaN."""
    if PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text):
        return float(re.sub(rf"[{OTHER[mark]} ']", "", text).replace(",", "."))
    return _WORDS.get(text.casefold(), np.nan)


def code(text: str) -> Decimal | None:
    """The exact number that a label spells, if any: as codes, 1, 1.0 and true are the same."""
    if text in ("true", "false"):
        return Decimal(text == "true")
    is_a_number = PLAIN["."].fullmatch(pointed := text.replace(",", ".")) and not re.search(r"e[-+]?\d{4}", text)
    return Decimal(pointed) if is_a_number else None


def decimal_marks(texts: list[str]) -> set[str]:
    """The marks that some cells can only be read with. A cell such as 1,250 can be read with either."""
    readable = ([mark for mark in OTHER if not np.isnan(number(text, mark))] for text in texts)
    return {marks[0] for marks in readable if len(marks) == 1}
