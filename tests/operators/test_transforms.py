"""Fourier and wavelet transforms and complex matrices, against NumPy, PyWavelets and sums written out."""

import numpy as np
import pytest
import pywt
from scipy import ndimage, sparse
from scipy.sparse.linalg import aslinearoperator

import proxlang
from tests.operators.probing import check_operator

SHAPES = [(1, 1), (1, 6), (13, 1), (8, 12), (7, 5)]
MODEL = """
grid y, x
input a[y, x]: complex, k[i, j]: complex, at[m, n, dir], moving[c, m, dir], frames[c], w[m, n]: complex
input A[m, n, y, x]: complex, B[m, n, y, x]: complex, C[m, n, y, x]: complex, R[m, n, y, x]
var u[y, x, c] in {domain}
output z = {text}
minimize sum(abs(z)) + sum(abs(u))
"""


def centred(transform, u):
    return np.fft.fftshift(transform(np.fft.ifftshift(u, (0, 1)), axes=(0, 1), norm="ortho"), (0, 1))


def waves(at, shape):
    """On the axes of `at`, then y and x."""
    positions = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2
    return np.exp(-2j * np.pi * np.tensordot(at / shape, positions, (-1, -1))) / np.sqrt(np.prod(shape))


def product(matrix, u):
    return np.einsum("mnyx,yxc->cmn", matrix, u)


def rare(*row):
    return pytest.param(*row, marks=pytest.mark.exhaustive, id=row[0])


OPERATORS = [
    pytest.param("fftc(a * u)", "complex", lambda u, d: centred(np.fft.fftn, d["a"][..., None] * u), id="sense"),
    rare("fft(u)", "[-inf, inf]", lambda u, d: np.fft.fftn(u, axes=(0, 1), norm="ortho")),
    rare("ifft(conj(u), y) / a", "complex",
         lambda u, d: np.fft.ifft(u.conj(), axis=0, norm="ortho") / d["a"][..., None]),
    rare("imag(ifftc(2j * u))", "complex", lambda u, d: centred(np.fft.ifftn, 2j * u).imag),
    rare("conv(u, k)", "complex", lambda u, d: ndimage.convolve(u, d["k"][..., None], mode="nearest")),
    rare("nufft(u, at)", "complex", lambda u, d: product(waves(d["at"], u.shape[:2]), u)),
    rare("nufft(u, moving)", "complex", lambda u, d: np.einsum("cmyx,yxc->cm", waves(d["moving"], u.shape[:2]), u)),
    *(rare(f"sum(w * {name} * u[c = 1], y, x)", "complex", lambda u, d: d["w"] * product(d["A"], u)[1])
      for name in "ABC"),
    rare("sum(R * a * u[c = 0], y, x)", "complex", lambda u, d: product(d["A"].real, d["a"][..., None] * u)[0]),
    rare("conj(C) @ sum(B * u, y, x)", "complex",
         lambda u, d: np.einsum("mnyx,cmn->yxc", d["A"].conj(), product(d["A"], u))),
]  # fmt: skip


def data_for(shape):
    random = np.random.default_rng(0)

    def noise(*shape):
        return random.standard_normal(shape) + 1j * random.standard_normal(shape)

    matrix = noise(3, 4, *shape) * (random.random((3, 4, *shape)) < 0.6)
    flat = matrix.reshape(12, -1)
    arrays = {"a": noise(*shape), "k": noise(3, 3), "w": noise(3, 4), "frames": np.zeros(2), "A": matrix}
    paths = {"at": random.uniform(-9, 9, (3, 4, 2)), "moving": random.uniform(-9, 9, (2, 3, 2))}
    return arrays | paths | {"B": sparse.csr_array(flat), "C": aslinearoperator(flat), "R": sparse.csr_array(flat.real)}


@pytest.mark.parametrize(("text", "domain", "function"), OPERATORS)
def test_a_complex_operator_and_its_adjoint(text, domain, function):
    model = proxlang.compile(MODEL.format(text=text, domain=domain))
    for shape in SHAPES:
        data = data_for(shape)
        check_operator(model.bind(**data), lambda u, data=data: function(u, data), bounds=shape == SHAPES[-1])


@pytest.mark.exhaustive
@pytest.mark.parametrize("shape", [(17,), (5, 4, 7)])
def test_nufft_is_that_of_finufft_in_one_and_three_dimensions(shape):
    finufft, axes = pytest.importorskip("finufft"), ", ".join("tyx"[: len(shape)])
    text = f"grid {axes}\ninput a[{axes}], at[m, dir]\nvar u[{axes}] in complex\n"
    text += "output z = nufft(u, at)\nminimize sum(abs(z))"
    at = np.random.default_rng(0).uniform(-0.5, 0.5, (30, len(shape)))
    transform = getattr(finufft, f"nufft{len(shape)}d2")

    def function(u):
        return transform(*np.ascontiguousarray(2 * np.pi * at.T), u, eps=1e-14, nthreads=1) / np.sqrt(u.size)

    problem = proxlang.compile(text).bind(a=np.zeros(shape), at=at * shape)
    check_operator(problem, function)
    check_operator(problem, function, dtype="float32", tolerance=1e-5)


def wavelet_problem(text, shape):
    model = proxlang.compile(f"grid y, x\ninput a[y, x]\nvar u[y, x]\noutput z = {text}\nminimize sum(abs(z))")
    return model.bind(a=np.zeros(shape))


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    ("options", "family", "levels", "axes"),
    [
        ("", "db4", 3, (0, 1)),
        (", family = haar, levels = 1", "haar", 1, (0, 1)),
        (", x, family = coif2", "coif2", 3, (1,)),
    ],
)
def test_wavelet_is_that_of_pywavelets(options, family, levels, axes):
    def function(u):
        return pywt.coeffs_to_array(pywt.wavedecn(u, family, "periodization", levels, axes), axes=axes)[0]

    check_operator(wavelet_problem(f"wavelet(u{options})", (8, 24)), function, bounds=not options)


@pytest.mark.parametrize("shape", [*SHAPES, (23, 18)])
def test_wavelet_is_orthonormal_at_any_size(shape):
    u = np.random.default_rng(0).standard_normal(shape)
    binding = wavelet_problem("stack(wavelet(u, levels = 5), iwavelet(wavelet(u)))", shape)._binding
    z = binding.evaluate.having({"u": u})(binding.energy.results["z"])
    assert np.sum(z[..., 0] ** 2) == pytest.approx(np.sum(u**2), rel=1e-12)
    np.testing.assert_allclose(z[..., 1], u, atol=1e-12)


def test_the_rows_of_a_matrix_may_be_several_axes_of_which_it_sizes_one():
    model = proxlang.compile("input A[a, s, y, x], g[a], f[y, x]\nvar u[y, x]\nminimize sum(s * sum(A * u, y, x))")
    matrix, u = np.arange(72.0).reshape(12, 6), np.arange(6.0).reshape(2, 3)
    expected = (np.arange(4) * (matrix @ u.ravel()).reshape(3, 4)).sum()
    assert model.bind(A=sparse.csr_array(matrix), g=np.ones(3), f=u).energy(u=u) == expected
    with pytest.raises(proxlang.InputError, match="the axis a has 5 entries in g.* but 12 in A"):
        model.bind(A=sparse.csr_array(matrix), g=np.ones(5), f=u)


def test_a_complex_operator_needs_the_hermitian_adjoint_and_a_complex_input():
    from scipy.sparse.linalg import LinearOperator

    text = "input A[m, n]{}\nvar v[n] in complex\nminimize sum(abs(A @ v - 1)^2)"
    with pytest.raises(proxlang.InputError, match="not the adjoint"):
        proxlang.compile(text.format(": complex")).bind(
            A=LinearOperator((3, 3), *[lambda v: 1j * v] * 2, dtype=complex)
        )
    with pytest.raises(proxlang.InputError, match=": complex"):
        proxlang.compile(text.format("")).bind(A=aslinearoperator(1j * np.eye(3)))


def test_a_name_of_the_models_own_hides_a_built_in():
    text = (
        "input real[n], mean\nfn fft(t) = 2 * t\nlet angle = 3\nvar wavelet[n]\nminimize sum(fft(real)) + mean + angle"
    )
    assert proxlang.compile(text).bind(real=[1, 2], mean=4).energy() == 13
