"""All text leaves through here, so that names, comments and paths cannot steer the terminal."""

import contextlib
import io
import re
import shutil
import sys
import warnings
from collections.abc import Iterator, Sequence

# Control characters, line separators, marks that reorder text, and the surrogates of undecodable file names.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")

_status_width = 0
_is_muted = False


def printable(text: str, keep_lines: bool = False) -> str:
    """The text with its control characters spelled out."""
    lines = text.split("\n") if keep_lines else [text]
    return "\n".join(_UNSAFE.sub(lambda found: ascii(found[0])[1:-1], line) for line in lines)


def tolerate_any_encoding() -> None:
    """A λ must not be fatal where the output is ASCII."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def mute(is_muted: bool) -> None:
    """Of several MPI ranks, one speaks."""
    global _is_muted
    _is_muted = is_muted


def say(text: str) -> None:
    if not _is_muted:
        print(printable(text.rstrip("\n"), keep_lines=True), flush=True)


def complain(text: str, keep_lines: bool = False) -> None:
    show_status("")
    if not _is_muted:
        print(printable(text, keep_lines), file=sys.stderr, flush=True)


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    complain(f"warning: {message}")


@contextlib.contextmanager
def warnings_about(label: str) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: show_warning(f"{label}: {message}")
        yield


def show_status(text: str) -> None:
    """Replace the passing line on standard error, if that is a terminal. Empty text clears it."""
    global _status_width
    if sys.stderr.isatty() and not _is_muted and (text or _status_width):
        text = text[: shutil.get_terminal_size().columns - 1]
        sys.stderr.write(f"\r{text.ljust(_status_width)}\r")
        sys.stderr.flush()
        _status_width = len(text)


def table(rows: Sequence[Sequence[str]], indent: str = "") -> str:
    """Rows with their columns lined up."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join((indent + "  ".join(map(str.ljust, row, widths))).rstrip() for row in cells)
