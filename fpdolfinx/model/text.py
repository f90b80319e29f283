"""The bytes of a model file to TOML tables, however an editor saved them."""

import codecs
import re
import tomllib
import warnings
from typing import Any

from fpdolfinx.errors import BadInput, shorten
from fpdolfinx.model.parser import NAME, TYPOGRAPHY

MAX_BRACKETS = 20
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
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


def decode(data: bytes, source: str) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise BadInput("the file is not text, or is cut short. Save it as UTF-8.") from None
    # A Greek name is a letter that stands alone; an accented Latin letter stands inside a word.
    code = _QUOTED.sub(lambda found: "" if found[0][0] == "#" else found[0], data.decode("latin-1"))
    greek = re.search(r"(?<![A-Za-z])[\xc1-\xd6\xd8-\xf9](?![A-Za-z])", code)
    page = "cp1253" if greek else "cp1252"
    if not code.isascii():
        warnings.warn(
            f"{source} is not UTF-8, and was read as Windows code page {page[2:]}. "
            "If its names look wrong, save it as UTF-8.",
            stacklevel=2,
        )
    return data.decode(page, errors="replace")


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
