"""The readers written here answer any bytes with numbers or with a message."""

import contextlib

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from proxlang.errors import InputError, ModelError
from proxlang.io import clean_model_text, load_input, read_model_text, write_result

pytestmark = pytest.mark.filterwarnings("ignore::proxlang.errors.ProxWarning")
seeded = settings(
    derandomize=True, deadline=None, max_examples=200, database=None, suppress_health_check=list(HealthCheck)
)

VALID = {
    "a.pgm": b"P5\n2 2\n255\n\x01\x02\x03\x04",
    "a.pbm": b"P1\n2 2\n01 10\n",
    "a.pfm": b"Pf\n1 1\n-1.0\n\0\0\x80\x3f",
    "a.flo": b"PIEH\1\0\0\0\1\0\0\0" + bytes(8),
    "a.csv": b'a;b\n1,5;"2"\n3;4\n',
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damage")


def assert_read_or_diagnosed(path, axes):
    try:
        assert load_input("f", path, axes, None, axes[:2]).array.ndim == len(axes)
    except InputError as error:
        assert error.__cause__ is None or type(error.__cause__) is ValueError


@pytest.mark.exhaustive
@seeded
@given(st.sampled_from(sorted(VALID)), st.integers(0, 20), st.integers(0, 4), st.binary(max_size=4))
def test_damaged_files(folder, name, start, length, patch):
    (folder / name).write_bytes(VALID[name][:start] + patch + VALID[name][start + length :])
    assert_read_or_diagnosed(folder / name, ("y", "x", "c"))


@pytest.mark.exhaustive
@seeded
@given(st.text('0123-.,;\t \n"#ea', max_size=30), st.sampled_from([("x",), ("y", "x")]))
def test_any_table(folder, text, axes):
    (folder / "any.csv").write_text(text)
    assert_read_or_diagnosed(folder / "any.csv", axes)


@pytest.mark.exhaustive
@seeded
@given(
    arrays(np.float64, array_shapes(min_dims=1, max_dims=2, max_side=3)), st.sampled_from(["b.csv", "b.tsv", "b.txt"])
)
def test_tables_read_back_exactly(folder, values, name):
    axes = ("y", "x")[-values.ndim :]
    write_result(folder / name, values, axes)
    np.testing.assert_array_equal(load_input("f", folder / name, axes, None, axes).array, values)


@pytest.mark.exhaustive
@seeded
@given(st.binary(max_size=30))
def test_any_model_file(folder, data):
    (folder / "a.prox").write_bytes(data)
    with contextlib.suppress(ModelError):
        text = read_model_text(folder / "a.prox")
        assert not set(text) & set("\r\t\0")
        assert clean_model_text(text).count("\n") == text.count("\n")
