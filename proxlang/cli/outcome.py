"""The outcome of a run, for people and as JSON."""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

from proxlang import Result
from proxlang.cli import terminal


def as_text(result: Result, written: Iterable[str]) -> str:
    return terminal.table(result._rows() + [("wrote", path) for path in written])


def as_line(result: Result, label: str, written: Iterable[str]) -> str:
    """One run of many."""
    figures = dict(result._rows())
    parts = [f"{key} {figures[key]}" for key in ("energy", "gap", "time")] + [f"wrote {path}" for path in written]
    return terminal.printable(f"{label}: {result.status}, {', '.join(parts)}")


def as_json(summary: Mapping[str, Any]) -> str:
    return json.dumps(_finite(summary), allow_nan=False)


def _finite(value: object) -> object:
    """JSON has no NaN and no infinity."""
    if isinstance(value, Mapping):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
