"""The meaning of NAME=VALUE and of -o [NAME=]FILE for a given model."""

import os
from collections.abc import Sequence

from proxlang import Model
from proxlang.errors import InputError, suggestion


def bindings(model: Model, assignments: Sequence[str]) -> dict[str, float | str]:
    """Numbers and file names by input name."""
    params = {declared.name for declared in model.inputs if declared.kind == "param"}
    values: dict[str, float | str] = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals or not name:
            unset = next((declared.name for declared in model.inputs if declared.name not in values), "NAME")
            raise InputError(f"'{assignment}' is not NAME=VALUE; did you mean {unset}={text or assignment}?")
        if name in values:
            raise InputError(f"{name} is given twice")
        if not text:
            raise InputError(f"{name}= has no value; write it with no space after the '='")
        values[name] = _value(name, text, name in params)
    return values


def _value(name: str, text: str, is_param: bool) -> float | str:
    if not is_param and os.path.exists(text):
        return text  # even a folder of frames called 001
    try:
        return float(text.replace("\u2212", "-"))
    except ValueError:
        if is_param and not os.path.exists(text):
            hint = "; write decimals with a point" if "," in text else ""
            raise InputError(f"{name} must be a number, not '{text}'{hint}") from None
        return text


def destinations(model: Model, outputs: Sequence[str]) -> dict[str, str]:
    """The name of the result for each path."""
    results: dict[str, str] = {}
    for output in outputs:
        name, equals, path = output.partition("=")
        if not equals or not name.isidentifier():
            name, path = next(iter(model.results)), output
        if name not in model.results:
            hint = suggestion(name, model.results) or f"; its results are {', '.join(model.results)}"
            raise InputError(f"-o {output}: the model has no result '{name}'{hint}")
        if not path:
            raise InputError(f"-o {output} names no file")
        if os.path.realpath(path) in map(os.path.realpath, results):
            raise InputError(f"'{path}' is named as an output twice")
        results[path] = name
    return results
