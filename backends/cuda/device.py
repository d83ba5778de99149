"""Finds the device, or says what is missing. All calls into numba-cuda's run time are here."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import re
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from proxlang.backends import cache
from proxlang.backends.cuda.printer import BLOCK, Printed
from proxlang.backends.cuda.simulated import Pointer
from proxlang.errors import InputError

Action: TypeAlias = Callable[[NDArray[np.float64]], None]  # takes one row of the schedule

INSTALL = "pip install '.[cuda]' in a clone of proxlang"
OR_CPU = "or use the cpu backend"
BLOCKS_PER_PROCESSOR = 16  # twice what one can hold, so that none idles while the last blocks finish


def import_cuda() -> Any:
    # numba has a deprecated target of the same name, which cannot compile these kernels.
    if importlib.util.find_spec("numba_cuda") is None:
        raise InputError(f"the package numba-cuda is not installed; run {INSTALL}")
    try:
        return importlib.import_module("numba.cuda")
    except Exception as error:  # a NumPy that is too new fails in any way
        raise InputError(f"the package numba-cuda cannot be imported ({_gist(error)}); run {INSTALL}") from error


def require_compiler() -> None:
    if not import_cuda().cudadrv.nvvm.is_available():
        raise InputError(f"numba-cuda is installed without NVIDIA's compiler, NVVM; run {INSTALL}")


def _gist(error: object) -> str:
    return " ".join(str(error).split())


def _gib(count: float) -> str:
    return f"{count / 2**30:.3g} GiB"


@contextlib.contextmanager
def reporting(shortage: Callable[[], str] = lambda: "it is full") -> Iterator[None]:
    """Words the driver's errors. `shortage` gives the figures if memory has run out."""
    try:
        yield
    except Exception as error:
        # numba and the libraries under it each have their own exception for these.
        code = re.search(r"CUDA_ERROR_\w+", str(error))
        if code is None or isinstance(error, InputError):
            raise
        if code[0] != "CUDA_ERROR_OUT_OF_MEMORY":
            raise InputError(f"the GPU failed ({_gist(error)}); check it with nvidia-smi, {OR_CPU}") from error
        advice = f"use a smaller grid or fewer channels, stop other programs on the GPU, {OR_CPU}"
        raise InputError(f"too little GPU memory: {shortage()}; {advice}") from error


class Device(ABC):
    """Arrays are numba's, and have one dimension."""

    block: int  # threads in a block: a power of two
    most_blocks: int  # in one launch

    def __init__(self, cuda: Any) -> None:
        self._cuda = cuda

    @abstractmethod
    def pointer(self, array: Any) -> Any:
        """What a kernel takes for the array. It is valid only while the array is held."""

    @abstractmethod
    def launcher(self, printed: Printed, blocks: int, threads: int, arguments: Sequence[Any]) -> Action:
        """Compiles the kernel, or loads it from the cache. `arguments` are all but the columns of the schedule."""

    def zeros(self, length: int, dtype: str) -> Any:
        array = self._cuda.device_array(max(length, 1), np.dtype(dtype))
        self._cuda.cudadrv.driver.device_memset(array, 0, array.nbytes)
        return array

    def synchronize(self) -> None:
        self._cuda.synchronize()

    def shortage(self, held: int, needed: int) -> str:
        """For a solve that has `held` bytes of the `needed`."""
        free, total = self._cuda.current_context().get_memory_info()
        return (
            f"the solver needs at least {_gib(needed)} for its arrays, "
            f"and can have {_gib(free + held)} of the device's {_gib(total)}"
        )

    @abstractmethod
    def release(self) -> None:
        """Hands the memory of dropped arrays back to the driver."""


def compiled(printed: Printed) -> Any:
    # Without link-time optimisation, what runs is the PTX that `emit` prints and the tests assemble.
    line = f'\n\nlaunch = cuda.jit("{printed.signature}", cache=True, lto=False)({printed.name})\n'
    return cache.load(printed.source() + line).launch


class Hardware(Device):
    block = BLOCK

    def __init__(self, cuda: Any) -> None:
        super().__init__(cuda)
        self.most_blocks = BLOCKS_PER_PROCESSOR * cuda.get_current_device().MULTIPROCESSOR_COUNT

    def pointer(self, array: Any) -> int:
        return int(array.__cuda_array_interface__["data"][0])

    def launcher(self, printed: Printed, blocks: int, threads: int, arguments: Sequence[Any]) -> Action:
        """numba would check and pack every argument at each launch, which takes longer than a small kernel runs."""
        (kernel,) = compiled(printed).overloads.values()
        driver, count = self._cuda.cudadrv.driver, len(printed.fields)
        pointers, numbers = np.array(arguments[:count], np.uint64), np.array(arguments[count:], np.int32)
        columns, scalars = np.array(printed.columns, np.intp), np.zeros(len(printed.columns), printed.dtype)
        # The driver takes the address of each argument, and has copied them all when the call returns.
        parts = pointers, numbers, scalars
        places = np.array([part.ctypes.data + k * part.itemsize for part in parts for k in range(part.size)], np.uint64)
        function = driver.binding.CUfunction(int(kernel.library.get_cufunc().handle))
        shape, stream = (blocks, 1, 1, threads, 1, 1, printed.shared_bytes), driver.binding.CUstream(0)
        queue = functools.partial(driver.driver.cuLaunchKernel, function, *shape, stream, places.ctypes.data, 0)

        def launch(row: NDArray[np.float64], _alive: object = (parts, places)) -> None:
            scalars[:] = row[columns]
            queue()

        return launch

    def release(self) -> None:
        self._cuda.current_context().deallocations.clear()


class Simulator(Device):
    """numba's simulator, under NUMBA_ENABLE_CUDASIM=1. Each thread is a Python thread, so there are few."""

    block, most_blocks = 2, 2
    _launching = threading.Lock()  # it can run one kernel at a time

    def pointer(self, array: Any) -> Pointer:
        return Pointer(array._ary)

    def launcher(self, printed: Printed, blocks: int, threads: int, arguments: Sequence[Any]) -> Action:
        kernel = self._cuda.jit(getattr(cache.load(printed.source("simulated")), printed.name))

        def launch(row: NDArray[np.float64]) -> None:
            with self._launching, warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # kernels compute infinities and select them away
                kernel[blocks, threads, 0, printed.shared_bytes](
                    *arguments, *row[[*printed.columns]].astype(printed.dtype)
                )

        return launch

    def release(self) -> None:
        pass


def _check_driver(cuda: Any) -> None:
    driver = cuda.cudadrv.driver.driver
    with contextlib.suppress(cuda.cudadrv.error.CudaSupportError):  # the cause is kept
        driver.ensure_initialized()
    cause = _gist(cuda.cuda_error() or "")
    if "NO_DEVICE" in cause or not (cause or driver.get_device_count()):
        raise InputError(f"the NVIDIA driver finds no GPU; check nvidia-smi and CUDA_VISIBLE_DEVICES, {OR_CPU}")
    if "cannot be found" in cause:
        raise InputError(f"no NVIDIA driver was found; install one on a machine with an NVIDIA GPU, {OR_CPU}")
    if cause:
        raise InputError(f"the NVIDIA driver does not start ({cause}); check it with nvidia-smi, {OR_CPU}")
    require_compiler()
    (offered, _), (wanted, _) = driver.get_version(), cuda.cudadrv.runtime.runtime.get_version()
    if offered < wanted:
        raise InputError(f"the NVIDIA driver is for CUDA {offered}, but the compiler for {wanted}; update it, {OR_CPU}")


def open_device() -> Device:
    """The current device of this thread."""
    cuda = import_cuda()
    if cuda.config.ENABLE_CUDASIM:
        return Simulator(cuda)
    with reporting():
        _check_driver(cuda)
        found, oldest = cuda.get_current_device().compute_capability, cuda.cudadrv.nvrtc.get_lowest_supported_cc()
    if found < oldest:
        raise InputError(
            f"the GPU has compute capability {found[0]}.{found[1]}, but the compiler needs {oldest[0]}.{oldest[1]}; "
            f"use a newer GPU, {OR_CPU}"
        )
    return Hardware(cuda)
