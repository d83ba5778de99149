"""All that a release offered is still there. More may be added. Never edit the lists; add one for each release."""

from pathlib import Path

import pytest

import proxlang
from tests import quick
from tests.released import surface

LISTS = sorted(Path(__file__).parent.glob("*.txt"))
RELEASED = [line.split(": ", 1) for path in LISTS for line in path.read_text(encoding="utf-8").splitlines()]


def lost(part):
    released, today = [fact for name, fact in RELEASED if name == part], set(surface.PARTS[part]())
    assert released
    return [fact for fact in released if fact not in today]


@pytest.mark.parametrize("part", quick.cases(surface.PARTS, surface.PARTS.keys() - {"mesh_keys"}))
def test_nothing_that_was_released_is_lost(part):
    assert lost(part) == []


def test_a_new_keyword_passes_but_a_new_requirement_or_a_removal_does_not(monkeypatch):
    compile = proxlang.compile
    monkeypatch.setattr(proxlang, "compile", lambda text, name="": compile(text))
    assert lost("python") == []
    monkeypatch.setattr(proxlang, "compile", lambda text, name: compile(text))
    monkeypatch.delattr(proxlang.Result, "keys")
    assert {"compile requires ['text']", "Result has keys"} <= set(lost("python"))
