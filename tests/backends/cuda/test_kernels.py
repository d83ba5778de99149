"""The kernel form on a device, against NumPy."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from proxlang import backends
from proxlang.backends import one_pass_values
from proxlang.backends.cuda.printer import print_kernel
from proxlang.backends.cuda.ptx import compile_ptx
from proxlang.backends.cuda.reduction import LONGEST_CHAIN, Teams
from proxlang.kernel import expr
from proxlang.kernel.expr import Field, add_up, coord, integer, iterate, over, scalar, span
from proxlang.kernel.form import HostStep, Kernel, Store, Total
from tests.backends import branches
from tests.backends.cuda.assembly import assembled
from tests.backends.cuda.simulation import launches_of

SPACE = ("z", "y", "x")
VOLUME, ROW = Field("volume", SPACE, "float64"), Field("row", ("x",), "float32")


def _run(sizes, steps, given, wanted, launch=(3, 4)):
    with launches_of(*launch):
        workspace = backends.find("cuda").workspace(sizes, None)
        for field, values in given.items():
            workspace.upload(field, values)
        workspace.program(steps).run()
        return [workspace.download(field) for field in wanted]


def _totals():
    """More than fit in shared memory at once, beside a store."""
    totals = [
        Total(Field(f"{reduction}{kept}", SPACE[:kept], "float64"), reduction, VOLUME.at())
        for reduction in ("sum", "max", "min")
        for kept in range(3)
    ]
    return Kernel("reduce", SPACE, "float64", (Store(VOLUME, VOLUME.at() + coord("y")),), tuple(totals))


def _check_totals(shape, launch):
    kernel, values = _totals(), np.random.default_rng(0).standard_normal(shape)
    stored, *found = _run(dict(zip(SPACE, shape, strict=True)), [kernel], {VOLUME: values}, kernel.writes, launch)
    np.testing.assert_array_equal(stored, values + np.arange(shape[1])[:, None])
    for total, result in zip(kernel.totals, found, strict=True):
        expected = getattr(np, total.reduction)(values, axis=tuple(range(len(total.field.axes), 3)))
        np.testing.assert_allclose(result, expected, rtol=0, atol=1e-10, err_msg=total.field.name)


@pytest.mark.parametrize("launch", [(1, 1), (3, 4), (2, 16)])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 5, 1), (2, 3, 7), (1, 1, 203)])
def test_totals_keep_any_leading_axes(simulator, shape, launch):
    simulator(_check_totals, shape, launch)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 2001, 20), (2, 3, 1001), (1, 1, 700_001)])
def test_large_totals(hardware, shape):
    hardware(_check_totals, shape, (1, 1))


@pytest.mark.parametrize("groups", [1, 7, 5000, 10**6])
@pytest.mark.parametrize("length", [1, 20, 1000, 10**6, 2 * 10**9])
def test_teams_fill_a_device_and_keep_sums_short(groups, length):
    teams = Teams.choose(groups, length, 256, 400_000)
    assert 256 % teams.width == 0 and min(32, length / 2) <= teams.width <= length
    assert teams.width * teams.parts * LONGEST_CHAIN >= length
    assert groups * teams.width * teams.parts >= min(groups * length / 8, 200_000)


def _functions():
    x, known = ROW.at(), {}
    for name in ("sqrt", "exp", "log", "floor", "sin", "cos"):
        known[name] = expr.call(name, x), getattr(np, name)
    known["inverse"] = 1 / x, lambda v: 1 / v
    known["clipped"] = expr.clip(x, -1.0, 2.0), lambda v: np.clip(v, -1, 2)  # a NaN survives
    known["chosen"] = (
        expr.where(~(x < 0) & (abs(x) < 9), expr.sqrt(x), 7),
        lambda v: np.where((v >= 0) & (v < 9), v**0.5, 7),
    )
    known["whole"] = integer(x), lambda v: np.trunc(np.clip(np.nan_to_num(v), -(2**31), 2**31))
    known["distance"] = abs(2 - coord("x")), lambda v: abs(2 - np.arange(len(v)))
    known["prefix"] = span("sum", "#k", 0, coord("x"), coord("#k")), lambda v: np.cumsum([0, *range(len(v) - 1)])
    halvings = iterate([expr.real(coord("x")), 0], lambda v, n: [v / 2, n + 1], lambda v, _: v >= 1, 3)[1]
    known["halvings"] = halvings, lambda v: [min(k.bit_length(), 3) for k in range(len(v))]
    stores = tuple(Store(Field(f"{name}_of", ("x",), "float32"), value) for name, (value, _) in known.items())
    return Kernel("functions", ("x",), "float32", stores), [oracle for _, oracle in known.values()]


def _check_functions():
    kernel, oracles = _functions()
    values = np.float32([0, -2.5, 0.3, 2.5, 1e10, -1e10, np.inf, -np.inf, np.nan])
    found = _run({"x": len(values)}, [kernel], {ROW: values}, kernel.writes)
    for field, result, oracle in zip(kernel.writes, found, oracles, strict=True):
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(result, oracle(values.astype(float)), rtol=1e-6, err_msg=field.name)


def test_functions_and_loops_at_awkward_values(device):
    device(_check_functions)


def _check_branches():
    with launches_of(3, 4):
        branches.check_branches(backends.find("cuda"))


def test_each_point_gets_its_side_of_a_branch(device):
    device(_check_branches)


def test_a_kernel_falls_back_on_numbas_front_end(numba_cuda, monkeypatch):
    kernel = replace(_totals(), name="fallen_back", stores=(Store(VOLUME, branches.VALUES[2]),))
    monkeypatch.setattr(one_pass_values, "cgutils", None)
    with pytest.warns(RuntimeWarning, match="kernels compile slowly"):
        ptx = compile_ptx(print_kernel(replace(kernel, totals=kernel.totals[:1])))
    assert "st.global.f64" in ptx and "bar.sync" in ptx


def _crowded():
    weights = [Field(f"weight{k}", (), ("float32", "float64", "int32")[k % 3]) for k in range(120)]
    weighted = add_up(abs(weight.at() - ROW.at()) for weight in weights)
    return Kernel("crowded", ("x",), "float32", (Store(ROW, weighted),)), weights


def _check_many_scalars():
    kernel, weights = _crowded()
    workspace = backends.find("cuda").workspace({"x": 3}, None)
    program = workspace.program([kernel])
    for offset in (0, 5):  # the second values reach a program that is already bound
        workspace.upload(ROW, [0, 1, 2])
        for k, weight in enumerate(weights):
            workspace.upload(weight, k + offset)
        program.run()
        assert workspace.download(ROW).tolist() == [sum(abs(k + offset - x) for k in range(120)) for x in range(3)]
    kind = type(workspace._memory.array(ROW))
    with mock.patch.object(kind, "copy_to_host", autospec=True, side_effect=kind.copy_to_host) as transfer:
        assert workspace.read(weights) == list(range(5, 125))
    assert transfer.call_count == 1
    more = [Field(f"more{k}", (), "float64") for k in range(1100)]
    workspace.upload(more[0], 0.1)
    assert workspace.read([*more, weights[1]]) == [0.1, *[0] * 1099, 6]


def test_many_scalars_are_set_between_runs_and_read_in_one_transfer(device):
    device(_check_many_scalars)


def _check_program():
    sizes, seen = {"x": 3}, []
    workspace = backends.find("cuda").workspace(sizes, None)
    workspace.upload(ROW, 1.0)
    sizes["y"] = 2
    table, whole = Field("table", ("y", "x"), "float32"), Field("whole", (), "float32")
    steps = [
        Kernel("grow", ("x",), "float32", (Store(ROW, ROW.at() * scalar(2, "factor") + scalar(0, "shift")),)),
        HostStep("spread", (ROW,), (table,), lambda row: seen.append(row.tolist()) or [row + np.arange(3)]),
        Kernel("add", (), "float32", (Store(whole, whole.at() + over("sum", ("y", "x"), table.at())),)),
    ]
    program = workspace.program(steps)
    program.run(np.array([[1.0, 99, 2], [0, 99, 3]]))
    assert seen == [[3] * 3, [9] * 3]
    assert workspace.read([whole]) == [2 * (12 + 30)]
    workspace.keep_only([table])
    transposed = np.zeros((3, 2))
    workspace.download(table, transposed.T)
    assert transposed.tolist() == [[9, 9], [10, 10], [11, 11]]
    assert not workspace.download(ROW).any()
    with pytest.raises(RuntimeError, match="freed"):
        program.run()
    workspace.close()


def test_a_program_takes_schedules_host_steps_and_late_axes(device):
    device(_check_program)


def _check_names(backend, names):
    fields = [Field(name, ("x",), "float32") for name in names]
    doubled = iterate([fields[0].at()], lambda v: [2 * v], lambda v: v < 100, 2)[0]
    value = add_up([doubled, scalar(0, "pace"), over("sum", ("x",), fields[0].at()), *(f.at() for f in fields)])
    result, workspace = Field("result", ("x",), "float32"), backends.find(backend).workspace({"x": 3}, 1)
    for field in fields:
        workspace.upload(field, 1.0)
    workspace.program([Kernel("store_sum", ("x",), "float32", (Store(result, value),))]).run(np.array([[0.5]]))
    assert workspace.download(result).tolist() == [4 + 0.5 + 3 + len(names)] * 3
    workspace.close()


LIKE_LOCALS = ["pace", *(name.format(k) for name in ("v{}", "total{}", "i{}", "state{}_0") for k in range(1, 25))]


def test_no_local_of_the_source_shadows_a_field(device):
    device(_check_names, "cuda", [*LIKE_LOCALS, "load", "load_", "n_x", "i_x", "in", "range", "store_sum"])


def test_no_local_shadows_a_field_on_the_cpu_either():
    _check_names("cpu", LIKE_LOCALS)


def _read_before_the_start():
    store = Store(Field("copy", ("x",), "float32"), ROW.at({"x": coord("x") - 1}, inside=True))
    _run({"x": 3}, [Kernel("stray", ("x",), "float32", (store,))], {}, [])


def test_the_simulator_refuses_a_read_outside_an_array(simulator):
    with pytest.raises(IndexError, match="position -1 is outside"):
        simulator(_read_before_the_start)


def test_a_kernel_that_reads_a_neighbour_of_what_it_writes_is_refused():
    with pytest.raises(ValueError, match="reads row at a point that another writes"):
        print_kernel(Kernel("race", ("x",), "float32", (Store(ROW, ROW.at({"x": coord("x") + 1})),)))


@pytest.mark.exhaustive
@pytest.mark.parametrize("kernel", [_totals(), _functions()[0], _crowded()[0], branches.KERNEL], ids=lambda k: k.name)
def test_these_kernels_assemble_too(numba_cuda, kernel):
    assert [report["spilled"] for report in assembled(print_kernel(kernel)).values()] == [0, 0]
