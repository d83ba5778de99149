"""proxc as a process on a terminal: the bar, Ctrl-C and SIGTERM."""

import json
import os
import select
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

pty = pytest.importorskip("pty")


def read_until(terminal, wanted, seconds):
    seen, deadline = b"", time.monotonic() + seconds
    while wanted not in seen and select.select([terminal], [], [], max(0, deadline - time.monotonic()))[0]:
        seen += os.read(terminal, 4096)
    return seen


@pytest.mark.exhaustive
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signal_writes_the_result_so_far(number):
    noise = np.random.default_rng(0).random((400, 400))
    np.save("f.npy", noise)
    endless = ["run", "rof", "f=f.npy", "--tol", "1e-14", "--max-iter", "100000000", "--json", "-o", "u.npy"]
    terminal, stderr = pty.openpty()
    with subprocess.Popen(
        [sys.executable, "-m", "proxlang", *endless], stdout=subprocess.PIPE, stderr=stderr
    ) as process:
        try:
            os.close(stderr)
            assert b"%  iteration" in read_until(terminal, b"%  iteration", seconds=120)
            process.send_signal(number)
            out, _ = process.communicate(timeout=120)
        finally:
            process.kill()
            os.close(terminal)
    assert (process.returncode, json.loads(out)["status"]) == (130, "interrupted")
    assert np.load("u.npy").shape == noise.shape
