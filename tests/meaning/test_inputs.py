"""The inputs of one model are checked against each other, and against what the model expects."""

import itertools

import nibabel
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from proxlang.errors import InputError, ProxWarning
from proxlang.io import Data
from tests.io.copying import bound, value_of, write

pytestmark = pytest.mark.filterwarnings("error::proxlang.errors.ProxWarning")

RNG = np.random.default_rng(0)
PICTURE, VOLUME = RNG.random((6, 8)), RNG.random((6, 5, 4))
AFFINE = nibabel.affines.from_matvec(np.diag([1.0, 1.2, 1.5]), [10, 20, 30])
MASKED = "grid z, y, x\ninput m[z, y, x]: mask, f[z, y, x]\nvar u[z, y, x]\nminimize sum(m * (u - f)^2)"
SMOOTH = "grid z, y, x\ninput f[z, y, x]\nvar u[z, y, x]\nminimize sum((u - f)^2) + sum(norm(grad(u{})))"


@pytest.fixture
def with_mask(tmp_path):
    def bind(affine=AFFINE, orientation=((0, 1), (1, 1), (2, 1))):
        nibabel.save(nibabel.Nifti1Image(VOLUME, AFFINE), tmp_path / "f.nii")
        mask = nibabel.Nifti1Image(np.uint8(VOLUME > 0.5), affine).as_reoriented(np.array(orientation))
        nibabel.save(mask, tmp_path / "m.nii")
        return bound(MASKED, f=tmp_path / "f.nii", m=tmp_path / "m.nii")

    return bind


def test_a_mask_in_any_orientation_lies_on_its_volume(tmp_path, with_mask):
    for order, signs in itertools.product(itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)):
        binding = with_mask(orientation=list(zip(order, signs, strict=True)))
        assert_array_equal(value_of(binding, "m"), VOLUME.T > 0.5)
    assert_allclose(nibabel.load(write(binding, tmp_path / "u.nii")).affine, AFFINE)


def test_grids_that_do_not_coincide_are_reported(with_mask):
    shifted = AFFINE + np.outer([2, 0, 0, 0], [0, 0, 0, 1])
    with pytest.warns(ProxWarning, match="f and m do not lie on one grid: one is shifted by 2 samples along x"):
        with_mask(shifted)
    with pytest.warns(ProxWarning, match="1.5 and 3 apart along z"):
        with_mask(AFFINE * [1, 1, 2, 1])
    with pytest.raises(InputError, match=r"different orientations \(RAS and LAS\).*shifted by 2"):
        with_mask(shifted, [(0, -1), (1, 1), (2, 1)])


def test_a_mask_with_no_real_position_is_taken_as_it_is_stored(tmp_path):
    nibabel.save(nibabel.Nifti1Image(VOLUME, AFFINE * [-1, -1, 1, 1]), tmp_path / "f.nii")
    nibabel.save(nibabel.Nifti1Image(np.uint8(VOLUME > 0.5), np.eye(4)), tmp_path / "m.nii")
    with pytest.warns(ProxWarning, match=r"run differently \(LPS and RAS\)"):
        assert_array_equal(value_of(bound(MASKED, f=tmp_path / "f.nii", m=tmp_path / "m.nii"), "m"), VOLUME.T > 0.5)


def test_unequal_voxels_are_used_or_reported(tmp_path):
    sizes = {"axes": "ZYX", "PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1, "PhysicalSizeZ": 500, "PhysicalSizeZUnit": "nm"}
    tifffile.imwrite(path := tmp_path / "f.ome.tif", VOLUME, photometric="minisblack", metadata=sizes)
    with pytest.warns(ProxWarning, match="voxels of f are 0.5 x 0.1 x 0.1 along z, y, x"):
        bound(SMOOTH.format(""), f=path)
    bound(SMOOTH.format(", y, x"), f=path)
    bound(SMOOTH.format(", spacing = stack(5, 1, 1)"), f=path)
    using = SMOOTH.format(", spacing = spacing(f)")
    assert_allclose(value_of(bound(using, f=path), "spacing(f)"), [0.5, 0.1, 0.1])
    assert value_of(bound(using, f=VOLUME), "spacing(f)").tolist() == [1, 1, 1]
    assert value_of(bound(using, f=path, **{"spacing(f)": [3, 2, 1]}), "spacing(f)").tolist() == [3, 2, 1]


@pytest.mark.parametrize(
    ("model", "inputs", "cause"),
    [
        ("rof", {"f": np.uint16(1023 * PICTURE)}, "contrast of only 0.016.*--range f=0:1023"),
        ("rof", {"f": np.int16(2000 * PICTURE - 1000), "lam": 0.2}, "scaled from the range -32768 to 32767"),
        ("rof", {"f": 2000 * PICTURE - 1000}, "not scaled, but the defaults"),
        ("rof", {"f": 1e-3 * PICTURE}, "not scaled, but the defaults"),
        ("deblur", {"f": 255 * PICTURE, "k": np.ones((3, 3)), "lam": 1}, "keeps u at or below 1.*--range f=0:255"),
        ("flow_tvl1", {"first": np.uint8(255 * PICTURE), "second": 255 * PICTURE}, "compares second with first"),
    ],
)
def test_a_scale_that_spoils_the_result_is_reported_once_and_a_range_mends_it(model, inputs, cause):
    with pytest.warns(ProxWarning, match=cause) as caught:
        bound(model, **inputs)
    assert len(caught) == 1
    images = [name for name in inputs if name not in ("k", "lam")]
    mended = bound(model, **inputs | {name: Data(inputs[name], range="auto") for name in images})
    values = np.array([value_of(mended, name) for name in images])
    assert (values.min(), values.max()) == (0, 1)
    assert np.ptp(values, axis=0).max() < 1 / 250


@pytest.mark.parametrize(
    "inputs",
    [
        {"f": np.uint8(20 * PICTURE)},
        {"f": np.uint16(40000 * PICTURE)},
        {"f": 255 * PICTURE, "lam": 20},
        {"f": 2 * PICTURE - 0.5},
    ],
)
def test_ordinary_scales_get_no_warning(inputs):
    assert bound("rof", **inputs).origins["f"].chosen_scale is False


def test_images_in_other_units_get_ranges_of_their_own():
    model = "grid y, x\ninput f[y, x]: image, g[y, x]: image\nvar u[y, x]\nminimize sum(g * (u - f)^2)"
    binding = bound(model, f=Data(9 * PICTURE, range="auto"), g=Data(900 * PICTURE, range="auto"))
    assert_allclose(value_of(binding, "f"), value_of(binding, "g"))


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [({"f": Data(PICTURE, range=given)}, "a lower and a higher number") for given in ((1, 1), (0, np.inf), 255, "all")]
    + [({"f": PICTURE, "lam": Data(1, range="auto")}, "only an image has a range")],
)
def test_a_bad_range_is_refused(inputs, cause):
    with pytest.raises(InputError, match=cause):
        bound("rof", **inputs)


def test_a_kernel_runs_as_its_image_does_and_has_its_voxels(tmp_path):
    model = "grid z, y, x\ninput f[z, y, x], k[i, j, l]\nvar u[z, y, x]\nminimize sum((conv(u, k) - f)^2)"
    nibabel.save(nibabel.Nifti1Image(VOLUME, AFFINE), tmp_path / "f.nii")
    nibabel.save(nibabel.Nifti1Image(VOLUME[:3, :2], AFFINE), tmp_path / "k.nii")
    assert_array_equal(value_of(bound(model, f=tmp_path / "f.nii", k=tmp_path / "k.nii"), "k"), VOLUME[:3, :2].T)
    nibabel.save(nibabel.Nifti1Image(VOLUME[:3, :2], AFFINE * [1, 2, 1, 1]), tmp_path / "k.nii")
    with pytest.warns(ProxWarning, match="samples 2.4 apart along y, and f has them 1.2 apart"):
        bound(model, f=tmp_path / "f.nii", k=tmp_path / "k.nii")
