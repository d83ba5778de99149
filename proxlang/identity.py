"""Digests that tell whether a checkpoint belongs to a problem. Stored checkpoints rely on them never changing."""

import hashlib
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from proxlang.binding import Binding
from proxlang.errors import InputError
from proxlang.graph.call import FUNCTIONS, REGISTERED
from proxlang.operators.matrix import PythonOperator
from proxlang.syntax import tree

CHUNK = 1 << 18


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


def input_digests(binding: Binding) -> dict[str, str]:
    """Of what was given, and of all params; on a slab, of the rows that are owned."""
    parts, slab = {}, binding.as_given.sizes.slab
    for declared in binding.energy.inputs:
        if declared.name in binding.origins or declared.kind == "param":
            value = binding.as_given.values[declared.name]
            own = slab.owned(value, declared.axes) if isinstance(value, np.ndarray) else value
            parts[f"the input {declared.name}"] = _digest(own)
    return parts


def identity(module: tree.Module, binding: Binding) -> dict[str, str]:
    return {"the model": hashlib.sha256(_text(module).encode()).hexdigest()} | input_digests(binding)
