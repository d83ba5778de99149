"""The tables add up to the energy as written, whatever the operators and borders."""

import numpy as np
import pytest

import proxlang
from proxlang.run.options import Options

HEAD = """grid y, x
axis l = 3, side = 2
input f[y, x], k[i, j]
var r[y, x] in {0, 1}
var t[y, x, side] in {0, 1}
var u[y, x] in labels(-1, 0.1, step = 0.5)
var v[y, x] in [f - 1, f + 2]
var h[y, l, x] in onehot(l)
var rows[y] in {0, 1}
"""
ENERGIES = [
    "sum(f * r * shift(r, x = 1) * shift(r, y = -1, x = 2)) + 3",
    "sum(shift(shift(r, x = 1) * f, x = -1) * shift(r, y = 1)) - sum(f) / 2",
    "sum(r * shift(r, x = 1, border = periodic) - shift(r, y = 2, border = zero) * shift(r, x = -2, border = mirror))",
    "sum(norm(grad(u))) + sum(min(abs(diff(u, y = 1, x = -1)), 0.7) * (x > 0))",
    "sum(sin(laplacian(r))) - 2 * sum(f * (abs(grad(t)[side = 0]) + max(grad(r)^2, 0.2)))",
    "sum(conv(r, k)^2) + sum(huber(div(grad(r), y, x), 0.5))",
    "sum((v - f)^2) + sum(sqrt(abs(diff(v, x = 1)))) + sum(u * v * r)",
    "sum(h * l * f) + sum(max(abs(diff(h, y = 1)), l)) + sum(argmax(h, l) * shift(u, x = 1))",
    "sum(sum(t, side)^3 * shift(t[side = 1], y = 1)) + sum(f * rows * r) + sum(diff(rows, y = 1)^2)",
    "sum(where(r * shift(r, x = 1) * (f > 1), inf, f)) + sum(inf * (f < -1) * (1 - r)) + sum(0 * log(1 + r))",
]


def tabulated(factors, states):
    total = factors.floor.value + factors.unary[np.arange(len(states)), np.minimum(states, 1)].sum()
    for table in factors.tables:
        costs = np.broadcast_to(table.costs, (len(table.cells), *table.states))
        total += costs[(np.arange(len(table.cells)), *states[table.cells].T)].sum()
    return total


def compare(energy, shape, group):
    rng = np.random.default_rng(0)
    model = proxlang.compile(f"{HEAD}minimize {energy}\nrelax v by envelopes(samples = 3, group = {group})")
    problem = model.bind(f=rng.standard_normal(shape), k=np.array([[1.0, 0, -2], [0.5, 3, 0]]))
    factors = problem._strategy(Options()).model.tabulate()
    counts = factors.cells.state_counts()
    for states in [counts * 0, counts - 1, *(rng.integers(counts) for _ in range(12))]:
        assert tabulated(factors, states) == pytest.approx(problem.energy(**factors.cells.values(states)), abs=1e-9)


@pytest.mark.exhaustive_after(14)
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (3, 2), (7, 9)])
@pytest.mark.parametrize("energy", ENERGIES)
def test_tables_add_up_to_the_energy(energy, shape):
    compare(energy, shape, 0)


@pytest.mark.exhaustive_after(9)
@pytest.mark.parametrize("shape", [(1, 1), (1, 4), (2, 2), (5, 8)])
@pytest.mark.parametrize("group", [1, 2, 3])
def test_groups_share_each_term_out_exactly_once(group, shape):
    compare(
        "sum(f * r) + sum(f * r * shift(r, x = -1)) + sum(diff(r, x = 1)^2) + sum(diff(rows, y = 1)^2)", shape, group
    )
