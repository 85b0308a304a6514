"""The limits of schedulers and containers, read from stand-ins for /proc and /sys."""

import pytest

from pymc_anytime.workers import limits
from pymc_anytime.workers.resources import memory_for_each, read_resources

GIGABYTE = 2**30
SLURM_2 = {
    "proc/self/cgroup": "0::/slurm/job_7/step_0/task_1",
    "proc/self/mountinfo": "30 23 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
    "sys/fs/cgroup/slurm/memory.max": "max",
    "sys/fs/cgroup/slurm/job_7/memory.max": GIGABYTE,
    "sys/fs/cgroup/slurm/job_7/cpu.max": "250000 100000",
    "sys/fs/cgroup/slurm/job_7/step_0/task_1/memory.max": "max",
    "sys/fs/cgroup/slurm/job_7/step_0/task_1/cpu.max": "max 100000",
    "sys/fs/cgroup/slurm/job_8/memory.max": 1,
}
SLURM_1 = {
    "proc/self/cgroup": "5:memory:/slurm/job_7/step_0\n4:cpu,cpuacct:/slurm/job_7\n1:name=systemd:/other",
    "proc/self/mountinfo": "31 23 0:27 / /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
    "32 23 0:28 / /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct",
    "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": GIGABYTE,
    "sys/fs/cgroup/memory/slurm/job_7/step_0/memory.limit_in_bytes": 2**63 - 4096,
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": -1,
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": 100000,
    "sys/fs/cgroup/cpu,cpuacct/slurm/job_7/cpu.cfs_quota_us": 100000,
    "sys/fs/cgroup/cpu,cpuacct/slurm/job_7/cpu.cfs_period_us": 50000,
}
CONTAINER_1 = {
    "proc/self/cgroup": "5:memory,cpu:/docker/abc",
    "proc/self/mountinfo": "31 23 0:27 /docker/abc /sys/fs/cgroup/all ro - cgroup cgroup rw,memory,cpu",
    "sys/fs/cgroup/all/memory.limit_in_bytes": GIGABYTE,
    "sys/fs/cgroup/all/cpu.cfs_quota_us": 200000,
    "sys/fs/cgroup/all/cpu.cfs_period_us": 100000,
}


@pytest.fixture
def large_host(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_ROOT", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    return tmp_path


@pytest.mark.parametrize("files", [SLURM_2, SLURM_1, CONTAINER_1])
def test_the_limits_of_the_own_group_and_those_above_it_count(files, large_host):
    for name, content in files.items():
        (large_host / name).parent.mkdir(parents=True, exist_ok=True)
        (large_host / name).write_text(f"{content}\n")
    resources = read_resources(None, None, None, None, None)
    assert (resources.cores, resources.usual_chains) == (2, 2)
    assert memory_for_each(8) == GIGABYTE / 16


def test_without_limits_four_chains_share_all_cores(large_host):
    resources = read_resources(None, None, None, None, None)
    assert (resources.cores, resources.usual_chains) == (64, 4)
    assert limits.memory() > GIGABYTE
