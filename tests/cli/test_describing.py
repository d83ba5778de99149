"""The commands that only print."""

import ast
from pathlib import Path

import pytest

import proxlang
from proxlang import problems


@pytest.mark.parametrize("command", ["run", "demo", "list", "show", "check", "explain", "emit"])
def test_help(proxc, command):
    assert f"\n  {command} " in proxc("--help").out
    status, out, _ = proxc(f"{command} --help")
    assert status == 0
    assert out.startswith(f"usage: proxc {command}")


def test_help_for_a_model(proxc):
    out = proxc("run rof --help").out
    assert all(text in out for text in ("Total-variation", "f[y, x, c]", "default 0.1", "larger is smoother"))


def test_version(proxc):
    assert proxc("--version").out == f"proxc {proxlang.__version__}\n"


@pytest.mark.parametrize(
    ("line", "cause"),
    [("", "give a command"), ("rum", "'run'"), ("show rofl", "'rof'"), ("demo rofl", "'rof'"), ("list x", "'x'")],
)
def test_bad_calls(proxc, line, cause):
    status, _, err = proxc(line)
    assert status == 2
    assert cause in err


def test_list(proxc):
    rows = [line.split(maxsplit=1) for line in proxc("list").out.splitlines()]
    assert [name for name, _ in rows] == problems.names()


def test_shown_model_can_be_saved_and_checked(proxc):
    Path("mine.prox").write_text(proxc("show rof").out)
    assert Path("mine.prox").read_text() == problems.path("rof").read_text()
    status, out, _ = proxc("check mine.prox")
    assert status == 0
    assert "lam" in out


def test_check_finds_what_cannot_be_solved(proxc):
    Path("concave.prox").write_text("grid x\ninput f[x]\nvar u[x]\nminimize -sum(abs(u - f))\n")
    status, _, err = proxc("check concave.prox")
    assert status == 2
    assert "concave.prox:4" in err


def test_explain_and_emit(proxc):
    assert proxc("explain rof").out.strip() == proxlang.load("rof")._sketch().explain().strip()
    source = ast.parse(proxc("emit rof --dtype float64").out)
    assert any(isinstance(node, ast.FunctionDef) for node in source.body)


@pytest.mark.parametrize("line", ["show a.prox", "check a.prox", "run a.prox --help", "run a.prox f=\x1b[1m.png"])
def test_control_characters_are_spelled_out(proxc, line):
    Path("a.prox").write_text("# \x1b[1m\ngrid x\ninput f[x]  # \x1b[1m\nvar u[x]\nminimize sum((u - f)^2)\n")
    _, out, err = proxc(line)
    assert "\x1b" not in out + err
    assert r"\x1b[1m" in out + err
