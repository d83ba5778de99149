"""Which cases of a long list `make test` runs. Tests that take the same models share their compiled kernels."""

import pytest

ONE_FOR_EACH_STRATEGY = ("rof", "segment", "mumford_shah", "stereo_potts", "curvature", "flow_tvl1")


def cases(names, quick=ONE_FOR_EACH_STRATEGY, marks=lambda name: []):
    """Parameters for a test. Those that are not in `quick` are left to `make test-all`."""
    return [pytest.param(name, marks=marks(name) + [pytest.mark.exhaustive] * (name not in quick)) for name in names]
