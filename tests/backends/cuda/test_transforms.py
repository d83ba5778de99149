"""The transforms on a device, against SciPy's."""

import numpy as np
import pytest
from scipy import fft

from proxlang import backends
from proxlang.kernel.expr import Field
from proxlang.kernel.transform import transform
from tests.backends.cpu.test_transforms import KINDS, check_transform
from tests.backends.cuda.simulation import launches_of


def _check(kind, centred, shape, axes):
    with launches_of(1, 4):
        check_transform(backends.find("cuda"), kind, centred, shape, axes, "float32", in_place=True)


@pytest.mark.parametrize(("kind", "centred"), KINDS)
def test_transforms_agree_with_scipy(device, kind, centred):
    device(_check, kind, centred, (2, 1, 12), "zyx")
    device(_check, kind, centred, (2, 5, 3), "y")


@pytest.mark.exhaustive
def test_a_large_prime_length(device):
    device(_check, "idct", False, (131,), "x")


def _lone_field(values):
    field = Field("a", ("y", "x"), "float64")
    with launches_of(1, 4):
        workspace = backends.find("cuda").workspace(dict(zip("yx", values.shape, strict=True)), None)
        workspace.upload(field, values)
        workspace.program([transform("dct", "yx", [field], [field])]).run()
        return workspace.download(field)


def test_a_real_field_needs_no_partner(device):
    values = np.random.default_rng(0).standard_normal((4, 6))
    np.testing.assert_allclose(device(_lone_field, values), fft.dctn(values, norm="ortho"), atol=1e-14)
