"""Finds and ends the programs that abandoned work has started, and no others of this process."""

import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

# The system counts a process's age in ticks of this many seconds.
_TICK = 0.01
# Linux dates processes from the boot, which it knows only to the second.
_SINCE_BOOT = getattr(time, "CLOCK_BOOTTIME", None)
# The name of this package's own threads, which start no programs.
HELPER = "pymc-anytime helper"


def programs_of(pid: int) -> list[psutil.Process]:
    """Return the descendants of a process."""
    with suppress(psutil.Error):
        return psutil.Process(pid).children(recursive=True)
    return []


def system_time() -> float:
    """Return the time on the clock by which the system dates its processes."""
    return time.time() if _SINCE_BOOT is None else time.clock_gettime(_SINCE_BOOT)


def _children_since(moment: float) -> set[int]:
    found, origin = set(), 0.0 if _SINCE_BOOT is None else psutil.boot_time()
    for process in psutil.Process().children():
        with suppress(psutil.Error):
            if process.create_time() - origin > moment - _TICK:
                found.add(process.pid)
    return found


def _awaited(thread: threading.Thread) -> set[int]:
    """Return the programs that the calls in progress on a thread refer to."""
    frame, found = sys._current_frames().get(thread.ident or 0), set()
    while frame is not None:
        found |= {x.pid for x in list(frame.f_locals.values()) if type(x) is subprocess.Popen and hasattr(x, "pid")}
        frame = frame.f_back
    return found


def other_threads() -> list[threading.Thread]:
    """Return the threads that might start programs of their own."""
    return [each for each in threading.enumerate() if each is not threading.current_thread() and each.name != HELPER]


def started_by(thread: threading.Thread, others: Sequence[threading.Thread], since: float) -> list[psutil.Process]:
    """Return the programs that a thread began ``since`` a system time, beside ``others``, with their descendants."""
    young = _children_since(since)
    if others:
        own = _awaited(thread) & young
        # Linux lists the children of each thread, but hands those of a thread that ends to another.
        if not own and all(other.is_alive() for other in others):
            with suppress(OSError):
                own = set(map(int, Path(f"/proc/self/task/{thread.native_id}/children").read_text().split()))
        young &= own
    found = []
    for pid in young:
        with suppress(psutil.Error):
            found += [psutil.Process(pid), *programs_of(pid)]
    return found


def end_programs(programs: Sequence[psutil.Process]) -> None:
    """Kill those that still run."""
    for process in programs:
        with suppress(psutil.Error):
            process.kill()
