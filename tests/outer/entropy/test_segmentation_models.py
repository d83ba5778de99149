"""The bundled models that build on `segment` and `segment_volume`."""

import numpy as np
import pytest
from scipy import ndimage

import proxlang
from proxlang.problems import demo
from proxlang.problems.demos.inpaint_video import scene
from proxlang.problems.partitions import junction

COLOURS = np.array([[0.1, 0.1, 0.3], [0.7, 0.2, 0.2], [0.3, 0.8, 0.4], [0.9, 0.9, 0.6]])
SECTORS, KNOWN = junction(40, turn=1 / 8)
PICTURE = demo.with_gaussian_noise(COLOURS[SECTORS], 0.1)


@pytest.mark.exhaustive
def test_a_number_of_colours_is_enough():
    result = proxlang.load("segment_colours").bind(f=PICTURE, colours=4, lam=5).solve()
    assert np.mean(result["labels"] == SECTORS) > 0.99
    assert np.median(np.abs(result["painted"] - COLOURS[SECTORS])) < 0.02


@pytest.mark.exhaustive
def test_a_palette_of_a_flat_picture():
    result = proxlang.load("segment_colours").bind(f=np.full((3, 5, 3), 0.25), colours=4).solve()
    assert (result["painted"] == 0.25).all()


@pytest.mark.exhaustive
def test_strokes_spread_and_an_unused_number_gets_no_region():
    truth = np.array([1, 2, 4, 4])[SECTORS]
    scribbles = truth * (np.abs(np.hypot(*(np.mgrid[:40, :40] - 19.5)) - 15) < 1)
    picture = demo.with_gaussian_noise(COLOURS[truth - 1], 0.1)
    labels = proxlang.load("segment_scribbles").bind(f=picture, scribbles=scribbles).solve()["labels"]
    assert np.mean(labels == truth) > 0.98
    assert np.array_equal(labels[scribbles > 0], scribbles[scribbles > 0])
    assert 3 not in labels


@pytest.mark.exhaustive
def test_a_junction_of_four_becomes_two_of_three():
    labels = proxlang.load("inpaint_labels").bind(given=np.where(KNOWN, SECTORS, 255), known=KNOWN).solve()["labels"]
    assert np.array_equal(labels[KNOWN], SECTORS[KNOWN])
    shared_edges = [(ndimage.binary_dilation(labels == k) & (labels == k + 2)).sum() for k in (0, 1)]
    assert min(shared_edges) == 0 and max(shared_edges) >= 4


@pytest.mark.exhaustive
def test_a_grey_disc_of_the_right_area():
    disc = ~KNOWN
    picture = demo.with_gaussian_noise(0.8 - 0.6 * disc, 0.15)
    mask = proxlang.load("segment_grey").bind(f=picture, volume=disc.sum()).solve()["mask"]
    assert mask.sum() == disc.sum()
    assert np.mean(mask == disc) > 0.98


@pytest.mark.filterwarnings("ignore:stopped at")
@pytest.mark.exhaustive
def test_motion_carries_a_shape_through_a_hole():
    truth, inputs = scene()
    model, hole = proxlang.load("inpaint_video"), ~inputs["known"]
    moving, still = (model.bind(**inputs, gamma=gamma).solve(max_iter=300)["u"] > 0 for gamma in (3, 0))
    assert np.array_equal(moving[~hole], truth[~hole])
    assert (moving & truth)[hole].sum() > 0.9 * (moving | truth)[hole].sum()
    assert not still[7].any()


@pytest.mark.parametrize("name", [n for n in proxlang.problems.names() if n.startswith(("segment", "inpaint_"))])
@pytest.mark.exhaustive
def test_a_model_explains_itself_without_inputs(name):
    problem = proxlang.load(name)._sketch()
    assert "Rounding, on the host" in problem.explain()
    assert "tangent_slope" in problem.emit()
