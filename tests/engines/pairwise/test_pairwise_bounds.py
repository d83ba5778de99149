"""Bounds and labellings against enumeration, linear programmes and graph cuts."""

import itertools

import numpy as np
import pytest

import proxlang
from proxlang.engines.pairwise.moves import Incumbent
from proxlang.engines.pairwise.network import Network
from proxlang.engines.pairwise.penalties import Edges
from proxlang.run.floor import Floor
from tests.engines.pairwise.cases import METHODS, bound, frustrated, labels_of, random_grid
from tests.oracles.labelling import Grid

pytestmark = pytest.mark.filterwarnings("ignore::proxlang.ProxWarning")
TINY = [("potts", (3, 3, 3)), ("absolute", (2, 3, 5)), ("truncated", (2, 3, 5)), ("absolute", (2, 2, 3, 4))]
SIMPLE = "relax d by pairwise(form = simple)"


def taking(cases):
    return [(*case, m) for case in cases for m in METHODS if case[0] != "truncated" or m in METHODS[:2]]


def assert_brackets(grid, result, optimum):
    assert result.energy == pytest.approx(grid.energy(*labels_of(result)), rel=1e-12)
    assert max(step.lower_bound for step in result.history) == result.lower_bound <= optimum
    assert optimum <= result.energy + 1e-12 * abs(optimum)


@pytest.mark.exhaustive_after(3)
@pytest.mark.parametrize(("penalty", "shape", "method"), taking(TINY))
def test_the_optimum_is_bracketed_at_every_stop(penalty, shape, method):
    for grid in (random_grid(penalty, shape, 1), random_grid(penalty, shape, 2, 2.0), frustrated(penalty, shape)):
        problem, optimum = bound(grid), grid.optimum()
        for stop in (1, 3, 10, 100, 400):
            assert_brackets(grid, problem.solve(method=method, max_iter=stop, tol=0, dtype="float32"), optimum)


@pytest.mark.exhaustive_after(4)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("scale", "shift", "stiff"), [(1e-20, 0, 1), (1e20, 0, 1), (1, 1e9, 1), (1, 0, 1e9)])
def test_bounds_hold_at_extreme_scales(method, scale, shift, stiff):
    grid = random_grid("potts", (3, 3, 3), 3)
    grid.weight[0, 0] *= stiff
    grid = Grid(grid.cost * scale + shift, grid.weight * scale, "potts")
    assert_brackets(grid, bound(grid).solve(method=method, max_iter=200, tol=0, dtype="float32"), grid.optimum())


@pytest.mark.exhaustive
def test_messages_widen_where_32_bits_cannot_resolve_the_costs():
    grid = random_grid("potts", (3, 3, 3), 3)
    grid.weight[0, 0] = 1e7
    assert bound(grid).solve(dtype="float32").gap > 1e-2
    assert bound(grid).solve().gap < 1e-4


@pytest.mark.exhaustive_after(4)
@pytest.mark.parametrize(
    ("penalty", "shape", "method"),
    taking([("potts", (5, 5, 4)), ("absolute", (4, 4, 6)), ("truncated", (4, 5, 6)), ("absolute", (3, 4, 3, 3))]),
)
def test_the_bound_reaches_the_linear_programme(penalty, shape, method):
    grid = frustrated(penalty, shape, 8)
    if len(grid.counts) == 1:
        value = grid.local_polytope()
    else:
        numbers = np.indices(grid.counts).reshape(2, -1)
        value = grid.by_features(np.array([row <= level for row in numbers for level in range(2)], float))
    tol = 1e-3 if method == "smoothing" else 1e-4  # narrower Huber functions need float64
    result = bound(grid).solve(method=method, tol=tol, dtype="float32")
    assert result.status == "converged"
    shortfall = {"trws": 3e-3, "mplp": 1e-2}.get(method, 1.1 * tol)  # coordinate ascent can halt below the optimum
    assert value * (1 - shortfall) <= result.lower_bound <= value + 1e-7
    if result.relaxed_energy is not None:
        assert result.relaxed_energy >= value * (1 - 1e-5)


def test_those_programmes_include_one_that_is_not_tight():
    grid = frustrated("potts", (5, 5, 4), 8)
    result = bound(grid, "output mean = relaxed(d)").solve(method="primal-dual", dtype="float32")
    assert result.gap > 1e-3
    assert result.relaxed_energy == pytest.approx(grid.local_polytope(), rel=1e-4)
    assert result.entropy > 1
    assert np.abs(result["mean"] - np.rint(result["mean"])).max() > 0.2


@pytest.mark.exhaustive
def test_the_simple_form_is_its_own_weaker_programme():
    grid = frustrated("absolute", (4, 4, 6), 1)
    value = grid.by_features(np.arange(6.0)[None])
    result = bound(grid, SIMPLE).solve()
    assert value * (1 - 1.1e-4) <= result.lower_bound <= value + 1e-7
    assert value < 0.8 * grid.local_polytope()


@pytest.mark.exhaustive
def test_the_simple_form_of_two_unknowns_compares_their_means():
    grid = frustrated("absolute", (3, 4, 3, 3), 8)
    value = grid.by_features(np.indices(grid.counts, float).reshape(2, -1))
    result = bound(grid, "relax d, e by pairwise(form = simple)").solve()
    assert value * (1 - 1.1e-4) <= result.lower_bound <= value + 1e-7 < bound(grid).solve().lower_bound


@pytest.mark.exhaustive
@pytest.mark.parametrize(("method", "tol"), [("trws", 1e-6), ("primal-dual", 1e-5)])
def test_absolute_stereo_reaches_the_optimum_of_ishikawa(method, tol):
    rng = np.random.default_rng(0)
    right = rng.integers(0, 40, (14, 30)).astype(float)
    columns = np.arange(30) - np.where(np.arange(14)[:, None] < 7, 2, 9) - np.arange(30) // 12
    left = np.take_along_axis(right, columns.clip(0), 1) + rng.integers(-6, 7, right.shape)
    shifted = np.arange(30)[:, None] - np.arange(13)
    grid = Grid(np.abs(left[..., None] - right[:, shifted.clip(0)]) * (shifted >= 0), np.ones(right.shape), "absolute")
    text = proxlang.problems.path("stereo_linear").read_text().replace("sqrt(2)", "2")
    result = proxlang.compile(text).bind(left=left, right=right, lam=1, max_disparity=12).solve(method=method, tol=tol)
    assert result.energy == grid.ishikawa()
    assert 0 <= result.energy - result.lower_bound < 0.5  # all energies are multiples of a half


@pytest.mark.exhaustive
@pytest.mark.parametrize("penalty", ["absolute", "truncated"])
def test_a_chain_with_many_labels_is_solved_in_one_iteration(penalty):
    grid = random_grid(penalty, (1, 40, 13), 4, 0.2)
    best = grid.table[0]
    for _, q, w in grid.edges:
        best = (best[:, None] + w * grid.between).min(axis=0) + grid.table[q]
    result = bound(grid).solve(max_iter=1)
    assert result.energy == pytest.approx(best.min(), rel=1e-12)
    assert result.lower_bound == pytest.approx(best.min(), rel=1e-6)


@pytest.mark.parametrize(
    ("penalty", "shape"), [("potts", (3, 4, 5)), ("truncated", (4, 3, 6)), ("absolute", (3, 4, 3, 3))]
)
@pytest.mark.parametrize("seed", range(4))
def test_no_expansion_move_improves_the_result_of_expansion(penalty, shape, seed):
    grid = random_grid(penalty, shape, seed)
    result = bound(grid).solve(method="expansion")
    joint = np.ravel_multi_index([n.ravel().astype(int) for n in labels_of(result)], grid.counts)
    switched = np.array(list(itertools.product([False, True], repeat=grid.size)))
    best = min(grid.energies(np.where(switched, label, joint)).min() for label in range(grid.table.shape[1]))
    assert (result.status, result.lower_bound) == ("converged", None)
    assert result.energy == pytest.approx(best, rel=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_one_cut_solves_two_labels_as_scipy_does(seed):
    rng = np.random.default_rng(seed)
    grid = Grid(
        rng.integers(0, 30, (25, 31, 2)).astype(float), rng.integers(0, 4 + 2 * seed, (25, 31)) * 1.0, "absolute"
    )
    assert bound(grid).solve(method="expansion", max_iter=1).energy == grid.ishikawa()


def test_dead_ends_are_many_and_never_optimal():
    rng, dead = np.random.default_rng(0), 0
    every = np.indices([4] * 6).reshape(6, -1).T
    for _ in range(20):
        grid = Grid(rng.integers(0, 6, (1, 6, 4)).astype(float), np.ones((1, 6)), "absolute")
        slope = np.array([[1.0] * 5 + [0.0]])
        network = Network(grid.table.copy(), (4,), (1, 6), [Edges(0, (0, 1), "absolute", slope, 3 * slope)], Floor())
        network.eliminate_dead_ends()
        energies = grid.energies(every)
        assert np.isfinite(network.table[np.arange(6), every[energies == energies.min()]]).all()
        dead += np.isinf(network.table).sum()
    assert dead > 50


@pytest.mark.parametrize("penalty", ["potts", "absolute"])
def test_a_fusion_gains_what_it_claims_and_a_jump_is_the_best_of_its_kind(penalty):
    rng, switched = np.random.default_rng(0), np.array(list(itertools.product([False, True], repeat=10)))
    for seed in range(10):
        grid = random_grid(penalty, (1, 10, 6), seed, 0.5)
        slope = np.append(grid.weight[0, :-1], 0)[None]
        edges = Edges(0, (0, 1), "truncated", slope, slope * (5 if penalty == "absolute" else 1))
        network = Network(grid.table.copy(), (6,), (1, 10), [edges], Floor())
        start, other = rng.integers(0, 5, (2, 1, 10), np.int32)
        for proposal in (other, start + 1):
            best, before = Incumbent(network, start), grid.energies(start)[0]
            gain, fused = best.fuse(proposal), best.labelling
            assert ((fused == start) | (fused == proposal)).all()
            assert grid.energies(fused)[0] <= before - gain + 1e-12
        if penalty == "absolute":
            assert before - gain == pytest.approx(grid.energies(start + switched).min())
