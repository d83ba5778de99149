import numpy as np
import pytest

import proxlang

F = np.random.default_rng(0).random((8, 9))
HEAD = "grid y, x\ninput f[y, x]\nvar u[y, x]\nminimize sum((u - f)^2) + "
TILTED = {
    "value": lambda t: np.maximum(0.3 * t, -0.1 * t),
    "prox": lambda v, step: v - np.clip(v, -0.1 * step, 0.3 * step),
    "conjugate": lambda y: 0.0,
    "slopes": (-0.1, 0.3),
}


pytestmark = pytest.mark.usefixtures("own_functions")


def solve(term, **options):
    return proxlang.compile(HEAD + term).bind(f=F).solve(**options)


def test_a_registered_atom_solves_with_a_bound():
    proxlang.register_atom("tilted", **TILTED)
    result, twin = solve("sum(tilted(grad(u)))"), solve("sum(max(0.3 * grad(u), -0.1 * grad(u)))")
    assert result.gap <= 1e-4 and twin.lower_bound <= result.energy and result.lower_bound <= twin.energy


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"conjugate": lambda y: -0.01}, "do not belong"),
        ({"slopes": (-0.1, 0.2)}, "do not belong"),
        ({"slopes": (-1, 1)}, "do not belong"),
        ({"prox": lambda v, step: v}, "do not belong"),
        ({"value": lambda t: np.fmax(0.3 * t, -0.1 * t)}, "numpy.fmax cannot be compiled"),
    ],
)
def test_an_atom_that_could_give_a_false_bound_is_refused(change, message):
    with pytest.raises(proxlang.InputError, match=message):
        proxlang.register_atom("tilted", **TILTED | change)


@pytest.mark.exhaustive
def test_a_registered_operator_is_applied_on_the_host():
    proxlang.register_operator("step", forward=lambda e: np.roll(e, -1, 1) - e, adjoint=lambda e: np.roll(e, 1, 1) - e)
    assert "On the host" in proxlang.compile(HEAD + "sum(abs(step(u)))").bind(f=F).explain()
    result, twin = solve("0.1 * sum(abs(step(u)))"), solve("0.1 * sum(abs(grad(u, x, border = periodic)))")
    assert result.gap <= 1e-4 and result.energy == pytest.approx(twin.energy, rel=1e-4)


def test_a_denoiser_that_is_a_prox_gives_the_minimiser_of_its_prior():
    proxlang.register_denoiser("shrink", lambda v, sigma: v - np.clip(v, -(sigma**2), sigma**2))
    result = solve("0.6 * shrink(u, 0.5)", tol=1e-5)
    assert result.status == "converged" and np.isnan(result.energy) and result.lower_bound is None
    np.testing.assert_allclose(result["u"], np.maximum(F - 0.3, 0), atol=1e-3)
    with pytest.raises(proxlang.ModelError, match="one denoiser, as a weighted term"):
        solve("shrink(u, 0.5)^2")
