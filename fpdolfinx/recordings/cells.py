"""The cells of a column, as numbers or as labels."""

import re
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from fpdolfinx.arrays import Array

_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-"})
MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan")  # How programs write a number that they do not have.
_NUMBER = re.compile(r"[-+]?(\d[\d., ']*|[.,]\d+)([eE][-+]?\d+)?")
_PLAIN = {mark: rf"[-+]?(\d+{re.escape(mark)}?\d*|{re.escape(mark)}\d+)([eE][-+]?\d+)?" for mark in ".,"}
_GROUPED = {mark: rf"[-+]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+({re.escape(mark)}\d*)?" for mark, other in (".,", ",.")}


def tidy(cell: Any) -> str:
    """A cell's text, without stray spaces, typographic signs or a spreadsheet's apostrophe."""
    return "" if pd.isna(cell) else normalize("NFKC", str(cell)).translate(_SIGNS).strip().removeprefix("'")


def looks_like_a_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(tidy(text)))


def number(text: str, mark: str) -> float:
    """The value of tidy text that has this decimal mark, or NaN."""
    if re.fullmatch(_PLAIN[mark], text) or re.fullmatch(_GROUPED[mark], text):
        return float(re.sub(rf"[{'.' if mark == ',' else ','} ']", "", text).replace(",", "."))
    return np.nan


def decimal_marks(texts: list[str]) -> set[str]:
    """The marks that some cells can only be read with. A cell such as 1,250 can be read with either."""
    readable = ([mark for mark in ".," if not np.isnan(number(text, mark))] for text in texts)
    return {marks[0] for marks in readable if len(marks) == 1}


def label(cell: Any, mark: str = ".") -> str:
    """One spelling for a code: 1, 1.0 and " 1" are the same, and so are Left and LEFT."""
    value = number(text := tidy(cell), mark)
    value = number(text, ",") if np.isnan(value) else value
    return text.casefold() if np.isnan(value) else f"{value + 0:.15g}"


def distinct(column: Any) -> tuple[Array, list[Any]]:
    """Each row's index among the column's distinct cells, and those cells."""
    index, cells = pd.factorize(column, use_na_sentinel=False)
    return np.asarray(index), list(cells)
