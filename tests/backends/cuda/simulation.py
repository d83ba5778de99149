"""What runs in the simulator's process: solves whose every launch is checked against the CPU backend."""

import os
import threading
import warnings
from contextlib import contextmanager
from unittest import mock

import numpy as np

from proxlang import ProxWarning, backends
from proxlang.backends.cuda.device import Simulator
from proxlang.kernel.form import Kernel

# Of the largest entry. The CPU fuses products into sums, and the simulator does not.
TOLERANCE = {"float32": 1e-4, "float64": 1e-9}


def _run_block(manager, block, *args):
    """Runs a block's threads by turns, each to its next barrier.

    The simulator's own way starts a system thread for each and polls them, which takes far longer than the kernels do.
    """
    from greenlet import getcurrent, greenlet
    from numba.cuda.simulator.kernelapi import Dim3

    running = threading.current_thread()  # where the simulator looks for the indices and the barrier
    running.blockIdx, running.syncthreads = Dim3(*block), getcurrent().switch
    threads = {index: greenlet(lambda: manager._f(*args)) for index in np.ndindex(*manager._block_dim)}
    while not all(thread.dead for thread in threads.values()):
        assert not any(thread.dead for thread in threads.values()), "not all threads reach a barrier"
        for index, thread in threads.items():
            running.threadIdx = Dim3(*index)
            thread.switch()


def start():
    os.environ["NUMBA_ENABLE_CUDASIM"] = "1"
    from numba.cuda.simulator.kernel import BlockManager

    BlockManager.run = _run_block


@contextmanager
def launches_of(blocks, threads):
    with mock.patch.multiple(Simulator, most_blocks=blocks, block=threads), warnings.catch_warnings():
        warnings.simplefilter("ignore", ProxWarning)
        yield


def assert_close(found, expected, tolerance, what):
    scale = np.abs(expected[np.isfinite(expected)]).max(initial=1.0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * scale, err_msg=what)


class Lockstep:
    """A CUDA workspace, and a CPU one that repeats each kernel from the same state."""

    def __init__(self, device, host, launched):
        self._device, self._host, self._launched = device, host, launched
        self.download, self.read = device.download, device.read

    def upload(self, field, values):
        self._device.upload(field, values)
        self._host.upload(field, values)

    def keep_only(self, fields):
        self._device.keep_only(fields)
        self._host.keep_only(fields)

    def close(self):
        self._device.close()
        self._host.close()

    def program(self, steps):
        parts = [(s, self._device.program([s]), isinstance(s, Kernel) and self._host.program([s])) for s in steps]

        def run(schedule=None):
            for row in [None] if schedule is None else np.asarray(schedule)[:, None]:
                for part in parts:
                    self._run(*part, row)

        return mock.Mock(run=run)

    def _run(self, step, on_device, on_host, row):
        on_device.run(row)
        if on_host:
            on_host.run(row)
        self._launched[step] = None
        for field in step.writes:
            found = self._device.download(field)
            if on_host:
                tolerance = max(TOLERANCE[step.dtype], TOLERANCE.get(field.dtype, 0))
                assert_close(found, self._host.download(field), tolerance, f"{field.name} after {step.name}")
            self._host.upload(field, found)


@contextmanager
def in_lockstep():
    """Yields the steps that have run, as the keys of a dict."""
    cuda, launched = backends.find("cuda"), {}
    plain = cuda.workspace

    def workspace(sizes, threads):
        return Lockstep(plain(sizes, threads), backends.find("cpu").workspace(sizes, 1), launched)

    with mock.patch.object(cuda, "workspace", workspace):
        yield launched
