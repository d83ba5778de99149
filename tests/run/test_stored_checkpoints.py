"""Checkpoints that a release wrote must resume in every later one. Never rewrite the files in stored/; add to them.

Each case is a model, its inputs, the checkpoint of a run that converged, and that run's iterations and energy.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import proxlang
from proxlang.io.checkpoints import VERSION

STORED = Path(__file__).with_name("stored")


@pytest.mark.parametrize("model", sorted(STORED.glob("*/*.prox")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_checkpoint_goes_on_where_it_ended(model, tmp_path):
    inputs = dict(np.load(model.with_suffix(".npz")))
    iterations, energy = inputs.pop("#outcome")
    checkpoint = shutil.copy(model.with_suffix(".checkpoint"), tmp_path)
    result = proxlang.load(model).bind(**inputs).solve(tol=1e-3, checkpoint=checkpoint)
    assert result.status == "converged" and result.energy == pytest.approx(energy, rel=2e-3)
    assert result.iterations < 1.5 * iterations, "it began again"


def test_the_present_version_has_stored_cases():
    assert list(STORED.glob(f"version{VERSION}/*.checkpoint"))
