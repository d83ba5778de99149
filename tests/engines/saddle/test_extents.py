"""What a bound without a range rests on: no point below the energy's ceiling is larger than the proved extent."""

import cvxpy as cp
import numpy as np
import pytest

import proxlang
from proxlang.engines.saddle.convex import ConvexSolver
from proxlang.engines.saddle.extent import proved_extents
from proxlang.engines.saddle.normal import NormalEquations
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from tests.oracles import operators as plain

pytestmark = pytest.mark.exhaustive
RANDOM = np.random.default_rng(0)
F, W = RANDOM.random((5, 6)), 1.0 * (RANDOM.random((5, 6)) < 0.6)
K = np.array([[0.1, 0.3], [0.2, 0.4]])
CEILING = 8.0


def applied(function, u):
    return plain.matrix(function, F.shape) @ u


def blurred(u):
    return cp.sum_squares(applied(lambda e: plain.conv(e, K), u) - F.ravel())


def masked(u):
    return cp.norm1(cp.multiply(W.ravel(), u - F.ravel()))


FIT, MASKED = "sum((conv(u, k) - f)^2)", "sum(abs(w * (u - f)))"
CASES = {
    "constants": (
        "",
        f"{FIT} + 0.1 * sum(abs(grad(u)))",
        lambda u: blurred(u) + 0.1 * cp.norm1(applied(plain.grad, u)),
    ),
    "ramps": ("", f"{MASKED} + sum(hessian(u)^2)", lambda u: masked(u) + cp.sum_squares(applied(plain.hessian, u))),
    "connected sets": (
        "",
        f"{MASKED} + sum(f * abs(diff(u, x = 1))) + sum(w * abs(diff(u, y = 1)))",
        lambda u: (
            masked(u)
            + F.ravel() @ cp.abs(applied(lambda e: plain.diff(e, 0, 1), u))
            + W.ravel() @ cp.abs(applied(lambda e: plain.diff(e, 1, 0), u))
        ),
    ),
    "mass": (" in [0, inf]", FIT, blurred),
}


def extent(text):
    binding = proxlang.compile(f"grid y, x\ninput f[y, x], w[y, x], k[i, j]\n{text}").bind(f=F, w=W, k=K)._binding
    options = Options(method="primal-dual")
    with ConvexSolver(binding.energy, binding.evaluate, options, Monitor(options)) as solver:
        return proved_extents(NormalEquations(solver.session), solver.survey, solver.gauge, None, CEILING)("u")


@pytest.mark.parametrize("name", CASES)
def test_no_point_below_the_ceiling_is_larger(name):
    domain, text, energy = CASES[name]
    u, signs = cp.Variable(F.size, nonneg=bool(domain)), cp.Parameter(F.size)
    problem, sizes = cp.Problem(cp.Maximize(signs @ u), [energy(u) <= CEILING]), []
    for signs.value in (np.ones(F.size), -np.ones(F.size), *np.sign(RANDOM.standard_normal((6, F.size)))):
        problem.solve(cp.CLARABEL)
        sizes.append(np.abs(u.value).sum())
    assert max(sizes) <= extent(f"var u[y, x]{domain}\nminimize {text}") < 1e6 * max(sizes)


def test_an_unknown_that_can_grow_at_no_cost_has_none():
    assert extent("var u[y, x]\nminimize sum(abs(grad(f * u - w)))") == np.inf
