"""The limits on threads and memory, read from made-up /proc and /sys trees."""

import os

import pytest

from proxlang import machine
from proxlang.backends import cpu

GIB = 2**30
VERSION_2 = "29 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
VERSION_1 = """\
22 1 8:1 / / rw,relatime - ext4 /dev/sda1 rw
33 32 0:30 {top} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct
35 32 0:32 {top} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset
36 32 0:33 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory
"""


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A machine with 64 cores and 256 GiB. Call it to put the process in control groups."""

    def lay_out(groups, mounts, files):
        files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
        for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}".rstrip() + "\n")

    monkeypatch.setattr(machine, "ROOT", tmp_path)
    for name in ("_shared_cores", "physical_memory"):
        monkeypatch.setattr(machine, name, getattr(machine, name).__wrapped__)
    for name in machine.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**26, "SC_PAGE_SIZE": 4096}.get, raising=False)
    return lay_out


def test_without_limits_the_whole_machine_is_used_and_ranks_share_it(system):
    assert [machine.threads(neighbours=ranks) for ranks in (1, 3, 100)] == [64, 21, 1]
    assert machine.physical_memory() == 256 * GIB


@pytest.mark.parametrize("name", ["NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"])
@pytest.mark.parametrize(
    ("text", "count"), [("3", 3), (" 3 ", 3), ("4,2", 4), ("500", 64), ("", 64), ("0", 64), ("-1", 64), ("many", 64)]
)
def test_a_variable_limits_the_threads_of_each_rank(system, monkeypatch, name, text, count):
    monkeypatch.setenv(name, text)
    assert machine.threads() == count and machine.threads(neighbours=2) == min(count, 32)
    assert machine.threads(7) == 7
    assert cpu.workspace({}, None)._threads == count


def test_the_least_limit_holds(system, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "8")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "6")
    assert machine.threads() == 6
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 9})
    assert machine.threads() == 2


@pytest.mark.parametrize(("quota", "count"), [("max", 64), (400_000, 4), (250_000, 2), (50_000, 1)])
def test_a_container_with_its_own_view(system, quota, count):
    system("0::/", VERSION_2, {"cpu.max": f"{quota} 100000", "memory.max": 2 * GIB, "cpuset.cpus": ""})
    assert machine.threads() == count and machine.threads(neighbours=2) == max(1, count // 2)
    assert machine.physical_memory() == 2 * GIB


def test_a_job_is_limited_by_a_group_above_its_own(system):
    files = {"slurm/job_7/memory.max": 8 * GIB, "slurm/job_7/step_0/memory.max": "max", "slurm/memory.max": 99 * GIB}
    files |= {"slurm/job_7/cpuset.cpus": "0-3,8,10-12", "slurm/job_8/memory.max": GIB}
    system("0::/slurm/job_7/step_0", VERSION_2, files)
    assert (machine.threads(neighbours=2), machine.physical_memory()) == (4, 8 * GIB)


@pytest.mark.parametrize(("top", "folder"), [("/", "docker/f00/"), ("/docker/f00", ""), ("/elsewhere", "")])
def test_version_1_of_control_groups(system, top, folder):
    files = {"cpu,cpuacct/cpu.cfs_quota_us": -1, "cpu,cpuacct/cpu.cfs_period_us": 100_000}
    files |= {f"cpu,cpuacct/{folder}cpu.cfs_quota_us": 150_000, f"cpu,cpuacct/{folder}cpu.cfs_period_us": 50_000}
    files |= {"memory/memory.limit_in_bytes": 2**63 - 4096} | {f"memory/{folder}memory.limit_in_bytes": 3 * GIB}
    system("4:memory:/docker/f00\n2:cpu,cpuacct:/docker/f00\n0::/", VERSION_1.format(top=top), files)
    assert (machine.threads(), machine.physical_memory()) == (3, 3 * GIB)
