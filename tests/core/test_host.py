import ctypes
import os
import struct
import types

import pytest

from jaxbandit.core import host, memory

SLURM_2 = {
    "cgroup": "0::/slurm/job_7/step_0",
    "mountinfo": "1 0 8:1 / / rw - ext4 /dev/a rw\n2 1 0:2 / HERE/g rw shared:4 - cgroup2 none rw",
    "g/slurm/memory.max": "9000000",
    "g/slurm/job_7/memory.max": "5000000",
    "g/slurm/job_7/cpu.max": "250000 100000",
    "g/slurm/job_7/step_0/memory.max": "max",
    "g/slurm/job_7/step_0/cpu.max": "max 100000",
    "g/slurm/job_8/memory.max": "1",
}
SLURM_1 = {
    "cgroup": "4:memory:/job/step\n3:cpu,cpuacct:/other\n0::/",
    "mountinfo": "2 1 0:2 / HERE/m rw - cgroup cgroup rw,memory\n"
    "3 1 0:3 / HERE/c rw - cgroup cgroup rw,cpu,cpuacct",
    "m/job/memory.limit_in_bytes": "5000000",
    "m/job/step/memory.limit_in_bytes": "9223372036854771712",
    "c/cpu.cfs_quota_us": "-1",
    "c/cpu.cfs_period_us": "100000",
    "c/other/cpu.cfs_quota_us": "150000",
    "c/other/cpu.cfs_period_us": "50000",
}
CONTAINER = {
    "cgroup": "0::/pods/pod1/inner",
    "mountinfo": "2 1 0:2 /pods/pod1 HERE/g ro - cgroup2 cgroup rw",
    "g/cpu.max": "300000 100000",
    "g/inner/memory.max": "5000000",
}


@pytest.fixture(autouse=True)
def _large_machine(tmp_path, monkeypatch):
    monkeypatch.setattr(host, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(os, "environ", {})


def plant(tree, folder):
    for name, text in tree.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text.replace("HERE", str(folder)) + "\n")


@pytest.mark.parametrize("tree", [SLURM_2, SLURM_1, CONTAINER])
def test_the_tightest_enclosing_cgroup_sets_the_limits(tree, tmp_path):
    plant(tree, tmp_path)
    assert (host.cores(), memory.capacity()) == (3, 5e6)
    with pytest.raises(ValueError, match="GB of memory"):
        memory.require(6e6, "this", "ask for less")


def test_without_cgroups_the_whole_machine_counts():
    assert host.cores() == 64
    assert memory.capacity() > 1e8


@pytest.mark.parametrize(
    ("variables", "tasks"),
    [
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2),2", "SLURM_NODEID": "1"}, 4),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2),2", "SLURM_NODEID": "2"}, 2),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "5"}, 5),
        ({"SLURM_NTASKS": "8", "LOCAL_WORLD_SIZE": "auto"}, 1),  # A batch script is one process.
    ],
)
def test_tasks_share_their_cgroup(variables, tasks, tmp_path):
    plant(SLURM_2, tmp_path)
    os.environ.update(variables)
    assert memory.capacity() == 5e6 / tasks


def test_a_tasks_own_limit_is_not_shared(tmp_path):
    own = {"cgroup": "0::/slurm/job_7/task_1", "g/slurm/job_7/task_1/memory.max": "2000000"}
    plant(SLURM_2 | own, tmp_path)
    os.environ["SLURM_STEP_TASKS_PER_NODE"] = "2"
    assert memory.capacity() == 2e6


@pytest.mark.parametrize(
    "tree",
    [
        SLURM_2 | {"g/slurm/job_7/memory.stat": "anon 3024000\nfile 1500000\nactive_anon 7"},
        SLURM_1 | {"m/job/memory.stat": "rss 0\ntotal_cache 1500000\ntotal_rss 3024000"},
    ],
)
def test_what_other_processes_hold_is_not_ours(tree, tmp_path):
    plant(tree | {"status": "VmRSS:\t 1700 kB\nRssAnon:\t 1000 kB"}, tmp_path)
    assert memory.capacity() == 3e6


def test_windows_is_asked_for_its_memory(monkeypatch):
    def fill(pointer):
        assert ctypes.string_at(pointer, 4) == struct.pack("=I", 64)
        ctypes.memmove(pointer, struct.pack("=2I7Q", 64, 50, 2**34, *[1] * 6), 64)
        return 1

    windows = types.SimpleNamespace(kernel32=types.SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert memory.capacity() == 2**34
