"""What is read and written again has the same values, axes, spacing and orientation for the format's own reader."""

import shutil

import h5py
import mrcfile
import nibabel
import numpy as np
import OpenEXR
import pytest
import scipy.io
import tifffile
import xarray
import zarr
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.spatial.transform import Rotation

from tests.io.copying import bound, copied, copy_model, read, value_of, write

pytestmark = pytest.mark.filterwarnings("ignore::proxlang.errors.ProxWarning")
often = settings(
    derandomize=True, deadline=None, max_examples=12, database=None, suppress_health_check=list(HealthCheck)
)
seldom = settings(often, max_examples=4)

STEPS = st.sampled_from([0.022, 0.125, 0.5, 1.7, 30.0])
TYPES = st.sampled_from(["uint8", "uint16", "int16", "float32"])
KINDS = st.sampled_from(["image", None])
LENGTHS = {"t": 2, "z": 3, "c": 4, "y": 5, "x": 7}


@pytest.fixture
def fresh(tmp_path):
    """Hypothesis runs all its examples in one folder."""

    def path(name):
        shutil.rmtree(tmp_path / name, ignore_errors=True)
        (tmp_path / name).unlink(missing_ok=True)
        return tmp_path / name

    return path


def values(shape, dtype):
    """`shape` may be the letters of axes."""
    shape, random = (
        [LENGTHS[axis] for axis in shape.lower()] if isinstance(shape, str) else shape,
        np.random.default_rng(0),
    )
    if np.dtype(dtype).kind in "iu":
        return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    return (100 * random.normal(size=shape) + (1j * random.normal(size=shape) if "complex" in dtype else 0)).astype(
        dtype
    )


def model_axes(letters):
    return "".join(axis for axis in "tzyxc" if axis in letters.lower())


def assert_same(written, given, kind):
    """Integers that are not an image come back as floats."""
    assert_array_equal(written, given)
    assert written.dtype.name == (given.dtype.name if kind or given.dtype.kind not in "iu" else "float64")


@often
@given(st.sampled_from(["YX", "ZYX", "CYX", "TYX", "ZCYX", "TZCYX"]), TYPES, STEPS, STEPS, STEPS)
def test_imagej(fresh, letters, dtype, x, y, z):
    stack, metadata = values(letters, dtype), {"axes": letters, "unit": "um"}
    metadata |= {"spacing": z} if "Z" in letters else {}
    metadata |= {"finterval": 2.5} if "T" in letters else {}
    tifffile.imwrite(source := fresh("f.tif"), stack, imagej=True, resolution=(1 / x, 1 / y), metadata=metadata)
    with tifffile.TiffFile(copied(source, fresh("u.tif"), model_axes(letters))) as file:
        assert_same(file.asarray(), stack, "image")
        assert file.series[0].axes == letters
        assert file.pages[0].resolution == pytest.approx((1 / x, 1 / y))
        assert {key: file.imagej_metadata[key] for key in metadata if key != "axes"} | {"axes": letters} == metadata


@often
@given(st.permutations("TZC"), st.integers(0, 3), TYPES, KINDS, STEPS, STEPS, st.sampled_from(["u.tif", "u.ome.tif"]))
def test_ome_tiff(fresh, order, count, dtype, kind, x, z, name):
    letters = "".join(order[:count]) + "YX"
    stack, sizes = values(letters, dtype), {"PhysicalSizeX": x, "PhysicalSizeY": 2 * x}
    sizes |= {"PhysicalSizeZ": z, "PhysicalSizeZUnit": "nm"} if "Z" in letters else {}
    channels = {"Channel": {"Name": ["DAPI", "GFP", "RFP", "Cy5"]}} if "C" in letters else {}
    tifffile.imwrite(
        source := fresh("f.ome.tif"), stack, photometric="minisblack", metadata={"axes": letters} | sizes | channels
    )
    with tifffile.TiffFile(copied(source, fresh(name), model_axes(letters), kind)) as file:
        assert_same(file.asarray(), stack, kind)
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
        assert (file.series[0].axes, {key: pixels[key] for key in sizes}) == (letters, sizes)
        assert not channels or [channel["Name"] for channel in pixels["Channel"]] == channels["Channel"]["Name"]


@often
@given(TYPES, STEPS, st.sampled_from([None, "contig", "separate"]), st.sampled_from([1, 2]), st.booleans())
def test_geotiff(fresh, dtype, step, bands, raster_type, is_turned):
    heights = values({None: "YX", "contig": "YXC", "separate": "CYX"}[bands], dtype)
    north_up = [(33550, "d", 3, (step, 2 * step, 0), True), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0), True)]
    turned = [(34264, "d", 16, (3, 4, 0, 5e5, 4, -3, 0, 4e6, 0, 0, 0, 0, 0, 0, 0, 1), True)]
    keys = (1, 1, 0, 3, 1025, 0, 1, raster_type, 1026, 34737, 4, 0, 3072, 0, 1, 32633)
    tags = [*(turned if is_turned else north_up), (34735, "H", 16, keys, True), (34737, "s", 0, "UTM|", True)]
    options = {"photometric": "minisblack", "planarconfig": bands, "metadata": None, "extratags": tags}
    tifffile.imwrite(source := fresh("f.tif"), heights, **options)
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(copied(source, fresh("u.tif"), "yxc")) as after:
        assert_same(after.asarray(), heights, "image")
        assert after.geotiff_metadata.keys() == before.geotiff_metadata.keys()
        for key, value in before.geotiff_metadata.items():
            assert after.geotiff_metadata[key] == value or np.allclose(after.geotiff_metadata[key], value, rtol=1e-14)


@pytest.mark.parametrize(("resolution", "unit"), [((300, 300), 2), ((72, 72), 2), ((4000, 2000), 3)])
def test_plain_tiff_keeps_its_resolution(tmp_path, resolution, unit):
    pixels = values((5, 7, 3), "uint16")
    tifffile.imwrite(tmp_path / "f.tif", pixels, resolution=resolution, resolutionunit=unit)
    with tifffile.TiffFile(copied(tmp_path / "f.tif", tmp_path / "u.tif", "yxc")) as file:
        assert_same(file.asarray(), pixels, "image")
        assert (file.pages[0].resolution, file.pages[0].resolutionunit) == (pytest.approx(resolution), unit)


@often
@given(st.sampled_from(["zyx", "xyz", "yx", "ab", "tzyx", "zyxc"]), TYPES, KINDS, st.integers(0, 99), STEPS)
def test_nifti(fresh, axes, dtype, kind, seed, step):
    volume = values({2: (7, 5, 1), 3: (7, 5, 3), 4: (7, 5, 3, 2)}[len(axes)], dtype)
    affine = nibabel.affines.from_matvec(Rotation.random(rng=seed).as_matrix() * [-step, 2, 3], [10, -20, 30])
    nibabel.save(nibabel.Nifti1Image(volume, affine), source := fresh("f.nii"))
    before, after = nibabel.load(source), nibabel.load(copied(source, fresh("u.nii.gz"), axes, kind))
    assert_same(np.asanyarray(after.dataobj), volume, kind)
    assert_array_equal(after.affine, before.affine)
    assert after.header.get_zooms() == before.header.get_zooms()


@often
@given(st.permutations("zyx"), TYPES, KINDS, STEPS, st.sampled_from(["", ":/a/b"]))
def test_hdf5(fresh, order, dtype, kind, step, entry):
    volume = values("".join(order), dtype)
    with h5py.File(source := fresh("f.h5"), "w") as file:
        file["scan/raw"], file["scan/x"] = volume, 5 - step * np.arange(7)
        file["scan/raw"].attrs.update(units="counts", operator="B")
        file["scan/x"].make_scale()
        for dimension, name in zip(file["scan/raw"].dims, order, strict=True):
            dimension.label = name
        file["scan/raw"].dims[order.index("x")].attach_scale(file["scan/x"])
    assert_array_equal(read(source, "zyx"), np.einsum("".join(order) + "->zyx", volume))
    copied(source, f"{(target := fresh('u.h5'))}{entry}", "zyx", kind)
    with h5py.File(target) as file:
        dataset = file[entry[1:] or "u"]
        assert_same(dataset[()], volume, kind)
        assert [dimension.label for dimension in dataset.dims] == order
        assert_array_equal(dataset.dims[order.index("x")][0], 5 - step * np.arange(7))
        assert (dataset.attrs["units"], dataset.attrs["operator"]) == ("counts", "B")


@seldom
@given(st.sampled_from([2, 3]), st.sampled_from(["tczyx", "zyx", "cyx"]), TYPES, STEPS)
def test_ome_zarr(fresh, version, letters, dtype, step):
    stack = values(letters, dtype)[:1] if letters[0] == "t" else values(letters, dtype)
    types = {"t": {"type": "time", "unit": "second"}, "c": {"type": "channel"}}
    axes = [{"name": axis} | types.get(axis, {"type": "space", "unit": "micrometer"}) for axis in letters]
    moves = [{"type": "scale", "scale": [1.0 if axis == "c" else step * LENGTHS[axis] for axis in letters]}]
    moves += [{"type": "translation", "translation": [0.0 if axis in "tc" else 4.5 for axis in letters]}]
    image = {"axes": axes, "datasets": [{"path": "s0", "coordinateTransformations": moves}, {"path": "s1"}]}
    attributes = {"multiscales": [image]} if version == 2 else {"ome": {"version": "0.5", "multiscales": [image]}}
    group = zarr.create_group(source := fresh("f.zarr"), zarr_format=version, attributes=attributes)
    group["s0"], group["s1"] = stack, stack[..., ::2, ::2]
    written = zarr.open_group(copied(source, fresh("u.zarr"), model_axes(letters.lstrip("t"))), mode="r")
    (after,) = written.attrs.get("ome", written.attrs)["multiscales"]
    assert_same(written[after["datasets"][0]["path"]][:], stack, "image")
    assert (written.metadata.zarr_format, after["axes"]) == (version, axes)
    assert after["datasets"][0]["coordinateTransformations"] == moves


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_of_xarray(tmp_path, version):
    heights = values("xy", "float64").round(1)
    heights[1, 2] = np.nan
    before = xarray.DataArray(
        heights, {"x": np.arange(7) * 0.1, "y": [9.0, 7, 4, 3, 1]}, ("x", "y"), "f", {"units": "m"}
    )
    packed = {"f": {"dtype": "int16", "scale_factor": 0.1, "_FillValue": -9999}}
    before.to_dataset().to_zarr(tmp_path / "f.zarr", zarr_format=version, consolidated=False, encoding=packed)
    binding = bound(
        "grid y, x\ninput f[y, x]\nvar u[y, x]\nminimize sum(isfinite(f) * (u - f)^2)", f=tmp_path / "f.zarr"
    )
    after = xarray.open_zarr(write(binding, tmp_path / "u.zarr"), consolidated=False, chunks=None)["u"]
    xarray.testing.assert_allclose(after, before, atol=1e-12)
    assert after.attrs["units"] == "m"


@often
@given(st.permutations([1, 2, 3]), st.sampled_from(["int8", "int16", "uint16", "float32"]), STEPS, st.integers(-3, 3))
def test_mrc(fresh, order, dtype, step, start):
    volume = values("zyx", dtype)
    with mrcfile.new(source := fresh("f.mrc"), volume) as file:
        header = file.header
        header.mapc, header.mapr, header.maps = order
        header.mx, header.my, header.mz = (volume.shape[::-1][order.index(axis)] for axis in (1, 2, 3))
        file.voxel_size, header.origin, header.nxstart = (step, 2.0, 3.0), (1, -2, 30), start
    assert read(source, "zyx").shape == (header.mz, header.my, header.mx)
    with mrcfile.open(source) as before, mrcfile.open(copied(source, fresh("u.mrc"))) as after:
        assert_same(after.data, volume, "image")
        for key in ("mapc", "mapr", "maps", "nxstart", "nystart", "mx", "my", "mz", "cella", "origin", "ispg"):
            assert_allclose(after.header[key].tolist(), before.header[key].tolist(), rtol=1e-5)


def sky(with_matrix):
    world = WCS(naxis=2)
    world.wcs.ctype, world.wcs.crval, world.wcs.crpix = ["RA---TAN", "DEC--TAN"], [83.6, 22.0], [3.5, 2.0]
    header = world.to_header()
    if with_matrix:
        del header["CDELT1"], header["CDELT2"]
    steps = (
        {"CD1_1": -3e-4, "CD1_2": 4e-4, "CD2_1": 4e-4, "CD2_2": 3e-4}
        if with_matrix
        else {"CDELT1": -1e-3, "CDELT2": 1e-3}
    )
    header.update(steps | {"OBJECT": "M1", "BUNIT": "Jy"})
    return header


@often
@given(
    st.sampled_from(["yx", "zyx"]),
    st.sampled_from(["uint8", "int8", "uint16", "int16", "float32"]),
    KINDS,
    st.booleans(),
)
def test_fits(fresh, axes, dtype, kind, with_matrix):
    cube = values(axes, dtype)
    fits.writeto(source := fresh("f.fits"), cube, sky(with_matrix))
    data, header = fits.getdata(copied(source, fresh("u.fits"), axes, kind), header=True)
    assert_same(data, cube, kind)
    assert {key: header[key] for key in sky(with_matrix) if key != "WCSAXES"}.items() <= dict(sky(with_matrix)).items()


@pytest.mark.parametrize("names", ["Y", "Z", "RGB", "RGBA"])
def test_exr(tmp_path, names):
    planes = {
        name: plane.astype("f2") for name, plane in zip(names, np.random.default_rng(0).random((4, 5, 7)), strict=False)
    }
    window = np.int32([2, 1]), np.int32([8, 5])
    OpenEXR.File({"type": OpenEXR.scanlineimage, "dataWindow": window}, dict(planes)).write(str(tmp_path / "f.exr"))
    with OpenEXR.File(str(copied(tmp_path / "f.exr", tmp_path / "u.exr", "yxc")), separate_channels=True) as file:
        np.testing.assert_equal({name: channel.pixels for name, channel in file.channels().items()}, planes)
        assert_array_equal(file.header()["dataWindow"], window)


@pytest.mark.parametrize("lengths", [(7, 5, 1, 4), (1, 7, 5, 4)])
def test_bart(tmp_path, lengths):
    kspace = values(lengths, "complex64")
    (tmp_path / "k.hdr").write_text(f"# Dimensions\n{' '.join(map(str, lengths))} 1 \n# Creator\nBART\n")
    (tmp_path / "k.cfl").write_bytes(kspace.tobytes("F"))
    binding = bound(copy_model(("coil", "y", "x"), "complex", "output whole = sum(u, coil)"), f=tmp_path / "k")
    assert_array_equal(value_of(binding), kspace.squeeze().T, strict=True)
    assert_array_equal(read(tmp_path / "k.hdr", ("coil", "y", "x"), "complex"), kspace.squeeze().T)
    for name, expected in ("u", kspace), ("whole", kspace.sum(3, keepdims=True)):
        write(binding, tmp_path / "u.cfl", name)
        assert (tmp_path / "u.hdr").read_text().split()[2:] == [*map(str, expected.shape), *"1" * 12]
        assert_allclose(np.fromfile(tmp_path / "u.cfl", "<c8"), expected.ravel("F"), rtol=1e-5)


@pytest.mark.parametrize("suffix", [".npy", ".npz", ".mat", ".cfl", ".h5", ".nii", ".mrc"])
def test_complex_numbers(tmp_path, suffix):
    field = values("yx", "complex64")
    assert_array_equal(
        read(copied(field, tmp_path / f"u{suffix}", "yx", "complex"), "yx", "complex"), field, strict=True
    )
    assert suffix != ".mat" or np.array_equal(scipy.io.loadmat(tmp_path / "u.mat")["u"], field)


def test_a_picture_of_complex_numbers_is_their_magnitude(tmp_path):
    field = np.array([[3 + 4j, -10j, 0]]) * 1e-6
    assert np.asarray(Image.open(copied(field, tmp_path / "u.png", "yx", "complex"))).tolist() == [[128, 255, 0]]
    assert_array_equal(tifffile.imread(copied(field, tmp_path / "u.tif", "yx", "complex")), np.abs(field))


@pytest.mark.parametrize("name", ["u.png", "u.webp", "u.tif"])
@pytest.mark.parametrize("mode", ["LA", "RGBA"])
def test_alpha_passes_through(tmp_path, name, mode):
    image = Image.fromarray(values((5, 7, len(mode)), "uint8"))
    image.save(tmp_path / "f.png")
    with Image.open(copied(tmp_path / "f.png", tmp_path / name, "yxc")) as written:
        assert_array_equal(written.convert(mode), image)
    assert_array_equal(read(tmp_path / name, "yxc", "image")[..., 0], np.asarray(image)[..., 0] / 255)


WITH_VOXELS = [".tif", ".ome.tif", ".nii", ".h5", ".nxs", ".zarr", ".ome.zarr", ".mrc", ".fits"]


@pytest.mark.parametrize("suffix", WITH_VOXELS)
@pytest.mark.parametrize("axes", ["zyx", "xyz"])
def test_values_and_voxels_go_from_one_format_to_another(tmp_path, suffix, axes):
    stack, metadata = values("zyx", "uint16"), {"axes": "ZYX", "unit": "um", "spacing": 0.5}
    tifffile.imwrite(tmp_path / "f.tif", stack, imagej=True, resolution=(10, 5), metadata=metadata)
    model = copy_model("zyx", None, "output h = spacing(f)")
    back = bound(model, f=copied(tmp_path / "f.tif", tmp_path / f"u{suffix}", axes))
    assert_array_equal(value_of(back), stack)
    assert_allclose(value_of(back, "spacing(f)") / (1e4 if suffix == ".mrc" else 1), [0.5, 0.2, 0.1], rtol=1e-6)
