"""Results keep their depth, never wrap, and are written whole or not at all."""

import os

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageCms

from proxlang.errors import InputError, ProxWarning
from proxlang.io import check_output, load_input, write_result
from proxlang.io.atomic import replacing

pytestmark = pytest.mark.filterwarnings("error")

YX, YXC = ("y", "x"), ("y", "x", "c")
RNG = np.random.default_rng(0)
BYTES = [load_input("f", np.zeros((1, 1), np.uint8), YX, "image", YX).origin]


def pixels(path):
    with Image.open(path) as image:
        return np.asarray(image).tolist()


@pytest.mark.parametrize("name", ["a.png", "a.TIF", "a.ppm"])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("shape", [(5, 7), (5, 7, 3)])
def test_bit_depth_is_kept(tmp_path, name, dtype, shape):
    given, axes = RNG.integers(0, np.iinfo(dtype).max, shape, dtype), YXC[: len(shape)]
    loaded = load_input("f", given, axes, "image", YX)
    write_result(tmp_path / name, loaded.array.astype(np.float32), axes, {"f": loaded.origin})
    assert_array_equal(load_input("f", tmp_path / name, axes, None, YX).array, given)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".tif", ".pfm", ".nii", ".csv"])
def test_float_formats_keep_the_numbers(tmp_path, suffix):
    values = RNG.normal(size=(4, 6)).astype(np.float32) * 50
    write_result(tmp_path / f"a{suffix}", values, YX, BYTES)
    assert_array_equal(load_input("f", tmp_path / f"a{suffix}", YX, None, YX).array.astype(np.float32), values)


@pytest.mark.parametrize(
    ("axes", "shape"), [("zyx", (3, 5, 3)), ("yxl", (4, 5, 6)), ("yxl", (4, 5, 4)), ("tyxc", (2, 4, 5, 3))]
)
def test_tiff_stacks_read_back(tmp_path, axes, shape):
    values, grid = RNG.random(shape), tuple(axis for axis in axes if axis in "tzyx")
    write_result(tmp_path / "a.tif", values, tuple(axes))
    assert_array_equal(load_input("f", tmp_path / "a.tif", tuple(axes), "image", grid).array, values)


@pytest.mark.parametrize("name", ["a.jpg", "a.webp", "a.bmp"])
def test_other_pictures(tmp_path, name):
    write_result(tmp_path / name, np.broadcast_to([1, 0.6, 0], (8, 8, 3)), YXC)
    assert_allclose(pixels(tmp_path / name)[0][0], [255, 153, 0], atol=2)


def test_overshoot_is_clipped_with_a_warning(tmp_path):
    with pytest.warns(ProxWarning, match="2 of 3 values were clipped"):
        write_result(tmp_path / "a.png", np.array([[-0.1, 0.2, 1.3]]), YX, BYTES)
    assert pixels(tmp_path / "a.png") == [[0, 51, 255]]
    write_result(tmp_path / "a.png", np.array([[-1e-4, 1.0001]]), YX, BYTES)
    assert pixels(tmp_path / "a.png") == [[0, 255]]


def test_disparities_are_stretched_with_a_warning(tmp_path):
    with pytest.warns(ProxWarning, match="from 2.5 to 12.5 are stretched"):
        write_result(tmp_path / "a.png", np.array([[2.5, 4.5, 12.5]]), YX, BYTES)
    assert pixels(tmp_path / "a.png") == [[0, 51, 255]]


@pytest.mark.parametrize("labels", [np.array([[0, 1]]), np.array([[0.0, 3.0]])])
def test_labels_are_written_as_they_are(tmp_path, labels):
    with pytest.warns(ProxWarning, match="nearly black"):
        write_result(tmp_path / "a.png", labels, YX, BYTES)
    write_result(tmp_path / "a.tif", labels, YX, BYTES)
    assert pixels(tmp_path / "a.png") == tifffile.imread(tmp_path / "a.tif").tolist() == labels.tolist()


def test_many_labels_get_sixteen_bits(tmp_path):
    write_result(tmp_path / "a.png", np.array([[0, 300]]), YX, BYTES)
    assert pixels(tmp_path / "a.png") == [[0, 300]]


@pytest.mark.parametrize("binary", [np.array([[0.0, 1.0]]), np.array([[False, True]])])
def test_binary_results_are_black_and_white(tmp_path, binary):
    write_result(tmp_path / "a.png", binary, YX)
    assert pixels(tmp_path / "a.png") == [[0, 255]]


def test_unscaled_picture_goes_back_on_its_own_scale(tmp_path):
    Image.fromarray(np.uint8([[10, 40]])).save(tmp_path / "in.png")
    loaded = load_input("f", tmp_path / "in.png", YX, None, YX)
    write_result(tmp_path / "a.png", loaded.array + 0.8, YX, [loaded.origin])
    assert pixels(tmp_path / "a.png") == [[11, 41]]


def test_nan_is_drawn_black_with_a_warning(tmp_path):
    with pytest.warns(ProxWarning, match="NaN"):
        write_result(tmp_path / "a.png", np.array([[np.nan, 1]]), YX)
    assert pixels(tmp_path / "a.png") == [[0, 255]]


def test_flow(tmp_path):
    flow = np.array([[[0, 0], [2, 0], [-2, 0], [0, 2], [np.nan, np.nan]]])
    write_result(tmp_path / "a.png", flow, ("y", "x", "d"), BYTES)
    wheel = [[255, 255, 255], [255, 0, 0], [0, 209, 255], [255, 229, 0], [0, 0, 0]]
    assert_allclose(pixels(tmp_path / "a.png")[0], wheel, atol=1)
    write_result(tmp_path / "a.flo", flow, ("y", "x", "d"))
    assert (tmp_path / "a.flo").read_bytes()[:12] == b"PIEH\5\0\0\0\1\0\0\0"
    assert_array_equal(load_input("f", tmp_path / "a.flo", ("y", "x", "d"), None, YX).array, flow)


def test_colour_profile_is_carried(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.new("RGB", (2, 2)).save(tmp_path / "in.jpg", icc_profile=profile)
    loaded = load_input("f", tmp_path / "in.jpg", YXC, "image", YX)
    write_result(tmp_path / "a.png", loaded.array, YXC, [loaded.origin])
    with Image.open(tmp_path / "a.png") as image:
        assert image.info["icc_profile"] == profile


@pytest.mark.parametrize(
    ("name", "axes", "shape", "message"),
    [
        ("absent/a.png", "yx", (2, 2), "does not exist"),
        ("", "yx", (2, 2), "folder"),
        ("a.xyz", "yx", (2, 2), "extension"),
        ("a" * 300 + ".png", "yx", (2, 2), "too long"),
        ("a.png", "zyx", (2, 2, 3), "write .tif or .npy"),
        ("a.png", "x", (9,), "write .csv or .npy"),
        ("a.png", "", (), "a single number"),
        ("a.flo", "yxc", (2, 2, 3), "cannot hold"),
        ("a.csv", "yxc", (2, 2, 3), "cannot hold"),
    ],
)
def test_bad_outputs_are_found_early(tmp_path, name, axes, shape, message):
    with pytest.raises(InputError, match=message):
        check_output(tmp_path / name, tuple(axes), shape)
    assert not list(tmp_path.iterdir())


def test_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a.png").write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "a.png") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permission bits")
def test_links_and_permissions_survive(tmp_path):
    (tmp_path / "real.npy").touch(mode=0o600)
    (tmp_path / "link.npy").symlink_to("real.npy")
    write_result(tmp_path / "link.npy", np.ones(2), ("x",))
    assert np.load(tmp_path / "real.npy").tolist() == [1, 1]
    assert (tmp_path / "real.npy").stat().st_mode & 0o777 == 0o600


def test_a_large_picture_is_converted_in_blocks_to_the_same_levels(tmp_path):
    given = RNG.integers(0, 256, (1201, 1200, 3), np.uint8)
    loaded = load_input("f", given, YXC, "image", YX)
    assert_array_equal(loaded.array, given / 255)
    write_result(tmp_path / "a.png", loaded.array.astype(np.float32), YXC, [loaded.origin])
    assert_array_equal(Image.open(tmp_path / "a.png"), given)
