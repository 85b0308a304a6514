"""Finds and ends the programs that abandoned work has started, and no others of this process."""

import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

HELPER = "pymc-anytime helper"  # the name of this package's own threads, which start no programs

_AGE_RESOLUTION = 0.01  # seconds; the system counts a process's age in such ticks
# Linux dates processes from the boot, whose time of day it knows only to the second. Other systems have no such clock.
_BOOT_CLOCK = getattr(time, "CLOCK_BOOTTIME", None)


def programs_of(pid: int) -> list[psutil.Process]:
    """Return the descendants of a process."""
    with suppress(psutil.Error):
        return psutil.Process(pid).children(recursive=True)
    return []


def system_time() -> float:
    """Return the time on the clock by which the system dates its processes."""
    return time.time() if _BOOT_CLOCK is None else time.clock_gettime(_BOOT_CLOCK)


def _children_since(moment: float) -> set[int]:
    """Return the ids of this process's children that began after a system time."""
    origin = 0.0 if _BOOT_CLOCK is None else psutil.boot_time()
    pids = set()
    for process in psutil.Process().children():
        with suppress(psutil.Error):
            if process.create_time() - origin > moment - _AGE_RESOLUTION:
                pids.add(process.pid)
    return pids


def _awaited_by(thread: threading.Thread) -> set[int]:
    """Return the ids of the programs that the calls in progress on a thread refer to."""
    pids = set()
    frame = sys._current_frames().get(thread.ident or 0)
    while frame is not None:
        for value in list(frame.f_locals.values()):
            # A Popen has no id until its constructor is well under way.
            if type(value) is subprocess.Popen and hasattr(value, "pid"):
                pids.add(value.pid)
        frame = frame.f_back
    return pids


def _children_of(thread: threading.Thread) -> set[int]:
    """Return the ids that Linux lists as the children of a thread, and none on other systems."""
    with suppress(OSError):
        listing = Path(f"/proc/self/task/{thread.native_id}/children").read_text()
        return {int(pid) for pid in listing.split()}
    return set()


def other_threads() -> list[threading.Thread]:
    """Return the threads that might start programs of their own."""
    current = threading.current_thread()
    return [thread for thread in threading.enumerate() if thread is not current and thread.name != HELPER]


def started_by(thread: threading.Thread, others: Sequence[threading.Thread], since: float) -> list[psutil.Process]:
    """Return the programs that a thread began ``since`` a system time, beside ``others``, with their descendants."""
    pids = _children_since(since)
    if others:
        own = _awaited_by(thread) & pids
        # Linux hands the children of a thread that ends to another, so its lists hold only while all threads live.
        if not own and all(other.is_alive() for other in others):
            own = _children_of(thread)
        pids &= own
    programs = []
    for pid in pids:
        with suppress(psutil.Error):
            programs += [psutil.Process(pid), *programs_of(pid)]
    return programs


def end_programs(programs: Sequence[psutil.Process]) -> None:
    """Kill the programs that still run."""
    for process in programs:
        with suppress(psutil.Error):
            process.kill()
