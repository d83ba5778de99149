"""From rendered pictures to voxels and meshes."""

import gc
import weakref
from collections import Counter

import numpy as np
import pytest

import proxlang
from proxlang.errors import InputError
from proxlang.problems.multiview import scene
from proxlang.problems.multiview.evidence import Evidence, evidence
from proxlang.problems.multiview.hull import Grid, bounding_box, visual_hull
from proxlang.problems.multiview.mesh import surface
from proxlang.problems.multiview.sequence import model_inputs, slide
from proxlang.problems.multiview.views import read_cameras, read_views

GRID = Grid.round(scene.BOX, 40)


@pytest.fixture(scope="module")
def frames():
    return [scene.render(frame, pixels=72) for frame in range(3)]


def overlap(a, b):
    return np.count_nonzero(a & b) / np.count_nonzero(a | b)


@pytest.mark.exhaustive
def test_matching_finds_the_hollow_that_silhouettes_hide(frames):
    truths = [scene.truth(GRID, frame) for frame in range(3)]
    volume = np.count_nonzero(truths[1])
    inputs = model_inputs([evidence(views, GRID, threads=1) for views in frames], volume)
    solid = proxlang.load("reconstruct").bind(**inputs).solve()["u"] > 0
    assert solid.sum(axis=(1, 2, 3)).tolist() == [volume] * 3
    assert min(map(overlap, solid, truths)) > 0.92
    hidden = visual_hull(frames[1], GRID) & ~truths[1]
    assert np.count_nonzero(hidden) > 0.08 * volume
    assert solid[1][hidden].mean() < 0.3


@pytest.mark.exhaustive
def test_neighbouring_frames_fill_in_for_one_without_data():
    truth = scene.truth(GRID, 0)
    seen, blind = (
        Evidence(np.float32(sure) * np.where(truth, -1, 1).astype("f4"), np.ones(GRID.shape, "f4")) for sure in (0.7, 0)
    )
    result = proxlang.load("reconstruct").bind(**model_inputs([seen, blind, seen])).solve()
    assert overlap(result["u"][1] > 0, truth) > 0.9


def test_the_box_holds_the_shape_with_little_to_spare(frames):
    points = np.hstack([GRID.points(np.flatnonzero(scene.truth(GRID, frame))) for frame in range(3)])
    spare = (bounding_box(frames) - [points.min(axis=1), points.max(axis=1)]) * [[-1], [1]]
    assert 0 < spare.min() <= spare.max() < 0.2


@pytest.mark.parametrize("count", [0, 1, 2, 3, 4, 9])
def test_the_window_gives_each_frame_once_and_forgets_it(count):
    alive, windows = weakref.WeakSet(), []

    class Frame:
        def __init__(self, number):
            self.number = number
            alive.add(self)

    def solve(window):
        gc.collect(0)
        assert len(alive) <= 3
        windows.append([frame.number for frame in window])
        return {"u": np.eye(count)[windows[-1]]}

    assert [voxels.argmax() for voxels, _ in slide(map(Frame, range(count)), solve)] == list(range(count))
    assert windows == [list(range(k, min(k + 3, count))) for k in range(max(count - 2, min(count, 1)))]


def test_the_mesh_is_closed_faces_outwards_and_lies_in_the_world():
    grid, voxels = Grid(np.array([10.0, 20, 30]), 0.5, (8, 12, 20)), np.zeros((8, 12, 20), bool)
    voxels[:6, 2:11, 3:] = True
    vertices, triangles = surface(voxels, grid)
    edges = Counter(map(tuple, np.concatenate([triangles[:, pair] for pair in ([0, 1], [1, 2], [2, 0])])))
    assert all(count == 1 and edges[b, a] == 1 for (a, b), count in edges.items())
    assert np.linalg.det(vertices[triangles]).sum() / 6 == pytest.approx(voxels.sum() / 8, rel=0.08)
    assert np.r_[vertices.min(axis=0), vertices.max(axis=0)] == pytest.approx(
        [11.25, 20.75, 29.75, 19.75, 25.25, 32.75], abs=0.03
    )
    assert [len(part) for part in surface(voxels & False, grid)] == [0, 0]


def test_a_reduced_view_keeps_its_calibration(frames):
    point = np.array([[0.3], [-0.2], [0.1]])
    (row, column, _), (coarse_row, coarse_column, _) = (
        view.camera.project(point) for view in (frames[0][3], frames[0][3].reduced(3))
    )
    assert np.r_[3 * coarse_row + 1, 3 * coarse_column + 1] == pytest.approx(np.r_[row, column])


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text.replace("16\n", "15\n", 1), "number of views, and 16 lines follow"),
        (lambda text: text.replace(" 4.0\n", "\n", 1), r"par.txt:2: .*not 20 numbers"),
        (lambda text: text.replace(" 4.0\n", " nan\n", 1), "not finite"),
        (lambda text: text.replace("view3.png", "gone.png"), r"par.txt:5: there is no picture"),
        (lambda text: text.replace(" 1.0 1.0 ", " 1.0 2.0 ", 1), "R is not a rotation"),
    ],
)
def test_a_damaged_camera_file_is_refused(frames, tmp_path, damage, message):
    path = scene.save(frames[0], tmp_path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(InputError, match=message):
        read_cameras(path)


@pytest.mark.exhaustive
def test_the_temple_has_its_published_box(shared):
    views = read_views(shared / "data/multiview/templeSparseRing/templeSR_par.txt")
    published = np.array([[-0.073568, 0.021728, -0.012445], [0.028855, 0.181892, 0.062736]])
    spare = (bounding_box([views]) - published) * [[-1], [1]]
    assert 0 < spare.min() <= spare.max() < 0.02
