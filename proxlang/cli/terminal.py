"""All text leaves through here, so that names, comments and paths cannot steer the terminal."""

import io
import re
import shutil
import sys
from collections.abc import Sequence

# Control characters, line separators, marks that reorder text, and the surrogates of undecodable file names.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")

_status_width = 0


def printable(text: str, keep_lines: bool = False) -> str:
    """The text with its control characters spelled out."""
    lines = text.split("\n") if keep_lines else [text]
    return "\n".join(_UNSAFE.sub(lambda found: ascii(found[0])[1:-1], line) for line in lines)


def tolerate_any_encoding() -> None:
    """A λ must not be fatal where the output is ASCII."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(text: str) -> None:
    print(printable(text.rstrip("\n"), keep_lines=True))


def complain(text: str, keep_lines: bool = False) -> None:
    show_status("")
    print(printable(text, keep_lines), file=sys.stderr)


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    complain(f"warning: {message}")


def show_status(text: str) -> None:
    """Replace the passing line on standard error, if that is a terminal. Empty text clears it."""
    global _status_width
    if sys.stderr.isatty() and (text or _status_width):
        text = text[: shutil.get_terminal_size().columns - 1]
        sys.stderr.write(f"\r{text.ljust(_status_width)}\r")
        sys.stderr.flush()
        _status_width = len(text)


def table(rows: Sequence[Sequence[str]], indent: str = "") -> str:
    """Rows with their columns lined up."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join((indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells)
