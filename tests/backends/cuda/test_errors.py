"""Each thing that can be missing gets one message that names it, and exit status 2. The driver here is a mock."""

import importlib
import sys
from unittest import mock

import pytest

from proxlang.backends.cuda import device
from proxlang.cli import main


@pytest.fixture
def cuda(monkeypatch):
    """numba-cuda as it answers on a healthy machine."""
    fake = mock.MagicMock()
    fake.config.ENABLE_CUDASIM = False
    fake.cuda_error.return_value = None
    fake.cudadrv.error.CudaSupportError = ImportError
    fake.cudadrv.driver.driver.get_version.return_value = fake.cudadrv.runtime.runtime.get_version.return_value = 13, 0
    fake.cudadrv.nvrtc.get_lowest_supported_cc.return_value = 7, 5
    fake.get_current_device.return_value = mock.Mock(compute_capability=(8, 0), MULTIPROCESSOR_COUNT=108)
    fake.current_context().get_memory_info.return_value = 1 << 10, 8 << 30
    monkeypatch.setattr(device, "import_cuda", lambda: fake)
    return fake


@pytest.fixture
def complaint(capsys, tmp_path):
    def run():
        (tmp_path / "m.prox").write_text("axis n = 1000000\nvar v[n]\nminimize sum((v - 1)^2) + sum(abs(v))")
        assert main(["run", str(tmp_path / "m.prox"), "--backend", "cuda"]) == 2
        out, err = capsys.readouterr()
        assert not out and err.count("\n") == 1
        return err

    return run


def test_no_package(monkeypatch, complaint, capsys):
    monkeypatch.setitem(sys.modules, "numba_cuda", None)
    assert "numba-cuda is not installed; run pip install '.[cuda]'" in complaint()
    assert main(["explain", "rof", "--backend", "cuda"]) == main(["emit", "rof", "--backend", "cuda"]) == 0
    source = capsys.readouterr().out
    assert "cuda.gridsize(1)" in source and "cuda.syncthreads()" in source
    assert main(["emit", "rof", "--backend", "cuda", "--ptx"]) == 2


def test_a_package_that_cannot_be_imported(numba_cuda, monkeypatch, complaint):
    monkeypatch.setitem(sys.modules, "numba.cuda", None)
    assert "numba-cuda cannot be imported" in complaint()


def test_no_driver_as_numba_itself_reports_it(numba_cuda, complaint):
    cuda = importlib.import_module("numba.cuda")
    if cuda.config.ENABLE_CUDASIM or "lib" in vars(cuda.cudadrv.driver.driver):
        pytest.skip("this machine has a driver")
    assert "no NVIDIA driver was found; install one" in complaint()


@pytest.mark.parametrize(
    ("cause", "message"),
    [
        ("Call to cuInit results in CUDA_ERROR_NO_DEVICE (100)", "finds no GPU; check nvidia-smi"),
        ("Call to cuInit results in\nCUDA_ERROR_SYSTEM_DRIVER_MISMATCH (803)", "does not start (Call to cuInit"),
    ],
)
def test_a_driver_that_does_not_start(cuda, complaint, cause, message):
    cuda.cudadrv.driver.driver.ensure_initialized.side_effect = ImportError(cause)
    cuda.cuda_error.return_value = cause
    assert message in complaint()


def test_no_compiler(cuda, complaint):
    cuda.cudadrv.nvvm.is_available.return_value = False
    assert "without NVIDIA's compiler" in complaint()


def test_an_old_driver(cuda, complaint):
    cuda.cudadrv.driver.driver.get_version.return_value = 12, 4
    assert "driver is for CUDA 12, but the compiler for 13; update it" in complaint()


def test_an_old_device(cuda, complaint):
    cuda.get_current_device().compute_capability = 6, 1
    assert "compute capability 6.1, but the compiler needs 7.5" in complaint()


def test_too_little_memory(cuda, complaint):
    cuda.device_array.side_effect = RuntimeError("[2] Call to cuMemAlloc results in CUDA_ERROR_OUT_OF_MEMORY")
    message = complaint()
    assert "too little GPU memory: the solver needs at least 0.00373 GiB" in message and "device's 8 GiB" in message


def test_a_device_that_is_taken(cuda, complaint):
    cuda.get_current_device.side_effect = RuntimeError(
        "[46] Call to cuDevicePrimaryCtxRetain results in CUDA_ERROR_DEVICE_UNAVAILABLE"
    )
    assert "CUDA_ERROR_DEVICE_UNAVAILABLE); check it with nvidia-smi" in complaint()


@pytest.mark.exhaustive
def test_emit_prints_ptx(numba_cuda, capsys):
    assert main(["emit", "tikhonov", "--backend", "cuda", "--ptx"]) == 0
    ptx = capsys.readouterr().out
    assert ".target sm_80" in ptx and "    st.global.f32" in ptx and "bar.sync" in ptx
