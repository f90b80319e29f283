"""The names of columns, matched whatever their case, spacing and units."""

import re
from collections.abc import Collection, Sequence
from difflib import SequenceMatcher
from functools import lru_cache

from fpdolfinx.recordings.cells import plain

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\]|/\s*[^\W\d]{1,3})$")
ALIKE = 0.8  # The share of their letters that two names have in common if one may be a slip for the other.


def _folded(name: str) -> str:
    return re.sub(r"[\s_]", "", name).casefold()


@lru_cache(maxsize=4096)
def _forms(name: str) -> tuple[str, str, str, str]:
    """As written and folded; then the same without its unit."""
    whole = " ".join(plain(name).lstrip("#%").split())
    bare = _UNIT.sub("", whole)
    return whole, _folded(whole), bare, _folded(bare)


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns that a name may mean, by the closest kind of match. Two different units never match."""
    own = _forms(wanted)
    forms = [_forms(name) for name in names]
    for mine, theirs in ((0, 0), (1, 1), (0, 2), (1, 3), (2, 0), (3, 1)):
        if found := [index for index, form in enumerate(forms) if form[theirs] == own[mine] != ""]:
            return found
    return []


def located(wanted: str, names: Sequence[str], long_names: Sequence[str]) -> list[int]:
    """By name, or with the heading above the name, or else by number, counted from 1."""
    if found := matches(wanted, names) or matches(wanted, long_names):
        return found
    return [int(wanted) - 1] if is_a_position(wanted) and int(wanted) <= len(names) else []


def is_a_position(wanted: str) -> bool:
    return bool(re.fullmatch(r"[1-9]\d{0,5}", wanted))


def parameters_named(column: str, parameters: Sequence[str], symbols: Collection[str] = ()) -> list[str]:
    """Case counts only in a name of one letter. In `k/m`, `m` is no unit if it is among the model's `symbols`."""
    whole, _, bare, _ = _forms(column)
    if "/" in whole and whole.rpartition("/")[2].strip() in symbols:
        return []
    found = [parameters[index] for index in matches(column, parameters)]
    return [name for name in found if len(name) > 1 or plain(name) == bare]


def nearly_named(column: str, parameters: Sequence[str]) -> str | None:
    """The parameter that the column might have been meant to set."""
    own = _forms(column)[3]
    for name in parameters:
        other = _folded(name)
        is_shortened = min(len(own), len(other)) >= 3 and (own.startswith(other) or other.startswith(own))
        if own == other or is_shortened or SequenceMatcher(None, own[:80], other).ratio() >= ALIKE:
            return name
    return None
