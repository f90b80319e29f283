"""The bytes of a user's file to text, whichever encoding it was saved in."""

import codecs
import re
import unicodedata
from typing import IO, NamedTuple

from fpdolfinx.errors import BadInput

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DOUBLE_BYTE = ("cp932", "gb18030", "cp949", "cp950")
_WORD = re.compile(rb"(?:[\x80-\xff][\x40-\x7e]?)+")  # The second byte of a character may be in the range of ASCII.
_SIGNS = "€…–—\xa0°±²³µ·×£¥§©«»½¼ºªŠšŽžœ".encode("cp1252")

# chardet's confidence is low on a few words. On those of a short model, right answers got 0.05 to 0.55, and wrong
# ones from outside the Latin alphabet got 0.01 at most.
CONFIDENCE = 0.04
SURE_OF_LATIN = 0.2  # It falls back on a Latin page at 0.1 when it knows nothing.
SAMPLE = 100_000  # The bytes that it is shown.


class Decoded(NamedTuple):
    """`guess` names the code page, if the file was not in Unicode."""

    text: str
    guess: str = ""


def _unicode_form(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:200].count(0) > len(data[:200]) / 4:
        return "utf-16-le" if data[1:200:2].count(0) > data[0:200:2].count(0) else "utf-16-be"
    return encoding


def encoding_of(file: IO[bytes]) -> str:
    """The likeliest encoding of a file that may be large. UTF-8 stands for one that cannot be told."""
    piece = file.read(SAMPLE)
    if (encoding := _unicode_form(piece)) != "utf-8-sig":
        return encoding
    decoder = codecs.getincrementaldecoder(encoding)()
    while piece:
        piece += file.readline(SAMPLE)
        try:
            decoder.decode(piece)
        except UnicodeDecodeError:
            return _code_page(piece, piece) or encoding
        piece = file.read(SAMPLE)
    return encoding


def decode(data: bytes, comments: re.Pattern[bytes] | None = None) -> Decoded:
    """Raises BadInput where the encoding cannot be told. That does not matter within `comments`."""
    encoding = _unicode_form(data)
    try:
        return Decoded(data.decode(encoding))
    except UnicodeDecodeError:
        if encoding != "utf-8-sig":
            raise BadInput("the file is not text, or is cut short. Save it as UTF-8.") from None
    meant = data if comments is None else comments.sub(lambda found: b"" if found[0][:1] == b"#" else found[0], data)
    try:
        meant.decode(encoding)
    except UnicodeDecodeError as problem:
        line = problem.object.count(b"\n", 0, problem.start) + 1
        byte = problem.object[problem.start]
        if (page := _code_page(data, meant)) is None:
            raise BadInput(
                f"the byte {byte:#04x} in line {line} is not UTF-8, and the file's encoding cannot be told. "
                "Retype that line, or save the file as UTF-8."
            ) from None
        return Decoded(data.decode(page, errors="replace"), page)
    return Decoded(data.decode(_code_page(data, data) or encoding, errors="replace"))


def _code_page(whole: bytes, meant: bytes) -> str | None:
    """The code page of a file that is not UTF-8, judged above all by the part that is `meant` to be read."""
    as_utf8 = whole.decode("utf-8", errors="replace")
    if 2 * as_utf8.count("\ufffd") <= len(as_utf8) - len(as_utf8.encode("ascii", errors="ignore")):
        return None  # It is UTF-8, but for a stray byte.
    for page in _DOUBLE_BYTE:  # A lone Greek letter is common in a model, and is too short for statistics.
        if all(unicodedata.name(each, "").startswith("GREEK") for each in _beyond_ascii(meant, page)):
            return page
    return _western(whole) or _detected(whole) or _western(meant)


def _western(data: bytes) -> str | None:
    """cp1252 or cp1253, if all that is not ASCII could be accents, signs, quotes and short Greek names."""
    if data.count(b"\x93") == data.count(b"\x94"):
        data = data.translate(None, b"\x91\x92\x93\x94")
    letters = data.translate(None, _SIGNS)
    if re.search(rb"[\x80-\xff]{3}|[\x80-\xbf]", letters):
        return None
    # A Greek name stands alone, where an accented Latin letter stands inside a word.
    is_alone = re.search(rb"(?<![A-Za-z\xc0-\xff])[\xc1-\xf9]+(?![A-Za-z\xc0-\xff])", letters)
    return "cp1253" if is_alone and not re.search(rb"[a-z][\xc0-\xff][a-z]", letters) else "cp1252"


def _beyond_ascii(data: bytes, page: str) -> set[str]:
    return {each for each in data.decode(page, errors="replace") if not each.isascii()}


def _detected(data: bytes) -> str | None:
    """The code page that chardet finds from the words that are not ASCII, or from all, if it is sure enough."""
    import chardet

    words = b" ".join(dict.fromkeys(_WORD.findall(data[:SAMPLE])))
    for sample in (words, data[:SAMPLE]):
        found = chardet.detect(sample, include_encodings=["cp1252", "cp1250", "cp1251", "cp1253", *_DOUBLE_BYTE])
        page = codecs.lookup(found["encoding"] or "ascii").name.replace("big5", "cp950")
        least = SURE_OF_LATIN if page in ("cp1250", "cp1252") else CONFIDENCE
        if found["confidence"] >= least and "\ufffd" not in _beyond_ascii(data, page):
            return page
    # Only Shift JIS starts its common characters with these bytes.
    is_japanese = re.search(rb"[\x81-\x9f]", data) and "\ufffd" not in _beyond_ascii(data, "shift_jis")
    return "cp932" if is_japanese and re.search(rb"[\x80-\xff]{2}", data) else None
