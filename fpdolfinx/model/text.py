"""The text of a model file to TOML tables, however it was typed."""

import re
import tomllib
from typing import Any

from fpdolfinx.errors import BadInput
from fpdolfinx.model.parser import NAME, TYPOGRAPHY
from fpdolfinx.wording import shorten

MAX_BRACKETS = 20
_QUOTED = re.compile(r'''("""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\'|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+'|#.*)''')
_CURLY = str.maketrans({"\u201c": '"', "\u201d": '"', "\u201e": '"', "\u2018": "'", "\u2019": "'"})
_BARE = str.maketrans({**TYPOGRAPHY, **dict.fromkeys("\u00a0\u202f\u2009", " "), "\u221e": "inf"})


def tables_in(text: str) -> dict[str, Any]:
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    text = _outside_quotes(_outside_quotes(text, lambda bare: bare.translate(_CURLY)), _mend)
    depth = 0
    for bracket in re.findall(r"[][{}]", _QUOTED.sub("", text)):
        depth = depth + 1 if bracket in "[{" else max(depth - 1, 0)
        if depth > MAX_BRACKETS:
            raise BadInput(f"the nesting of lists is deeper than the limit of {MAX_BRACKETS}.")
    for key in re.split(r"[,=\n]", _QUOTED.sub("", text)):
        if key.count(".") > MAX_BRACKETS:
            raise BadInput(f"the nesting of dotted keys is deeper than the limit of {MAX_BRACKETS}.")
    try:
        return tomllib.loads(text)
    except ValueError as problem:
        raise BadInput(f"this is not valid TOML: {shorten(problem, 150)}.{_remedy(text, str(problem))}") from None


def _outside_quotes(text: str, change: Any) -> str:
    parts = _QUOTED.split(text)
    parts[::2] = [change(part) for part in parts[::2]]
    return "".join(parts)


def _mend(bare: str) -> str:
    """Typographic signs in numbers, numbers such as .5, and Greek keys, which TOML wants in quotes."""
    bare = re.sub(r"(?<![\w.])\.(?=\d)", "0.", bare.translate(_BARE))
    bare = re.sub(r"(?<=\d)\.(?=[\s,\]]|[eE][-+]?\d|$)", ".0", bare)
    return re.sub(rf"(?<!\w)(?>({NAME}))(?=[ \t]*=)", lambda key: key[1] if key[1].isascii() else f'"{key[1]}"', bare)


def _remedy(text: str, complaint: str) -> str:
    found = re.search(r"at line (\d+)", complaint)
    line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
    value = _QUOTED.sub("", line[:500]).partition("=")[2].strip()
    quoted = f" The line is: {shorten(line.strip())}"
    if re.match(r"[-+]?[\d.]+,\d", value):
        return f"{quoted}. It has a decimal comma; write a point, as in 0.5, and no thousands separator."
    if re.search(r"[^\W\d]|[*/^(]", value) and "overwrite" not in complaint:
        return f"{quoted}. Names and expressions go in double quotes."
    return quoted
