import base64
import io
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import sparse

import proxlang
from proxlang import problems
from proxlang.cli import main
from proxlang.display.figures import figure

EMPTY = ("meta", "img", "path", "circle", "polyline")
SIGNS = {"mfrac": "/", "msup": "^", "msub": "_", "munder": "_"}


class Page(HTMLParser):
    """Checks that tags nest, and reads formulas back as plain text with every group in braces."""

    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.formulas, self._open = set(), [], [], [("", [])]
        self.feed(text)
        assert len(self._open) == 1
        self.text = "".join(self._open[0][1])

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]
        self._open += [] if tag in EMPTY else [(tag, [])]

    def handle_data(self, data):
        self._open[-1][1].append(data)

    def handle_endtag(self, tag):
        if tag not in EMPTY:
            opened, parts = self._open.pop()
            assert opened == tag and (tag not in SIGNS or len(parts) == 2)
            self._open[-1][1].append(f"{{{SIGNS[tag].join(parts)}}}" if tag in SIGNS else "".join(parts))
            self.formulas += self._open[-1][1][-1:] * (tag == "math")


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        ("0.5 * sum((u - f)^2) + lam * sum(norm(grad(u)))", "0.5∑{(u−f)^2}+λ∑‖∇u‖"),
        ("sum(u + f) * lam - (lam - 1)", "(∑(u+f))λ−(λ−1)"),
        ("(lam + 1) / 2 * sum(-u^2) / lam", "{{λ+1/2}(∑(−{u^2}))/λ}"),
        ("sum(sum(abs(u), x) * (f[x = 0] < 1), y)", "{∑_y}({∑_x}|u|)({f_x=0}<1)"),
        ("sum(grad(u + f)^2) + (2^lam)^3", "∑{(∇(u+f))^2}+{({2^λ})^3}"),
    ],
)
def test_the_notation_keeps_the_meaning(written, shown):
    model = proxlang.compile(f"grid y, x\ninput f[y, x]\nparam lam = 1\nvar u[y, x] in [0, inf]\nminimize {written}")
    assert Page(model._repr_html_()).formulas == ["{min_u}" + shown, "u∈[0,∞]"]


def test_every_bundled_model_can_be_shown():
    assert all(Page(proxlang.load(name)._repr_html_()).formulas for name in problems.names())


def test_a_report_is_self_contained_and_keeps_names_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pixels, attack = np.random.default_rng(0).integers(0, 256, (9, 8), np.uint8), "<script>&lt;"
    Image.fromarray(pixels).save(f"{attack}.png")
    Path("<i>.prox").write_text(f"# {attack}\n" + problems.path("rof").read_text().replace("larger", attack))

    assert main(["run", "<i>.prox", f"f={attack}.png", "--report", "page.html"]) == 0

    page = Page(Path("page.html").read_text(encoding="utf-8"))
    assert {"math", "svg"} <= page.tags and page.tags.isdisjoint({"script", "i", "link"})
    assert f"{attack}.png" in page.text and "converged" in page.text
    given, result = (Image.open(io.BytesIO(base64.b64decode(s.split("png;base64,")[1]))) for s in page.sources)
    np.testing.assert_array_equal(given, pixels)
    np.testing.assert_allclose(result, 255 * proxlang.load("rof").bind(f=pixels).solve()["u"], atol=0.51)


def test_a_result_shows_itself_in_a_notebook():
    page = Page(proxlang.load("rof").bind(f=np.eye(9)).solve()._repr_html_())
    assert len(page.sources) == 1 and re.search(r"u\[y, x\].*lower bound", page.text)


@pytest.mark.parametrize(
    ("value", "axes", "expected"),
    [
        (np.array(2.5), (), "2.5"),
        (np.full(50, 1e300), ("x",), "50"),
        (np.full((1, 50), np.nan), ("y", "x"), "1 x 50"),
        (np.full((4, 5), np.inf), ("y", "x"), "4 x 5"),
        (np.ones((5, 3000, 4, 2)), ("z", "y", "x", "dir"), "z = 2; hue"),
        (np.arange(140).reshape(7, 4, 5), ("l", "y", "x"), "l = 3; black 60, white 79"),
        (sparse.eye_array(9), ("m", "n"), "a sparse matrix"),
    ],
)
def test_any_array_has_a_figure(value, axes, expected):
    assert expected in Page(figure("a", value, axes, ("z", "y", "x"))).text
