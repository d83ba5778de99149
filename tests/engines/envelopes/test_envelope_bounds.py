"""Bounds against brute force, and the relaxation against HiGHS."""

import itertools
import math

import numpy as np
import pytest

import proxlang
from proxlang import problems
from tests.engines.envelopes import oracles

pytestmark = pytest.mark.filterwarnings("ignore:stopped at")
METHODS = ["prox", "lp"]


def noise(shape, seed):
    return np.random.default_rng(seed).standard_normal(shape)


def curvature_terms(cost, **weights):
    unary, corners = oracles.curvature(cost, **weights)
    return unary + list(corners.values())


def assert_brackets(problem, optimum, **options):
    for limit in (1, 3, 10, 100, None):
        result = problem.solve(max_iter=limit, **options)
        assert result.lower_bound <= optimum <= result.energy + 1e-12 * abs(optimum)
        assert all(step.lower_bound <= optimum for step in result.history)
    assert result.status == "converged"
    return result


def assert_solves_relaxation(problem, optimum, **options):
    result = problem.solve(tol=1e-5, **options)
    assert result.status == "converged"
    assert result.relaxed_bound <= optimum + 1e-8
    assert [result.relaxed_bound, result.relaxed_energy] == pytest.approx([optimum, optimum], rel=3e-5)
    return result


@pytest.mark.exhaustive_after(3)
@pytest.mark.parametrize(("method", "dtype"), [("prox", "float32"), ("lp", "float32"), ("prox", "float64")])
@pytest.mark.parametrize("seed", range(4))
def test_bound_optimum_and_energy_are_in_order_at_every_stop(method, dtype, seed):
    cost = noise((4, 4), seed)
    terms = curvature_terms(cost, beta=0.2)
    problem = proxlang.load("curvature").bind(cost=cost, beta=0.2)
    result = assert_brackets(problem, oracles.brute_force(terms), method=method, dtype=dtype)
    assert set(result["r"].flat) <= {0, 1}
    assert result.energy == pytest.approx(oracles.energy_of(terms, result["r"]))
    assert result.energy == pytest.approx(oracles.brute_force(terms))


@pytest.mark.parametrize("scale", [1e-30, 1e-6, 1e9, 1e60])
def test_the_scale_of_the_costs_does_not_matter(scale):
    cost = noise((4, 4), 5)
    problem = proxlang.load("curvature").bind(cost=scale * cost, alpha=0.1 * scale, beta=0.2 * scale)
    optimum = scale * oracles.brute_force(curvature_terms(cost, beta=0.2))
    assert assert_brackets(problem, optimum).energy / optimum == pytest.approx(1)


@pytest.mark.parametrize("huge", [1e7, 1e40])
def test_huge_costs_pin_pixels_and_keep_the_bound(huge):
    cost = noise((4, 4), 6)
    cost[1, 1] = cost[2, 3] = huge
    problem = proxlang.load("curvature").bind(cost=cost, beta=0.1)
    terms = curvature_terms(cost, beta=0.1)
    assert_brackets(problem, oracles.brute_force(terms))
    assert_solves_relaxation(problem, oracles.envelope_optimum(curvature_terms(np.minimum(cost, 100), beta=0.1)))


@pytest.mark.parametrize("method", METHODS)
def test_the_relaxation_is_the_linear_program(method):
    """With a reward for corners, neighbours want different things and the optimum is fractional."""
    cost = noise((9, 11), 0)
    optimum = oracles.envelope_optimum(curvature_terms(cost, alpha=1, beta=-0.3))
    result = assert_solves_relaxation(
        proxlang.load("curvature").bind(cost=cost, alpha=1, beta=-0.3), optimum, method=method
    )
    assert result.gap > 1e-3


@pytest.mark.exhaustive
def test_grouping_tightens_to_the_program_of_overlapping_blocks():
    cost = noise((6, 6), 3)
    unary, corners = oracles.curvature(cost, alpha=1, beta=-0.3)
    blocks = [[(y + i, x + j) for i, j in np.ndindex(2, 2)] for y, x in np.ndindex(5, 5)]
    shares = {point: 1 / sum(point in block for block in blocks) for point in corners}
    grouped = [oracles.joined([(shares[point], corners[point]) for point in block]) for block in blocks]
    tight, loose = (oracles.envelope_optimum(unary + terms) for terms in (grouped, list(corners.values())))
    assert tight > loose + 0.01
    text = problems.path("curvature").read_text().replace("envelopes()", "envelopes(group = 2)")
    assert_solves_relaxation(proxlang.compile(text).bind(cost=cost, alpha=1, beta=-0.3), tight)


@pytest.mark.exhaustive_after(2)
@pytest.mark.parametrize("p", [1, 2, 2.5])
@pytest.mark.parametrize("name", ["elastica4", "elastica8"])
def test_elastica_is_the_energy_that_geometry_gives(name, p):
    picture, weights = 0.5 + noise((2, 2) if name == "elastica8" else (4, 4), 1), {"alpha": 0.2, "beta": 0.07, "p": p}
    terms, problem = getattr(oracles, name)(picture, **weights), proxlang.load(name).bind(f=picture, **weights)
    if name == "elastica4":  # the other would compile kernels for this size alone
        assert_brackets(problem, oracles.brute_force(terms))
    cells = max((cells for cells, _ in terms), key=len)
    for pattern in itertools.product([0, 1], repeat=len(cells)):
        labelling = np.zeros((2, 2, 4) if name == "elastica8" else (4, 4))
        labelling[tuple(np.transpose(cells))] = pattern
        assert problem.energy(r=labelling) == pytest.approx(oracles.energy_of(terms, labelling))


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", METHODS)
def test_eight_connected_elastica_solves_its_program_and_never_touches_itself(method):
    picture = 0.5 + noise((6, 7), 2)
    terms = oracles.elastica8(picture, 0.05, 0.1, 2)
    problem = proxlang.load("elastica8").bind(f=picture, alpha=0.05, beta=0.1)
    solved = assert_solves_relaxation(problem, oracles.envelope_optimum(terms, pairs=True), method=method)
    for result in (solved, problem.solve(max_iter=1, method=method)):
        assert result.energy == pytest.approx(oracles.energy_of(terms, result["r"]))
        assert math.isfinite(result.energy)


def pairs(shape):
    return [[(y, x), (y + i, x + j)] for i, j in ((0, 1), (1, 0)) for y, x in np.ndindex(shape[0] - i, shape[1] - j)]


TRUNCATED = """grid y, x
input f[y, x], w[y, x]
var u[y, x] in {domain}
minimize sum(min((u - f)^2, 0.6)) + sum(w * min(abs(grad(u)), 0.7))
relax u by envelopes({options})
output mean = relaxed(u)
"""


def truncated(f, w):
    terms = [([cell], lambda u, g=g: min((u - g) ** 2, 0.6)) for cell, g in np.ndenumerate(f)]
    return terms + [(pair, lambda a, b, s=w[pair[0]]: s * min(abs(a - b), 0.7)) for pair in pairs(f.shape)]


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", METHODS)
def test_labels_with_weights_that_differ_at_every_point(method):
    f, w, values = noise((6, 8), 0), 0.3 * abs(noise((6, 8), 1)), np.arange(-1, 1.1, 0.5)
    problem = proxlang.compile(TRUNCATED.format(domain="labels(-1, 1, step = 0.5)", options="")).bind(f=f, w=w)
    result = assert_solves_relaxation(problem, oracles.envelope_optimum(truncated(f, w), values), method=method)
    assert set(result["u"].flat) <= set(values)
    assert not set(result["mean"].flat) <= set(values)
    for cell, value in itertools.product(np.ndindex(f.shape), values):
        moved = result["u"].copy()
        moved[cell] = value
        assert oracles.energy_of(truncated(f, w), moved) >= result.energy - 1e-9


@pytest.mark.exhaustive
@pytest.mark.parametrize("border", ["periodic", "repeat"])
def test_agreeing_on_pairs_tightens_to_its_own_program(border):
    text = f"""grid x
input f[x]
var u[x] in labels(0, 2)
let product = shift(u, x = 1, border = {border}) * shift(u, x = 2, border = {border})
minimize sum(f * u) + sum(sin(3 * u + 5 * product))
relax u by envelopes(agree = pairs)
"""
    f, cells = 0.3 * noise(7, 0), [*range(7), *((0, 1) if border == "periodic" else (6, 6))]
    terms = [([k], lambda u, g=g: g * u) for k, g in enumerate(f)]
    terms += [(cells[k : k + 3], lambda a, b, c: math.sin(3 * a + 5 * b * c)) for k in range(7)]
    problem, tight = proxlang.compile(text).bind(f=f), oracles.envelope_optimum(terms, range(3), pairs=True)
    assert tight > oracles.envelope_optimum(terms, range(3)) + 0.1
    result = assert_brackets(problem, oracles.brute_force(terms, range(3)))
    if border == "periodic":
        assert_solves_relaxation(problem, tight)
    else:  # narrow tables pair a cell with a filler, and so agree on whether it is 0 as well
        assert result.lower_bound > tight


@pytest.mark.exhaustive
def test_a_sampled_unknown_has_no_lower_bound_since_values_between_samples_may_do_better():
    f, w = noise((6, 8), 0), 0.1 * abs(noise((6, 8), 1))
    problem = proxlang.compile(TRUNCATED.format(domain="[-1, 1]", options="samples = 3")).bind(f=f, w=w)
    result = assert_solves_relaxation(problem, oracles.envelope_optimum(truncated(f, w), [-1, 0, 1]))
    assert problem.energy(u=np.clip(f, -1, 1)) < result.relaxed_bound
    assert result.lower_bound is None
    assert all(step.lower_bound is None for step in result.history)
    assert result.energy == pytest.approx(oracles.energy_of(truncated(f, w), result["u"]))


@pytest.mark.exhaustive
def test_onehot_cells_agree_on_every_label():
    text = """grid y, x
input cost[y, x, l]
var u[y, x, l] in onehot(l)
minimize sum(cost * u) + 0.6 * sum(max(abs(grad(u)), l))
relax u by envelopes()
output shares = relaxed(u)
"""
    cost = noise((3, 3, 3), 4)
    terms = [([cell], cost[cell].__getitem__) for cell in np.ndindex(3, 3)]
    terms += [(pair, lambda a, b: 0.6 * (a != b)) for pair in pairs((3, 3))]
    problem = proxlang.compile(text).bind(cost=cost)
    assert_brackets(problem, oracles.brute_force(terms, range(3)))
    result = assert_solves_relaxation(problem, oracles.envelope_optimum(terms, range(3), np.eye(3).__getitem__))
    assert result.energy == pytest.approx(oracles.energy_of(terms, result["u"].argmax(2)))
    assert result["shares"].sum(2) == pytest.approx(1)


@pytest.mark.exhaustive
def test_one_unknown_that_all_terms_read():
    text = """grid x
input a[x], b[x]
var r[x] in {0, 1}
var s in {0, 1}
minimize sum(a * r) + sum(b * (r != s))
relax r, s by envelopes()
"""
    a, b = noise((2, 40), 0)
    optimum = min(np.minimum(b * s, a + b * (1 - s)).sum() for s in (0, 1))
    assert assert_brackets(proxlang.compile(text).bind(a=a, b=b), optimum).energy == pytest.approx(optimum)
