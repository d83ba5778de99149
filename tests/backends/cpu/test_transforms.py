"""The generated transforms against SciPy's."""

import numpy as np
import pytest
from scipy import fft

from proxlang.backends import cpu
from proxlang.kernel.expr import Field, lift
from proxlang.kernel.form import Kernel, Store
from proxlang.kernel.transform import transform

KINDS = [("dct", False), ("idct", False), ("fft", False), ("ifft", False), ("fft", True), ("ifft", True)]
CASES = [
    ((1, 1), "yx"),
    ((7,), "x"),
    ((64, 48), "yx"),
    ((33, 90), "yx"),
    ((5, 23 * 2, 17), "zyx"),
    ((3, 131, 20), "y"),  # a prime beyond the largest radix
    ((2, 2 * 139), "x"),
    ((5000,), "x"),  # left to SciPy
]


def expected(kind, centred, dimensions, parts):
    function = getattr(fft, f"{kind}n")
    if "dct" in kind:
        return [function(part, axes=dimensions, norm="ortho") for part in parts]
    z = parts[0] + 1j * parts[1]
    z = function(np.fft.ifftshift(z, dimensions) if centred else z, axes=dimensions, norm="ortho")
    z = np.fft.fftshift(z, dimensions) if centred else z
    return [z.real, z.imag]


def check_transform(backend, kind, centred, shape, axes, dtype, threads=1, in_place=False):
    space = tuple("zyx"[-len(shape) :])
    workspace = backend.workspace(dict(zip(space, shape, strict=True)), threads)
    reads = [Field(f"a{k}", space, dtype) for k in range(2)]
    writes = reads if in_place else [Field(f"b{k}", space, dtype) for k in range(2)]
    parts = np.random.default_rng(0).standard_normal((2, *shape))
    spoil = Kernel("spoil", space, dtype, tuple(Store(field, field.at() * lift(np.inf)) for field in reads))
    if len(shape) == 2:  # the padding of the rows then holds NaN
        workspace.program([spoil]).run()
    for field, part in zip(reads, parts, strict=True):
        workspace.upload(field, part)
    workspace.program([transform(kind, axes, reads, writes, centred)]).run()
    found = [workspace.download(field) for field in writes]
    workspace.close()
    wanted = expected(kind, centred, [space.index(axis) for axis in axes], parts)
    np.testing.assert_allclose(found, wanted, rtol=0, atol=40 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize(("kind", "centred"), KINDS)
def test_transforms_agree_with_scipy_at_any_size(kind, centred, dtype):
    for k, (shape, axes) in enumerate(CASES):
        check_transform(cpu, kind, centred, shape, axes, dtype, in_place=k % 2)


@pytest.mark.parametrize("kind", ["dct", "ifft"])
def test_threads_share_a_transform(kind):
    check_transform(cpu, kind, False, (250, 200), "yx", "float32", threads=3, in_place=True)
