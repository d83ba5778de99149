"""Each operator against an explicit matrix: its NumPy value, its kernel, its adjoint and its absolute sums."""

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import aslinearoperator

import proxlang
from proxlang.engines.saddle.plan import plan_for
from proxlang.engines.saddle.session import Session
from proxlang.run.monitor import Monitor
from proxlang.run.options import Options
from proxlang.split.splitter import split
from tests.operators.probing import both_ways
from tests.oracles import operators as plain

SHAPES = [(1, 1), (1, 6), (5, 1), (3, 19), (7, 4)]
BORDERS = list(plain.PAD)
MODEL = """
grid y, x
input a[y, x], ey[y, x], ex[y, x], k[ky, kx], line[n], small[i, j], mix[d, c], A[m, y, x], B[m, y, x], C[m, y, x]
var u[y, x, {last}]
output z = {text}
minimize sum(abs(z)) + sum(abs(u))
"""
# The text, the last axis of u, and the same in NumPy with the result's axes in the order of an output.
OPERATORS = [
    ("grad(u)", "c", lambda u, d: plain.grad(u)),
    ("grad(u, x)", "c", lambda u, d: plain.grad(u)[..., 1:]),
    ("grad(u, border = periodic)", "c", lambda u, d: plain.grad(u, "periodic")),
    ("div(u)", "dir", lambda u, d: plain.div(u)),
    ("div(u, border = zero)", "dir", lambda u, d: plain.div(u, "zero")),
    ("symgrad(u)", "dir", lambda u, d: plain.symgrad(u)),
    ("hessian(u[c = 1])", "c", lambda u, d: plain.hessian(u[..., 1])),
    ("laplacian(a * u)", "c", lambda u, d: plain.laplacian(d["a"][..., None] * u)),
    ("diff(u, y = 1, x = -2) / 3", "c", lambda u, d: plain.diff(u, 1, -2) / 3),
    ("shift(u, y = -1, x = 2) - u", "c", lambda u, d: plain.shift(u, -1, 2) - u),
    ("shift(u, y = 3, x = -20, border = mirror)", "c", lambda u, d: plain.shift(u, 3, -20, "mirror")),
    ("shift(u, x = 17, border = zero) + u", "c", lambda u, d: plain.shift(u, 0, 17, "zero") + u),
    *((f"conv(u, k, border = {b})", "c", lambda u, d, b=b: plain.conv(u, d["k"], b)) for b in BORDERS),
    ("conv(u, line, y)", "c", lambda u, d: plain.conv(u, d["line"][:, None])),
    ("sample(u, ey, ex)", "c", lambda u, d: plain.sample(u, d["ey"], d["ex"])),
    ("downsample(u, i, j)", "c", lambda u, d: plain.downsample(u, *d["small"].shape)),
    ("crop(u, i = size(y) - size(i), j = 0)", "c", lambda u, d: u[-len(d["small"]) :, : d["small"].shape[1]]),
    ("cumsum(cumsum(u, x), c)", "c", lambda u, d: u.cumsum(axis=1).cumsum(axis=2)),
    ("sum(mix * u, c)", "c", lambda u, d: u @ d["mix"].T),
    ("u - sum(u, y) + u[x = -1]", "c", lambda u, d: u - u.sum(axis=0) + u[:, -1:]),
    ("where(a > 0, stack(u[c = 0], 2 * sum(u)), 0)", "c",
     lambda u, d: (d["a"][..., None] > 0) * np.stack([u[..., 0], np.full(u.shape[:2], 2 * u.sum())], axis=-1)),
    *((f"sum({name} * u[c = 0], y, x)", "c", lambda u, d: np.tensordot(d["A"], u[..., 0])) for name in "ABC"),
    ("sum(B * sum(B * u, y, x), m)", "c", lambda u, d: np.tensordot(d["A"], np.tensordot(d["A"], u), (0, 0))),
]  # fmt: skip


def data_for(shape, kernel=(4, 3)):
    random = np.random.default_rng(0)
    matrix = random.standard_normal((20, *shape)) * (random.random((20, *shape)) < 0.4)
    return {
        "a": random.standard_normal(shape),
        "k": random.standard_normal(kernel),
        "line": random.standard_normal(5),
        "ey": random.uniform(-1, shape[0], shape),
        "ex": random.uniform(-1, shape[1], shape),
        "small": np.zeros((min(shape[0], 2), min(shape[1], 3))),
        "mix": random.standard_normal((3, 2)),
        "A": matrix,
        "B": sparse.csr_array(matrix.reshape(20, -1)),
        "C": aslinearoperator(matrix.reshape(20, -1)),
    }


def check(model, function, data, bounds=False):
    binding, random = model.bind(**data)._binding, np.random.default_rng(1)
    node, shape = binding.energy.results["z"], (*data["a"].shape, 2)
    matrix = plain.matrix(lambda u: function(u, data), shape)
    u, y = random.standard_normal(shape), random.standard_normal(binding.evaluate.sizes.shape(node.axes))
    np.testing.assert_allclose(binding.evaluate.having({"u": u})(node).ravel(), matrix @ u.ravel(), atol=1e-11)

    plan = plan_for(split(binding.energy, binding.evaluate.sizes), "float64")
    session = Session(plan, binding.evaluate, Options(), Monitor(Options()))
    steps, image, given, back = plan.build(both_ways, node, False)
    session.put(plan.primals["u"], u)
    session.put(given, y)
    session.run(steps)
    np.testing.assert_allclose(session.get(image).ravel(), matrix @ u.ravel(), atol=1e-11)
    np.testing.assert_allclose(session.get(back).ravel(), matrix.T @ y.ravel(), atol=1e-11)
    if bounds:
        steps, image, _, back = plan.build(both_ways, node, True)
        session.run(steps)
        rows, columns = (np.sqrt(np.maximum(session.get(block).ravel(), 1e-300)) for block in (image, back))
        assert np.linalg.norm(matrix / rows[:, None] / columns, 2) <= 1 + 1e-9


QUICK = ("grad(u)", "conv(u, k, border = mirror)", "sample(u, ey, ex)", "sum(C * u[c = 0], y, x)")


@pytest.mark.exhaustive_after(3)
@pytest.mark.parametrize(
    ("text", "last", "function"),
    [pytest.param(*row, id=row[0], marks=() if row[0] in QUICK else pytest.mark.exhaustive) for row in OPERATORS],
)
def test_an_operator_is_its_matrix(text, last, function):
    model = proxlang.compile(MODEL.format(text=text, last=last))
    for shape in SHAPES:
        check(model, function, data_for(shape), bounds=shape == SHAPES[-1])


@pytest.mark.exhaustive
def test_a_long_running_sum_runs_on_the_host():
    model, data = proxlang.compile(MODEL.format(text="cumsum(u, x)", last="c")), data_for((1, 150))
    assert "On the host" in model.bind(**data).explain()
    check(model, lambda u, d: u.cumsum(axis=1), data)


@pytest.mark.parametrize("kernel", [(3, 3), (4, 2), (1, 5)])
def test_conv_is_the_one_of_scipy(kernel):
    data = data_for((9, 11), kernel)
    binding = proxlang.compile(MODEL.format(text="conv(a, k) + u", last="c")).bind(**data)._binding
    found = binding.evaluate.having({"u": np.zeros((9, 11, 2))})(binding.energy.results["z"])
    np.testing.assert_allclose(found[..., 0], ndimage.convolve(data["a"], data["k"], mode="nearest"), atol=1e-12)


def test_an_operator_with_a_wrong_adjoint_is_refused():
    from scipy.sparse.linalg import LinearOperator

    wrong = LinearOperator((3, 3), matvec=np.cumsum, rmatvec=np.cumsum)
    with pytest.raises(proxlang.InputError, match="not the adjoint"):
        proxlang.load("min_norm").bind(A=wrong, b=np.ones(3))


def test_a_sparse_matrix_outside_a_product_is_refused():
    model = proxlang.compile("input A[m, n]\nvar v[n]\nminimize sum((A - v)^2)")
    with pytest.raises(proxlang.ModelError, match=r"A is sparse.*sum\(A \* v, n\)"):
        model.bind(A=sparse.eye(3))
