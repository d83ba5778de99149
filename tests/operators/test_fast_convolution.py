"""Convolution by the FFT against an explicit matrix, with its adjoint and its bound on the steps."""

import numpy as np
import pytest

import proxlang
from tests.operators.test_operators import BORDERS, MODEL, SHAPES, check, data_for
from tests.oracles import operators as plain


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "border", [b if b == "repeat" else pytest.param(b, marks=pytest.mark.exhaustive) for b in BORDERS]
)
def test_every_border_at_any_size(border):
    model = proxlang.compile(MODEL.format(text=f"conv(u, k, border = {border})", last="c"))
    for shape, kernel in zip([*SHAPES, (21, 18)], [(9, 9), (2, 40), (40, 2), (8, 11), (11, 8), (9, 10)], strict=True):
        data = data_for(shape, kernel)
        assert "By the FFT: convolution with k" in model.bind(**data).explain()
        check(model, lambda u, d: plain.conv(u, d["k"], border), data, bounds=shape == SHAPES[-1])


@pytest.mark.exhaustive
@pytest.mark.parametrize(("axis", "shape"), [("y", (-1, 1)), ("x", (1, -1))])
def test_a_long_kernel_along_one_axis(axis, shape):
    model = proxlang.compile(MODEL.format(text=f"conv(u, line, {axis}, border = mirror)", last="c"))
    data = data_for((19, 21)) | {"line": np.random.default_rng(0).standard_normal(70)}
    assert "By the FFT" in model.bind(**data).explain()
    check(model, lambda u, d: plain.conv(u, d["line"].reshape(shape), "mirror"), data, bounds=True)
