"""Projections against Joseph's method written ray by ray, and against line integrals in closed form."""

import numpy as np
import pytest
from scipy import ndimage

import proxlang
from tests.mpi import launch
from tests.operators.probing import check_operator
from tests.oracles import operators as plain

MODEL = """
grid z, y, x
input f[z, y, x], theta[a], g[r, s], c[a]
param p = 1, m = 0, near = 30, far = 45
var u[z, y, x]
output seen = {text}
minimize sum(abs(seen))
"""
THETA = np.array([0, 0.3, np.pi / 4 + 1e-3, 1.2, np.pi / 2, 2.2, 3, 4.1, -0.7])


def frame(theta):
    """Along the detector and along the beam, in (y, x)."""
    return np.array([-np.sin(theta), np.cos(theta)]), np.array([-np.cos(theta), -np.sin(theta)])


def joseph(image, theta, columns, centre, pitch=1.0, near=None, far=None):
    result, middle = np.zeros((len(theta), columns)), (np.array(image.shape) - 1) / 2
    for a, s in np.ndindex(result.shape):
        (aside, ahead), offset = frame(theta[a]), (s - centre[a]) * pitch
        point, direction = (offset * aside, ahead) if near is None else (-near * ahead, far * ahead + offset * aside)
        major = np.argmax(abs(direction))
        steps = (np.arange(image.shape[major]) - (point + middle)[major]) / direction[major]
        crossings = (point + middle)[:, None] + direction[:, None] * steps
        values = ndimage.map_coordinates(image, crossings, order=1, mode="grid-constant")
        result[a, s] = values.sum() * np.linalg.norm(direction) / abs(direction[major])
    return result


def bound(text, shape, detector=(1, 7), theta=THETA, **params):
    model = proxlang.compile(MODEL.format(text=text))
    centre = (detector[1] - 1) / 2 + np.sin(7 * theta)
    return model.bind(f=np.zeros(shape), theta=theta, g=np.zeros(detector), c=centre, **params), centre


def projected(problem, u):
    return problem._binding.evaluate.having({"u": u})(problem._binding.energy.results["seen"])


@pytest.mark.parametrize(
    ("options", "geometry"),
    [
        ("", {}),
        pytest.param(", pitch = p", {"pitch": 0.37}, marks=pytest.mark.exhaustive),
        pytest.param(", pitch = p", {"pitch": 2.6}, marks=pytest.mark.exhaustive),
        pytest.param(
            ", pitch = p, source = near, detector = far",
            {"pitch": 1.4, "near": 30, "far": 45},
            marks=pytest.mark.exhaustive,
        ),
    ],
)
def test_radon_is_josephs_method_with_its_exact_adjoint(options, geometry):
    for shape, columns in [((1, 1, 1), 3), ((1, 1, 6), 1), ((1, 5, 1), 7), ((1, 19, 37), 53), ((2, 7, 4), 5)]:
        problem, centre = bound(
            f"radon(u, theta, s, centre = c{options})", shape, (1, columns), p=geometry.get("pitch", 1)
        )

        def function(u, columns=columns, centre=centre):
            return np.array([joseph(image, THETA, columns, centre, **geometry) for image in u])

        check_operator(problem, function, bounds=shape[0] == 2 and bool(options), output="seen")


def blob(shape, centre, width):
    return np.exp(-np.sum((np.moveaxis(np.indices(shape), 0, -1) - centre) ** 2, axis=-1) / (2 * width**2))


def test_a_point_is_seen_where_the_language_says():
    problem, centre = bound("radon(u, theta, s, centre = c)", (1, 41, 53), (1, 59))
    seen = (31.5 - 26) * np.cos(THETA) + (20 - 16.2) * np.sin(THETA) + centre
    expected = np.sqrt(2 * np.pi) * 3 * np.exp(-((np.arange(59) - seen[:, None]) ** 2) / 18)
    np.testing.assert_allclose(projected(problem, blob((1, 41, 53), (0, 16.2, 31.5), 3))[0], expected, atol=0.1)


@pytest.mark.exhaustive
def test_a_cone_sees_a_blob_as_the_closed_form_does_and_has_its_exact_adjoint():
    text, place = (
        "radon(u, theta, r, s, centre = c, middle = m, pitch = p, source = near, detector = far)",
        (17, 12.2, 19.5),
    )
    problem, centre = bound(text, (29, 31, 33), (23, 37), m=9.5, p=1.9)
    expected = np.zeros((len(THETA), 23, 37))
    for a, r, s in np.ndindex(expected.shape):
        aside, ahead = frame(THETA[a])
        direction = np.array([(r - 9.5) * 1.9, *(45 * ahead + (s - centre[a]) * 1.9 * aside)])
        miss = np.cross(np.subtract(place, (14, 15, 16)) + [0, *(30 * ahead)], direction / np.linalg.norm(direction))
        expected[a, r, s] = np.sqrt(2 * np.pi) * 3 * np.exp(-(miss @ miss) / 18)
    np.testing.assert_allclose(projected(problem, blob((29, 31, 33), place, 3)), expected, atol=0.2)
    for shape, detector in [((1, 1, 1), (1, 1)), ((5, 7, 3), (11, 13))]:
        problem, _ = bound(text, shape, detector, m=detector[0] / 2, p=0.8, near=8, far=11)
        check_operator(problem, lambda u, problem=problem: projected(problem, u), output="seen")


@pytest.mark.parametrize(
    ("text", "inputs", "message"),
    [
        ("radon(u, theta, s)", {"theta": np.arange(0, 180, 20)}, "theta run from 0 to 160, which looks like degrees"),
        ("radon(u, theta, s, pitch = p)", {"p": 0}, "the pitch, p, must be positive"),
        ("radon(u, theta, s, source = near)", {"near": 2}, "the source, at near = 2 pixels .* passes through the grid"),
        ("radon(u, theta, r, s)", {}, "a cone needs 'source"),
        ("radon(u, theta, x)", {}, "expected an axis for the detector"),
        ("radon(u, g, s)", {}, "the angles need one axis"),
        ("radon(u, theta, s, centre = z)", {}, r"centre cannot vary along \[z\]"),
        ("radon(u[z = 0, y = 0], theta, s)", {}, "crosses 2 grid axes"),
    ],
)
def test_mistakes_are_named(text, inputs, message):
    with pytest.raises(proxlang.ProxError, match=message):
        bound(text, (1, 5, 5), **inputs)


@pytest.mark.parametrize("name", ["ct_fan", "ct_cone"])
def test_a_model_is_explained_without_its_geometry(name):
    assert "rays - sinogram" in proxlang.load(name)._sketch().explain()


def test_a_count_of_angles_that_differs_is_named():
    with pytest.raises(proxlang.InputError, match=r"a has 8 entries in theta\[a\] \(8\), but 9 in sinogram"):
        proxlang.load("ct_tv").bind(sinogram=np.ones((9, 5)), theta=THETA[:8])


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::proxlang.ProxWarning")
def test_tomography_with_a_dead_column_reaches_the_optimum_of_cvxpy_and_its_bounds_hold():
    import cvxpy

    matrix = plain.matrix(lambda u: joseph(u, THETA, 7, np.full(9, 3.3)), (7, 7))
    sinogram = matrix @ (blob((7, 7), (3, 2), 1.5) > 0.5).ravel() + np.random.default_rng(0).normal(0, 0.2, 63)
    live, u, gradient = np.arange(7) != 2, cvxpy.Variable(49, nonneg=True), plain.matrix(plain.grad, (7, 7))
    variation = cvxpy.sum(cvxpy.norm(cvxpy.vstack([gradient[::2] @ u, gradient[1::2] @ u]), axis=0))
    misfit = cvxpy.sum_squares((matrix @ u - sinogram)[np.tile(live, 9)])
    optimum = cvxpy.Problem(cvxpy.Minimize(0.5 * misfit + 0.1 * variation)).solve()
    sinogram = np.where(live, sinogram.reshape(9, 7), np.nan)
    problem = proxlang.load("ct_tv").bind(sinogram=sinogram, theta=THETA, centre=3.3)
    result = problem.solve(threads=1)
    assert result.status == "converged"
    assert result.energy == pytest.approx(optimum, rel=2e-4)
    for run in (result, *(problem.solve(threads=1, max_iter=count) for count in (1, 10, 100))):
        assert run.lower_bound is None or run.lower_bound <= optimum * (1 + 1e-7)


@pytest.mark.exhaustive
def test_a_volume_splits_over_ranks_by_slice(tmp_path):
    from proxlang.problems import scans

    frames = scans.raw_frames(0.1 * scans.line_integrals(16, np.pi * np.arange(12) / 12, rows=6, shift=0.2))
    for name, array in frames.items():
        np.save(tmp_path / f"{name}.npy", array)
    files = [f"{name}={tmp_path / name}.npy" for name in frames]
    done = launch.launch(
        2, "-m", "proxlang", "run", "ct_volume", *files, "--threads", "1", "-o", str(tmp_path / "u.npy")
    )
    assert done.returncode == 0, done.stderr
    problem = proxlang.load("ct_volume").bind(**frames)
    assert problem.energy(u=np.load(tmp_path / "u.npy")) == pytest.approx(problem.solve(threads=1).energy, rel=3e-4)
