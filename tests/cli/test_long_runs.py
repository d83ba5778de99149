"""Signals, sent to a real process."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import proxlang
from tests.resuming import saved_iterations

ENDLESS = "run rof f=noisy.png --tol 0 --dtype float32 --checkpoint state --json -o u.npy --max-iter"


def signalled(number):
    """The checkpoint shows that solving is well under way."""
    line = [sys.executable, "-m", "proxlang", *ENDLESS.split(), str(10**9)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as process:
        while process.poll() is None and saved_iterations(Path("state")) < 1000:
            time.sleep(0.05)
        process.send_signal(number)
        return process.communicate()[0], process.returncode


@pytest.mark.exhaustive
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_writes_the_result_so_far(noisy, number):
    out, status = signalled(number)
    outcome = json.loads(out)
    assert (status, outcome["status"]) == (130, "interrupted")
    assert proxlang.load("rof").bind(f=noisy).energy(u=np.load("u.npy")) == pytest.approx(outcome["energy"])


@pytest.mark.exhaustive
def test_a_killed_run_resumes(proxc, noisy):
    assert signalled(signal.SIGKILL) == ("", -signal.SIGKILL)
    outcome = json.loads(proxc("run rof f=noisy.png --checkpoint state --json").out)
    fresh = proxlang.load("rof").bind(f=noisy).solve()
    assert outcome["iterations"] > fresh.iterations and outcome["energy"] == pytest.approx(fresh.energy, rel=1e-4)
