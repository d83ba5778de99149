"""Real numba-cuda on the driver in libcuda.c. A process loads its driver once, so this has a process of its own."""

import contextlib
import ctypes
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np

from proxlang.backends.cuda import device

AVAILABLE = sys.platform == "linux" and shutil.which("cc") is not None
WATCHER = ctypes.CFUNCTYPE(None, ctypes.c_char_p, *[ctypes.c_uint] * 3, ctypes.POINTER(ctypes.c_void_p))


def _start(library):
    os.environ.pop("NUMBA_ENABLE_CUDASIM", None)
    ctypes.CDLL(library)  # later requests for its name get this one


@contextlib.contextmanager
def process():
    """Yields a function that calls a module-level function there."""
    with tempfile.TemporaryDirectory() as folder:
        library, source = f"{folder}/libcuda.so.1", Path(__file__).with_name("libcuda.c")
        subprocess.run(
            ["cc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-o", library, source, "-ldl"], check=True
        )
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start, (library,)) as pool:
            yield lambda function, *args: pool.submit(function, *args).result()


@contextlib.contextmanager
def setting(name, kind, value):
    """One of the driver's variables."""
    variable = kind.in_dll(ctypes.CDLL("libcuda.so.1"), name)
    variable.value = value
    try:
        yield
    finally:
        variable.value = 0


@contextlib.contextmanager
def watching(see):
    """`see` gets each launch's kernel, blocks, threads, shared bytes and addresses of parameters."""
    watcher = WATCHER(see)
    with setting("on_launch", ctypes.c_void_p, ctypes.cast(watcher, ctypes.c_void_p).value):
        yield


def through_numba():
    """Programs that are made under this launch by numba's own `kernel[blocks, threads](...)`."""

    def launcher(self, printed, blocks, threads, arguments):
        with warnings.catch_warnings(action="ignore"):
            launch = device.compiled(printed)[blocks, threads, 0, printed.shared_bytes]
        real = np.dtype(printed.dtype).type
        return lambda row: launch(*arguments, *(real(row[column]) for column in printed.columns))

    return mock.patch.object(device.Hardware, "launcher", launcher)
