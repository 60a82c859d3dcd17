"""The memory that is believed free, under made-up control groups."""

import os
from types import SimpleNamespace

import psutil
import pytest

from ruv_sc import InputError
from ruv_sc._runtime import memory

GB = 10**9
JOB_1, JOB_2 = "slurm/uid_7/job_1", "system.slice/slurmstepd.scope/job_1"
NO_LIMIT = 9223372036854771712  # as version 1 writes it


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A function that lays out files, on a machine with 100 GB free and a process that holds 1 GB."""
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUP", tmp_path / "cg")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=GB, vms=3 * GB, data=2 * GB))
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (psutil.RLIM_INFINITY,) * 2, raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n".replace("ROOT", str(tmp_path)))

    return lay_out


CASES = {
    "no control groups": (100, {}),
    "container, version 2": (7, {"proc/cgroup": "0::/", "cg/memory.max": 8 * GB}),
    "container, version 1": (7, {"proc/cgroup": "4:memory:/docker/a", "cg/memory/memory.limit_in_bytes": 8 * GB}),
    "Slurm, version 2: the limit is above the task, and other tasks hold some": (
        3,
        {
            "proc/cgroup": f"0::/{JOB_2}/step_0/user/task_0",
            f"cg/{JOB_2}/step_0/user/task_0/memory.max": "max",
            f"cg/{JOB_2}/step_0/memory.max": 20 * GB,
            f"cg/{JOB_2}/memory.max": 8 * GB,
            f"cg/{JOB_2}/memory.current": 5 * GB,
            "cg/system.slice/another_job/memory.max": 1,
        },
    ),
    "version 2, full of cached files": (
        6,
        {
            "proc/cgroup": "0::/job",
            "cg/job/memory.max": 8 * GB,
            "cg/job/memory.current": 8 * GB,
            "cg/job/memory.stat": f"anon {GB}\nfile {7 * GB}\nshmem {GB}\nactive_file {GB}\ninactive_file {5 * GB}",
        },
    ),
    "systemd's MemoryHigh": (3, {"proc/cgroup": "0::/a", "cg/a/memory.max": "max", "cg/a/memory.high": 4 * GB}),
    "Slurm, version 1, beside a tree of version 2": (
        5,
        {
            "proc/cgroup": f"5:cpu,cpuacct:/other\n4:memory:/{JOB_1}/step_0\n0::/init.scope",
            "cg/memory/memory.limit_in_bytes": NO_LIMIT,
            "cg/memory/other/memory.limit_in_bytes": 1,
            f"cg/memory/{JOB_1}/memory.limit_in_bytes": 8 * GB,
            f"cg/memory/{JOB_1}/memory.usage_in_bytes": 7 * GB,
            f"cg/memory/{JOB_1}/memory.stat": f"inactive_file 0\ntotal_inactive_file {4 * GB}",
        },
    ),
    "version 1, a limit out of sight": (
        5,
        {
            "cg/memory/memory.limit_in_bytes": NO_LIMIT,
            "cg/memory/memory.stat": f"hierarchical_memory_limit {6 * GB}",
        },
    ),
    "a branch mounted elsewhere": (
        1,
        {
            "proc/cgroup": "3:cpuset,memory:/pod/a",
            "proc/mountinfo": "30 25 0:26 /pod ROOT/odd rw,nosuid shared:9 - cgroup cgroup rw,cpuset,memory",
            "odd/a/memory.limit_in_bytes": 2 * GB,
        },
    ),
    "over the limit": (0, {"cg/memory.max": GB, "cg/memory.current": 2 * GB}),
    "files that make no sense": (100, {"proc/cgroup": "what\n\n0::", "proc/mountinfo": "-", "cg/memory.max": ""}),
}


@pytest.mark.parametrize(("gigabytes", "files"), CASES.values(), ids=CASES)
def test_control_groups(machine, gigabytes, files):
    machine(files)
    assert memory.available_memory() == gigabytes * GB


@pytest.mark.parametrize("grant", [{"MEM_PER_NODE": "4096"}, {"MEM_PER_CPU": "1024", "CPUS_ON_NODE": "4"}])
def test_slurm_without_control_groups(machine, monkeypatch, grant):
    for name, value in (grant | {"JOB_ID": "1"}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert memory.available_memory() == 2**32 - GB
    with pytest.raises(InputError, match=r"needs about 5.00 GB of memory, but 3.29 GB are free. Do less. .*--mem"):
        memory.require_memory(5 * GB, "This", "Do less.")


def test_slurm_grants_the_whole_node_as_zero(machine, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert memory.available_memory() == 100 * GB


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="no resource limits here")
@pytest.mark.parametrize(("limit", "gigabytes"), [("RLIMIT_AS", 7), ("RLIMIT_DATA", 8)])
def test_ulimit(machine, monkeypatch, limit, gigabytes):
    caps = {getattr(psutil, limit): 10 * GB}
    monkeypatch.setattr(psutil.Process, "rlimit", lambda _, kind: (caps.get(kind, psutil.RLIM_INFINITY),) * 2)
    assert memory.available_memory() == gigabytes * GB
