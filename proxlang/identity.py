"""Digests that tell whether a checkpoint belongs to a problem. Stored checkpoints rely on them never changing."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from proxlang import problems
from proxlang.binding import Binding
from proxlang.errors import InputError
from proxlang.graph.call import FUNCTIONS, REGISTERED
from proxlang.graph.energy import Declaration
from proxlang.io import read_model_text
from proxlang.io.pixels import is_grey
from proxlang.operators.matrix import PythonOperator
from proxlang.run.checkpoint import State
from proxlang.syntax import tree
from proxlang.syntax.source import Source

CHUNK = 1 << 18
MODEL = "the model"


def _text(module: tree.Module) -> str:
    """Without comments, spaces and the defaults of params, whose values count in their place."""
    text = module.span.source.text
    for statement in reversed(module.statements):
        if isinstance(statement, tree.Input) and statement.is_param and statement.default:
            text = text[: statement.span.end] + text[statement.default.span.end :]
    code = re.sub(r"#.*", "", text)
    for name in re.findall(r"(\w+)\s*\(", code):
        if name in FUNCTIONS and FUNCTIONS[name].group == REGISTERED:
            raise InputError(f"a checkpoint cannot tell whether {name}, a Python function, has changed; run without")
    return "".join(code.split())


def _numbers(value: Any) -> Iterator[Any]:
    yield np.array(value.shape)
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, PythonOperator):
        yield np.asarray(value.dot(np.arange(value.shape[1])[:, None] * 0.6180339887 % 1), np.float32)
    else:
        yield from (value.indptr, value.indices, value.data)


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    for array in _numbers(value):
        flags: Any = ["external_loop", "buffered", "zerosize_ok"]
        for chunk in np.nditer(array, flags, op_dtypes=["<f8"], order="C", buffersize=CHUNK):
            digest.update(np.asarray(chunk).tobytes())
    return digest.hexdigest()


def _given(binding: Binding) -> Iterator[tuple[str, Declaration, Any]]:
    """What was given, and all params; on a slab, the rows that are owned."""
    for declared in binding.energy.inputs:
        if declared.name in binding.origins or declared.kind == "param":
            value, slab = binding.evaluate.values[declared.name], binding.evaluate.sizes.slab
            own = slab.owned(value, declared.axes) if isinstance(value, np.ndarray) else value
            yield f"the input {declared.name}", declared, own


def input_digests(binding: Binding) -> dict[str, str]:
    return {part: _digest(value) for part, _, value in _given(binding)}


def _bundled_name(source: Source) -> str | None:
    is_bundled = source.name in problems.names() and source.text == read_model_text(problems.path(source.name))
    return source.name if is_bundled else None


class Identity:
    """A user's model is known by its text. A bundled one is known by its name as well, since its text may grow."""

    def __init__(self, module: tree.Module, binding: Binding) -> None:
        self._binding, self._name = binding, _bundled_name(module.span.source)
        self._parts = {MODEL: hashlib.sha256(_text(module).encode()).hexdigest()} | input_digests(binding)
        self.record: State = {"problem": self._parts, "bundled": self._name}

    def difference(self, saved: State) -> str | None:
        theirs, alike = saved["problem"], set[str]()
        if self._name and theirs[MODEL] != self._parts[MODEL] and self._name == _name_of(saved):
            alike = {MODEL, *self._grown(theirs)}
        return next((p for p in self._parts | theirs if self._parts.get(p) != theirs.get(p) and p not in alike), None)

    def _grown(self, theirs: Mapping[str, str]) -> Iterator[str]:
        """The inputs that the model has gained and that keep their default, and grey ones that have gained channels."""
        for part, declared, value in _given(self._binding):
            if part not in theirs and declared.name not in self._binding.origins:
                yield part
            elif added := tuple(k for k, axis in enumerate(declared.axes) if axis in self._binding.dropped):
                yield from [part] * (_digest(value.squeeze(added)) == theirs.get(part))
            elif declared.kind == "image" and np.ndim(value) > 2 and is_grey(value):  # grey that was saved as RGB
                yield from [part] * (_digest(value[..., 0]) == theirs.get(part))


def _name_of(saved: State) -> str | None:
    """The first release wrote no name, so the digests of its bundled models are kept."""
    digests = json.loads(Path(__file__).with_name("first_release.json").read_text(encoding="utf-8"))
    return saved.get("bundled") or next((n for n, known in digests.items() if known == saved["problem"][MODEL]), None)
