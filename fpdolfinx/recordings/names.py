"""The names of columns, matched whatever their case, spacing and units."""

import re
from collections.abc import Sequence

from fpdolfinx.model.parser import canonical

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\]|/\s*[^\W\d]{1,3})$")


def _tidied(name: str) -> str:
    return " ".join(canonical(name).strip().lstrip("#%").split())


def _bare(name: str) -> str:
    return _UNIT.sub("", _tidied(name))


def _folded(name: str) -> str:
    return re.sub(r"[\s_]", "", name).casefold()


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """The columns that a name may mean, by the closest kind of match that there is."""
    for form in (_tidied, lambda name: _folded(_tidied(name)), _bare, lambda name: _folded(_bare(name))):
        if found := [index for index, name in enumerate(names) if form(name) == form(wanted) != ""]:
            return found
    return []
