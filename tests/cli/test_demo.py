"""The demos of the restoration models, and their drawing."""

import numpy as np
import pytest
from PIL import Image

import proxlang
from proxlang import problems
from proxlang.problems import demo


def test_default_demo(proxc):
    status, out, err = proxc("demo")
    assert (status, err) == (0, "")
    assert "rof-demo.png" in out
    with Image.open("rof-demo.png") as image:
        assert image.width > 2 * 512


@pytest.mark.exhaustive_after(3)
@pytest.mark.parametrize(
    ("name", "sample", "decibels"),
    [("rof", "camera", 28), ("tikhonov", "chelsea", 28), ("tvl1_denoise", "camera", 27), ("inpaint", "chelsea", 33)],
)
def test_demo_restores_its_photograph(name, sample, decibels):
    chosen = demo.find(name)
    result = proxlang.load(name).bind(**chosen.inputs).solve(**chosen.options)
    assert result.status == "converged"
    assert demo.psnr(result["u"], demo.photograph(sample)) > decibels


@pytest.mark.exhaustive_after(21)
@pytest.mark.parametrize("name", problems.names())
def test_every_bundled_model_has_a_demo_that_binds(name):
    model = proxlang.load(name)
    assert model.bind(**demo.find(name).inputs)._result_shapes().keys() == model.results.keys()


def test_panels_stand_in_a_row():
    red = np.broadcast_to([2.0, 0, -1], (300, 200, 3))
    sheet = demo.side_by_side([demo.Panel("black", np.zeros((300, 200))), demo.Panel("red", red)])
    assert sheet[150, [100, 218, 300]].tolist() == [[0, 0, 0], [1, 1, 1], [1, 0, 0]]


def test_colour_maps():
    assert len(np.unique(demo.label_colours(np.arange(21)), axis=0)) == 21
    heat = demo.heat_colours(np.array([np.nan, 1, 2, 3, 4]))
    assert (np.diff(heat @ [0.3, 0.59, 0.11]) > 0).all()


@pytest.mark.exhaustive
def test_the_panels_of_a_rival_follow_those_of_the_demo(proxc, monkeypatch):
    def flat(level, rival=None):
        return demo.Demo({"f": np.full((8, 8), level)}, lambda result: [demo.Panel("", result["u"])], rival=rival)

    monkeypatch.setattr(demo, "find", lambda _: flat(0.2, flat(0.6)))
    assert proxc("demo")[0] == 0
    with Image.open("rof-demo.png") as image:
        assert [image.getpixel((x, 150)) for x in (100, 400)] == [(51, 51, 51), (153, 153, 153)]
