"""Inputs that live on a GPU: anything with `__cuda_array_interface__`, such as CuPy arrays and PyTorch tensors."""

import importlib
import importlib.util
import math
from typing import Any

import numpy as np

from proxlang.io.stored import Array


def to_host(value: Any) -> Any:
    """A NumPy copy of a device array; any other value as it is. Inputs are checked and prepared in NumPy."""
    try:
        interface = getattr(value, "__cuda_array_interface__", None)
        return value if interface is None else _copied(interface)
    except Exception as error:  # PyTorch refuses tensors with gradients, and the driver has exceptions of its own
        raise ValueError(f"it is on a GPU and cannot be read: {' '.join(str(error).split())}") from error


def _copied(interface: dict[str, Any]) -> Array:
    shape, dtype = tuple(interface["shape"]), np.dtype(interface["typestr"])
    if interface.get("mask") is not None:
        raise ValueError("it has a mask; fill the masked entries first")
    if 0 in shape:
        return np.empty(shape, dtype)
    strides = interface.get("strides")
    # The bytes from its lowest address to its highest come over in one piece, whatever the strides and their signs.
    reaches = [(length - 1) * stride for length, stride in zip(shape, strides, strict=True)] if strides else []
    lowest = sum(reach for reach in reaches if reach < 0)
    length = dtype.itemsize * (1 if strides else math.prod(shape)) + sum(map(abs, reaches))
    raw = _fetch(interface["data"][0] + lowest, length, interface.get("stream"))
    return np.ndarray(shape, dtype, raw, -lowest, strides or None)


def _fetch(address: int, length: int, stream: int | None) -> Any:
    """Bytes of another library's array, once the work that it has queued is done."""
    if importlib.util.find_spec("numba_cuda") is None:
        raise ValueError("the package numba-cuda is not installed; run pip install '.[cuda]' in a clone of proxlang")
    cuda = importlib.import_module("numba.cuda")
    if cuda.config.ENABLE_CUDASIM:
        raise ValueError("numba's simulator has no device memory; unset NUMBA_ENABLE_CUDASIM")
    described = {"version": 3, "shape": (length,), "typestr": "|u1", "data": (address, True), "stream": stream}
    cuda.synchronize()  # PyTorch names no stream
    return cuda.from_cuda_array_interface(described).copy_to_host()
