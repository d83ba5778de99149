"""Roundings that a threshold at one half gets wrong."""

import numpy as np
import pytest

import proxlang
from proxlang import ProxWarning

BIG_M = """
grid y, x
input f[y, x]
param M
var u[y, x] in {0, 1}
var v[y, x]
minimize sum((v - f)^2) + 0.25 * sum(u)
subject to abs(v) <= M * u
"""
RISING = """
grid x
input c[x]
param volume
var u[x] in {0, 1}
minimize sum(c * u)
subject to diff(u, x = 1) >= 0
subject to sum(u) == volume
"""


@pytest.mark.exhaustive
@pytest.mark.parametrize("M", [5, 1e3, 1e6])
def test_big_m_becomes_hard_thresholding_and_every_figure_is_the_written_models(M):
    f, seen = np.random.default_rng(0).normal(size=(48, 48)), []
    result = proxlang.compile(BIG_M).bind(f=f, M=M).solve(threads=1, callback=seen.append)
    optimum = np.minimum(f**2, 0.25).sum()
    assert (result.status, result.violation) == ("converged", 0)
    assert result.energy == pytest.approx(optimum, rel=1e-3)
    assert all(p.lower_bound is None or p.lower_bound <= optimum for p in seen)
    assert all(p.energy >= optimum * (1 - 1e-9) for p in seen)
    assert (seen[-1].energy, seen[-1].lower_bound) == (result.energy, result.lower_bound)


@pytest.mark.exhaustive
def test_one_switch_is_enough_where_the_relaxation_opens_all_a_little():
    text = "input c[n]\nvar u[n] in {0, 1}\nvar v[n] in [0, 1]\nminimize sum(v^2) + sum(c * u)\n"
    result = proxlang.compile(text + "subject to v <= 1000 * u\nsubject to sum(v) >= 1").bind(c=np.ones(4)).solve()
    assert (result.status, result["u"].sum()) == ("converged", 1)
    assert result.energy == pytest.approx(2, rel=1e-3)


@pytest.mark.exhaustive
@pytest.mark.parametrize("length", [6, 30])
def test_an_order_and_a_volume_are_met_together(length):
    c = np.repeat([-1.0, 0, 3], length // 3)
    result = proxlang.compile(RISING).bind(c=c, volume=length // 3).solve(threads=1)
    assert (result.status, result.violation) == ("converged", 0)
    assert np.array_equal(result["u"], c == 3)


@pytest.mark.exhaustive
def test_an_odd_cycle_has_no_two_colours():
    text = "grid x\ninput c[x]\nvar u[x] in {0, 1}\nminimize sum(c * u)\n"
    model = proxlang.compile(text + "subject to u + shift(u, x = 1, border = periodic) == 1")
    assert model.bind(c=np.ones(6)).solve().violation == 0
    with pytest.warns(ProxWarning, match="no rounding was found that meets u \\+ shift"):
        assert model.bind(c=np.ones(5)).solve().status == "violated"


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_point_without_a_label_is_infeasible_at_any_scale_and_still_gets_one(unit):
    text = "input c[n, l], no[n, l]\nvar u[n, l] in onehot(l)\nminimize sum(c * u)\nsubject to no * u == 0"
    no = unit * (np.indices((4, 3))[0] == 1)
    with pytest.warns(ProxWarning, match="leave u no label at n = 1"):
        result = proxlang.compile(text).bind(c=np.ones((4, 3)), no=no).solve()
    assert result.status == "infeasible" and result["u"].sum(axis=1).tolist() == [1] * 4
