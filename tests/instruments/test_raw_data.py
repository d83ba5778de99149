"""What is worked out from a scanner's raw data before the solve."""

import numpy as np
import pytest

import proxlang
from proxlang.graph.axes import from_parts
from proxlang.problems import scans

HALF_TURN, FULL_TURN = np.pi * np.arange(180) / 180, 2 * np.pi * np.arange(91) / 91


def bound_value(model, name, **inputs):
    binding = proxlang.load(model).bind(**inputs)._binding
    return from_parts(binding.evaluate.values[name], next(d.axes for d in binding.energy.inputs if d.name == name))


def test_absorbance_averages_the_frames_of_the_chosen_row():
    random = np.random.default_rng(0)
    counts, flat, dark = random.uniform(2, 3, (4, 3, 5)), random.uniform(4, 5, (6, 3, 5)), random.random((2, 3, 5))
    expected = -np.log((counts - dark.mean(axis=0)) / (flat.mean(axis=0) - dark.mean(axis=0)))
    inputs = {"counts": counts, "flat": flat, "dark": dark, "centre": 2}
    np.testing.assert_allclose(bound_value("ct_tv", "sinogram", **inputs, row=2), expected[:, 2])
    np.testing.assert_allclose(bound_value("ct_volume", "sinogram", **inputs), expected)
    with pytest.raises(proxlang.InputError, match="an index along r is a whole number from 0 to 2, but row is 3"):
        bound_value("ct_tv", "sinogram", **inputs, row=3)
    with pytest.raises(
        proxlang.InputError, match="flat field .* not above the dark field .* 5 of 5 pixels; .* swapped"
    ):
        bound_value("ct_tv", "sinogram", counts=counts, flat=dark, dark=flat)
    flat[:, 1, 3] = counts[:, 1, 3] = 0
    with pytest.warns(proxlang.ProxWarning, match="in 1 of 5 pixels, first at s = 3"):
        assert np.isnan(bound_value("ct_tv", "sinogram", **inputs)).all(axis=0).tolist() == [0, 0, 0, 1, 0]


@pytest.mark.parametrize(
    ("theta", "columns", "error"),
    [
        (HALF_TURN, slice(0, None), 0.1),
        (HALF_TURN[::15], slice(0, None), 0.2),
        (HALF_TURN[:120], slice(0, None), 0.3),
        (HALF_TURN[::15], slice(28, None), 0.2),
        (HALF_TURN, slice(40, 170), 0.3),
        (FULL_TURN, slice(60, 180), 0.3),
    ],
    ids=["whole", "few views", "limited angle", "cut in some views", "truncated", "truncated, full turn"],
)
def test_the_centre_of_rotation_is_found(theta, columns, error):
    clean = np.pad(scans.line_integrals(180, theta, shift=-3.3)[:, 0], ((0, 0), (20, 5)))[:, columns]
    sinogram = clean + np.random.default_rng(0).normal(1, 0.3, clean.shape)
    live = np.arange(clean.shape[1]) != 70
    sinogram[:, 70], sinogram[3, 20] = 1e3, np.nan
    found = bound_value("ct_tv", "centre", sinogram=sinogram, theta=theta, live=live)
    assert found == pytest.approx(89.5 - 3.3 + 20 - columns.start, abs=error)


def test_a_centre_that_cannot_be_found_is_asked_for():
    truncated = scans.line_integrals(180, HALF_TURN[:90])[:, 0, 50:130]
    with pytest.raises(proxlang.InputError, match="cannot be found.*give the centre"):
        proxlang.load("ct_tv").bind(sinogram=truncated, theta=HALF_TURN[:90])


@pytest.mark.exhaustive
def test_coil_maps_are_the_true_ones_up_to_a_phase():
    clean, maps = scans.coil_pictures(48, 4)
    clean, maps = clean[:, 4:-3], maps[:, :, 4:-3]
    k = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(maps * clean, (1, 2)), norm="ortho"), (1, 2))
    k[:, :14:2] = k[:, 35::2] = 0
    agreement = np.sum(bound_value("mri_tv", "maps", k=k).conj() * maps, axis=0)
    assert abs(agreement[clean != 0]).min() > 0.999
    with pytest.raises(proxlang.InputError, match="fully sampled centre.* that of k is 1 x 24"):
        bound_value("mri_tv", "maps", k=k * (np.arange(48) % 2 == 0)[:, None])


@pytest.mark.parametrize("psf", [np.zeros((3, 3, 3)), np.array([[[0.1, -0.3, 0.2]]])])
def test_a_point_spread_function_without_mass_is_named(psf):
    with pytest.raises(proxlang.InputError, match="the point spread function psf has no mass"):
        proxlang.load("deconvolve").bind(f=np.ones((4, 5, 6)), psf=psf)
