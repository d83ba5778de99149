"""Inputs with `__cuda_array_interface__`."""

import ctypes
import sys
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import proxlang
from proxlang import InputError
from proxlang.io import device_arrays

PIXELS = np.arange(60, dtype=np.uint8).reshape(4, 5, 3)
VIEWS = {
    "contiguous": PIXELS,
    "transposed": PIXELS.astype(np.float32).T,
    "reversed": PIXELS.astype(np.float64)[::-1, 1::2, ::-2],
    "broadcast": np.broadcast_to(np.float16([1, 2]), (3, 2)),
    "number": np.array(0.5),
    "empty": np.zeros((0, 3)),
}


def on_device(array, **more):
    """The two interfaces have the same keys, so host memory can stand in for the device's."""
    return SimpleNamespace(__cuda_array_interface__=array.__array_interface__ | more)


@pytest.fixture
def fetch(monkeypatch):
    copy = mock.Mock(side_effect=lambda address, length, _: np.frombuffer(ctypes.string_at(address, length), np.uint8))
    monkeypatch.setattr(device_arrays, "_fetch", copy)
    return copy


@pytest.mark.parametrize("view", VIEWS)
def test_any_strides_and_type_arrive_as_they_are(fetch, view):
    np.testing.assert_array_equal(device_arrays.to_host(on_device(VIEWS[view], stream=7)), VIEWS[view], strict=True)
    if VIEWS[view].size:
        low, high = np.lib.array_utils.byte_bounds(VIEWS[view])
        fetch.assert_called_once_with(low, high - low, 7)


def test_they_serve_as_inputs_and_as_answers(fetch):
    model, answer = proxlang.load("rof"), PIXELS / 60
    assert model.bind(f=on_device(PIXELS)).energy(u=on_device(answer)) == model.bind(f=PIXELS).energy(u=answer)
    assert fetch.call_count == 2


def test_an_array_that_cannot_be_read_is_named(monkeypatch):
    class Tensor:
        @property
        def __cuda_array_interface__(self):
            raise RuntimeError("it requires grad; use detach()")

    monkeypatch.setitem(sys.modules, "numba_cuda", None)
    causes = [(Tensor(), "detach"), (on_device(PIXELS, mask=True), "a mask"), (on_device(PIXELS), "is not installed")]
    for value, cause in causes:
        with pytest.raises(InputError, match=f"input f: it is on a GPU and cannot be read: .*{cause}"):
            proxlang.load("rof").bind(f=value)


def test_an_array_on_a_real_device(hardware):
    from numba import cuda

    np.testing.assert_array_equal(device_arrays.to_host(cuda.to_device(PIXELS)[1:, ::2]), PIXELS[1:, ::2], strict=True)
