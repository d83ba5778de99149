"""The command that makes meshes."""

import json
from pathlib import Path

import numpy as np
import pytest

from proxlang.problems.multiview import scene


def cameras(count):
    return " ".join(scene.save(scene.render(k, pixels=40), Path(f"frame{k}")).as_posix() for k in range(count))


def enclosed(path):
    header, body = Path(path).read_bytes().split(b"end_header\n", 1)
    count = int(header.split(b"element vertex ")[1].split()[0])
    vertices = np.frombuffer(body[: 12 * count], "<f4").reshape(-1, 3)
    return np.linalg.det(vertices[np.frombuffer(body[12 * count :], "u1, 3<i4")["f1"]]).sum() / 6


@pytest.mark.exhaustive
def test_a_sequence_becomes_meshes_of_one_volume(proxc):
    status, out, _ = proxc(f"reconstruct {cameras(4)} voxels=20 volume=0.86 -o moon.ply --json")
    frames = json.loads(out)["frames"]
    assert status == 0
    assert [frame["mesh"] for frame in frames] == [f"moon_000{k}.ply" for k in range(4)]
    assert [frame["volume"] for frame in frames] == pytest.approx([0.86] * 4, rel=1e-3)
    assert [enclosed(frame["mesh"]) for frame in frames] == pytest.approx([0.86] * 4, rel=0.08)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("voxels=2.5 -o a.ply", "voxels must be a whole number"),
        ("voxel=20 -o a.ply", "did you mean 'voxels'"),
        ("box=0,0,0,1,1 -o a.ply", "box must be six numbers"),
        ("box=0,0,0,1,1,1 voxels=16 volume=9 -o a.ply", "volume must be from 0 to 1.953"),
        ("box=5,5,5,6,6,6 voxels=16 -o a.ply", "no voxel lies inside"),
        ("missing.txt -o a.ply", "cannot read the camera file 'missing.txt'"),
        ("-o a.png", "FILE.ply"),
        ("-o nowhere/a.ply", "does not exist"),
    ],
)
def test_a_bad_call_is_named(proxc, words, message):
    status, _, err = proxc(f"reconstruct {cameras(1)} {words}")
    assert status == 2
    assert message in err


def test_help(proxc):
    status, out, _ = proxc("reconstruct --help")
    assert status == 0
    assert "voxels=128" in out
