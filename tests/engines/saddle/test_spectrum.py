"""Symbols against explicit matrices. Nothing here is compiled."""

import numpy as np
import pytest
from scipy import fft

import proxlang
from proxlang.engines.saddle.metric import analyse
from proxlang.engines.saddle.spectrum import basis_of
from proxlang.graph.axes import aligned
from proxlang.split.splitter import split

RANDOM = np.random.default_rng(0)
BELL = np.array([[1, 2, 1], [2, 5, 2], [3, 4, 3], [2, 5, 2], [1, 2, 1]]) / 30
HEAD = "grid y, x\ninput a[y, x], bell[i, j], skew[m, n]\nvar u[y, x], w[y, x, dir]\nminimize sum((u - a)^2) + "
TERMS = [
    ("norm(grad(u))", "exact"),
    ("sqrt(diff(u, y = 1)^2 + diff(u, x = -1)^2)", "exact"),
    ("abs(size(x) * (shift(u, x = 1) - u))", "exact"),
    ("norm(grad(u, spacing = stack(3, 1)))", "exact"),
    ("abs(laplacian(u))", "exact"),
    ("abs(conv(u, bell, border = mirror) - 2 * u - a)", "exact"),
    ("abs(conv(u, skew, border = periodic) - shift(u, y = 2, border = periodic))", "exact"),
    ("norm(grad(u, border = periodic))", "exact"),
    ("norm(hessian(u))", "above"),
    ("norm(a * grad(u))", "above"),
    ("norm(grad(u) - w)", "above"),
    ("norm(symgrad(w))", "above"),
    ("abs(conv(u, bell))", "near"),
    ("abs(conv(u, skew, border = mirror))", "near"),
    ("abs(diff(u, y = 1, x = 1))", "near"),
    ("abs(div(w))", "near"),
    ("norm(grad(a * u))", "probed"),
    ("abs(cumsum(u, x))", "probed"),
]


def problem_of(term, shape):
    inputs = {"a": RANDOM.standard_normal(shape), "bell": BELL, "skew": RANDOM.random((2, 3))}
    return proxlang.compile(f"{HEAD}sum({term})").bind(**inputs)


def gram_matrix(term, evaluate, shapes):
    """`K^T K`, with the components of the unknowns one after the other."""
    zeros, columns = {name: np.zeros(shape) for name, shape in shapes.items()}, []

    def image(values):
        return np.concatenate([np.ravel(evaluate.having(values)(piece.node)) for piece in term.pieces])

    for name, shape in shapes.items():
        for unit in np.eye(np.prod(shape)):
            impulse = np.moveaxis(unit.reshape(-1, *shape[:2]), 0, -1).reshape(shape)
            columns.append(image(zeros | {name: impulse}))
    transposed = np.array(columns) - image(zeros)
    return transposed @ transposed.T


@pytest.mark.exhaustive_after(6)
@pytest.mark.parametrize(("text", "fit"), TERMS)
def test_a_symbol_is_what_it_claims_to_be(text, fit):
    for shape in [(5, 4), (1, 3)]:
        binding = problem_of(text, shape)._binding
        evaluate = binding.evaluate
        saddle = split(binding.energy, evaluate.sizes)
        basis, (term,), (_, (symbol,)) = basis_of(saddle), saddle.duals, analyse(saddle, evaluate)
        assert symbol.fit == fit
        if fit not in ("exact", "above"):
            return
        shapes = {name: own for name, own in (("u", shape), ("w", (*shape, 2))) if name in term.unknowns}
        gram = gram_matrix(term, evaluate, shapes)
        along = fft.fft if basis.periodic else fft.dct
        transform = np.kron(*(along(np.eye(length), axis=0, norm="ortho") for length in shape))
        diagonals = []
        for name, own in shapes.items():
            diagonal = aligned(symbol.diagonal(basis, name, evaluate.sizes), basis.axes[name], ("y", "x"))
            diagonal = np.broadcast_to(diagonal, shape)
            diagonals += [diagonal.ravel()] * (1 + (len(own) > 2))
        transform = np.kron(np.eye(len(diagonals)), transform)
        surplus = np.linalg.eigvalsh(transform.conj().T @ np.diag(np.concatenate(diagonals)) @ transform - gram)
        assert surplus.min() > -1e-10
        assert fit == "above" or surplus.max() < 1e-10


def test_explain_names_the_transform_and_each_term():
    text = problem_of("(conv(u, bell, border = mirror) - a)^2 + abs(conv(u, skew)) + norm(w)", (8, 8)).explain(
        method="admm"
    )
    for words in (
        "cosine transform of u along [y, x]",
        "solved in it exactly",
        "enlarged for the border",
        "G of w: split off",
    ):
        assert words in text


def test_a_term_whose_pieces_lie_on_different_axes_is_probed():
    model = proxlang.compile(f"{HEAD}sum(w^2)\nsubject to max(grad(u)) <= grad(u)")
    assert "probing" in model.bind(a=np.eye(6), bell=BELL, skew=BELL).explain(method="admm")
