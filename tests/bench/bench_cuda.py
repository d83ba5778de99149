"""The cost of a launch, the registers of the demos' kernels and, if there is a GPU, its speed against the CPU."""

import functools
import importlib.util
import warnings
from collections import defaultdict

import numpy as np

import proxlang
from proxlang import backends, problems
from proxlang.backends.cuda.device import Hardware, open_device
from proxlang.backends.cuda.printer import print_kernel
from proxlang.kernel.form import Kernel
from proxlang.problems.demo import find, photograph, with_gaussian_noise
from proxlang.run.options import Options
from tests.backends.cuda import stand_in
from tests.backends.cuda.assembly import assembled
from tests.bench.harness import Skipped, best_times

MODELS, SIDES, ITERATIONS = ("rof", "tvl1_denoise"), (512, 2048, 4096), 300


def registers(report):
    """The tests assemble the kernels for grey pictures and few labels. Colour and more labels make them longer."""
    found = {}
    for name in problems.names():
        steps = proxlang.load(name).bind(**find(name).inputs)._strategy(Options(backend="cuda")).kernels()
        for printed in (print_kernel(step) for step in steps if isinstance(step, Kernel)):
            found.setdefault(printed, (name, assembled(printed)))
    rows = [
        (name, printed.name, printed.dtype, *(f"{on['registers']}, {on['spilled']}" for on in targets.values()))
        for printed, (name, targets) in found.items()
        if any(on["spilled"] for on in targets.values())
    ]
    print(f"{len(rows)} of {len(found)} kernels spill; registers and bytes spilled:")
    report.table(("model", "kernel", "type", "sm_80", "sm_90"), rows)
    report.target("float32 kernels that spill", sum(row[2] == "float32" for row in rows), at_most=0)


def _launch_times(name):
    """Seconds for one launch of the model's iteration, prepared and through numba."""
    problem = proxlang.load(name).bind(f=np.zeros((512, 512, 3)))
    steps = problem._strategy(Options(backend="cuda", method="primal-dual")).kernels()
    steps = [step for step in steps if step.name.startswith("step_")]
    workspace, schedule = backends.find("cuda").workspace(defaultdict(lambda: 512), None), np.ones((500, 16))
    programs = {"prepared": workspace.program(steps)}
    with stand_in.through_numba():
        programs["numba"] = workspace.program(steps)
    times = best_times({way: functools.partial(program.run, schedule) for way, program in programs.items()})
    return [times[way] / len(schedule) / len(steps) for way in programs]


def launches(report):
    """The host's share alone: the driver is a stand-in that executes nothing."""
    with stand_in.process() as call:
        rows = [(name, *(1e6 * seconds for seconds in call(_launch_times, name))) for name in ("rof", "tgv")]
    report.table(("model", "prepared launch, us", "numba's launch, us"), rows)
    report.target("cost of a launch over that of numba's own", max(row[1] / row[2] for row in rows), at_most=0.2)


def speed(report):
    try:
        if not isinstance(open_device(), Hardware):
            raise Skipped("the simulator's times mean nothing; unset NUMBA_ENABLE_CUDASIM")
    except proxlang.InputError as error:
        raise Skipped(str(error)) from None
    rows, differences = [], []
    for name in MODELS:
        for side in SIDES:
            picture = with_gaussian_noise(np.tile(photograph("camera"), (side // 512,) * 2), 0.1)
            solve = functools.partial(
                proxlang.load(name).bind(f=picture).solve, tol=0, max_iter=ITERATIONS, dtype="float32"
            )
            contenders = {backend: functools.partial(solve, backend=backend) for backend in ("cpu", "cuda")}
            with warnings.catch_warnings(action="ignore", category=proxlang.ProxWarning):
                on_cpu, on_gpu = (contender().energy for contender in contenders.values())
                times = best_times(contenders, rounds=3)
            differences.append(abs(on_gpu / on_cpu - 1))
            rows.append((name, f"{side} x {side}", times["cpu"], times["cuda"], times["cpu"] / times["cuda"]))
    report.table(("model", "grid", "CPU, s", "GPU, s", "speed-up"), rows)
    report.target(f"relative difference of the energies after {ITERATIONS} iterations", max(differences), at_most=1e-3)
    report.target(
        "least speed-up on the largest grid", min(row[-1] for row in rows[len(SIDES) - 1 :: len(SIDES)]), at_least=1
    )


def run(report):
    if importlib.util.find_spec("numba_cuda") is None:
        raise Skipped("the cuda extra is not installed")
    if stand_in.AVAILABLE:
        launches(report)
    registers(report)
    speed(report)
