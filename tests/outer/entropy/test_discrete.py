"""Binary and one-hot unknowns, against brute force and CVXPY."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import proxlang
from proxlang.errors import InputError, ModelError, ProxWarning
from proxlang.problems.partitions import junction_cost, square_and_rectangle
from tests.outer.entropy.models import BINARY, LABELS, SCHEDULED, SWITCHED, noise

pytestmark = pytest.mark.filterwarnings("ignore:stopped at")


def variation(u):
    """Over the last two dimensions."""
    down, right = np.diff(u, axis=-2, append=u[..., -1:, :]), np.diff(u, axis=-1, append=u[..., -1:])
    return np.hypot(down, right).sum(axis=(-2, -1))


def every(count, shape):
    return np.array(list(itertools.product(range(count), repeat=np.prod(shape))), float).reshape(-1, *shape)


def partition_energy(labels, cost):
    shares = [(labels == k).astype(float) for k in range(cost.shape[-1])]
    return sum(0.5 * variation(u) + (u * cost[..., k]).sum(axis=(-2, -1)) for k, u in enumerate(shares))


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("max_iter", [1, 3, 10, 100, None])
def test_the_bound_and_the_result_enclose_the_best_partition(max_iter):
    for seed in range(3):
        cost = noise(seed, 2, 4, 4)
        best = partition_energy(every(4, (2, 4)), cost).min()
        result = proxlang.load("segment").bind(cost=cost).solve(max_iter=max_iter, dtype="float32")
        assert np.array_equal(result["u"], np.eye(4)[result["labels"]])
        assert result.energy == pytest.approx(partition_energy(result["labels"], cost), abs=1e-10)
        assert result.lower_bound <= best <= result.energy + 1e-10
        assert result.iterations <= (max_iter or np.inf)
        assert max_iter or (result.status == "converged" and result.energy < best + 0.1)


@pytest.mark.exhaustive_after(1)
@pytest.mark.parametrize("max_iter", [1, 3, 10, 100, None])
def test_the_bound_and_the_result_enclose_the_best_shape_of_each_volume(max_iter):
    shapes, cost = every(2, (3, 4)), noise(0, 3, 4)
    energies = variation(shapes) + (shapes * cost).sum(axis=(1, 2))
    for volume in (0, 1, 5, 11, 12):
        result = proxlang.load("segment_volume").bind(cost=cost, volume=volume).solve(max_iter=max_iter)
        assert (np.count_nonzero(result["u"] == 1), np.count_nonzero(result["u"] == 0)) == (volume, 12 - volume)
        assert result.violation == 0
        assert result.lower_bound <= energies[shapes.sum(axis=(1, 2)) == volume].min() <= result.energy + 1e-10


def _gradients(u, rows, columns):
    down = cp.vstack([u[1:] - u[:-1], np.zeros((1, columns))])
    right = cp.hstack([u[:, 1:] - u[:, :-1], np.zeros((rows, 1))])
    return cp.vstack([cp.vec(down, order="C"), cp.vec(right, order="C")])


@pytest.mark.parametrize("model", ["segment", "segment_pairwise"])
@pytest.mark.exhaustive
def test_without_entropy_the_relaxation_is_that_of_cvxpy(model):
    cost = junction_cost(8, turn=0.1).astype(float)
    shares = [cp.Variable((8, 8), nonneg=True) for _ in range(4)]
    gradients, constraints = [_gradients(u, 8, 8) for u in shares], [sum(shares) == 1]
    length = 0.5 * sum(cp.sum(cp.norm(g, axis=0)) for g in gradients)
    if model == "segment_pairwise":
        flows = {pair: cp.Variable((2, 64)) for pair in itertools.combinations(range(4), 2)}
        length = sum(cp.sum(cp.norm(w, axis=0)) for w in flows.values())
        constraints += [
            g == sum(((i == k) - (j == k)) * w for (i, j), w in flows.items()) for k, g in enumerate(gradients)
        ]
    data = sum(cp.sum(cp.multiply(cost[..., k], u)) for k, u in enumerate(shares))
    least = cp.Problem(cp.Minimize(length + data), constraints).solve()
    result = proxlang.load(model).bind(cost=cost, theta=0).solve()
    assert least * (1 - 2e-4) <= result.relaxed_bound <= least <= result.relaxed_energy <= least * (1 + 2e-4)
    assert np.array_equal(result["labels"], result["soft"].argmax(axis=-1))


def test_the_perimeter_of_hard_corners():
    problem = proxlang.load("segment_pairwise").bind(cost=np.zeros((2, 2, 4)))
    # The first pixel meets two others, which then each meet the last across a straight edge.
    three = 2 * np.cos(np.pi / 12)
    for labels, length in (([0, 1, 0, 1], 2), ([0, 1, 1, 1], 2**0.5), ([0, 1, 2, 3], three + 2), ([2, 2, 2, 2], 0)):
        assert problem.energy(u=np.eye(4)[labels].reshape(2, 2, 4)) == pytest.approx(length, abs=1e-10)


@pytest.mark.exhaustive
def test_entropy_sharpens_a_junction_and_lowers_its_energy():
    model, cost = proxlang.load("segment"), junction_cost(64)
    plain, problem = model.bind(cost=cost, theta=0).solve(), model.bind(cost=cost)
    sharp, again = problem.solve(threads=1), problem.solve(threads=2)
    assert (plain.status, sharp.status) == ("converged", "converged")
    assert sharp.energy < plain.energy - 0.5
    assert sharp.entropy < plain.entropy / 4
    assert sharp.lower_bound == pytest.approx(plain.lower_bound, rel=2e-4)
    soft = sharp["soft"][sharp["soft"] > 0].astype(float)
    assert sharp.entropy == pytest.approx(-(soft * np.log(soft)).sum())
    assert sharp.relaxed_energy == pytest.approx(problem.energy(u=sharp["soft"]))
    assert np.array_equal(sharp["soft"], again["soft"])
    assert problem.solve(start=sharp, max_iter=5).energy <= sharp.energy


@pytest.mark.exhaustive
@pytest.mark.parametrize("theta", [0.01, 0.3, 50])
def test_entropy_never_makes_the_answer_worse(theta):
    model, cost = proxlang.load("segment"), 0.4 * noise(1, 20, 20, 4)
    assert model.bind(cost=cost, theta=theta).solve().energy <= model.bind(cost=cost, theta=0).solve().energy + 1e-9


@pytest.mark.exhaustive
def test_a_short_budget_is_shared_with_the_descent():
    model, cost = proxlang.load("segment"), junction_cost(64)
    sharp, plain = (model.bind(cost=cost, theta=theta).solve(max_iter=500) for theta in (0.1, 0))
    assert (sharp.status, sharp.iterations) == ("max_iter", 500)
    assert sharp.entropy < plain.entropy / 2


@pytest.mark.parametrize("after", [1, 900])
def test_a_callback_stops_either_stage_with_a_partition(after):
    problem = proxlang.load("segment").bind(cost=junction_cost(64))
    result = problem.solve(callback=lambda progress: progress.iteration >= after)
    assert result.status == "interrupted"
    assert after <= result.iterations < 2 * after + 50
    assert result.energy == pytest.approx(partition_energy(result["labels"], junction_cost(64)))
    assert problem.solve(time_limit=0).status == "time_limit"


@pytest.mark.exhaustive
def test_no_threshold_beats_the_one_chosen():
    cost = 1.5 * noise(2, 24, 24)
    result = proxlang.compile(BINARY).bind(cost=cost, theta=0).solve()
    cuts = (result["soft"] > np.linspace(0.05, 0.95, 19)[:, None, None]).astype(float)
    energies = variation(cuts) + (cuts * cost).sum(axis=(1, 2))
    assert result.energy <= energies.min() + 1e-9 < energies[9]


@pytest.mark.exhaustive
def test_the_spare_volume_becomes_one_round_blob():
    model, cost = proxlang.load("segment_volume"), square_and_rectangle(24)
    plain, sharp = (model.bind(cost=cost, volume=2 * 576, theta=theta).solve() for theta in (0, 0.1))
    assert sharp["u"][cost < 0].all()
    assert sharp["u"][cost == 0].sum() == 576
    assert variation(sharp["u"] * (cost == 0)) < 1.2 * np.sqrt(4 * np.pi * 576)
    assert sharp.energy < plain.energy - 10


@pytest.mark.exhaustive
def test_the_schedule_raises_theta_until_the_solution_is_discrete():
    model = proxlang.compile(SCHEDULED)
    fixed, raised = (model.bind(cost=square_and_rectangle(8), theta=0, growth=growth).solve() for growth in (1, 2))
    assert raised.status == "converged"
    assert raised.entropy < fixed.entropy / 20
    assert raised.energy < fixed.energy
    assert raised.lower_bound == pytest.approx(fixed.lower_bound, rel=1e-3)


@pytest.mark.exhaustive
def test_a_seed_repeats_a_run_and_another_changes_it():
    model = proxlang.compile("param seed" + SCHEDULED.replace("growth = growth", "growth = 1, seed = seed"))
    first, again, other = (
        model.bind(cost=square_and_rectangle(8), seed=seed).solve(max_iter=100)["soft"] for seed in (3, 3, 4)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)


@pytest.mark.exhaustive
def test_bounded_volumes_and_fixed_pixels():
    text = (
        "input keep[y, x]\nparam least, most\nsubject to least <= 0.5 * sum(u) <= most\nsubject to keep * (u - 1) == 0"
    )
    model, cost, keep = proxlang.compile(BINARY + text), 4 * square_and_rectangle(4), np.zeros((20, 28))
    keep[0, 0] = 1
    for least, most, area in ((0, 1e6, 17), (0, 5.3, 10), (20.2, 30, 41)):
        for max_iter in (2, None):
            result = model.bind(cost=cost, keep=keep, least=least, most=most).solve(max_iter=max_iter)
            assert (result["u"][0, 0], result.violation) == (1, 0)
            assert 2 * least <= result["u"].sum() <= 2 * most
        assert result["u"].sum() == area


@pytest.mark.exhaustive
def test_each_row_has_a_volume_of_its_own():
    model, widths = proxlang.compile(BINARY + "input width[y]\nsubject to rows: sum(u, x) == width"), np.arange(7)
    result = model.bind(cost=noise(0, 7, 6), width=widths).solve()
    assert result["u"].sum(axis=1).tolist() == widths.tolist()
    assert result.multipliers["rows"].shape == (7,)
    with pytest.raises(InputError, match="a whole number from 0 to 5, not 6 at y = 6"):
        model.bind(cost=noise(0, 7, 5), width=widths)


@pytest.mark.parametrize("max_iter", [1, 400])
@pytest.mark.exhaustive
def test_labels_meet_their_volumes(max_iter):
    model = proxlang.compile(LABELS + "input area[l]\nsubject to sum(u, y, x) == area")
    for areas in ([100, 0, 33, 123], [64] * 4):
        result = model.bind(cost=junction_cost(16), area=np.array(areas)).solve(max_iter=max_iter)
        assert result["u"].sum(axis=(0, 1)).tolist() == areas
        assert (result["u"].sum(axis=-1) == 1).all()
    with pytest.raises(InputError, match="must add up to 256, not 4"):
        model.bind(cost=junction_cost(16), area=1)


@pytest.mark.exhaustive
def test_one_label_has_a_least_volume():
    result = (
        proxlang.compile(LABELS + "subject to sum(u[l = 1]) >= 150").bind(cost=junction_cost(16)).solve(max_iter=99)
    )
    assert result["u"][..., 1].sum() >= 150 and result.violation == 0


CENTROID = "param cy, cx\nsubject to sum(u) == 80\nsubject to sum(y * u) == cy * 80\nsubject to sum((x - cx) * u) == 0"


@pytest.mark.exhaustive
def test_a_centroid_is_met_exactly_or_reported():
    model, (y, x) = proxlang.compile(BINARY + CENTROID), np.mgrid[:24, :30]
    cost = 0.02 * np.hypot(y - 11, x - 14)
    result = model.bind(cost=cost, cy=9.5, cx=17.25, theta=0.3).solve(max_iter=20_000)
    u = result["u"]
    assert (u.sum(), (y * u).sum(), (x * u).sum()) == (80, 9.5 * 80, 17.25 * 80)
    assert variation(u) < 1.5 * np.sqrt(4 * np.pi * 80)
    with pytest.warns(ProxWarning, match=r"no rounding was found that meets sum\(y \* u\) == cy \* 80"):
        result = model.bind(cost=cost, cy=9.505, cx=17.25, theta=0.3).solve(max_iter=2000)
    assert (result["u"].sum(), result.violation) == (80, pytest.approx(0.4))


@pytest.mark.exhaustive
def test_continuous_unknowns_are_solved_again_for_the_rounded_ones():
    model = proxlang.compile(SWITCHED)
    f = np.array([0.0, 0.1, 1.0, 1.8])
    result = model.bind(f=f).solve()
    assert result["on"].tolist() == [0, 0, 1, 1]
    assert result["v"] == pytest.approx([0, 0, 1, 1.8], abs=1e-2)
    assert result.lower_bound <= 1.01 == pytest.approx(result.energy, abs=1e-3)


@pytest.mark.parametrize("volume", [-1, 2.5, 13])
def test_an_impossible_volume_is_refused_with_the_range(volume):
    with pytest.raises(InputError, match=f"must be a whole number from 0 to 12, not {volume}"):
        proxlang.load("segment_volume").bind(cost=np.zeros((3, 4)), volume=volume)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("subject to sum(u) <= -1", "must be from 0 to 12, not -1"),
        ("subject to sum(u) >= 12.5", "must be from 0 to 12, not 12.5"),
        ("subject to 2.2 <= sum(u) <= 2.8", "at least 3 and at most 2"),
        ("subject to sum((x < 2) * u) == 7", "from 0 to 6, not 7"),
        ("relax u by entropy(grow = 2)", "did you mean 'growth'"),
        ("relax u by entropy(growth = 0.5)", "growth must be a number from 1 to 100"),
        ("relax u by entropy(seed = -1)", "seed must be a whole number"),
        ("relax u by entropy(seed = 2^20)", "from 0 to 65,535"),
        ("output p = perimeter(u)", "onehot"),
    ],
)
def test_faults_are_named(line, message):
    with pytest.raises((InputError, ModelError), match=message):
        proxlang.compile(BINARY + line).bind(cost=np.zeros((3, 4)))


@pytest.mark.parametrize(
    ("model", "line", "reason"),
    [
        (BINARY, "u >= 2", None),
        (BINARY, "(x == 2) * (u - 0.5) == 0", "leave u neither 0 nor 1 at y = 0, x = 2"),
        (LABELS, "u <= 0.9 + (y < 1)", "leave u no label at y = 1, x = 0"),
        (LABELS, "u >= 0.1 * (l < 2)", "leave u no label at y = 0, x = 0"),
    ],
)
def test_contradictory_pixels_are_infeasible(model, line, reason):
    problem = proxlang.compile(f"{model}subject to {line}").bind(cost=np.zeros((3, 4, 4)[: 2 + (model is LABELS)]))
    with pytest.warns(ProxWarning, match=reason):
        assert problem.solve().status == "infeasible"


@pytest.mark.parametrize(
    ("name", "inputs"),
    [("segment", {"cost": junction_cost(12)}), ("segment_volume", {"cost": noise(0, 5, 6), "volume": 7})],
)
@pytest.mark.exhaustive
def test_the_shared_models_are_the_bundled_ones(shared, name, inputs):
    theirs, ours = (proxlang.load(model).bind(**inputs).solve() for model in (shared / "models" / f"{name}.prox", name))
    assert np.array_equal(theirs["u"], ours["u"])
