"""The outcome of a run, for people and as JSON."""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

from proxlang.cli import terminal

_FIGURES = {
    "energy": ".8g",
    "lower_bound": ".8g",
    "gap": ".2e",
    "violation": ".2e",
    "relaxed_energy": ".8g",
    "relaxed_bound": ".8g",
    "entropy": ".4g",
    "iterations": "d",
}
_ALWAYS_SHOWN = ("energy", "lower_bound", "gap", "iterations")


def as_text(summary: Mapping[str, Any], written: Iterable[str]) -> str:
    rows = [("status", summary["status"])]
    for key, style in _FIGURES.items():
        value = summary.get(key)
        if key in _ALWAYS_SHOWN or (value is not None and (key != "violation" or value != 0)):
            rows.append((key.replace("_", " "), "none" if value is None else format(value, style)))
    rows.append(("time", f"{summary['seconds']:.3f} s"))
    return terminal.table(rows + [("wrote", path) for path in written])


def as_json(summary: Mapping[str, Any]) -> str:
    return json.dumps(_finite(summary), allow_nan=False)


def _finite(value: object) -> object:
    """JSON has no NaN and no infinity."""
    if isinstance(value, Mapping):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
