"""The cores and the memory that this process may really use: the host's, or less under a scheduler or in a container.

Both set their limits on a control group, which may be the process's own or any above it. A scheduler or
``ulimit`` may also limit the address space of each process.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_ROOT = Path("/")


def _lines(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text().splitlines()
    return []


def _own_groups() -> dict[str, PurePosixPath]:
    """Return the path of the process's control group under each controller."""
    groups = {}
    for line in _lines(_ROOT / "proc/self/cgroup"):
        _, controllers, path = line.split(":", 2)
        for controller in controllers.split(","):
            groups[controller] = PurePosixPath(path)
    return groups


def _folders(controller: str) -> Iterator[Path]:
    """Yield the folders of the process's control group and of those above it, in version 1 and version 2."""
    own_groups = _own_groups()
    for line in _lines(_ROOT / "proc/self/mountinfo"):
        file_system, *_, options = line.split(" - ")[-1].split()
        if file_system == "cgroup2":
            own = own_groups.get("")  # Version 2 has one hierarchy, which names no controller.
        elif file_system == "cgroup" and controller in options.split(","):
            own = own_groups.get(controller)
        else:
            own = None
        if own is None:
            continue
        # A container sees only part of the hierarchy, whose top is then its own group or one above it.
        top, mount_point = line.split()[3:5]
        below_top = own.relative_to(top) if own.is_relative_to(top) else PurePosixPath()
        for group in (below_top, *below_top.parents):
            yield _ROOT / mount_point.lstrip("/") / group


def _numbers(folder: Path, *names: str) -> list[float]:
    """Return the numbers in some files, of which "max" and -1 mean no limit."""
    words = [word for name in names for line in _lines(folder / name) for word in line.split()]
    return [int(word) if word.isdigit() else math.inf for word in words]


def _address_space() -> float:
    """Return the bytes that this process may still map. Libraries and threads have mapped much that they never use."""
    if not hasattr(psutil, "RLIMIT_AS"):
        # macOS does not enforce such limits, and Windows has none.
        return math.inf
    process = psutil.Process()
    mapped = process.memory_info()
    room = math.inf
    for resource, used in ((psutil.RLIMIT_AS, mapped.vms), (psutil.RLIMIT_DATA, mapped.data)):
        limit, _ = process.rlimit(resource)
        if limit != psutil.RLIM_INFINITY:
            room = min(room, max(limit - used, 0))
    return room


def memory(processes: int = 1) -> float:
    """Return the bytes that this many processes of this job on this host may take together."""
    names = "memory.max", "memory.high", "memory.limit_in_bytes"
    limits = [limit for folder in _folders("memory") for limit in _numbers(folder, *names)]
    return float(min([psutil.virtual_memory().total, processes * _address_space(), *limits]))


def _allowed_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def available_cores() -> int:
    """Return the number of cores that this process may run on, limited by its control group's CPU quota."""
    cores = _allowed_cores()
    for folder in _folders("cpu"):
        # Version 2 has both numbers in one file, and version 1 has a file for each.
        numbers = _numbers(folder, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(numbers) != 2:
            continue
        quota, period = numbers
        if quota < math.inf:
            # Workers that are throttled would all be late, so a part of a core does not count.
            cores = min(cores, max(1, int(quota / period)))
    return cores
