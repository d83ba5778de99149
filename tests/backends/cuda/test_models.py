"""What can be shown without a GPU, for every bundled model."""

import functools
import re
from contextlib import ExitStack
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

import proxlang
from proxlang.backends.cuda.memory import Memory
from proxlang.backends.cuda.printer import Printed, print_kernel
from proxlang.backends.cuda.program import Launch
from proxlang.backends.cuda.reduction import launched
from proxlang.kernel.form import HostStep, Kernel, verify
from proxlang.run.options import Options
from tests import quick, tiny
from tests.backends.cuda.assembly import assembled
from tests.backends.cuda.simulation import assert_close, in_lockstep, launches_of

SHORT_RUN = {"max_iter": 16, "tol": 1e-3}  # beyond the first stopping test and the first restart
CONVERSIONS = {"ld.global.f64", "cvt.rn.f32.f64", "cvt.f64.f32", "st.global.f64"}


def simulated(names, in_quick):
    """The tests of one model share its simulation, so they go to one worker."""
    return pytest.mark.parametrize("name", quick.cases(names, in_quick, lambda name: [pytest.mark.xdist_group(name)]))


class Compiled(NamedTuple):
    printed: Printed
    operations: set[str]


def _method(problem, backend):
    named = re.search(r"^Method: (\S+)", problem.explain(backend=backend), re.MULTILINE)
    return named and named[1]


def _assert_same_result(problem, found):
    # A model may have another default method on the host, such as a sequential one.
    method = _method(problem, "cuda")
    expected = problem.solve(method=None if method == _method(problem, "cpu") else method, **SHORT_RUN)
    assert (found.status, found.iterations) == (expected.status, expected.iterations)
    for key in expected:
        assert_close(found[key], expected[key], 1e-3, key)
    assert found.energy == pytest.approx(expected.energy, rel=1e-3, abs=1e-5)
    if found.lower_bound is not None or expected.lower_bound is not None:
        assert found.lower_bound == pytest.approx(expected.lower_bound, rel=1e-3, abs=1e-5)


def _check_against_the_cpu(name):
    """Returns the kernels that ran or that `emit` prints, and the names of the host steps."""
    problem = tiny.problem(name)
    with launches_of(2, 4):
        with in_lockstep() as ran:
            found = problem.solve(backend="cuda", **SHORT_RUN)
        _assert_same_result(problem, found)
    steps = [*ran, *problem._strategy(Options(backend="cuda")).kernels()]
    kernels = [kernel for step in steps if isinstance(step, Kernel) for kernel in launched(step)]
    for kernel in kernels:
        verify(kernel)
    compiled = {print_kernel(kernel): {node.op for node in kernel.nodes} for kernel in kernels}
    return [Compiled(*pair) for pair in compiled.items()], [step.name for step in steps if type(step) is HostStep]


@pytest.fixture(scope="session")
def in_simulator(simulator):
    return functools.cache(lambda name: simulator(_check_against_the_cpu, name))


@simulated(tiny.NAMES, ["rof", "stereo_potts", "flow_tvl1"])
def test_each_launch_and_the_result_match_the_cpu_and_no_kernel_races(in_simulator, name):
    kernels, on_host = in_simulator(name)
    explained = tiny.problem(name).explain(backend="cuda")
    assert kernels or "host" in explained
    assert "host" in explained or not on_host, f"explain is silent about {on_host}"


def _traffic(name, iterations):
    """How many arrays cross to or from the device, and the launches in float64 for each stopping test."""
    spies = {}
    with ExitStack() as stack:
        stack.enter_context(launches_of(1, 1))
        for owner, call in ((Memory, "upload"), (Memory, "download"), (Launch, "__call__")):
            spy = mock.patch.object(owner, call, autospec=True, side_effect=getattr(owner, call))
            spies[call] = stack.enter_context(spy).call_args_list
        tests = len(tiny.problem(name).solve(backend="cuda", dtype="float32", tol=0, max_iter=iterations).history)
    arrays = sum(bool(call.args[1].axes) for call in spies["upload"] + spies["download"])
    return arrays, sum(call.args[0].dtype == "float64" for call in spies["__call__"]) / tests


@pytest.mark.parametrize("name", quick.cases(["rof", "deblur", "min_norm"]))
def test_iterating_moves_no_array_and_only_stopping_tests_use_float64(device, name):
    (arrays, doubles), (arrays_later, doubles_later) = (device(_traffic, name, count) for count in (2, 80))
    assert 0 < arrays == arrays_later
    assert 0 < doubles_later <= doubles


@simulated(["min_norm", "deblur", *tiny.OPERATORS], [])
def test_only_a_python_operator_leaves_the_device(in_simulator, name):
    assert bool(in_simulator(name)[1]) == (name == "python operator")


def test_a_convolution_by_the_fft_stays_on_the_device():
    model = proxlang.compile("grid y, x\ninput f[y, x], k[j, i]\nvar u[y, x]\nminimize sum(abs(conv(u, k) - f))")
    problem = model.bind(f=np.ones((64, 64)), k=np.eye(41))
    for backend in ("cpu", "cuda"):
        assert "By the FFT" in (explained := problem.explain(backend=backend)) and "host" not in explained
    assert "on the host" not in problem.emit(backend="cuda")


@pytest.mark.parametrize("name", tiny.NAMES)
def test_each_launch_matches_the_cpu_on_hardware(hardware, name):
    hardware(_check_against_the_cpu, name)


@simulated(tiny.NAMES, ["rof"])
def test_each_kernel_assembles_without_spills_and_in_its_own_precision(in_simulator, name):
    for printed, operations in in_simulator(name)[0]:
        for target, report in assembled(printed).items():
            what = f"{printed.name} for {target} ({report['registers']} registers, {report['spilled']} bytes spilled)"
            assert report["spilled"] == 0, what
            doubles = {instruction for instruction in report["instructions"] if "f64" in instruction}
            if any(field.dtype == "float64" for field in printed.fields):
                doubles -= CONVERSIONS
            if printed.dtype == "float32" and operations.isdisjoint({"sin", "cos"}):
                assert not doubles, what
            if operations.isdisjoint({"sin", "cos", "exp", "log"}):
                assert doubles.isdisjoint({"fma.rn.f64", "mul.f64"}), f"{what} may fuse a product"
