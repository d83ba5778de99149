"""Compiles a kernel's source for real devices and asks ptxas what it needs. Answers are cached by content."""

import functools
import gc
import hashlib
import json
import os
import re
import subprocess
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

from proxlang.backends import cache

CAPABILITIES = ((8, 0), (9, 0))
FIGURES = {"registers": r"Used (\d+) registers", "spilled": r"(\d+) bytes spill stores"}


@functools.cache
def _ptxas():
    from cuda.pathfinder import find_nvidia_binary_utility

    return find_nvidia_binary_utility("ptxas") or pytest.skip("ptxas is not installed")


def _assemble(ptx, target):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [_ptxas(), "-v", f"-arch={target}", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    figures = {name: max(map(int, re.findall(pattern, done.stderr))) for name, pattern in FIGURES.items()}
    instructions = re.findall(r"^\s*(?:@!?%\w+ )?([a-z][\w.]+)[ \t;]", ptx, re.MULTILINE)
    return figures | {"instructions": sorted(set(instructions))}


def _compile(printed):
    # `compile_ptx` with its two halves apart: the slow first one is the same for all targets.
    from numba.cuda.compiler import _compile_pyfunc_with_fixup

    function = getattr(cache.load(printed.source()), printed.name)
    gc.disable()  # numba makes so many objects that collecting among them slows it down
    try:
        library, _ = _compile_pyfunc_with_fixup(
            function, printed.signature, device=False, abi="numba", cc=CAPABILITIES[0]
        )
    finally:
        gc.enable()
    targets = {f"sm_{major}{minor}": library.get_asm_str(cc=(major, minor)) for major, minor in CAPABILITIES}
    assert all(f".target {target}" in ptx for target, ptx in targets.items())
    return {target: _assemble(ptx, target) for target, ptx in targets.items()}


def assembled(printed):
    """For each target: registers, bytes spilled, and the kinds of instruction in the PTX."""
    numbered = {field.name: f"field{k}" for k, field in enumerate(printed.fields)} | {printed.name: "kernel"}
    nameless = re.sub(r"\w+", lambda word: numbered.get(word[0], word[0]), printed.source())
    content = cache._name(nameless), version("numba-cuda"), os.path.getmtime(_ptxas()), Path(__file__).read_text()
    digest = hashlib.sha256(repr(content).encode()).hexdigest()[:24]
    path = cache._write(f"ptxas_{digest}", b"").with_suffix(".json")
    if not path.is_file():
        report, partial = _compile(printed), path.with_suffix(f".{os.getpid()}.partial")
        partial.write_text(json.dumps(report))
        partial.replace(path)
    return json.loads(path.read_text())
