"""A result takes its scale from the inputs in its units, and its place from those on its axes."""

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from proxlang.errors import ProxWarning
from proxlang.io import Data
from proxlang.meaning.units import Units
from tests.io.copying import bound, copied, copy_model, energy_of, write
from tests.io.test_round_trips import sky

pytestmark = pytest.mark.filterwarnings("error::proxlang.errors.ProxWarning")

RNG = np.random.default_rng(0)
BYTES, FLOATS = RNG.integers(0, 256, (6, 8), np.uint8), RNG.random((6, 8))
HEAD = "grid y, x\ninput g[y, x]: image, f[y, x], m[y, x]: mask\nvar u[y, x], v[y, x]\n"


@pytest.mark.parametrize(
    ("energy", "alike"),
    [
        ("sum((u - f)^2) + sum(exp(-norm(grad(g))) * norm(grad(u)))", "f"),
        ("sum(m * (shift(u, x = 1) - g)^2) + sum(abs(v - f))", "g"),
        ("sum((f * u - g)^2)", "g"),
        ("sum(kl(2 * u + 0.1, g))", "g"),
        ("sum(u - g * log(u))", "g"),
        ("sum((log(u) - log(g))^2)", "g"),
        ("sum((grad(u) - grad(g))^2)", "g"),
        ("sum((u - v)^2 + abs(v - g))", "g"),
        ("sum((u - g)^2 + (u - f)^2)", "fg"),
        ("sum((u * g - m)^2)", ""),
        ("sum(u * (g - 0.5)^2) + sum(v^2)", ""),
        ("sum(abs(sample(g, y, x - u) - g))", ""),
    ],
)
def test_which_inputs_an_unknown_is_like(energy, alike):
    assert Units(energy_of(f"{HEAD}minimize {energy}")).alike("u") - set("uv") == set(alike)


@pytest.mark.parametrize(
    ("model", "result", "alike", "is_motion"),
    [
        ("deblur", "u", {"f"}, False),
        ("inpaint", "u", {"f"}, False),
        ("superresolve", "u", {"f"}, False),
        ("segment_colours", "painted", {"f"}, False),
        ("fusion_segmentation", "d", {"depths"}, False),
        ("segment", "soft", set(), False),
        ("flow_tvl1", "flow", set(), True),
        ("motion_labels", "flow", set(), True),
        ("flow_occlusion", "occluded", set(), False),
    ],
)
def test_results_of_bundled_models(model, result, alike, is_motion):
    energy = energy_of(model)
    units, node = Units(energy), energy.results[result]
    assert units.alike(units.of(node).names) & {declared.name for declared in energy.inputs} == alike
    assert units.is_displacement(node) == is_motion


def test_what_an_image_only_guides_is_written_exactly(tmp_path):
    binding = bound(HEAD + "minimize sum(g * (u - f)^2 + (v - g)^2)\noutput rest = g - v", g=BYTES, f=FLOATS, m=1)
    for name, expected in ("u", FLOATS), ("v", np.uint8(np.rint(255 * FLOATS))), ("rest", BYTES / 255 - FLOATS):
        written = tifffile.imread(write(binding, tmp_path / "a.tif", name, u=FLOATS, v=FLOATS))
        assert_array_equal(written, expected, strict=True)


def test_a_part_that_swings_about_zero_is_not_clipped(tmp_path):
    binding = bound(HEAD + "minimize sum((u + v - g)^2)", g=BYTES, f=0, m=1)
    assert_array_equal(tifffile.imread(write(binding, tmp_path / "a.tif", "v", v=FLOATS - 0.5)), FLOATS - 0.5)


def test_a_binary_result_stays_black_and_white(tmp_path):
    binding = bound("segment_grey", f=BYTES, volume=3)
    written = tifffile.imread(write(binding, tmp_path / "a.tif", "mask", u=np.rint(FLOATS)))
    assert_array_equal(written, np.uint8(255 * np.rint(FLOATS)), strict=True)


@pytest.mark.parametrize(
    "energy", ["sum(abs(sample(g, y + v, x + u) - g))", "sum((diff(g, x = 1) * u + diff(g, y = 1) * v + f)^2)"]
)
def test_a_motion_is_drawn_on_the_colour_wheel(tmp_path, energy):
    binding = bound(f"{HEAD}minimize {energy}\noutput pair = stack(u, v)", g=BYTES, f=FLOATS, m=1)
    with Image.open(write(binding, tmp_path / "a.png", "pair", u=np.ones((6, 8)), v=np.zeros((6, 8)))) as image:
        assert image.getpixel((0, 0)) == (255, 0, 0)


def test_two_channels_are_no_motion_unless_they_came_as_one(tmp_path):
    channels = np.broadcast_to(np.uint8([200, 50]), (6, 8, 2))
    assert_array_equal(tifffile.imread(copied(channels, tmp_path / "a.tif", "yxc")), channels, strict=True)
    with (
        pytest.warns(ProxWarning, match="red and green"),
        Image.open(copied(channels, tmp_path / "a.png", "yxc")) as image,
    ):
        assert image.getpixel((0, 0)) == (200, 50, 0)
    flow = copied(np.broadcast_to([9.0, 0], (6, 8, 2)), tmp_path / "a.flo", "yxc", None)
    with Image.open(write(bound("rof", f=flow), tmp_path / "b.png")) as image:
        assert image.getpixel((0, 0)) == (255, 0, 0)


@pytest.mark.parametrize(
    "given", [BYTES.astype("u2") * 4, BYTES.astype("i2") * 8 - 1000, BYTES.astype("i8"), BYTES * 1.5]
)
@pytest.mark.parametrize("chosen", ["auto", (-1000, 3000)])
def test_with_a_range_results_go_back_to_the_units_of_the_input(tmp_path, given, chosen):
    binding = bound(copy_model("yx", more="output rest = f - 0.5 * (u + f)"), f=Data(given, range=chosen))
    low, high = (given.min(), given.max()) if chosen == "auto" else chosen
    assert_allclose(binding.evaluate.values["f"], (given - float(low)) / (high - low))
    assert_allclose(np.load(write(binding, tmp_path / "u.npy")), given, atol=1e-10)
    written = tifffile.imread(write(binding, tmp_path / "u.tif"))
    assert_allclose(written, given, atol=1e-10)
    assert written.dtype == (given.dtype if given.itemsize < 8 else float)
    darker = binding.evaluate.values["f"] - 2 / (high - low)
    assert_allclose(np.load(write(binding, tmp_path / "rest.npy", "rest", u=darker)), 1)


def test_a_picture_has_the_units_of_the_input_if_it_can_hold_them(tmp_path):
    binding = bound("rof", f=Data(np.uint16([[0, 400, 1000]]), range=(0, 1000)))
    assert np.asarray(Image.open(write(binding, tmp_path / "u.png"))).tolist() == [[0, 400, 1000]]
    assert np.asarray(Image.open(write(binding, tmp_path / "u.bmp"))).tolist() == [[0, 102, 255]]


def enlarged(source, target):
    binding = bound("superresolve", f=source)
    return write(binding, target, u=binding.evaluate.values["f"].repeat(2, 0).repeat(2, 1))


def test_an_enlarged_slice_covers_the_same_place(tmp_path):
    affine = np.array([[0, -2.0, 0, 10], [3, 0, 0, 20], [0, 0, 5, 30], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(FLOATS, affine), tmp_path / "f.nii")
    after = nibabel.load(enlarged(tmp_path / "f.nii", tmp_path / "u.nii"))
    assert_array_equal(after.get_fdata()[::2, ::2], FLOATS)
    assert after.header.get_zooms() == (1.5, 1)
    assert_allclose(after.affine @ [2.5, 4.5, 1, 1], affine @ [1, 2, 1, 1])


@pytest.mark.parametrize("with_matrix", [False, True])
def test_an_enlarged_picture_of_the_sky_does_too(tmp_path, with_matrix):
    fits.writeto(tmp_path / "f.fits", FLOATS, sky(with_matrix))
    after = WCS(fits.getheader(enlarged(tmp_path / "f.fits", tmp_path / "u.fits")))
    assert_allclose(after.all_pix2world(2.5, 4.5, 0), WCS(sky(with_matrix)).all_pix2world(1, 2, 0), rtol=1e-12)


def test_an_enlarged_map_keeps_its_corner_and_its_alpha(tmp_path):
    tags = [(33550, "d", 3, (30, 30, 0), True), (33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0), True)]
    tifffile.imwrite(tmp_path / "f.tif", pixels := np.dstack([BYTES] * 4), photometric="rgb", extratags=tags)
    with (
        pytest.warns(ProxWarning, match="transparency"),
        tifffile.TiffFile(enlarged(tmp_path / "f.tif", tmp_path / "u.tif")) as file,
    ):
        assert_array_equal(file.asarray(), pixels.repeat(2, 0).repeat(2, 1))
        assert [file.pages[0].tags.valueof(code) for code in (33550, 33922)] == [(15, 15, 0), (0, 0, 0, 5e5, 4e6, 0)]


def test_a_result_that_is_larger_than_its_window_starts_earlier(tmp_path):
    model = "grid y, x\ninput f[i, j]\naxis y = size(i) + 3, x = size(j)\nvar u[y, x]\n"
    model += "minimize sum((crop(u, i = 2, j = 0) - f)^2)"
    nibabel.save(nibabel.Nifti1Image(FLOATS, np.diag([2.0, 2, 2, 1])), tmp_path / "f.nii")
    after = nibabel.load(write(bound(model, f=tmp_path / "f.nii"), tmp_path / "u.nii", u=np.zeros((9, 8))))
    assert (after.shape, after.affine[:3, 3].tolist()) == ((9, 8), [-4, 0, 0])


def test_a_volume_takes_only_the_spacing_of_the_rows_that_it_shares_with_its_projections(tmp_path):
    with h5py.File(tmp_path / "f.h5", "w") as file:
        file["data"], file["y"] = RNG.random((5, 3, 4)), [0, 0.5, 1]
        file["data"].attrs.update(axes="theta:y:x", description="transmission")
    model = "grid z, y, x\ninput f[a, z, s]\naxis y = size(s), x = size(s)\nvar u[z, y, x]\n"
    binding = bound(model + "minimize sum((sum(u, y, x) - sum(f, a, s))^2)", f=f"{tmp_path}/f.h5:/data")
    with h5py.File(write(binding, tmp_path / "u.h5", u=np.zeros((3, 4, 4)))) as file:
        assert [dimension.label for dimension in file["u"].dims] == ["z", "y", "x"]
        assert (file["u"].dims[0][0][:].tolist(), "description" in file["u"].attrs) == ([0, 0.5, 1], False)
