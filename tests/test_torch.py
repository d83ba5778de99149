"""The layer under real autograd, against a minimiser in closed form that PyTorch differentiates itself."""

import pytest

import proxlang

pytestmark = pytest.mark.exhaustive

RIDGE = """
grid y, x
input f[y, x], w[y, x]
param lam = 1
var u[y, x]
minimize sum((u - f)^2) + lam * sum(w * u^2)
"""


@pytest.fixture(scope="module")
def torch():
    return pytest.importorskip("torch")


@pytest.fixture
def layer_of(torch):
    from proxlang.torch import Layer

    return lambda text, *results: Layer(proxlang.compile(text), *results, tol=1e-10)


@pytest.mark.parametrize("lam", [0.7, [0.7], [0.2, 0.7, 1.5]])
def test_results_and_gradients_of_batched_and_shared_inputs(torch, layer_of, lam):
    torch.manual_seed(0)
    f, w = (torch.rand(size, 4, 5, dtype=torch.float64).add(0.1).requires_grad_() for size in (3, 1))
    lam, target = torch.tensor(lam, dtype=torch.float64, requires_grad=True), torch.rand(3, 4, 5)
    weight = lam.reshape(-1, 1, 1) * w
    exact = f / (1 + weight), (f**2 * weight / (1 + weight)).sum((1, 2))

    def gradients(u, energy):
        return torch.autograd.grad(((u - target) ** 2).sum() + (energy**2).sum() / 10, (f, w, lam))

    found = layer_of(RIDGE, ["u", "energy"])(f=f, w=w, lam=lam)
    torch.testing.assert_close(found, exact, rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(gradients(*found), gradients(*exact), rtol=1e-2, atol=1e-3)


def test_a_tensor_may_change_between_the_passes(torch, layer_of):
    f, w = torch.ones(2, 3, 3, requires_grad=True), torch.ones(2, 3, 3)
    u = layer_of(RIDGE)(f=f, w=w, lam=3)
    w.zero_()
    u.sum().backward()
    torch.testing.assert_close(f.grad, torch.full_like(f, 0.25), rtol=1e-2, atol=0)


def test_bad_calls_name_their_cause(torch, layer_of):
    with pytest.raises(proxlang.InputError, match="'v' is not a result"):
        layer_of(RIDGE, "v")
    with pytest.raises(proxlang.InputError, match="f has 2, w has 3"):
        layer_of(RIDGE)(f=torch.ones(2, 3, 3), w=torch.ones(3, 3, 3))
    with pytest.raises(proxlang.InputError, match="needs a tensor"):
        layer_of(RIDGE)(f=[[1.0]], w=1)
    binary = layer_of("grid x\ninput f[x]\nvar u[x] in {0, 1}\nminimize sum(f * u)")
    with pytest.raises(proxlang.InputError, match="needs a convex model"):
        binary(f=torch.ones(1, 4, requires_grad=True)).sum().backward()
