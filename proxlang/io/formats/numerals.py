"""Numbers as spreadsheets write them: decimal commas, grouped digits and marks for missing values."""

import math
import re
from collections.abc import Iterable

from proxlang.io.text import MINUS_SIGNS

_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "?"})
_PLAIN = re.compile(r"[-+]?(?:(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:e[-+]?[0-9]++)?|inf|infinity)")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([,' ])[0-9]{3}(?:\1[0-9]{3})*(?:\.[0-9]*)?")
_EITHER_WAY = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_SWAP_MARKS = str.maketrans(".,", ",.")
PLAIN_SIGNS = str.maketrans(dict.fromkeys(MINUS_SIGNS, "-") | {"’": "'"})


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def parse(cell: str, decimal_mark: str) -> float | None:
    """The number, NaN for a missing one, or None if the cell is something else."""
    if is_missing(cell):
        return math.nan
    text = " ".join(cell.lower().split())
    if decimal_mark == ",":
        text = text.translate(_SWAP_MARKS)
    if _PLAIN.fullmatch(text):
        return float(text)
    grouped = _GROUPED.fullmatch(text)
    return float(text.replace(grouped[1], "")) if grouped else None


def is_number(cell: str) -> bool:
    return not is_missing(cell) and (parse(cell, ".") is not None or parse(cell, ",") is not None)


def evident_decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that can be read in only one way."""
    for cell in cells:
        if ("." in cell or "," in cell) and not reads_either_way(cell) and is_number(cell):
            return "," if parse(cell, ".") is None else "."
    return None


def reads_either_way(cell: str) -> bool:
    """Whether the cell is like 1,234, where the mark may also group thousands."""
    return _EITHER_WAY.fullmatch(cell) is not None
