"""`Problem.backward` against central differences of solves in float64."""

import functools
import warnings

import numpy as np
import pytest
from scipy import sparse

import proxlang
from proxlang import InputError, ProxWarning

RANDOM = np.random.default_rng(0)
SHAPE = (6, 7)
F = np.where(np.indices(SHAPE).sum(0) > 5, 0.7, 0.25) + 0.12 * RANDOM.standard_normal(SHAPE)
W, K = RANDOM.uniform(0.5, 1.5, SHAPE), RANDOM.uniform(0.2, 1, (3, 3)) + 4 * np.outer([0, 1, 0], [0, 1, 0])
PICTURE, FIT, TV = "grid y, x\ninput f[y, x]\nparam lam\n", "0.5 * sum((u - f)^2)", "lam * sum(norm(grad(u)))"
FREE = PICTURE + "var u[y, x]\n"
A, B = RANDOM.standard_normal((9, 5)), RANDOM.standard_normal(9)
GAUSSIAN = np.outer(*[np.exp(-0.5 * np.linspace(-3, 3, 7) ** 2 / 0.5)] * 2)

CASES = {
    "huber": (f"{FREE}param eps\nminimize {FIT} + lam * sum(huber(norm(grad(u)), eps))", {"lam": 0.1, "eps": 0.05}),
    "weight maps": (
        f"{FREE}input a[y, x], b[y, x]\nminimize sum(a * (u - f)^2) + lam * sum(b * norm(grad(u)))",
        {"lam": 0.1, "a": W, "b": W[::-1]},
    ),
    "kernel": (
        f"{FREE}input k[i, j]\nminimize sum((conv(u, k / sum(k)) - f)^2) + {TV}",
        {"lam": 0.03, "k": K},
    ),
    "separable kernel": (
        f"{FREE}input k[i, j]\nminimize sum((conv(u, k) - f)^2) + {FIT} + {TV}",
        {"lam": 0.1, "k": GAUSSIAN},
    ),
    "range": (f"{PICTURE}param top\nvar u[y, x] in [0.2, top]\nminimize {FIT} + {TV}", {"lam": 0.03, "top": 0.68}),
    "absolute": (f"{FREE}minimize sum(abs(u - f)) + lam * sum(grad(u)^2)", {"lam": 3}),
    "absolute in a range": (
        f"{PICTURE}param top\ninput a[y, x]\nvar u[y, x] in [0, top]\n"
        "minimize sum(abs(a * u - f)) + lam * sum(grad(u)^2)",
        {"lam": 2, "top": 0.6, "a": W},
    ),
    "poisson": (
        f"{PICTURE}param dark\nvar u[y, x] in [0, inf]\nminimize sum(kl(u + dark * x, 10 * f^2 + 1)) + {TV}",
        {"lam": 0.1, "dark": 0.1},
    ),
    "fixed pixels": (
        f"{FREE}let known = (x + 2 * y) % 3 == 0\n"
        "minimize lam * sum(grad(u)^2) + sum(u)\nsubject to known * (u - f) == 0",
        {"lam": 2},
    ),
    "ball": (f"{FREE}minimize sum(huber(grad(u), 0.1)) + sum(u^2)\nsubject to sum((u - f)^2) <= lam^2", {"lam": 0.5}),
    "slopes": (
        f"{FREE}minimize {FIT}\nsubject to steep: abs(grad(u)) <= lam\nsubject to sum(u) == 100 * lam",
        {"lam": 0.2},
    ),
    "tgv": (
        f"{FREE}param second\nvar w[y, x, dir]\n"
        f"minimize {FIT} + lam * sum(norm(grad(u) - w)) + second * sum(norm(symgrad(w))) + 0.01 * sum(w^2)",
        {"lam": 0.05, "second": 0.04},
    ),
    "simplex": (
        f"{PICTURE}input means[l]\nvar u[y, x, l] in simplex(l)\nminimize sum(u * (f - means)^2 + 0.1 * u^2) + {TV}",
        {"lam": 0.01, "means": np.array([0.2, 0.5, 0.8])},
    ),
    "nuclear": (
        f"{PICTURE}var u[y, x, dir]\nminimize sum((u - grad(f))^2) + lam * sum(nuclear(grad(u)))",
        {"lam": 0.05},
    ),
    "written": (f"{FREE}param p\nminimize sum(sqrt((u - f)^2 + p)) + {TV}", {"lam": 0.2, "p": 0.05}),
    "nested": (f"{FREE}minimize {FIT} + lam * sum(max(norm(grad(u)), abs(u - 0.3)))", {"lam": 0.05}),
    "default and output": (
        f"{FREE}param edge\ninput b[y, x] = exp(-edge * norm(grad(f)))\nminimize {FIT} + lam * sum(b * abs(grad(u)))\n"
        "output rest = lam * sqrt(1 + cumsum(f - u, x)^2)",
        {"lam": 0.05, "edge": 2},
    ),
    "second grid": (
        "grid y, x\ninput f[i, j]\nparam lam\naxis y = 2 * size(i), x = 2 * size(j)\nvar u[y, x]\ninput k[a, b]\n"
        "minimize sum((downsample(conv(u, k), i, j) - f)^2) + lam * sum(grad(u)^2)",
        {"lam": 0.1, "k": K / 8},
    ),
    "lasso": (
        "input A[m, n], f[m]\nparam lam\nvar u[n]\nminimize 0.5 * sum((A @ u - f)^2) + lam * sum(abs(u))",
        {"lam": 1.0, "A": A, "f": B},
    ),
    "complex": (
        f"{PICTURE}input k[y, x]: complex\nvar u[y, x] in complex\nminimize sum((1 + f^2) * abs(fftc(u) - k)^2) + {TV}",
        {"lam": 0.2, "k": F + 1j * W},
    ),
    "projections": (
        "grid y, x\ninput f[a, s], theta[a]\nparam lam, centre\naxis y = 5, x = 5\nvar u[y, x]\n"
        "minimize sum((radon(u, theta, s, centre = centre) - f)^2) + lam * sum(grad(u)^2)",
        {"lam": 1.0, "centre": 3.1, "theta": np.linspace(0.1, 2.9, 6)},
    ),
}
QUICK = ("huber",)


@functools.cache
def model_of(name):
    return proxlang.compile(CASES[name][0])


def solved(name, inputs, **options):
    problem = model_of(name).bind(**inputs)
    result = problem.solve(**{"tol": 1e-10, "dtype": "float64", "threads": 1} | options)
    assert result.status == "converged"
    return problem, result


def exactly(name, inputs):
    """No gap is small enough for a difference quotient, so this runs until nothing moves."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ProxWarning)
        return model_of(name).bind(**inputs).solve(tol=0, max_iter=4000, method="restarted", dtype="float64", threads=1)


def like(value, random):
    noise = random.standard_normal((2, *np.shape(value)))
    return noise[0] + 1j * noise[1] if np.iscomplexobj(value) else noise[0]


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.exhaustive] * (n not in QUICK)) for n in CASES])
def test_gradients_match_central_differences(name):
    inputs, random = {"f": F} | CASES[name][1], np.random.default_rng(1)
    problem, result = solved(name, inputs)
    seeds = {key: like(result[key], random) for key in result}

    of_loss, of_energy = problem.backward(result, **seeds), problem.backward(result, energy=1)

    for key, value in inputs.items():
        direction, step = like(value, random), 1e-4 * np.abs(value).mean()
        up, down = (exactly(name, inputs | {key: value + by * direction}) for by in (step, -step))
        loss = sum(np.vdot(seed, up[n] - down[n]).real for n, seed in seeds.items())
        for found, change in ((of_loss[key], loss), (of_energy[key], up.energy - down.energy)):
            assert found.shape == np.shape(value)
            typical = np.linalg.norm(found) * np.abs(direction).mean()  # along a random direction
            assert np.vdot(found, direction).real == pytest.approx(change / (2 * step), rel=0.01, abs=2e-3 * typical), (
                key
            )


def test_the_default_tolerance_gives_a_usable_gradient():
    inputs = {"f": np.kron(F, np.ones((6, 6))) + 0.1 * RANDOM.standard_normal((36, 42))} | CASES["huber"][1]
    exact, rough = (solved("huber", inputs, **options) for options in ({}, {"tol": 1e-4, "dtype": None}))
    true, found = (problem.backward(result, u=result["u"] - 0.5) for problem, result in (exact, rough))
    for key in inputs:
        assert np.linalg.norm(found[key] - true[key]) < 0.03 * np.linalg.norm(true[key])


def test_seeds_add_up():
    problem, result = solved("huber", {"f": F} | CASES["huber"][1])
    parts = problem.backward(result, u=W), problem.backward(result, energy=1)
    np.testing.assert_allclose(
        problem.backward(result, u=2 * W, energy=3)["f"], 2 * parts[0]["f"] + 3 * parts[1]["f"], 1e-6
    )
    np.testing.assert_allclose(parts[1]["f"], F - result["u"], atol=1e-5)  # the envelope theorem, by hand
    assert not problem.backward(result, u=0)["f"].any()


@pytest.mark.exhaustive
def test_a_gradient_has_the_shape_and_units_that_were_bound():
    text = "grid y, x\ninput f[y, x, c]: image, a[y, x]\nparam lam = 0.1\nvar u[y, x, c]\n"
    text += f"minimize sum(a * (u - f)^2) + {TV}"
    model, bytes_ = proxlang.compile(text), np.uint8(np.clip(F, 0, 1) * 255)

    def gradients(**inputs):
        problem = model.bind(**inputs)
        return problem.backward(problem.solve(tol=1e-9, threads=1), u=W)

    plain, other = gradients(f=bytes_ / 255, a=np.ones(SHAPE)), gradients(f=bytes_, a=1)
    assert [other[name].shape for name in ("f", "a", "lam")] == [SHAPE, (), ()]
    np.testing.assert_allclose(other["f"], plain["f"] / 255, 1e-3)
    assert other["a"] == pytest.approx(plain["a"].sum(), rel=1e-3)


@pytest.mark.exhaustive
def test_a_sparse_matrix_has_no_gradient_and_hides_none():
    inputs = CASES["lasso"][1]
    dense, thin = (solved("lasso", inputs | {"A": kind(A)}) for kind in (np.array, sparse.csr_array))
    true, found = (problem.backward(result, u=1) for problem, result in (dense, thin))
    assert set(found) == {"f", "lam"}
    np.testing.assert_allclose(found["f"], true["f"], atol=1e-4)


def test_an_adjoint_solve_that_is_cut_short_warns():
    problem = model_of("huber").bind(f=F, lam=5, eps=1e-3)
    with pytest.warns(ProxWarning, match="iteration limit"):
        result = problem.solve(tol=1e-10, max_iter=20, threads=1)
    with pytest.warns(ProxWarning, match="status max_iter"), pytest.warns(ProxWarning, match="adjoint solve has not"):
        problem.backward(result, u=W)


def test_bad_calls_name_their_cause():
    inputs = {"f": F} | CASES["huber"][1]
    problem, result = solved("huber", inputs)
    for seeds, message in [
        ({}, "needs a seed"),
        ({"uu": W}, "did you mean 'u'"),
        ({"u": W.T}, r"has the shape \(6, 7\)"),
        ({"u": W * np.nan}, "not finite"),
        ({"energy": W}, "one finite number"),
    ]:
        with pytest.raises(InputError, match=message):
            problem.backward(result, **seeds)
    with pytest.raises(InputError, match="another problem"):
        model_of("huber").bind(**inputs | {"lam": 0.2}).backward(result, u=W)
    assert model_of("huber").bind(**inputs).backward(result, energy=1)["lam"] > 0
    with pytest.raises(InputError, match="convex model, and this one has the strategy 'lifting'"):
        proxlang.load("mumford_shah").bind(f=F).backward(result, u=W)
