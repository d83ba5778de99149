"""Each test runs `proxc` in an empty folder."""

import shlex
from typing import NamedTuple

import numpy as np
import pytest
from PIL import Image

from proxlang.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def proxc(capsys):
    def call(line):
        status = main(shlex.split(line))
        return Outcome(status, *capsys.readouterr())

    return call


@pytest.fixture
def noisy(empty_folder):
    """The pixels of noisy.png: an edge under noise."""
    edge = np.where(np.arange(32) < 16, 64, 192)
    pixels = (edge + np.random.default_rng(0).integers(-30, 31, (24, 32))).astype(np.uint8)
    Image.fromarray(pixels).save("noisy.png")
    return pixels
