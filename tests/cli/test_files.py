"""What the command line says about files, and does to them."""

import json
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

import proxlang
from proxlang.cli import values

pytestmark = pytest.mark.usefixtures("noisy")


def test_ten_bits_get_a_warning_and_a_range_mends_them(proxc, noisy):
    tifffile.imwrite("f.tif", noisy * np.uint16(4))
    assert "--range f=0:1023" in proxc("run rof f=f.tif").err
    status, _, err = proxc("run rof f=f.tif --range f=0:1020 -o u.tif")
    assert (status, err, tifffile.imread("u.tif").dtype) == (0, "", np.uint16)
    assert_allclose(tifffile.imread("u.tif"), 1020 * proxlang.load("rof").bind(f=noisy).solve()["u"], atol=1)


@pytest.mark.parametrize("chosen", ["auto", "-1000:1000"])
def test_with_a_range_ct_does_not_change_with_its_intercept(proxc, noisy, chosen):
    for intercept in (0, -1000):
        image = nibabel.Nifti1Image(noisy * np.int16(8) - 1000 - intercept, np.eye(4))
        image.header.set_slope_inter(1, intercept)
        nibabel.save(image, "ct.nii")
        assert proxc(f"run rof f=ct.nii --range {chosen} -o u{intercept}.nii").err == ""
    plain, shifted = (nibabel.load(name).get_fdata() for name in ("u0.nii", "u-1000.nii"))
    assert_allclose(plain, shifted, atol=0.51)
    assert plain[:, :14].mean() == pytest.approx(8 * 64 - 1000, abs=30)


def test_axes_can_be_named(proxc, noisy):
    np.save("f.npy", noisy.T)
    assert proxc("run rof f=f.npy --axes f=x,y -o u.npy").status == 0
    assert np.load("u.npy").shape == noisy.shape


def test_results_are_added_to_the_hdf5_file_of_their_input(proxc, noisy):
    with h5py.File("scan.h5", "w") as file:
        file["raw"], file["dark"] = noisy, noisy[:1]
    assert "would be lost" in proxc("run rof f=scan.h5:/raw -o scan.h5").err
    assert "written twice" in proxc("run rof f=scan.h5:/raw -o out.h5:/a -o out.h5").err
    assert proxc("run rof f=scan.h5:/raw lam=0 -o scan.h5:/a -o scan.h5:/b/u").status == 0
    with h5py.File("scan.h5") as file:
        assert_array_equal([file["raw"], file["a"], file["b/u"]], [noisy] * 3)


def test_a_result_too_large_for_its_format_is_refused_before_the_solve(proxc):
    Path("big.prox").write_text("grid y, x\naxis y = 30000, x = 20000\nvar u[y, x]\nminimize sum((u - 1)^2)")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("proxlang.machine.physical_memory", lambda: 2.0**40)
        patch.setattr("proxlang.cli.solving.solve", lambda *_: pytest.fail("it was solved"))
        status, _, err = proxc("run big.prox -o u.mat")
    assert (status, "less than 4 GiB" in err) == (2, True)


def test_numbers_with_commas_are_an_array():
    model = proxlang.compile(
        "grid y, x\ninput f[y, x]: complex, h[dir]\nvar u[y, x]\nminimize sum(abs(u - f)^2) + sum(h)"
    )
    assert values.bindings(model, ["h=3,-1.5", "f=1+2j"]) == {"h": [3, -1.5], "f": 1 + 2j}
    assert values.bindings(model, ["f=a,b.npy"]) == {"f": "a,b.npy"}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--range 255", "LOW:HIGH or auto"),
        ("--range 9:1", "a lower and a higher"),
        ("--range g=auto", "names no input"),
        ("lam=1 --range lam=0:1", "only an image"),
        ("--axes y,x", "write NAME=y,x"),
        ("--axes f=z,x", "z is not an axis"),
    ],
)
def test_bad_descriptions_are_named(proxc, words, cause):
    status, _, err = proxc(f"run rof f=noisy.png {words}")
    assert (status, cause in err) == (2, True), err


@pytest.mark.parametrize("name", proxlang.problems.names())
def test_every_bundled_model_that_takes_photographs_takes_colour(name):
    for declared in proxlang.load(name).inputs:
        assert declared.kind != "image" or "c" in declared.axes


@pytest.mark.exhaustive
def test_stereo_sees_what_only_colour_shows(proxc):
    """The two colours have one brightness."""
    left = np.where(np.random.default_rng(0).random((12, 20, 1)) < 0.5, np.uint8([196, 0, 0]), np.uint8([0, 100, 0]))
    Image.fromarray(left).save("left.png")
    Image.fromarray(np.roll(left, -2, 1)).save("right.png")
    out = proxc("run stereo_potts left=left.png right=right.png max_disparity=3 -o d.npy --json").out
    assert (json.loads(out)["energy"], np.unique(np.load("d.npy")).tolist()) == (0, [2])


def test_each_takes_an_entry_of_every_file_and_spares_a_store(proxc, noisy):
    for name in ("a", "b"):
        with h5py.File(f"{name}.h5", "w") as file:
            file["raw"], file["dark"] = noisy, noisy[:1]
    assert proxc("run rof --each f=*.h5:/raw lam=0 -o {}.zarr").status == 0
    assert_array_equal(zarr.open("b.zarr", mode="r")[:], noisy)
    zarr.create_group("both.zarr")["raw"] = noisy
    assert "would be lost" in proxc("run rof f=both.zarr/raw -o both.zarr").err
