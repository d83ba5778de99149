"""proxc run, from the call to the files."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

import proxlang
from proxlang.cli.outcome import as_json

pytestmark = pytest.mark.usefixtures("noisy")

TWO_RESULTS = "grid y, x\ninput f[y, x]: image\nvar u[y, x]\nminimize sum((u - f)^2)\noutput negative = 1 - u\n"


def test_denoises_a_picture(proxc, noisy):
    status, out, err = proxc("run rof f=noisy.png lam=0.2 -o clean.png")
    assert (status, err) == (0, "")
    assert all(word in out for word in ("converged", "energy", "lower bound", "gap", "iterations", "time"))
    with Image.open("clean.png") as image:
        assert (image.mode, image.size) == ("L", (32, 24))
        assert np.asarray(image)[:, :14].std() < noisy[:, :14].std() / 5


def test_json_agrees_with_python_in_any_order(proxc):
    status, out, _ = proxc("run lam=0.2 --json -o u=u.npy rof --tol 1e-3 f=noisy.png")
    expected = proxlang.load("rof").bind(f="noisy.png", lam=0.2).solve(tol=1e-3)
    summary = json.loads(out)
    assert (status, summary["status"]) == (0, "converged")
    assert summary["lower_bound"] <= summary["energy"] == pytest.approx(expected.energy, rel=1e-3)
    assert_allclose(np.load("u.npy"), expected["u"], atol=0.02)


def test_json_has_no_nan():
    text = as_json({"energy": np.inf, "multipliers": {"fit": [[np.nan, 1.0]]}})
    assert text == '{"energy": null, "multipliers": {"fit": [[null, 1.0]]}}'


def test_bare_output_is_the_first_output(proxc, noisy):
    Path("two.prox").write_text(TWO_RESULTS)
    assert proxc("run two.prox f=noisy.png -o first.npy -o u=u.npy -o ./a=b.npy").status == 0
    assert_allclose(np.load("u.npy"), noisy / 255, atol=1e-2)
    assert_allclose(np.load("first.npy"), 1 - noisy / 255, atol=1e-2)
    assert_allclose(np.load("a=b.npy"), np.load("first.npy"))


def test_stopping_short_is_one_warning(proxc):
    status, out, err = proxc("run rof f=noisy.png --max-iter 2 --json -o u.npy")
    assert (status, json.loads(out)["status"]) == (0, "max_iter")
    assert err.startswith("warning: ")
    assert err.count("\n") == 1
    assert Path("u.npy").exists()


def test_infeasible_problem_writes_nothing(proxc):
    Path("none.prox").write_text(
        TWO_RESULTS.replace("var u[y, x]", "var u[y, x] in [0, 1]") + "subject to sum(u) == -5\n"
    )
    status, out, _ = proxc("run none.prox f=noisy.png --json -o u.npy")
    assert (status, json.loads(out)["status"]) == (1, "infeasible")
    assert not Path("u.npy").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "MODEL"),
        ("rofl f=noisy.png", "rof'"),
        ("broken.prox", "broken.prox:2"),
        ("rof", "f"),
        ("rof noisy.png", "f=noisy.png"),
        ("rof f=nosy.png", "noisy.png"),
        ("rof f=broken.prox", "format"),
        ("rof f=nan.npy", "NaN"),
        ("rof f=", "no value"),
        ("rof f=noisy.png lamb=1", "'lam'"),
        ("rof f=noisy.png lam=0,1", "with a point"),
        ("rof f=noisy.png lam=1 lam=2", "twice"),
        ("rof f=noisy.png lam=-1", "is -1\n    minimize"),
        ("rof 'f=a\nb.png'", r"a\nb.png"),
        ("rof f=noisy.png --tol fine", "--tol"),
        ("rof f=noisy.png --threads 0", "threads"),
        ("rof f=noisy.png --method guess", "guess"),
        ("rof f=noisy.png --maxiter 5", "--max-iter"),
        ("rof f=noisy.png -o v=v.png", "no result 'v'"),
        ("rof f=noisy.png -o absent/u.png", "does not exist"),
        ("rof f=noisy.png -o u.flo", "cannot hold"),
        ("rof f=noisy.png -o ./old.png", "twice"),
    ],
)
def test_bad_call_names_its_cause_and_touches_nothing(proxc, arguments, cause):
    Path("old.png").write_bytes(b"old")
    Path("broken.prox").write_text("grid x\nminimize ) 1\n")
    np.save("nan.npy", [[0, np.nan]])
    before = sorted(os.listdir())
    status, out, err = proxc(f"run -o old.png --json {arguments}")
    assert (status, out) == (2, "")
    assert err.startswith("error: ")
    assert cause in err
    assert Path("old.png").read_bytes() == b"old"
    assert sorted(os.listdir()) == before
