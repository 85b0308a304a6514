"""Ends the programs that abandoned work has started."""

import time
from collections.abc import Sequence
from contextlib import suppress

import psutil

# The system counts a process's age in ticks of so many seconds.
_TICK = 0.01


def programs_of(pid: int, younger_than: float = float("inf")) -> list[psutil.Process]:
    """Return the descendants of a process that began within so many seconds."""
    # Linux dates processes from the boot, which it knows only to the second.
    since_boot = getattr(time, "CLOCK_BOOTTIME", None)
    now = time.time() if since_boot is None else psutil.boot_time() + time.clock_gettime(since_boot)
    found = []
    with suppress(psutil.Error):
        for process in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                found += [process] * (now - process.create_time() < younger_than + _TICK)
    return found


def end_programs(programs: Sequence[psutil.Process]) -> None:
    """Kill those that still run."""
    for process in programs:
        with suppress(psutil.Error):
            process.kill()
