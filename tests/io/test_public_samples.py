"""Files that other programs wrote."""

import h5py
import mrcfile
import numpy as np
import OpenEXR
import pydicom
import pytest
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from proxlang.errors import InputError
from proxlang.io import load_input, write_result
from tests.io.copying import bound, copied, copy_model, read, value_of

pytestmark = pytest.mark.filterwarnings("ignore:.*transparency")


def load(path, axes="yxc", kind="image"):
    return load_input("f", path, tuple(axes), kind, ("y", "x")).array


def exr_planes(path):
    with OpenEXR.File(str(path), separate_channels=True) as file:
        return [channel.pixels for _, channel in sorted(file.channels().items())]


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


def test_dicom(shared):
    folder = shared / "data/formats/dicom"
    assert_array_equal(
        read(folder / "CT_small.dcm", kind="image"), pydicom.dcmread(folder / "CT_small.dcm").pixel_array - 1024
    )
    for name in ("MR_small_RLE.dcm", "MR_small_implicit.dcm", "MR_small.dcm"):
        assert_array_equal(read(folder / name), pydicom.dcmread(folder / "MR_small.dcm").pixel_array)
    dose = bound(copy_model("zyx", None, "output h = spacing(f)"), f=folder / "rtdose.dcm")
    assert_allclose(value_of(dose), pydicom.dcmread(folder / "rtdose.dcm").pixel_array * 1e-6)
    assert value_of(dose, "spacing(f)").tolist() == [5, 10, 10]


def test_matlab_7_3(shared):
    folder = shared / "data/formats/mat73"
    assert read(f"{folder}/array.mat:a2x2").tolist() == [[1, 3], [4, 2]]
    assert read(f"{folder}/array.mat:a1x2").shape == (1, 2)
    assert read(f"{folder}/struct.mat:s.c", "x").tolist() == [1, 2, 3]
    assert read(f"{folder}/logical.mat:logical_mat", kind="image").max() == 1
    assert_array_equal(read(f"{folder}/sparse.mat:sparse_eye", "mn").toarray(), np.eye(20))
    assert read(f"{folder}/sparse.mat:sparse_complex", "mn", "complex").imag.nnz == 4
    assert read(f"{folder}/sparse.mat:sparse_zeros", "mn").shape == (20, 20)
    for entry, cause in ("empty", "it is empty"), ("string", "no array 'string'"):
        with pytest.raises(InputError, match=cause):
            read(f"{folder}/array.mat:{entry}")


def test_nexus(shared, tmp_path):
    source = shared / "data/formats/nexus/example.nxs"
    with h5py.File(source) as before, h5py.File(copied(source, tmp_path / "u.nxs", "yx", None)) as after:
        data = after[after.attrs["default"]]
        data = data[data.attrs["default"]]
        assert (data.attrs["NX_class"], list(data.attrs["axes"])) == ("NXdata", ["y", "x"])
        for name, own in ("signal", data.attrs["signal"]), ("x", "x"), ("y", "y"):
            assert_array_equal(data[own], before["entry/data"][name])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "axes", "own_reader"),
    [
        ("formats/mrc/EMD-3197.map", "zyx", mrcfile.read),
        ("formats/fits/arange.fits", "zyx", fits.getdata),
        ("formats/fits/scale.fits", "yx", fits.getdata),
        ("formats/ome-tiff/ome.tiff", "yxc", tifffile.imread),
        ("formats/ome-tiff/z-series.ome.tif", "zyx", tifffile.imread),
        ("measured/micro-confocal-grid/Bead_Image1_crop.tif", "zyx", tifffile.imread),
        *(
            (f"formats/exr/{name}.exr", "yxc", exr_planes)
            for name in ("stripes", "GrayRampsHorizontal", "WideFloatRange")
        ),
    ],
)
def test_a_copy_reads_as_the_original(shared, tmp_path, name, axes, own_reader):
    source = shared / "data" / name
    assert_allclose(own_reader(copied(source, tmp_path / source.name, axes, None)), own_reader(source), rtol=1e-6)


def test_measured_data(shared):
    data = shared / "data"
    assert read(f"{data}/measured/ct-tooth/tooth.h5:/exchange/data", "azs").shape == (181, 2, 640)
    assert read(f"{data}/measured/ct-htc2022/htc2022_ta_sparse_example.mat:CtDataLimited.sinogram", "as").shape == (
        121,
        560,
    )
    assert read(data / "formats/cfl/phantom_ksp.cfl", ("coil", "y", "x"), "complex").shape == (4, 32, 32)
    assert read(f"{data}/formats/fits/test0.fits:2").shape == (40, 40)
    stack = bound(
        copy_model("zyx", None, "output h = spacing(f)"), f=data / "measured/micro-confocal-grid/Bead_Image1_crop.tif"
    )
    assert_allclose(value_of(stack, "spacing(f)"), [0.125, 0.0225, 0.0225], rtol=1e-3)
