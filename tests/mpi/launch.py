"""Starts ranks with the launcher that opens no network port."""

import os
import subprocess
import sys
from pathlib import Path

LAUNCHER = Path(sys.executable).with_name("mpiexec.gforker")
ROOT = Path(__file__).resolve().parents[2]


def command(ranks, *arguments):
    return [str(LAUNCHER), "-n", str(ranks), sys.executable, *map(str, arguments)]


def environment():
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return os.environ | {"UCX_TLS": "self,sm", "MPIEXEC_TIMEOUT": "1200", "PYTHONPATH": path}


def launch(ranks, *arguments, folder=None):
    options = {"cwd": folder, "env": environment(), "stdin": subprocess.DEVNULL}
    return subprocess.run(command(ranks, *arguments), capture_output=True, text=True, check=False, **options)
