"""Backends print kernels as numba source, own the arrays and launch. They know no model."""

import functools
import importlib
import pkgutil
from collections.abc import Mapping
from typing import cast

from proxlang.backends.base import Backend, Workspace
from proxlang.errors import InputError, suggestion
from proxlang.graph.slab import Slab

NAMES = tuple(module.name for module in pkgutil.iter_modules(__path__) if module.ispkg)


@functools.cache
def _imported(name: str) -> Backend:
    return cast(Backend, importlib.import_module(f"{__name__}.{name}"))


def find(name: str) -> Backend:
    if name not in NAMES:
        raise InputError(f"there is no backend {name!r}, only {' and '.join(NAMES)}{suggestion(str(name), NAMES)}")
    return _imported(name)


def workspace(name: str, sizes: Mapping[str, int], threads: int | None, slab: Slab, axis: str) -> Workspace:
    """`axis` is what the kernels call the first axis of the grid."""
    if not slab.axis:
        return find(name).workspace(sizes, threads)
    if name != "cpu":
        raise InputError(f"the backend {name} cannot run on MPI")
    from proxlang.backends.cpu.slabs import SlabWorkspace

    return SlabWorkspace(sizes, threads, slab, axis)
