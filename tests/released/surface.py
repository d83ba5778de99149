"""The public surface, as one fact a line. `python tests/released/surface.py > tests/released/VERSION.txt` at a release.

Facts are found as a user would find them: from signatures and help texts, and by trying what the manual offers.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import numpy as np

import proxlang
from proxlang.cli import main
from proxlang.graph.call import FUNCTIONS
from proxlang.problems.multiview import scene

F = np.random.default_rng(0).random((8, 9))
HEAD = "grid y, x\ninput f[y, x]\n"
LABELLING = HEAD + "var u[y, x] in labels(0, 2)\nminimize sum((u - f)^2) + sum(abs(diff(u, x = 1)))\n"
# For each strategy: a model, and what may follow it on a `relax u by` line.
STRATEGIES = {
    "convex": (HEAD + "var u[y, x]\nminimize sum((u - f)^2) + sum(grad(u, border = periodic)^2)\n", []),
    "entropy": (
        HEAD + "var u[y, x] in {0, 1}\nminimize sum((f - 0.5) * u) + sum(norm(grad(u))) + 0.1 * entropy(u)\n",
        ["", "growth = 2", "seed = 3"],
    ),
    "lifting": (
        HEAD + "var u[y, x] in [0, 1]\nminimize sum(min((u - f)^2, 0.1)) + sum(norm(grad(u)))\n",
        ["", "labels = 3", "duals = linear", *(f"duals = constant, costs = {c}" for c in ("pooled", "sampled"))],
    ),
    "pairwise": (LABELLING, ["", "form = lifted", "form = simple"]),
    "envelopes": (
        HEAD + "var u[y, x] in [0, 1]\nminimize sum((u - f)^2) + sum(sqrt(abs(diff(u, x = 1))))\n",
        ["", "samples = 4", "samples = 3, group = 1", "agree = cells", "samples = 3, agree = pairs"],
    ),
    "warping": (
        HEAD + "var u[y, x]\nminimize sum(abs(sample(f, y, x + u) - f)) + sum(norm(grad(u)))\n",
        ["", "warps = 2", "iterations = 9", "median = 3", "levels = 1"],
    ),
    "alternation": (
        HEAD + "var u[y, x] in [0, 1]\nvar m\nminimize sum(u * (f - m)^2) + sum(norm(grad(u)))\n",
        ["", "start = f > 0.5"],
    ),
}
METHODS = """primal-dual accelerated restarted fourier arrow-hurwicz dual accelerated-dual trws mplp smoothing
augmented-lagrangian expansion prox lp"""
BORDERS = ("repeat", "mirror", "periodic", "zero")


def proxc(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()):
        main(list(words))
    return out.getvalue()


def _arguments(name, function):
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    yield f"{name} requires {[p.name for p in parameters if p.default is p.empty and 'VAR' not in p.kind.name]}"
    for place, p in enumerate(parameters):
        default = "" if p.default is p.empty else f" = {p.default!r}"
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY):
            yield f"{name} takes the keyword {p.name}{default}"
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {p.name}{default} in place {place}"
        if p.kind is p.VAR_KEYWORD:
            yield f"{name} takes any keywords"


def python():
    model = proxlang.load("rof")
    examples = {"Model": model, "Problem": model.bind(f=F), "Model.inputs": model.inputs[0]}
    for name, thing in {name: getattr(proxlang, name) for name in proxlang.__all__}.items():
        yield f"proxlang has {name}"
        if inspect.isfunction(thing):
            yield from _arguments(name, thing)
        elif issubclass(thing, BaseException):
            yield from (f"{name} is a {base.__name__}" for base in thing.__mro__[1:-1])
        else:
            examples.setdefault(name, thing)
    for name, thing in examples.items():
        fields = [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        for key in sorted({*dir(thing), *fields}):
            if not key.startswith("_") or key in ("__getitem__", "__iter__", "_repr_html_"):
                yield f"{name} has {key}"
            if not key.startswith("_") and inspect.isroutine(method := getattr(thing, key, None)):
                yield from _arguments(f"{name}.{key}", method)


def commands():
    yield f"proxc --version prints {proxc('--version').split()[0]}"
    for command in re.findall(r"^  (\w+)  ", proxc("--help"), re.MULTILINE):
        text = proxc(command, "--help")
        flags = re.findall(r"^  (--?[\w-]+)(?:, (--[\w-]+))?", text, re.MULTILINE)
        yield from (f"proxc {command} takes {flag}" for pair in flags for flag in pair if flag)
        if command == "reconstruct":
            yield from (f"proxc {command} takes {key}" for key in re.findall(r"\b([a-z]+=)", text))


def _keys(what, value):
    for key, entry in value.items() if isinstance(value, dict) else ():
        yield f"{what}.{key}"
        yield from _keys(f"{what}.{key}", entry[0] if entry and isinstance(entry, list) else entry)


def json_keys():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        np.save("a.npy", F)
        Path("b.txt").write_text("no numbers")
        for words in (["f=a.npy"], ["--each", "f=*.npy"], ["--each", "f=*.txt"]):
            yield from _keys("proxc run --json prints ", json.loads(proxc("run", "rof", *words, "--json")))
    yield from (f"summary() has {key}" for key in proxlang.load("rof").bind(f=F).solve().summary())


def mesh_keys():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        cameras = scene.save(scene.render(0, views=6, pixels=32), Path("frame"))
        text = proxc("reconstruct", str(cameras), "voxels=12", "-o", "mesh.ply", "--json")
    yield from _keys("proxc reconstruct --json prints ", json.loads(text))


def _works(text, **keywords):
    try:
        return bool(proxlang.compile(text).bind(f=F).explain(**keywords))
    except proxlang.ProxError:
        return False


def functions():
    proxlang.load("rof")  # which fills the table
    for name, function in sorted(FUNCTIONS.items()):
        yield f"the language has {name}"
        yield from (f"{name} takes {option}" for option in re.findall(r"\b(?:border|p) = \w+", function.signature))
    calls = [f"{name}(u, border = {border})" for name in ("grad", "laplacian") for border in BORDERS]
    calls += [f"{call}, border = {b})" for call in ("shift(u, x = 1", "conv(u, k", "div(grad(u)") for b in BORDERS]
    for call in calls + [f"norm(grad(u), dir, p = {p})" for p in (1, 2, "inf")]:
        head = HEAD + "axis i = 3, j = 3\ninput k[i, j] = 1\nvar u[y, x]\n"
        if _works(f"{head}minimize sum((u - f)^2) + sum(abs({call}))".replace("abs(norm", "(norm")):
            yield f"the language accepts {call}"


def strategies():
    for name, (text, options) in STRATEGIES.items():
        lines = [f"relax u by {name}({option})" for option in options]
        yield from (f"a model may say {line}" for line in lines if _works(text + line))
        model = text + "".join(lines[:1])
        yield from (f"{name} has the method {m}" for m in METHODS.split() if _works(model, method=m))
        yield from (f"{name} has the backend {b}" for b in ("cpu", "cuda") if _works(model, backend=b))


def bundled():
    for name in re.findall(r"^(\w+)  ", proxc("list"), re.MULTILINE):
        model = proxlang.load(name)
        yield f"{name} requires {sorted(d.name for d in model.inputs if d.default is None)}"
        for d in model.inputs:
            default = "" if d.default is None else f" = {' '.join(d.default.split())}"
            for axes in (d.axes, [axis for axis in d.axes if axis != "c"]):  # what takes colour takes grey too
                yield f"{name} takes {d.kind or 'array'} {d.name}[{', '.join(axes)}]{default}"
        yield f"{name} writes {next(iter(model.results))} unless another result is named"
        yield from (f"{name} gives {key}[{', '.join(axes)}]" for key, axes in model.results.items())


PARTS = {part.__name__: part for part in (python, commands, json_keys, mesh_keys, functions, strategies, bundled)}

if __name__ == "__main__":
    print(*dict.fromkeys(f"{name}: {fact}" for name, part in PARTS.items() for fact in part()), sep="\n")
