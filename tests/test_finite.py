"""NaN and infinity in the inputs are filled where they provably cannot reach the energy, and nowhere else."""

import numpy as np
import pytest

import proxlang

HEAD = "grid x\ninput f[x], w[x] = 1, c[x, l] = 0\naxis l = 4\n"
FREE, LABELS = "var u[x]\n", "var u[x] in labels(0, 2)\n"
F, W, U = np.array([1, 2, 3, 4, 5, 6.0]), np.array([1, 1, 1, 1, 1, 0.0]), np.array([0, 1, 2, 1, 0, 2.0])


def bound(declaration, objective, **inputs):
    return proxlang.compile(f"{HEAD}{declaration}minimize {objective}").bind(**inputs)


def last_is(value, array=F):
    return np.concatenate([array[..., :-1], np.full_like(array[..., -1:], value)], axis=-1)


@pytest.mark.parametrize("hole", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(
    "objective",
    [
        "sum(w * (u - f)^2)",
        "sum((w * (u - f))^2)",
        "sum(where(w, (u - f)^2, 0))",
        "sum(where(isfinite(f), (u - f)^2, 0))",
        "sum(isfinite(f) * (u - f)^2)",
        "sum(w * (u - where(isfinite(f), f, 7))^2)",
        "sum(w * u^2 - 2 * (w * u) * f + w * f^2)",
        "sum(shift(w, x = 1) * shift(u - f, x = 1)^2) + (u - f)[x = 0]^2",
    ],
)
def test_a_hole_that_cannot_reach_the_energy_leaves_it_as_it_is(objective, hole):
    assert bound(FREE, objective, f=last_is(hole), w=W).energy(u=U) == np.sum((U - F)[:-1] ** 2)


def test_data_is_worked_out_before_anything_is_filled():
    assert bound(FREE, "sum((u - min(f, 10))^2)", f=last_is(np.inf)).energy(u=U) == np.sum((U - last_is(10)) ** 2)
    assert bound(FREE, "sum((u - 1 / f)^2)", f=last_is(np.inf)).energy(u=0) == pytest.approx(np.sum(F[:-1] ** -2))


@pytest.mark.parametrize("hole", [np.nan, np.inf])
@pytest.mark.parametrize(
    "objective", ["sum((u - f)^2)", "sum(w * abs(diff(u - f, x = 1)))", "sum(w * u^2) + sum(f)", "sum(max(u - f, 0))"]
)
def test_a_hole_that_reaches_a_convex_energy_is_refused(objective, hole):
    with pytest.raises(proxlang.InputError, match="input f is (NaN|inf) at x = 5"):
        bound(FREE, objective, f=last_is(hole), w=W)


LOOK_UPS = ["sample(c, l = u)", "sum(where(u == l, c, 0), l)", "sum((u == l) * c, l)"]
COSTS = np.tile([3, 2, 1, 0.0], (6, 1))


@pytest.mark.parametrize("cost", [text.replace("== l", "== numbers") for text in LOOK_UPS])
def test_a_cost_counts_at_every_label_and_at_no_other(cost):
    def solved(costs):
        text = f"input numbers[l]\n{LABELS}"
        return bound(text, f"sum({cost}) + sum(abs(grad(u)))", f=F, c=costs, numbers=np.arange(4)).solve(threads=1)

    beyond = solved(last_is(np.nan, COSTS))
    assert beyond.energy == 6 and (beyond["u"] == 2).all()
    forbidden = solved(np.where(COSTS == 1, np.inf, COSTS))
    assert forbidden.energy == 12 and (forbidden["u"] == 1).all()
    with pytest.raises(proxlang.InputError, match="input c is NaN at x = 0, l = 2"):
        solved(np.where(COSTS == 1, np.nan, COSTS))


def test_a_sample_reaches_as_far_as_its_unknown_can_go():
    objective = "sum(w * sample(f, x + u)) + sum(abs(grad(u)))"
    assert bound(LABELS, objective, f=last_is(np.nan), w=F <= 3).energy(u=2) == 3 + 4 + 5
    with pytest.raises(proxlang.InputError, match="input f is NaN at x = 5"):
        bound(LABELS, objective, f=last_is(np.nan), w=F <= 4)


def test_outputs_see_the_inputs_as_given():
    text = "sum(w * (u - f)^2) + sum(abs(grad(u)))\noutput residual = u - f"
    residual = bound(FREE, text, f=last_is(np.nan), w=W).solve(threads=1)["residual"]
    assert np.isnan(residual).tolist() == [False] * 5 + [True]
