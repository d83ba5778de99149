"""Pictures are read as a viewer shows them, at full depth."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from proxlang.errors import InputError, ProxWarning
from proxlang.io import load_input

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
GREY = RNG.integers(0, 256, (5, 7), dtype=np.uint8)
RGB = RNG.integers(0, 256, (5, 7, 3), dtype=np.uint8)
DEEP = RNG.integers(0, 65536, (5, 7, 3), dtype=np.uint16)


def load(path, axes="yxc", kind="image", grid="yx"):
    return load_input("f", path, tuple(axes), kind, tuple(grid))


@pytest.mark.parametrize("name", ["a.png", "A.PNG", "é t.bmp", "a.tif", "a.ppm", "a[1].png"])
def test_colour(tmp_path, name):
    Image.fromarray(RGB).save(tmp_path / name)
    loaded = load(tmp_path / name)
    assert_array_equal(loaded.array, RGB / 255)
    assert loaded.dropped == ()


def test_grey_gains_a_channel_axis(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.png")
    loaded = load(tmp_path / "a.png")
    assert_array_equal(loaded.array, GREY[..., None] / 255)
    assert loaded.dropped == ("c",)


def test_content_decides_over_extension(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.jpg", "PNG")
    assert_array_equal(load(tmp_path / "a.jpg", "yx", None).array, GREY)


def test_channels_go_to_the_declared_place(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.png")
    assert_array_equal(load(tmp_path / "a.png", "cyx", None).array, RGB.transpose(2, 0, 1))


def test_sixteen_bit_colour(tmp_path):
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(DEEP))
    (tmp_path / "a.ppm").write_bytes(b"P6 7 5 65535\n" + DEEP.astype(">u2").tobytes())
    tifffile.imwrite(tmp_path / "a.tif", DEEP, compression="lzw", byteorder=">")
    for path in tmp_path.iterdir():
        assert_array_equal(load(path).array, DEEP / 65535)


@pytest.mark.parametrize("name", ["a.png", "a.pbm", "a.tif", "a.bmp"])
def test_one_bit(tmp_path, name):
    Image.fromarray(GREY > 127).save(tmp_path / name)
    assert_array_equal(load(tmp_path / name, "yx").array, GREY > 127)


@pytest.mark.parametrize("name", ["a.png", "a.gif", "a.tif"])
def test_palette_is_applied(tmp_path, name):
    image = Image.fromarray(RGB).quantize(8)
    image.save(tmp_path / name)
    assert_array_equal(load(tmp_path / name, kind=None).array, image.convert("RGB"))


def test_alpha_is_dropped_and_reported_when_it_matters(tmp_path):
    Image.fromarray(RGB).convert("RGBA").save(tmp_path / "opaque.png")
    assert_array_equal(load(tmp_path / "opaque.png").array, RGB / 255)
    for name in ("clear.png", "clear.tif"):
        Image.fromarray(np.dstack([RGB, GREY])).save(tmp_path / name)
        with pytest.warns(ProxWarning, match="transparency"):
            assert_array_equal(load(tmp_path / name).array, RGB / 255)


def test_mask_drawn_in_alpha_is_refused(tmp_path):
    Image.fromarray(np.dstack([0 * RGB, GREY])).save(tmp_path / "a.png")
    with pytest.raises(InputError, match="white on black"):
        load(tmp_path / "a.png", "yx", "mask")


@pytest.mark.parametrize("name", ["a.jpg", "a.tif"])
def test_cmyk(tmp_path, name):
    Image.new("CMYK", (8, 8), (255, 0, 0, 51)).save(tmp_path / name)
    assert_allclose(load(tmp_path / name).array[4, 4], [0, 0.8, 0.8], atol=0.01)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.jpg"])
def test_orientation(tmp_path, name, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(RGB).save(tmp_path / name, exif=exif)
    with Image.open(tmp_path / name) as image:
        assert_array_equal(load(tmp_path / name, kind=None).array, ImageOps.exif_transpose(image))


def test_grey_saved_as_rgb_fits_a_grey_input(tmp_path):
    Image.fromarray(GREY).convert("RGB").save(tmp_path / "a.png")
    assert_array_equal(load(tmp_path / "a.png", "yx").array, GREY / 255)


@pytest.mark.parametrize("axes", ["yx", "zyx"])
def test_colour_for_a_grey_input_says_what_to_write(tmp_path, axes):
    Image.fromarray(RGB).save(tmp_path / "a.png")
    with pytest.raises(InputError, match=r"y, x, c\] and write gray\(f\)"):
        load(tmp_path / "a.png", axes, grid=axes)


@pytest.mark.parametrize(
    "data",
    [
        b"P2\n# note\n2 1\n1000\n250 1000\n",
        b"P5 2 1 4\n\x01\x04",
        b"P5\r\n2 1\r\n40\r\n\x0a\x28",
        b"P5 2 1 40\n\x0a\x28",
    ],
)
def test_pgm_is_scaled_by_its_maximum(tmp_path, data):
    (tmp_path / "a.pgm").write_bytes(data)
    assert_array_equal(load(tmp_path / "a.pgm", "yx").array, [[0.25, 1]])


@pytest.mark.parametrize(("scale", "dtype"), [(b"-1.0", "<f4"), (b"2.5", ">f4")])
def test_pfm_runs_bottom_up_in_either_byte_order(tmp_path, scale, dtype):
    (tmp_path / "a.pfm").write_bytes(b"PF\n7 5\n" + scale + b"\n" + RGB[::-1].astype(dtype).tobytes())
    array = load(tmp_path / "a.pfm").array
    assert array.dtype == np.float32
    assert_array_equal(array, RGB)


def test_tiff_variants(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, GREY, photometric="miniswhite")
    assert_array_equal(load(path, "yx", None).array, 255 - GREY)
    tifffile.imwrite(path, RGB.transpose(2, 0, 1), photometric="rgb", planarconfig="separate")
    assert_array_equal(load(path, kind=None).array, RGB)
    tifffile.imwrite(path, GREY.astype(np.float32) - 9)
    assert_array_equal(load(path, "yx").array, GREY - 9.0)


def test_tiff_pages_fill_a_grid_axis_but_never_the_channels(tmp_path):
    pages = [GREY, GREY // 2, GREY // 3]
    Image.fromarray(GREY).save(tmp_path / "a.tif", append_images=[Image.fromarray(page) for page in pages[1:]])
    for page in pages:
        tifffile.imwrite(tmp_path / "b.tif", page, append=True)
    for path in tmp_path.iterdir():
        assert_array_equal(load(path, "zyx", None, "zyx").array, pages)
        assert_array_equal(load(path, "yxl", None).array, np.dstack(pages))
        with pytest.raises(InputError, match="3 frames"):
            load(path)


def test_imagej_channels(tmp_path):
    stack = RNG.integers(0, 256, (4, 2, 5, 7), dtype=np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    assert_array_equal(load(tmp_path / "a.tif", "zyxc", None, "zyx").array, stack.transpose(0, 2, 3, 1))


def test_array_saved_as_tiff_keeps_its_shape(tmp_path):
    cost = RNG.random((5, 7, 6))
    tifffile.imwrite(tmp_path / "a.tif", cost)
    assert_array_equal(load(tmp_path / "a.tif", "yxl", None).array, cost)


def test_tiff_with_lost_pages_is_refused(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.tif", append_images=[Image.fromarray(GREY)] * 5)
    data = (tmp_path / "a.tif").read_bytes()
    (tmp_path / "a.tif").write_bytes(data[: len(data) // 2])
    with pytest.raises(InputError):
        load(tmp_path / "a.tif", "zyx", grid="zyx")


@pytest.mark.parametrize("pattern", ["", "frame*.png"])
def test_frames_come_in_natural_order(tmp_path, pattern):
    for number in (10, 2, 1):
        Image.new("L", (7, 5), number).save(tmp_path / f"frame{number}.png")
    (tmp_path / "notes.txt").write_text("three frames")
    (tmp_path / "._frame1.png").write_text("left by a Mac")
    loaded = load(tmp_path / pattern, "tyxc", None, "tyx")
    assert loaded.array.shape == (3, 5, 7, 1)
    assert loaded.array[:, 0, 0, 0].tolist() == [1, 2, 10]


@pytest.mark.parametrize(("odd", "message"), [(GREY.T, "2.png is 7 x 5"), (DEEP[..., 0], "bit depth")])
def test_frames_must_agree(tmp_path, odd, message):
    Image.fromarray(GREY).save(tmp_path / "1.png")
    Image.fromarray(odd).save(tmp_path / "2.png")
    with pytest.raises(InputError, match=message):
        load(tmp_path, "tyx", grid="tyx")


def test_missing_empty_and_truncated_files(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "photo.png")
    (tmp_path / "empty.png").touch()
    (tmp_path / "half.png").write_bytes((tmp_path / "photo.png").read_bytes()[:90])
    (tmp_path / "page.png").write_text("<html>")
    causes = {"phot.png": "did you mean 'photo.png'", "empty.png": "empty", "half.png": "truncated"}
    for name, cause in (causes | {"page.png": "not a .png file", "*.jpg": "no file matches"}).items():
        with pytest.raises(InputError, match=cause):
            load(tmp_path / name)
