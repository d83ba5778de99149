import math

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import proxlang

HEAD = "grid y, x\ninput f[y, x, c]\nparam lam = 0.1\nvar u[y, x, c]\n"
F = np.arange(24.0).reshape(2, 4, 3) / 10


def energy(expression, head=HEAD):
    """Data alone, so any expression is allowed."""
    return proxlang.compile(f"{head}minimize {expression}").bind(f=F).energy()


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-2^2", -4),
        ("2^-1 + 2**3^2", 512.5),
        ("8 / 4 / 2 - 3 - 1", -3),
        ("1e1 + .5 + 2.", 12.5),
        ("(1 < 2) + (2 <= 1) + (3 == 3) + (3 != 3) + (pi > 3) + (inf >= 0)", 4),
        ("sum(f[c = 1][y = 0])", F[0, :, 1].sum()),
        ("f[y = 1, x = -1, c = 0]", F[1, -1, 0]),
        ("sum(x * f)", (np.arange(4)[:, None] * F).sum()),
        ("size(x) * size(c)", 12),
        ("sum(norm(f))", np.linalg.norm(F, axis=2).sum()),
        ("sum(norm(f, y, p = 1)) + max(f) + sum(min(f, c))", F.sum() + F.max() + F.min(axis=2).sum()),
        ("sum(norm(f, 1)) + sum(norm(f, x, inf)) + sum(norm(f, 2)^2)", F.sum() + F[:, -1].sum() + (F**2).sum()),
        ("sum(1 - f)", (1 - F).sum()),
        ("sum(gray(f))", (F @ [0.299, 0.587, 0.114]).sum()),
        ("sum(argmax(-f, c)) + sum(argmax(f, x))", 18),
        ("sum(stack(f, 2 * f)[stack = 1])", 2 * F.sum()),
        ("sum(where(f > 1, f, 0)) + sum(nonzero(f))", F[F > 1].sum() + 23),
        ("huber(0.5, 1) + huber(-3, 1) + huber(2, 0)", 0.125 + 2.5 + 2),
        ("kl(2, 0) + kl(2, 3)", 1 + 3 * math.log(1.5)),
        ("entropy(f)", -(F[F > 0] * np.log(F[F > 0])).sum()),
        ("hinge(-1) + logistic(0) + logistic(1000)", 1002 + math.log(2)),
        ("sum(shift(f, x = 1) == f)", 6),
        ("mean(f) + sum(mean(f, y, c)^2)", F.mean() + (F.mean(axis=(0, 2)) ** 2).sum()),
        ("round(2.5) + round(-0.6) + sum(round(f))", 1 + F.round().sum()),
        ("sum(tanh(f)) + sum(atan2(f, -1))", np.tanh(F).sum() + np.arctan2(F, -1).sum()),
        ("-7 % 3 + 2 * 7 % 4 + sum(x % 2)", 2 + 2 + 2),
        ("sum((f @ f)^2) + f[c = 0] @ f[c = 1]", ((F * F).sum(axis=2) ** 2).sum() + (F[..., 0] * F[..., 1]).sum()),
        ("sum(isfinite(log(f))) + isfinite(inf) + sum(spacing(f))", 23 + 2),
    ],
)
def test_expressions_mean_what_the_language_says(expression, expected):
    assert energy(expression) == pytest.approx(expected)


def test_statements_continue_over_indents_brackets_comments_and_blank_lines():
    assert energy("1  # one\n# a note\n\n    + 2\n\t+ sum(\nf\n)") == pytest.approx(3 + F.sum())


def test_names_may_be_unicode_or_keywords():
    text = "param λ = 1, lambda = 2, input = 3, sum = 4, ϵ = 5\nvar v\nminimize λ + lambda + input + sum + ϵ"
    assert proxlang.compile(text).bind(λ=10, ϵ=50, **{"lambda": 20}).energy() == 87


def test_functions_see_their_arguments_and_earlier_functions():
    head = HEAD + "fn twice(f) = 2 * f\nfn abs(t, lam) = twice(abs(t)) + lam\n"
    assert energy("abs(-3, lam = 1)", head) == 7


def test_axes_broadcast_by_name_not_by_position():
    model = proxlang.compile("input a[i, j], b[j, i]\nvar v\nminimize sum((a - b)^2)")
    assert model.bind(a=F[0], b=F[0].T).energy() == 0


def test_isfinite_sees_the_nan_that_it_masks():
    model = proxlang.compile(
        "input f[n]\nvar u[n]\nfn gap(t) = isfinite(t) * (u - t)^2\nminimize sum(gap(f) + gap(1 / f))"
    )
    assert [d.name for d in model.inputs] == ["f"]
    assert model.bind(f=[2, np.nan, 0]).energy(u=1) == 1 + 0.25 + 1


@pytest.mark.parametrize(
    ("spaced", "plain"),
    [
        ("grad(f, spacing = h)", "grad(f) / h"),
        ("grad(f, x, spacing = h)", "grad(f, x) / 5"),
        ("grad(f, x, y, spacing = stack(5, 2))", "grad(f) / h"),
        ("grad(f, spacing = 3)", "grad(f) / 3"),
        ("div(grad(f), spacing = h)", "div(grad(f) / h)"),
        ("laplacian(f, spacing = h)", "laplacian(f, y) / 4 + laplacian(f, x) / 25"),
        ("hessian(f^2, spacing = h)[dir2 = 1]", "hessian(f^2)[dir2 = 1] / 5 / h"),
        (
            "symgrad(f^2 * h, spacing = h)[dir = 0, dir2 = 1]",
            "(diff(f^2, x = 1) * 2 / 5 + diff(f^2, y = 1) * 5 / 2) / 2",
        ),
    ],
)
def test_each_difference_is_divided_by_its_spacing(spaced, plain):
    model = proxlang.compile(f"{HEAD}input h[dir]\nminimize sum(({spaced})^2) / sum(({plain})^2)")
    assert model.bind(f=F, h=[2, 5]).energy() == pytest.approx(1)


def test_a_spacing_is_positive():
    with pytest.raises(proxlang.InputError, match="the spacing, h, must be positive and finite, not 0"):
        proxlang.compile(f"{HEAD}input h[dir]\nminimize sum(grad(u, spacing = h)^2)").bind(f=F, h=[1, 0]).energy(u=F)


def test_comments_become_help():
    model = proxlang.compile("# Top.\n# More.\ninput f[n]  # the data\nparam k = 2 * 3\nvar u[n]\nminimize sum(u^2)")
    assert model.help == "Top.\nMore."
    assert [(d.name, d.kind, d.default, d.help) for d in model.inputs] == [
        ("f", None, None, "the data"),
        ("k", "param", "2 * 3", ""),
    ]


def test_an_error_gives_the_place_the_line_a_caret_and_the_nearest_name():
    with pytest.raises(proxlang.ModelError) as caught:
        proxlang.compile(HEAD + "minimize sum(u^2) + lamb * sum(u)")
    assert str(caught.value).split("\n") == [
        "<model>:5:21: unknown name 'lamb'; did you mean 'lam'?",
        "    minimize sum(u^2) + lamb * sum(u)",
        "                        ^^^^",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("minimize sum(u^2", r"5:13: this '\(' is never closed"),
        ("minimize sum(u))", r"5:16: this '\)' closes nothing"),
        ("minimize sum(u) +", "ends too early: expected an expression"),
        ("minimize sum(u)\n+ sum(u)", "6:1: .*indent a line that continues"),
        ("minimize 2 sum(u)", "unexpected 'sum': expected an operator"),
        ("minimize sum(|u|)", r"write abs\(e\)"),
        ("minimze sum(u)", "did you mean 'minimize'"),
        ("minimize sum(u)\nsubject to u = f", "an equality is written '=='"),
        ("minimize sum(u)\nsubject to u < f", "uses ==, <= or >="),
        ("minimize sum(u)\nsubject to f >= 0", "holds no unknown"),
        ("minimize sum(grda(u))", "did you mean 'grad'"),
        ("minimize TV(u)", r"unknown function 'TV'; write sum\(norm\(grad\(e\)\)\)"),
        ("minimize sum(norm(u, 1, p = 2))", "unexpected argument"),
        ("minimize lam(sum(u))", r"write lam \* "),
        ("minimize sum(u, z)", "has no axis 'z'"),
        ("minimize sum(huber(u))", "an argument is missing"),
        ("minimize sum(abs(u, f))", "unexpected argument"),
        ("minimize sum(grad(u, border = wrap))", "border is one of"),
        ("minimize sum(diff(u, x = lam))", "whole number"),
        ("minimize sum(div(u))", "needs an axis dir"),
        ("minimize u^2", "must be one number"),
        ("minimize sum((u - f)^2 + norm(grad(u)))", "counted once for each c"),
        ("minimize sum(u^2 + lam)", "counted once for each y and x and c"),
        ("minimize sum(grad(u) * grad(u, x))", "dir has different sizes"),
        ("minimize sum(g)\nlet g = u", "used before it is defined"),
        ("minimize sum(relaxed(u))", "output only"),
        ("param lam\nminimize 0", "'lam' is already defined"),
        ("var v[k]\nminimize 0", "no input gives a size to the axis k"),
        ("var v in [0, sum(u)]\nminimize 0", "cannot depend on the unknown u"),
        ("var v in {1, 2}\nminimize 0", "the only set"),
        ("input g[y]: imgae\nminimize 0", "did you mean 'image'"),
        ("fn g(t) = g(t)\nminimize g(1)", "only those defined above"),
        ("let a = u", "no 'minimize'"),
        ("minimize 0\nminimize 1", "one 'minimize'"),
    ],
)
def test_mistakes_are_named(text, message):
    with pytest.raises(proxlang.ModelError, match=message):
        proxlang.compile(HEAD + text)


def doubling(line, count=60):
    return "".join(line.format(k + 1, k) for k in range(count))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("minimize " + "abs(" * 5000 + "lam" + ")" * 5000, "nested 100 deep"),
        ("minimize " + "-" * 5000 + "lam", "nested 100 deep"),
        ("minimize lam" + " * lam" * 5000, "nested 100 deep"),
        ("fn g0(t) = t\n" + doubling("fn g{0}(t) = g{1}(t) + g{1}(t)\n", 40) + "minimize g40(lam)", "200,000 parts"),
        ("let a0 = sum(abs(u))\n" + doubling("let a{0} = a{1} + a{1}\n") + "minimize a60", "20,000 parts"),
        ("axis k = 1e9\nvar v[y, x, k]\nminimize sum(v^2)", "would have .* entries"),
        ("#" * 1_000_001, "a model may have 1,000,000"),
    ],
    ids=["calls", "signs", "factors", "fn", "let", "size", "text"],
)
def test_a_model_past_a_limit_is_refused(text, message):
    with pytest.raises(proxlang.ProxError, match=message):
        proxlang.compile(HEAD + text).bind(f=F)


def test_long_sums_and_shared_definitions_stay_cheap():
    assert energy(" + ".join(["lam"] * 5000)) == pytest.approx(500)
    assert energy("a60", HEAD + "let a0 = lam\n" + doubling("let a{0} = a{1} + a{1}\n")) == 0.1 * 2.0**60
    assert energy("9^9^9^9") == math.inf


WORDS = [*"ufxc012+-*/^()()[],,=:\né\0", "lam", "dir", "0.5", "2j", "%", "@", "complex", "inf", "==", "<=", "in", "to"]
WORDS += [f"{name}(" for name in ("sum", "norm", "grad", "abs", "max", "shift", "conv", "sample", "huber", "stack")]
STARTS = ["minimize", "subject to", "let a =", "var", "input", "fn", "relax u by", "output o =", "axis", "grid"]
LEAVES = st.sampled_from(["u", "u", "f", "lam", "x", "0", "2", "-1", "inf", "2j", "grad(u)", "u[c = 0]"])
FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "({})^({})", "max({}, {})", "min({}, {})", "huber({}, {})"]
FORMS += ["kl({}, {})", "where({}, {}, u)", "({} < {})", "stack({}, {})", "conv({}, {})", "sample({}, {}, x)"]
FORMS += [f"{name}({{}})" for name in ("abs", "sqrt", "log", "exp", "norm", "sum", "grad", "div", "entropy", "max")]
FORMS += ["({} @ {})", "({} % {})", *(f"{name}({{}})" for name in ("fft", "real", "conj", "wavelet", "mean"))]
EXPRESSIONS = st.recursive(LEAVES, lambda e: st.builds(str.format, st.sampled_from(FORMS), e, e), max_leaves=6)
TEXTS = st.one_of(
    st.text(max_size=40),
    st.builds(
        lambda a, b: f"{HEAD}{a} {' '.join(b)}", st.sampled_from(STARTS), st.lists(st.sampled_from(WORDS), max_size=12)
    ),
    st.builds(f"{HEAD}minimize sum({{}})".format, EXPRESSIONS),
    st.builds(f"{HEAD}minimize sum(u^2)\nsubject to {{}} <= {{}}".format, EXPRESSIONS, EXPRESSIONS),
)


@pytest.mark.exhaustive
@settings(max_examples=600, deadline=None, derandomize=True, database=None, suppress_health_check=list(HealthCheck))
@given(TEXTS)
def test_any_text_gives_kernels_or_a_diagnostic(text):
    try:
        outcome = proxlang.compile(text).bind(f=F).emit()
    except proxlang.ProxError as error:
        outcome = str(error)
    assert outcome.strip()
