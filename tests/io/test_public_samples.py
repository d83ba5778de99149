"""Files that other programs wrote."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from proxlang.errors import InputError
from proxlang.io import load_input, write_result

pytestmark = pytest.mark.filterwarnings("ignore:.*transparency")


def load(path, axes="yxc", kind="image"):
    return load_input("f", path, tuple(axes), kind, ("y", "x")).array


def test_png_suite(shared):
    paths = sorted((shared / "data/formats/pngsuite").glob("*.png"))
    assert len(paths) == 35
    for path in paths:
        array = load(path)
        with Image.open(path) as image:
            shown = (
                np.asarray(image)[..., None] / 65535
                if image.mode == "I;16"
                else np.asarray(image.convert("RGBA"))[..., :3] / 255
            )
        assert np.abs(array - shown).max() < 1 / 255, path.name
        if path.name.startswith("basi"):
            assert_array_equal(array, load(path.with_name(path.name.replace("basi", "basn"))))
        if path.name.endswith("16.png") and path.name.startswith("bas"):
            assert not np.allclose(array * 255, np.rint(array * 255)), path.name


def test_photographs_stand_upright(shared):
    folder = shared / "data/formats"
    assert np.abs(load(folder / "exif/Portrait_1.jpg") - load(folder / "exif/Portrait_6.jpg")).mean() < 0.02
    for turned in (folder / "pillow").glob("hopper_orientation_*.jpg"):
        assert np.abs(load(turned) - load(folder / "pillow/hopper.jpg")).mean() < 0.05


def test_one_picture_in_many_formats(shared):
    folder = shared / "data/formats/pillow"
    grey = load(folder / "hopper_8bit.pgm")
    assert_allclose(load(folder / "hopper_16bit.pgm"), grey, atol=1 / 255)
    assert_array_equal(load(folder / "hopper.pfm"), load(folder / "hopper_be.pfm"))
    assert np.abs(load(folder / "hopper.pfm") / 255 - grey).mean() < 0.01
    assert np.abs(load(folder / "pil_sample_cmyk.jpg") - load(folder / "pil_sample_rgb.jpg")).mean() < 0.15


def test_tiffs(shared):
    folder = shared / "data/formats/pillow"
    for name in ("10ct_32bit_128.tiff", "16bit.cropped.tif"):
        with Image.open(folder / name) as image:
            assert_array_equal(load(folder / name, "yx", None), image)
    with pytest.raises(InputError, match="page 3 is 20 x 20"):
        load(folder / "multipage.tiff", "tyxc")


def test_middlebury(shared, tmp_path):
    assert load(shared / "data/stereo/tsukuba/groundtruth.png", "yx", None).max() == 14 * 16
    flow = load(shared / "data/flow/RubberWhale/flow10.flo", "yxd", None)
    assert flow.shape == (388, 584, 2)
    assert np.isnan(flow).mean() == pytest.approx(0.016, abs=0.001)
    write_result(tmp_path / "a.flo", flow, ("y", "x", "d"))
    assert_array_equal(load(tmp_path / "a.flo", "yxd", None), flow)
