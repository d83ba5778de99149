"""Arrays, in memory and in files."""

import pickle
import subprocess
import sys
import tracemalloc

import nibabel
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal
from PIL import Image
from scipy.sparse.linalg import aslinearoperator

from proxlang.errors import InputError, ProxWarning
from proxlang.io import load_input, write_result

pytestmark = pytest.mark.filterwarnings("error")

TABLE = np.arange(6.0).reshape(2, 3)


def load(value, axes="yx", kind=None, grid="yx"):
    return load_input("f", value, tuple(axes), kind, tuple(grid))


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("code", ["?", "u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f2", "f4", "f8", "g"])
def test_every_real_type(code, order):
    given = TABLE.astype(np.dtype(code).newbyteorder(order))[::-1, ::2]
    given.flags.writeable = False
    array = load(given).array
    assert array.dtype == (np.float32 if code == "f4" else np.float64)
    assert_array_equal(array, given)


@pytest.mark.parametrize("kind", [None, "image"])
def test_native_floats_are_not_copied(kind):
    assert np.shares_memory(load(TABLE, "yxc", kind).array, TABLE)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.int16, np.uint32])
def test_images_are_scaled_by_their_type(dtype):
    given = np.array([[np.iinfo(dtype).min, np.iinfo(dtype).max]], dtype)
    assert load(given, kind="image").array.tolist() == [[0, 1]]


def test_scaling_needs_no_second_array():
    given = np.zeros((1000, 1000), np.uint8)
    tracemalloc.start()
    array = load(given, "yxc", "image").array
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.05 * array.nbytes


def test_wide_integers_are_not_flattened():
    with pytest.raises(InputError, match="int64 values of 0 to 255"):
        load(np.array([[0, 255]], np.int64), kind="image")


def test_python_numbers_are_taken_as_they_are():
    assert load([[0, 1]], kind="image").array.tolist() == [[0, 1]]
    number = load(3, kind="image").array
    assert number.shape == ()
    assert number == 3


@pytest.mark.parametrize("given", [[[0, 1]], [[False, True]], np.uint8([[0, 255]]), np.float32([[0, 255]])])
def test_masks(given):
    before = np.array(given)
    assert load(given, kind="mask").array.tolist() == [[0, 1]]
    assert_array_equal(given, before)


def test_odd_masks():
    assert load(2, kind="mask").array == 1
    assert load(np.zeros((1, 2), np.uint8), kind="mask").array.tolist() == [[0, 0]]
    assert_array_equal(load([[np.nan, 0, 7]], kind="mask").array, [[np.nan, 0, 1]])
    with pytest.warns(ProxWarning, match="above 127.5"):
        assert load(np.uint8([[3, 250, 255]]), kind="mask").array.tolist() == [[0, 1, 1]]


def test_masked_entries_become_nan():
    assert_array_equal(load(np.ma.masked_equal([[1.0, 2.0]], 2)).array, [[1, np.nan]])


def test_pillow_image_keeps_its_palette():
    image = Image.new("RGB", (1, 1), (255, 0, 0)).quantize()
    assert load(image, "yxc", "image").array.tolist() == [[[1, 0, 0]]]


def test_channels_first_is_noticed():
    with pytest.warns(ProxWarning, match="channels first"):
        load(np.zeros((3, 32, 32)), "yxc", "image")


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (TABLE * 1j, "complex"),
        ([[1, 2], [3]], "differ in length"),
        (None, "not a number"),
        ([["a"]], "not a number"),
        (np.zeros((0, 3)), "empty"),
        (np.zeros((2, 2, 2)), r"2 x 2 x 2, but f\[y, x\] has 2 axes"),
        (np.zeros(4), "has 2 axes"),
        (10**400, "too large"),
        ("", "name is empty"),
    ],
)
def test_bad_values(value, message):
    with pytest.raises(InputError, match=message):
        load(value)


def test_sparse_stays_sparse_and_unchanged():
    given = scipy.sparse.csr_matrix(([1.0, 2.0, 3.0], [1, 0, 1], [0, 3]), shape=(1, 2))
    matrix = load(given, "mn").array
    assert (matrix.format, matrix.dtype) == ("csr", np.float64)
    assert matrix.toarray().tolist() == [[2, 4]]
    assert given.indices.tolist() == [1, 0, 1]


def test_operator_is_passed_through():
    operator = aslinearoperator(TABLE)
    assert load(operator, "mn").array is operator


@pytest.mark.parametrize("name", ["a.npz", "a.mat"])
def test_choosing_among_arrays(tmp_path, name):
    def save(**arrays):
        np.savez(tmp_path / name, **arrays) if name == "a.npz" else scipy.io.savemat(tmp_path / name, arrays)

    save(only=TABLE)
    assert_array_equal(load(tmp_path / name).array, TABLE)
    save(g=-TABLE, f=TABLE)
    assert_array_equal(load(tmp_path / name).array, TABLE)
    save(g=-TABLE, signal=TABLE[0])
    assert_array_equal(load(f"{tmp_path / name}:signal", "x").array, TABLE[0])
    with pytest.raises(InputError, match="g, signal; pick one"):
        load(tmp_path / name)
    with pytest.raises(InputError, match="did you mean 'signal'"):
        load(f"{tmp_path / name}:signl")


def test_sparse_files(tmp_path):
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.coo_array(TABLE))
    scipy.io.savemat(tmp_path / "a.mat", {"A": scipy.sparse.csc_array(TABLE)})
    for path in tmp_path.iterdir():
        assert_array_equal(load(path, "mn").array.toarray(), TABLE)


def test_sparse_file_with_bad_indices_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", format="csr", shape=(1, 2), data=[1.0], indices=[9], indptr=[0, 1])
    with pytest.raises(InputError, match="indices|index"):
        load(tmp_path / "a.npz", "mn")


def test_pickles_are_refused(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    np.savez(tmp_path / "a.npz", f=np.array([{}]))
    (tmp_path / "b.npy").write_bytes(pickle.dumps(TABLE))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="never loaded"):
            load(path)


@pytest.mark.parametrize("name", ["a.nii", "A.NII.GZ"])
@pytest.mark.parametrize("axes", ["zyx", "xyz", "zyxc"])
def test_nifti_keeps_its_header_and_type(tmp_path, name, axes):
    volume = np.arange(-12, 12, dtype=np.int16).reshape(2, 3, 4) * 1000
    image = nibabel.Nifti1Image(volume, np.diag([-1, 2, 3, 1.0]))
    image.header["descrip"] = b"scan"
    nibabel.save(image, tmp_path / name)
    loaded = load(tmp_path / name, axes, "image", axes[:3])
    assert dict(zip(axes[:3], loaded.array.shape, strict=False)) == {"x": 2, "y": 3, "z": 4}
    write_result(tmp_path / "out.nii.gz", loaded.array.squeeze(), tuple(axes[:3]), {"f": loaded.origin})
    written = nibabel.load(tmp_path / "out.nii.gz")
    assert_array_equal(np.asanyarray(written.dataobj), volume, strict=True)
    assert_array_equal(written.affine, image.affine)
    assert written.header["descrip"] == b"scan"


def test_nifti_slope_is_applied_once(tmp_path):
    image = nibabel.Nifti1Image(np.full((2, 2, 2), 3, np.int16), np.eye(4))
    image.header.set_slope_inter(2.5, -1)
    nibabel.save(image, tmp_path / "a.nii")
    loaded = load(tmp_path / "a.nii", "zyx", "image", "zyx")
    write_result(tmp_path / "b.nii", loaded.array, ("z", "y", "x"), [loaded.origin])
    assert_array_equal(nibabel.load(tmp_path / "b.nii").get_fdata(), np.full((2, 2, 2), 6.5))


@pytest.mark.exhaustive
def test_importing_loads_no_format_library():
    libraries = "{'PIL', 'scipy', 'tifffile', 'nibabel', 'imagecodecs'}"
    code = f"import sys, proxlang.io; print(sorted({libraries} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
