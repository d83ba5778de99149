"""Files from instruments: what they state is used, what is absent is NaN, and a refusal names its cause."""

import sys

import h5py
import nibabel
import numpy as np
import OpenEXR
import pydicom
import pytest
import scipy.io
import tifffile
import zarr
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from proxlang.errors import InputError, ProxWarning
from proxlang.io import check_output, write_result
from tests.io.copying import bound, copied, read, value_of, write

pytestmark = pytest.mark.filterwarnings("error::proxlang.errors.ProxWarning")

RNG = np.random.default_rng(0)
MASK = RNG.random((5, 7)) < 0.3
STACK = RNG.integers(0, 60000, (3, 5, 7), np.uint16)
MASKING = "grid y, x\ninput f[y, x]: image\nvar u[y, x]\nminimize sum(where(isfinite(f), (u - f)^2, 0))"


def test_masks_have_the_values_that_were_saved(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", MASK)
    tifffile.imwrite(tmp_path / "b.tif", MASK, metadata=None)
    imagej = {"description": "ImageJ=1.54f\n", "metadata": None}
    tifffile.imwrite(tmp_path / "c.tif", MASK * np.uint8(255), photometric="miniswhite", **imagej)
    tifffile.imwrite(tmp_path / "d.tif", MASK * np.uint8(9), colormap=RNG.integers(0, 65535, (3, 256), "u2"), **imagej)
    for path in tmp_path.iterdir():
        assert_array_equal(read(path, kind="mask"), MASK, path.name)


def test_a_scan_that_stores_white_as_zero_is_read_as_it_looks(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", MASK, metadata=None, software="a scanner")
    with pytest.warns(ProxWarning, match="stores white as 0"):
        assert_array_equal(read(tmp_path / "a.tif", kind="mask"), ~MASK)


@pytest.mark.parametrize("name", ["a.png", "a.gif", "a.tif", "a.bmp"])
def test_labels_keep_their_indices_and_their_palette(tmp_path, name):
    labels, palette = np.uint8([[0, 1, 2], [2, 1, 0]]), [0, 0, 0, 128, 0, 0, 0, 128, 0]
    image = Image.fromarray(labels)
    image.putpalette(palette)
    image.save(tmp_path / name)
    assert_array_equal(read(image), labels)
    with Image.open(copied(tmp_path / name, tmp_path / "u.png", "yx", None)) as written:
        assert (np.asarray(written).tolist(), written.getpalette()[:9]) == (labels.tolist(), palette)


def test_a_grey_palette_holds_levels_unless_it_is_a_ramp(tmp_path):
    image = Image.fromarray(np.uint8([[0, 1, 2]]))
    for name, greys in ("packed.png", [0, 224, 80]), ("ramp.png", [0, 127, 255]):
        image.putpalette(np.repeat(greys, 3).tolist())
        image.save(tmp_path / name)
        assert_allclose(read(tmp_path / name, kind="image")[0] * 255, greys)
    assert read(tmp_path / "packed.png").tolist() == [[0, 224, 80]]
    with pytest.warns(ProxWarning, match="labels 0 to 2"):
        assert read(tmp_path / "ramp.png").tolist() == [[0, 1, 2]]


@pytest.mark.parametrize(
    "bands", [100 + RNG.random((5, 7, 4)), RNG.random((5, 7, 4)), RNG.integers(0, 9999, (5, 7, 4), "u2")]
)
def test_a_fourth_band_is_no_alpha(tmp_path, bands):
    tifffile.imwrite(tmp_path / "a.tif", bands, photometric="rgb")
    assert_array_equal(read(tmp_path / "a.tif", "yxc"), bands)


@pytest.mark.parametrize("options", [{"photometric": "rgb", "planarconfig": "separate"}, {"imagej": True}])
@pytest.mark.parametrize("slices", [3, 4])
def test_a_few_slices_are_a_stack_if_the_model_wants_one(tmp_path, options, slices):
    stack = RNG.integers(0, 255, (slices, 5, 7), np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", stack, **options)
    with pytest.warns(ProxWarning, match="marked as channels, and are taken for z"):
        assert_array_equal(read(tmp_path / "a.tif", "zyx"), stack)
    assert_array_equal(read(tmp_path / "a.tif", "yxc"), stack.transpose(1, 2, 0))


@pytest.mark.parametrize("axes", ["tzyx", "ztyx", "xyzt"])
def test_ome_axes_are_matched_by_name(tmp_path, axes):
    stack = RNG.integers(0, 999, (2, 6, 5, 7), np.uint16)
    tifffile.imwrite(tmp_path / "a.ome.tif", stack, metadata={"axes": "ZTYX"})
    assert_array_equal(read(tmp_path / "a.ome.tif", axes), np.einsum(f"ztyx->{axes}", stack))


def test_an_ome_image_in_several_files(tmp_path):
    uuid = "urn:uuid:0000000{}-0000-4000-8000-000000000000".format
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="s{z}.ome.tif">{uuid(z)}</UUID></TiffData>'
        for z in range(3)
    )
    sizes = 'DimensionOrder="XYZCT" Type="uint16" SizeX="7" SizeY="5" SizeZ="3" SizeC="1" SizeT="1"'
    for z, plane in enumerate(STACK):
        image = (
            f'<Image ID="Image:0"><Pixels ID="Pixels:0" {sizes}><Channel ID="Channel:0:0"/>{planes}</Pixels></Image>'
        )
        root = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{uuid(z)}">{image}</OME>'
        tifffile.imwrite(tmp_path / f"s{z}.ome.tif", plane, metadata=None, description=f'<?xml version="1.0"?>{root}')
    assert_array_equal(read(tmp_path, "zyx"), STACK)
    (tmp_path / "s1.ome.tif").unlink()
    with pytest.warns(ProxWarning, match="s1.ome.tif cannot be found, so 1 of its 3 planes are NaN"):
        assert_array_equal(read(tmp_path / "s0.ome.tif", "zyx"), STACK * [[[1]], [[np.nan]], [[1]]])


@pytest.mark.parametrize(("dtype", "mark"), [("f4", "-9999"), ("f4", "-3.4028235e+38"), ("i2", "-32768"), ("u1", "0")])
def test_no_data_is_nan_and_is_marked_again(tmp_path, dtype, mark):
    heights = np.where(MASK, float(mark), RNG.integers(1, 20000 if dtype == "i2" else 255, MASK.shape)).astype(dtype)
    tifffile.imwrite(tmp_path / "f.tif", heights, extratags=[(42113, "s", 0, mark, True)])
    assert_array_equal(np.isnan(read(tmp_path / "f.tif", kind="image")), MASK)
    with pytest.raises(InputError, match=f"is NaN.*marks missing values with {float(mark):g}".replace("+", ".")):
        bound("tikhonov", f=tmp_path / "f.tif", lam=1)
    assert_array_equal(
        tifffile.imread(write(bound(MASKING, f=tmp_path / "f.tif"), tmp_path / "u.tif")), heights, strict=True
    )
    assert_array_equal(np.isnan(read(tmp_path / "u.tif")), MASK)


@pytest.mark.parametrize(
    "names",
    [
        ["z-2.0", "z-1.0", "z0.0", "z0.25", "z0.5", "z1.0"],
        ["at_-10", "at_-2", "at_-1"],
        ["frame-1", "frame-2", "frame-10"],
        ["2024-01-09", "2024-01-10", "2024-02-01"],
        ["scan1.1", "scan1.2", "scan1.10"],
        ["t1_z-1", "t1_z+1", "t2_z-1"],
    ],
)
def test_frames_are_ordered_by_the_numbers_in_their_names(tmp_path, names):
    for index, name in enumerate(names):
        Image.new("L", (2, 2), index).save(tmp_path / f"{name}.png")
    assert read(tmp_path, "zyx")[:, 0, 0].tolist() == list(range(len(names)))


def test_decimals_that_might_be_counters_are_a_guess(tmp_path):
    for index, name in enumerate(["z0.25", "z0.5"]):
        Image.new("L", (2, 2), index).save(tmp_path / f"{name}.png")
    with pytest.warns(ProxWarning, match="z0.25.png before z0.5.png"):
        assert read(tmp_path, "zyx")[:, 0, 0].tolist() == [0, 1]


def save_slice(path, pixels, height, number, **more):
    """A sagittal slice: rows run to the back, columns to the feet, and the normal to the right."""
    dataset = pydicom.Dataset()
    dataset.set_pixel_data(pixels, "MONOCHROME2", 16)
    dataset.update({"SOPClassUID": pydicom.uid.CTImageStorage, "SeriesInstanceUID": "1.2", "SeriesNumber": 2})
    dataset.update(
        {"Modality": "CT", "InstanceNumber": number, "RescaleSlope": 1 + number % 2, "RescaleIntercept": -1024}
    )
    dataset.update({"ImageOrientationPatient": [0, 1, 0, 0, 0, -1], "ImagePositionPatient": [-height, 20, 30]})
    dataset.update({"PixelSpacing": [0.5, 0.75]} | more)
    dataset.save_as(path, enforce_file_format=True)
    return pixels * float(dataset.RescaleSlope) - 1024


@pytest.fixture
def series(tmp_path):
    """Neither the names nor the numbers of its files are in the order of their positions."""
    (tmp_path / "ct").mkdir()
    order = zip("CAEBDF", [4, 0, 3, 1, 2, 5], strict=True)
    planes = RNG.integers(0, 2000, (6, 5, 7), np.uint16)
    return np.stack(
        [save_slice(tmp_path / "ct" / name, planes[z], 10 + 0.8 * z, n) for z, (name, n) in enumerate(order)]
    )


def test_a_dicom_series_is_ordered_by_position_and_placed_in_the_patient(tmp_path, series):
    assert_array_equal(read(tmp_path / "ct", "zyx", "image"), series)
    written = nibabel.load(copied(tmp_path / "ct", tmp_path / "u.nii"))
    assert_array_equal(written.get_fdata(), series.T)
    assert_allclose(written.affine[:3], [[0, 0, 0.8, 10], [-0.75, 0, 0, -20], [0, -0.5, 0, 30]], atol=1e-6)
    single = nibabel.load(copied(tmp_path / "ct" / "A", tmp_path / "v.nii", "yx"))
    assert (single.shape, single.affine[:3, 3].tolist()) == ((7, 5, 1), pytest.approx([10.8, -20, 30]))


def test_a_nifti_mask_is_turned_onto_a_dicom_series(tmp_path, series):
    image = nibabel.load(copied(tmp_path / "ct", tmp_path / "u.nii"))
    mask = nibabel.Nifti1Image((image.get_fdata() > 0).astype("u1"), image.affine)
    nibabel.save(nibabel.as_closest_canonical(mask), tmp_path / "m.nii")
    model = "grid z, y, x\ninput m[z, y, x]: mask, f[z, y, x]\nvar u[z, y, x]\nminimize sum(m * (u - f)^2)"
    assert_array_equal(value_of(bound(model, f=tmp_path / "ct", m=tmp_path / "m.nii"), "m"), series > 0)


def test_faults_of_a_dicom_series(tmp_path, series):
    (tmp_path / "ct" / "E").unlink()
    with pytest.warns(ProxWarning, match="lacks slice 3 of 6"):
        assert np.isnan(read(tmp_path / "ct", "zyx")).all(axis=(1, 2)).tolist() == [0, 0, 1, 0, 0, 0]
    save_slice(tmp_path / "ct" / "E", STACK[0], 11.3, 9)
    with pytest.warns(ProxWarning, match="0.5 to 1.1 mm apart"):
        read(tmp_path / "ct", "zyx")
    save_slice(tmp_path / "ct" / "E", STACK[0], 10, 9)
    with pytest.raises(InputError, match="same position"):
        read(tmp_path / "ct", "zyx")
    scout = save_slice(tmp_path / "ct" / "E", STACK[0], 0, 9, SeriesInstanceUID="1.3", SeriesNumber=7)
    with pytest.raises(InputError, match="the series 2, 7; pick one"):
        read(tmp_path / "ct", "zyx")
    assert_array_equal(read(f"{tmp_path / 'ct'}:7"), scout)


def test_entries_of_hdf5(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["exchange/data"], file["exchange/dark"], file["title"] = STACK, STACK[:1], "a tooth"
        file["away"] = h5py.ExternalLink("gone.h5", "/data")
        layout = h5py.VirtualLayout((5, 7), "u2")
        layout[:] = h5py.VirtualSource("module.h5", "data", (5, 7))
        file.create_virtual_dataset("joined", layout)
    for entry in ("/exchange/data", "exchange/data"):
        assert_array_equal(read(f"{path}:{entry}", "zyx"), STACK)
    causes = {
        "": "pick one",
        ":/exchange": "dark, /exchange/data; pick",
        ":/exchange/dta": "did you mean '/exchange/data'",
    }
    for entry, cause in (causes | {":away": "gone.h5", ":joined": "module.h5", ":title": "not a number"}).items():
        with pytest.raises(InputError, match=cause):
            read(f"{path}{entry}", "zyx")


def test_an_entry_is_added_to_an_hdf5_file(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["raw/data"] = STACK
    for _ in range(2):
        copied(f"{path}:/raw/data", f"{path}:/clean/data")
    with h5py.File(path) as file:
        assert_array_equal([file["raw/data"], file["clean/data"]], [STACK, STACK])
    for entry, cause in (":/raw", "is a group"), (":/raw/data/u", "is a dataset"):
        with pytest.raises(InputError, match=cause):
            check_output(f"{path}{entry}", ("y", "x"), (5, 7))


def test_fields_of_matlab_structs(tmp_path):
    scan = {"f": STACK[0], "name": "disc", "geometry": {"angles": np.arange(5.0), "pitch": 0.2, "k": 1j * np.ones(2)}}
    scipy.io.savemat(path := tmp_path / "a.mat", {"scan": scan})
    assert_array_equal(read(path, kind="image"), STACK[0] / 65535)
    assert read(f"{path}:scan.geometry.angles", "a").tolist() == [0, 1, 2, 3, 4]
    assert read(f"{path}:scan.geometry.k", "a", "complex").tolist() == [1j, 1j]
    assert read(f"{path}:/scan/geometry/pitch", "") == 0.2
    with pytest.raises(InputError, match="did you mean 'scan.geometry.angles'"):
        read(f"{path}:scan.geometry.angle", "a")


def test_fits_extensions_scales_and_blanks(tmp_path):
    packed = fits.ImageHDU(np.int16([[1, -99]]), name="SCI")
    packed.header.update(BSCALE=0.5, BZERO=10, BLANK=-99)
    fits.HDUList([fits.PrimaryHDU(), packed, fits.ImageHDU(np.ones((1, 2)), name="ERR")]).writeto(
        path := tmp_path / "a.fits"
    )
    for entry in ("SCI", "sci", "1"):
        assert_array_equal(read(f"{path}:{entry}"), [[10.5, np.nan]])
    with pytest.raises(InputError, match="SCI, ERR; pick one"):
        read(path)


def test_layers_of_exr_and_its_premultiplied_alpha(tmp_path):
    planes = {"R": 0.1, "G": 0.2, "B": 0.4, "A": 0.5, "Z": 9, "normal.X": 1, "normal.Y": 2}
    channels = {name: np.full((2, 2), value, "f4") for name, value in planes.items()}
    OpenEXR.File({"type": OpenEXR.scanlineimage}, channels).write(str(path := tmp_path / "a.exr"))
    assert (read(f"{path}:Z")[0, 0], read(f"{path}:normal", "yxc")[0, 0].tolist()) == (9, [1, 2])
    with pytest.warns(ProxWarning, match="transparency"), Image.open(copied(path, tmp_path / "u.png", "yxc")) as image:
        assert image.getpixel((0, 0)) == (51, 102, 204, 128)


def test_a_zarr_store_is_replaced_whole_and_no_other_folder_is(tmp_path):
    for shape in ((4, 4), (2, 3)):
        write_result(tmp_path / "u.zarr", np.ones(shape), ("y", "x"))
    assert (zarr.open(tmp_path / "u.zarr", mode="r").shape, len(list(tmp_path.iterdir()))) == ((2, 3), 1)
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr" / "notes.txt").touch()
    with pytest.raises(InputError, match="would be lost"):
        check_output(tmp_path / "mine.zarr")


@pytest.mark.parametrize(
    ("name", "axes", "shape", "dtype", "cause"),
    [
        ("a.mat", "zyx", (1024,) * 3, "float32", "less than 4 GiB.*write .h5"),
        ("a.mat", "zyx", (900,) * 3, "float64", "--dtype float32"),
        ("a.dcm", "yx", (2, 2), "float64", "read, but not written"),
        ("a.csv", "x", (2,), "complex128", "complex"),
        ("a.ome.tif", "abtyx", (2,) * 5, "float64", "cannot hold"),
        ("a.ome.zarr", "x", (2,), "float64", "cannot hold"),
        ("a.exr", "zyx", (2, 2, 2), "float64", "cannot hold"),
        ("a.mrc", "x", (2,), "float64", "cannot hold"),
        ("a.nii", "yx", (2, 40000), "float64", "cannot hold"),
        ("a.npz:u", "x", (2,), "float64", "written whole"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_beforehand(tmp_path, name, axes, shape, dtype, cause):
    with pytest.raises(InputError, match=cause):
        check_output(tmp_path / name, tuple(axes), shape, dtype=dtype)
    assert not list(tmp_path.iterdir())


def test_without_its_library_a_format_gives_the_install_line(tmp_path, monkeypatch):
    (tmp_path / "scan").write_bytes(b"II*\0".ljust(128, b"\0") + b"DICM")
    for library in ("pydicom", "mrcfile"):
        monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(
        InputError, match=r"DICOM files need the package pydicom; run pip install 'proxlang\[formats\]'"
    ):
        read(tmp_path / "scan")
    with pytest.raises(InputError, match=r"mrcfile; run pip install"):
        check_output(tmp_path / "u.mrc")


@pytest.mark.parametrize("suffix", [".h5", ".mrc", ".fits", ".exr", ".cfl", ".nii", ".mat", ".tif", ".npz"])
@pytest.mark.filterwarnings("ignore:File may have been truncated")
def test_a_file_that_is_cut_short_is_refused(tmp_path, suffix):
    write_result(path := tmp_path / f"a{suffix}", RNG.random((50, 70)), ("y", "x"))
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError):
        read(path)


def test_no_data_is_outside_a_mask(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.where(MASK, 1, 255).astype("u1"), extratags=[(42113, "s", 0, "255", True)])
    assert_array_equal(read(tmp_path / "a.tif", kind="mask"), MASK)


def test_one_entry_of_many_files_is_a_stack(tmp_path):
    for index, plane in enumerate(STACK):
        with h5py.File(tmp_path / f"{index}.h5", "w") as file:
            file["data"], file["dark"] = plane, 0 * plane
    assert_array_equal(read(f"{tmp_path}/*.h5:/data", "zyx"), STACK)
