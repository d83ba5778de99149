"""What reaches the driver from real numba-cuda. The driver is a stand-in that executes no kernel."""

import contextlib
import ctypes
import re

import numpy as np
import pytest

import proxlang
from proxlang import backends
from proxlang.backends.cuda.printer import print_kernel
from proxlang.backends.cuda.ptx import compile_ptx
from proxlang.backends.cuda.reduction import launched
from proxlang.kernel.expr import Field, scalar
from proxlang.kernel.form import Kernel, Store, Total
from tests.backends.cuda import stand_in

pytestmark = pytest.mark.exhaustive

TABLE, WHOLE = Field("table", ("y", "x"), "float32"), Field("whole", (), "float64")
GROW = Kernel("grow", TABLE.axes, "float32", (Store(TABLE, TABLE.at() * scalar(2, "factor") + scalar(0, "shift")),))
ADD = Kernel("add_all", TABLE.axes, "float64", totals=(Total(WHOLE, "sum", TABLE.at() * scalar(1, "weight")),))
SIZES, SCHEDULE = {"y": 300, "x": 70}, np.array([[0.1, 0.2, 0.3], [4, 5, 6]])


@pytest.fixture(scope="module")
def driver(numba_cuda):
    if not stand_in.AVAILABLE:
        pytest.skip("the stand-in driver needs Linux and a C compiler")
    with stand_in.process() as call:
        yield call


def _launches():
    """Parameters are read as the PTX declares them. The scratch array of the sums differs from program to program."""
    kinds = {}
    for kernel in [GROW, *launched(ADD)]:
        entry = re.search(r"\.entry [^(]*\((.*?)\)", compile_ptx(print_kernel(kernel)), re.DOTALL)[1]
        kinds[kernel.name] = [f"{kind}{int(bits) // 8}" for kind, bits in re.findall(r"\.param \.([uf])(\d+)", entry)]
    workspace, seen = backends.find("cuda").workspace(SIZES, None), []
    fields = {workspace._memory.device.pointer(workspace._memory.array(f)): f.name for f in (TABLE, WHOLE)}

    def see(handle, blocks, threads, shared, addresses):
        name = next(name for name in kinds if name in handle.decode())
        values = [np.frombuffer(ctypes.string_at(addresses[k], int(t[1])), t).item() for k, t in enumerate(kinds[name])]
        named = [fields.get(v, "scratch") if t == "u8" else v for v, t in zip(values, kinds[name], strict=True)]
        seen[-1].append((name, blocks, threads, shared, named))

    for way in (contextlib.nullcontext(), stand_in.through_numba()):
        seen.append([])
        with way, stand_in.watching(see):
            workspace.program([GROW, ADD]).run(SCHEDULE)
    return seen


def test_a_prepared_launch_hands_the_driver_what_numbas_own_does(driver):
    prepared, by_numba = driver(_launches)
    assert prepared == by_numba
    assert [launch[0] for launch in prepared] == ["grow", "add_all", "finish"] * 2
    assert prepared[0][1:] == (83, 256, 0, ["table", 300, 70, np.float32(0.1), np.float32(0.3)])
    assert [launch[-1][-1] for launch in prepared[1::3]] == [0.2, 5]


def _copies_and_a_failed_launch():
    workspace, values = backends.find("cuda").workspace(SIZES, None), np.arange(21000.0).reshape(300, 70)
    workspace.upload(TABLE, values)
    workspace.upload(WHOLE, 0.1)
    assert (workspace.download(TABLE) == values).all() and workspace.read([WHOLE]) == [0.1]
    with stand_in.setting("launch_status", ctypes.c_int, 701):
        workspace.program([GROW]).run(SCHEDULE)


def test_a_launch_that_fails_is_reported(driver):
    with pytest.raises(proxlang.InputError, match=r"the GPU failed \(.*CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES"):
        driver(_copies_and_a_failed_launch)
