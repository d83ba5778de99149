"""Backends print kernels as numba source, own the arrays and launch. They know no model."""

import importlib
from typing import cast

from proxlang.backends.base import Backend
from proxlang.errors import InputError, suggestion

NAMES = ("cpu", "cuda")


def find(name: str) -> Backend:
    if name not in NAMES:
        raise InputError(f"there is no backend {name!r}, only {' and '.join(NAMES)}{suggestion(str(name), NAMES)}")
    return cast(Backend, importlib.import_module(f"{__name__}.{name}"))
