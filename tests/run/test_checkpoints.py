"""A run that is cut off and resumed ends where an unbroken one does."""

import json
import zipfile

import numpy as np
import pytest

import proxlang
from proxlang.run import checkpoint
from tests.resuming import resumed_twice, same_run

pytestmark = pytest.mark.filterwarnings("ignore::proxlang.ProxWarning")
F = np.arange(12 * 13).reshape(12, 13) ** 2 * 0.37 % 1
BLUR = "grid y, x\ninput f[y, x, c], k[i, j]\nparam lam = 0.1\nvar u[y, x, c] in [0, 1]\n"
BLUR += "minimize sum((conv(u, k, border = mirror) - f)^2) + lam * sum(norm(grad(u)))"


@pytest.mark.parametrize("method", [None, "primal-dual", "restarted", "accelerated-dual"])
def test_every_kind_of_method_resumes_bit_for_bit(method, tmp_path):
    problem = proxlang.load("rof").bind(f=F, lam=0.3)
    same_run(resumed_twice(problem, tmp_path, method=method, tol=1e-5), problem.solve(method=method, tol=1e-5))


@pytest.mark.exhaustive
def test_the_fourier_method_resumes_bit_for_bit(tmp_path):
    problem = proxlang.compile(BLUR).bind(f=F, k=np.ones((3, 3)) / 9, lam=0.02)
    same_run(resumed_twice(problem, tmp_path), problem.solve())


def test_a_run_that_went_over_to_float64_stays_there(tmp_path):
    problem = proxlang.load("rof").bind(f=F + 100)
    whole = problem.solve(tol=1e-6)
    assert (problem.solve(tol=1e-6, max_iter=1)["u"].dtype, whole["u"].dtype) == (np.float32, np.float64)
    same_run(resumed_twice(problem, tmp_path, stops=(len(whole.history) - 1, 1), tol=1e-6), whole)


def test_a_stop_between_tests_loses_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("proxlang.run.loop.BATCH_SECONDS", 0)
    monkeypatch.setattr("proxlang.run.monitor.HEARTBEAT", -1)
    problem, path = proxlang.load("rof").bind(f=F, lam=0.3), tmp_path / "run"
    assert problem.solve(checkpoint=path, callback=lambda progress: progress.iteration >= 20).iterations == 21
    same_run(problem.solve(checkpoint=path), problem.solve())


def test_it_is_written_while_the_run_goes_on(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "SHORTEST_INTERVAL", 0)

    def crash(progress):
        raise SystemError

    problem, path = proxlang.load("rof").bind(f=F, lam=0.3), tmp_path / "run"
    with pytest.raises(SystemError):
        problem.solve(checkpoint=path, callback=crash)
    assert path.exists()
    same_run(problem.solve(checkpoint=path), problem.solve())


def test_a_finished_run_goes_on_to_a_tighter_tolerance(tmp_path):
    problem, path = proxlang.load("rof").bind(f=F), tmp_path / "run"
    short = problem.solve(checkpoint=path, max_iter=5)
    done = problem.solve(checkpoint=path)
    assert done.status == "converged" and done.history[0].energy == short.energy
    same_run(problem.solve(checkpoint=path), done)
    assert problem.solve(checkpoint=path, tol=1e-8, method="restarted").gap <= 1e-8


@pytest.mark.parametrize(
    ("model", "inputs", "part"),
    [("rof", {"lam": 0.1 + 1e-12}, "the input lam"), ("rof", {"f": F.T}, "the input f"), ("tikhonov", {}, "the model")],
)
def test_another_problem_is_refused_and_the_file_kept(model, inputs, part, tmp_path):
    path = tmp_path / "run"
    proxlang.load("rof").bind(f=F).solve(checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(proxlang.InputError, match=f"another problem: {part} differs"):
        proxlang.load(model).bind(**{"f": F} | inputs).solve(checkpoint=path)
    assert path.read_bytes() == before


def test_comments_and_spacing_do_not_make_another_problem(tmp_path):
    first = proxlang.load("rof").bind(f=F).solve(checkpoint=tmp_path / "run", max_iter=7)
    text = "grid y,x\ninput f[y,x,c]:image\nparam lam=7 # ?\nvar u[y,x,c]\n"
    text += "minimize 0.5*sum((u-f)^2)\n +lam*sum(norm(grad(u)))"
    again = proxlang.compile(text).bind(f=F, lam=0.1).solve(checkpoint=tmp_path / "run")
    assert again.history[0].energy == first.energy


def test_a_damaged_foreign_or_newer_file_is_refused_and_kept(tmp_path):
    problem, path = proxlang.load("rof").bind(f=F), tmp_path / "run"
    problem.solve(checkpoint=path)
    good = path.read_bytes()
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("checkpoint.json", json.dumps({"format": "proxlang checkpoint", "version": 99}))
    flipped = good[:400] + bytes([good[400] ^ 1]) + good[401:]
    for content, message in ((path.read_bytes(), "version 99"), (good[:-9], "damaged"), (flipped, "damaged")):
        path.write_bytes(content)
        with pytest.raises(proxlang.InputError, match=message):
            problem.solve(checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(proxlang.InputError, match="does not exist"):
        problem.solve(checkpoint=tmp_path / "nowhere" / "run")


def test_a_full_disk_does_not_end_the_run(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(checkpoint, "write_checkpoint", full)
    with pytest.warns(proxlang.ProxWarning, match="No space left"):
        assert proxlang.load("rof").bind(f=F).solve(checkpoint=tmp_path / "run").status == "converged"
