"""Complex models: their values against NumPy, their optima against CVXPY."""

import numpy as np
import pytest

import proxlang
from tests.oracles import operators as plain

RANDOM = np.random.default_rng(0)
Z, W = RANDOM.standard_normal((2, 3, 4, 2)) @ [1, 1j]
Z[0, 0] = 0
HEAD = "grid y, x\ninput z[y, x]: complex, w[y, x]: complex\nvar u[y, x] in complex\n"
VALUES = [
    ("z * w - 2j + 1.5e-1j * x", Z * W - 2j + 0.15j * np.arange(4)),
    ("z / w + 1 / w + z / 2", (Z + 1) / W + Z / 2),
    ("z^2 + w^-3 + z^0 + w^2.5 + 2^w + w^z", Z**2 + W**-3 + 1 + W**2.5 + 2**W + W**Z),
    ("exp(z) + log(w) + sqrt(z) + exp(1j * x)", np.exp(Z) + np.log(W) + np.sqrt(Z) + np.exp(1j * np.arange(4))),
    ("real(z) + imag(z * w) + angle(z) + abs(conj(z) * w)", Z.real + (Z * W).imag + np.angle(Z) + abs(Z * W)),
    ("real(y) + imag(y) + conj(x) + angle(x - 1)", np.arange(3)[:, None] + np.arange(4) + np.angle(np.arange(4) - 1)),
    ("where(z, w, 1) + nonzero(z) + (z == conj(z)) + isfinite(1 / z)", np.where(Z, W + 2, 2)),
    ("norm(stack(z, w, 1)) + norm(abs(z), y)", np.sqrt(abs(Z) ** 2 + abs(W) ** 2 + 1) + np.linalg.norm(Z, axis=0)),
    ("norm(z, x, p = 1) + mean(z, x) + z[x = 1]", abs(Z).sum(axis=1) + Z.mean(axis=1) + Z[:, 1]),
    ("conj(z) @ w + z @ w + sum(x * z * 3j)", np.vdot(Z, W) + (Z * W).sum() + 3j * (Z @ np.arange(4)).sum()),
    ("grad(z)[dir = 1] + cumsum(z, y)", np.diff(Z, append=Z[:, -1:]) + Z.cumsum(axis=0)),
    ("sample(z, y, x + 0.5)", (Z + Z[:, [1, 2, 3, 3]]) / 2),
    ("sum(z + 2j, x)", (Z + 2j).sum(axis=1)),
    ("2j + 0 * z", np.full(Z.shape, 2j)),
]


@pytest.fixture(scope="module")
def outputs():
    lines = "".join(f"output o{k} = {text}\n" for k, (text, _) in enumerate(VALUES))
    return proxlang.compile(f"{HEAD}{lines}minimize sum(abs(u - z)^2)").bind(z=Z, w=W).solve(threads=1)


@pytest.mark.parametrize("k", range(len(VALUES)), ids=[text for text, _ in VALUES])
def test_complex_expressions_are_those_of_numpy(outputs, k):
    assert np.iscomplexobj(outputs[f"o{k}"]) == np.iscomplexobj(VALUES[k][1])
    np.testing.assert_allclose(outputs[f"o{k}"], VALUES[k][1], atol=1e-12)


def test_real_data_a_number_and_a_default_fit_a_complex_input():
    model = proxlang.compile(f"{HEAD}input g[y, x]: complex = 1 + x\nminimize sum(abs(u - z * w + g)^2)")
    expected = np.sum(abs(W - Z.real * 2j + 1 + np.arange(4)) ** 2)
    assert model.bind(z=Z.real, w=2j).energy(u=W) == pytest.approx(expected)
    assert [(d.axes, d.kind) for d in model.inputs] == [(("y", "x"), "complex")] * 3
    assert model.results == {"u": ("y", "x")}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "minimize sum(abs(u)) + 0.5 * sum((u - z)^2)",
            r"4:34: the energy must be real, but \(u - z\)\^2 is complex; write abs",
        ),
        ("minimize sum(conj(u) * u)", r"conj\(u\) \* u is complex"),
        ("minimize sum(huber(u, 1))", r"needs real numbers, but u is complex; take abs"),
        ("minimize sum(abs(u) * (z > 0))", "but z is complex"),
        ("minimize sum(abs(u))\nsubject to u <= z", "complex numbers have no order"),
        ("var v in [0, 1j]\nminimize 0", "a bound of v must be real"),
        ("param p = 2j\nminimize 0", "the default of p must be real"),
        ("var v in complx\nminimize 0", "did you mean 'complex'"),
        ("minimize sum(abs(wavelet(u, family = db39)))", "family is one of haar, db1 to db38"),
        ("minimize sum(abs(nufft(u, z)))", "needs an axis dir"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(proxlang.ModelError, match=message):
        proxlang.compile(HEAD + text)


def mri_case():
    import cvxpy

    shape, random = (5, 6), np.random.default_rng(1)
    maps, k = random.standard_normal((2, 2, *shape, 2)) @ [1, 1j]
    measured = random.random(shape) < 0.6
    fourier = np.fft.fftshift(
        np.fft.fft2(np.fft.ifftshift(np.eye(30).reshape(30, *shape), (1, 2)), norm="ortho"), (1, 2)
    )
    u = cvxpy.Variable(30, complex=True)
    rows = fourier.reshape(30, 30).T[measured.ravel()]
    misfit = sum(cvxpy.sum_squares(rows * s.ravel() @ u - own[measured]) for s, own in zip(maps, k, strict=True))
    gradient = plain.matrix(lambda u: plain.grad(u, "periodic"), shape)
    parts = [gradient[d::2] @ part(u) for d in (0, 1) for part in (cvxpy.real, cvxpy.imag)]
    optimum = cvxpy.Problem(
        cvxpy.Minimize(0.5 * misfit + 0.3 * cvxpy.sum(cvxpy.norm(cvxpy.vstack(parts), axis=0)))
    ).solve()
    return proxlang.load("mri_tv").bind(k=k * measured, maps=maps, lam=0.3), optimum


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::proxlang.ProxWarning")
def test_parallel_mri_reaches_the_optimum_of_cvxpy_and_its_bounds_hold():
    problem, optimum = mri_case()
    result = problem.solve(threads=1)
    assert result.status == "converged"
    assert result.energy == pytest.approx(optimum, rel=2e-4)
    assert result["u"].dtype.kind == "c"
    np.testing.assert_allclose(result["magnitude"], abs(result["u"]), rtol=1e-6)
    for run in (result, *(problem.solve(threads=1, max_iter=count) for count in (1, 10, 100))):
        assert run.lower_bound is None or run.lower_bound <= optimum * (1 + 1e-7)


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::proxlang.ProxWarning")
def test_a_complex_run_resumes_from_its_checkpoint(tmp_path):
    problem, optimum = mri_case()
    first = problem.solve(threads=1, max_iter=40, checkpoint=tmp_path / "state")
    assert problem.solve(threads=1, max_iter=41, checkpoint=tmp_path / "state").energy < 1.01 * first.energy
    assert problem.solve(threads=1, checkpoint=tmp_path / "state").energy == pytest.approx(optimum, rel=2e-4)


def test_a_complex_constraint_has_a_complex_multiplier():
    """For the energy plus real(conj(m) * (left - right))."""
    problem = proxlang.compile(f"{HEAD}minimize sum(abs(u - z)^2)\nsubject to fit: sum(u) == 1j").bind(z=Z, w=W)
    result, step = problem.solve(tol=1e-6, threads=1), (1j - Z.sum()) / Z.size
    np.testing.assert_allclose(result["u"], Z + step, atol=1e-3)
    assert result.multipliers["fit"] == pytest.approx(-2 * step, abs=1e-3)
