"""Outer loops hand their inner problems to the pipeline, so these may hold concave terms and perimeters."""

import numpy as np
import pytest

import proxlang
from tests.outer.test_warping import FLOW, MOTION, PAIR, SHAPE, WARP, error, moved, texture
from tests.resuming import resumed_twice, same_run

pytestmark = pytest.mark.exhaustive
DISC = np.hypot(*(np.indices((20, 24)) - 10)) < 6
THREE = np.where(DISC, 0.8, np.where(np.arange(24) < 12, 0.2, 0.5))


def test_alternation_with_a_perimeter_and_entropy():
    model = proxlang.compile("""
        grid y, x
        axis l = 3
        input f[y, x], first[l]
        var u[y, x, l] in onehot(l)
        var grey[l]
        minimize sum(u * (f - grey)^2) + 0.02 * sum(perimeter(u)) + 0.002 * entropy(u)
        relax grey by alternation(start = first)
        output picture = sum(u * grey, l)
    """)
    noisy = THREE + 0.08 * np.random.default_rng(0).normal(size=THREE.shape)
    problem = model.bind(f=noisy, first=np.array([0.3, 0.45, 0.6]))
    result = problem.solve(threads=1)
    assert (result.status, result.violation, result.lower_bound) == ("converged", 0, None)
    assert np.abs(result["picture"] - THREE).mean() < 0.015
    assert result.energy == pytest.approx(problem.energy(u=result["u"], grey=result["grey"]), rel=1e-12)
    assert result.history[-1].energy == result.energy
    assert all(word in problem.explain() for word in ("onehot → simplex", "Perimeter", "Concave", "Block grey"))


def test_alternation_with_a_concave_penalty_keeps_an_edge_and_resumes(tmp_path):
    model = proxlang.compile("""
        grid y, x
        input f[y, x], g[y, x]
        var u[y, x], gain
        minimize sum((u - f)^2) + sum((gain * u - g)^2) + 0.05 * sum(log(0.1 + norm(grad(u))))
        relax gain by alternation(start = 1)
    """)
    clean, random = np.kron(np.eye(2), np.ones((6, 6))), np.random.default_rng(0)
    problem = model.bind(
        f=clean + 0.05 * random.normal(size=(12, 12)), g=1.5 * clean + 0.05 * random.normal(size=(12, 12))
    )
    result = problem.solve(threads=1)
    assert result.status == "converged"
    assert result["gain"] == pytest.approx(1.5, abs=0.05)
    assert np.abs(result["u"] - clean).max() < 0.05
    same_run(resumed_twice(problem, tmp_path, (1, 1), threads=1), result)


def test_warping_with_concave_penalties_ignores_what_has_no_match(tmp_path):
    first, second = texture(SHAPE), moved(texture(SHAPE))
    first[np.random.default_rng(0).random(SHAPE) < 0.15] = 1
    smooth = " + sum(log(1 + norm(grad(stack(vy, vx)))))\n"
    robust, plain = (
        proxlang.compile(f"{FLOW}minimize {data}{smooth}{WARP}").bind(a=first, b=second)
        for data in ("0.2 * sum(log(1 + ((warped - a) / 0.03)^2))", "200 * sum((warped - a)^2)")
    )
    result = robust.solve(threads=1)
    assert result.status == "converged"
    assert error(result).mean() < 0.05 < 0.3 < error(plain.solve(threads=1)).mean()
    assert result.energy == pytest.approx(robust.energy(vy=result["vy"], vx=result["vx"]), rel=1e-12)
    same_run(resumed_twice(robust, tmp_path, (3, 7), threads=1), result)


def test_warping_with_a_perimeter_finds_regions_that_move_alike():
    model = proxlang.compile(
        PAIR
        + """axis l = 3\ninput first[l]\nvar d[l]\nvar u[y, x, l] in onehot(l)
minimize 300 * sum(u * (sample(b, y, x + first + d) - a)^2) + sum(perimeter(u))
relax d by warping(levels = 2)\nrelax u by alternation(start = 1 / 3)\noutput shift = sum(u * (first + d), l)"""
    )
    shape = 40, 48
    truth, second = np.select([np.indices(shape)[0] < k for k in (14, 27)], [-1.5, 0.25], 2.0), texture(shape)
    first = sum((truth == shift) * moved(second, (0, -shift)) for shift in (-1.5, 0.25, 2.0))
    result = model.bind(a=first, b=second, first=np.array([-1, 0, 1.5])).solve(threads=1, tol=1e-3)
    assert (result.status, result.violation) == ("converged", 0)
    assert np.mean(np.abs(result["shift"] - truth) < 0.1) > 0.95


def test_a_laplacian_keeps_the_pyramid():
    problem = proxlang.compile(
        f"{FLOW}minimize 100 * sum((warped - a)^2) + sum(laplacian(vy)^2 + laplacian(vx)^2)\n{WARP}"
    ).bind(a=texture(SHAPE), b=moved(texture(SHAPE), np.multiply(MOTION, 1.5)))
    assert "no pyramid" not in problem.explain()
    assert np.median(error(problem.solve(threads=1), np.multiply(MOTION, 1.5))) < 0.05
