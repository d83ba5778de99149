"""What all tests share: a kernel cache of their own, the choice of quick cases, and the folder of outside data."""

import gc
import os
from collections import Counter
from pathlib import Path

import pytest

os.environ.setdefault("PROXLANG_CACHE", str(Path(__file__).resolve().parents[1] / "build" / "test-cache"))
gc.set_threshold(50_000)  # numba keeps millions of objects, and the default of 700 walks them again and again


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    counts = Counter()
    for item in items:
        if (mark := item.get_closest_marker("exhaustive_after")) and not item.get_closest_marker("exhaustive"):
            counts[item.function] += 1
            if counts[item.function] > mark.args[0]:
                item.add_marker("exhaustive")


@pytest.fixture(scope="session")
def shared() -> Path:
    """The folder named by PROXLANG_SHARED, which holds data/ and models/."""
    folder = os.environ.get("PROXLANG_SHARED")
    if not folder or not Path(folder).is_dir():
        pytest.skip("PROXLANG_SHARED does not name a folder")
    return Path(folder).resolve()


@pytest.fixture
def own_functions():
    """Takes back what a test registers."""
    import proxlang.model  # noqa: F401  (fills the table)
    from proxlang.graph.call import FUNCTIONS

    before = dict(FUNCTIONS)
    yield
    FUNCTIONS.clear()
    FUNCTIONS.update(before)
