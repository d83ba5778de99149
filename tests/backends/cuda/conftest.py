"""numba chooses between its simulator and its compiler when it is imported, so the simulator gets its own process."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest

from proxlang import InputError
from proxlang.backends.cuda.device import Hardware, open_device
from tests.backends.cuda import simulation


@pytest.fixture(scope="session")
def numba_cuda():
    pytest.importorskip("numba_cuda", reason="the cuda extra is not installed")


@pytest.fixture(scope="session")
def simulator(numba_cuda):
    """Calls a module-level function under the simulator."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), simulation.start) as pool:
        yield lambda function, *args: pool.submit(function, *args).result()


@pytest.fixture(scope="session")
def hardware(numba_cuda):
    """Calls a function here, on a real GPU."""
    try:
        if not isinstance(open_device(), Hardware):
            pytest.skip("NUMBA_ENABLE_CUDASIM is set")
    except InputError as error:
        pytest.skip(str(error))
    return lambda function, *args: function(*args)


@pytest.fixture(scope="session", params=["simulator", "hardware"])
def device(request):
    return request.getfixturevalue(request.param)
