"""Text as editors save it and as it is pasted from papers."""

import codecs
import os
import re

from proxlang.errors import ModelError
from proxlang.io.stored import warn

MAX_MODEL_BYTES = 8 * 2**20

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LINE_END = re.compile("\r*\n|[\r\x85\u2028\u2029]")
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u2060-\u2061\u00ad]|\x1a\\Z")
_SPACE = re.compile(r"[^\S\n]")
_COMPARISONS = {"≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!="}
# A neighbouring space makes room for the second character, so that later columns stay in place.
_COMPARISON = re.compile("([{0}]) | ?([{0}])(?! )".format("".join(_COMPARISONS)))
MINUS_SIGNS = "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d"
_SIGNS = str.maketrans(
    dict.fromkeys(MINUS_SIGNS, "-") | dict.fromkeys("×·⋅∙∗＊", "*") | dict.fromkeys("÷∕⁄", "/") | {"ˆ": "^"}
)


def decode(data: bytes) -> tuple[str, bool]:
    """The text, with plain line ends, and whether its code page was a guess. Raises ValueError if it is not text."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) // 5:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text, guessed = data.decode(encoding or "utf-8"), False
    except UnicodeDecodeError:
        if encoding is not None:
            raise ValueError("it is not text, or its encoding is damaged") from None
        text, guessed = "".join(map(_decode_line, data.splitlines(keepends=True))), True
    if "\0" in text:
        raise ValueError("it is not text")
    return _plain_lines(text), guessed


def _decode_line(line: bytes) -> str:
    """One pasted line in a legacy code page must not garble the rest."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def _plain_lines(text: str) -> str:
    return _LINE_END.sub("\n", _INVISIBLE.sub("", text))


def clean_model_text(text: str) -> str:
    """Plain spaces, line ends and arithmetic signs, with every visible character in its line and column."""
    lines = []
    for line in _SPACE.sub(" ", _plain_lines(text)).split("\n"):
        code, mark, comment = line.partition("#")
        code = _COMPARISON.sub(lambda found: _COMPARISONS[found[1] or found[2]], code.translate(_SIGNS))
        lines.append(code + mark + comment)
    return "\n".join(lines)


def read_model_text(path: str | os.PathLike[str]) -> str:
    """The cleaned text of a model file."""
    path = os.fspath(path)
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_MODEL_BYTES + 1)
        if len(data) > MAX_MODEL_BYTES:
            raise ValueError(f"it is larger than {MAX_MODEL_BYTES // 2**20} MB")
        text, guessed = decode(data)
    except OSError as error:
        raise ModelError(f"cannot read the model '{path}': {error.strerror}") from None
    except ValueError as error:
        raise ModelError(f"cannot read the model '{path}': {error}") from None
    text = clean_model_text(text)
    if guessed and not re.sub("#.*", "", text).isascii():
        warn(f"'{path}' is not UTF-8 and was read as Windows-1252; if its names look wrong, save it as UTF-8")
    return text
