"""Whole solves on a real GPU. They skip without one."""

import numpy as np
import pytest

import proxlang
from proxlang import problems
from proxlang.problems import demo


@pytest.mark.filterwarnings("ignore::proxlang.ProxWarning")
@pytest.mark.parametrize("name", problems.names())
def test_a_demo_ends_where_it_does_on_the_cpu(hardware, name):
    sample = demo.find(name)
    problem = proxlang.load(name).bind(**sample.inputs)
    on_gpu, on_cpu = (problem.solve(**sample.options, backend=backend) for backend in ("cuda", "cpu"))
    assert on_gpu.status == on_cpu.status
    assert on_gpu.energy == pytest.approx(on_cpu.energy, rel=1e-2)
    if on_gpu.lower_bound is not None:
        assert on_gpu.lower_bound <= on_cpu.energy + 1e-3 * abs(on_cpu.energy) * bool(on_cpu.violation)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_solve_is_certified_and_repeats_bit_for_bit(hardware, dtype):
    problem = proxlang.load("rof").bind(f=np.random.default_rng(0).random((131, 257, 3)))
    first, second = (problem.solve(backend="cuda", dtype=dtype) for _ in range(2))
    assert first.energy == pytest.approx(problem.energy(u=first["u"]), rel=1e-12)
    assert first.gap <= 1e-4 and first.lower_bound <= problem.solve(tol=1e-7).energy
    assert first.lower_bound == second.lower_bound and np.array_equal(first["u"], second["u"])
