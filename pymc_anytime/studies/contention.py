"""A competing job on one worker's core, as on the paper's shared machine."""

import multiprocessing
import os
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# A program that keeps a core busy. It ends by itself if its parent does.
_BUSY_LOOP = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(100000))"
_LOOK_INTERVAL = 0.1  # seconds between looks for new workers; short beside a run, and too long to load a core


@contextmanager
def competing(core: int | None, jobs: int = 1) -> Iterator[None]:
    """Keep processes busy on a core, or on any if it is None."""
    processes = [subprocess.Popen([sys.executable, "-c", _BUSY_LOOP]) for _ in range(jobs)]
    try:
        for process in processes:
            if core is not None:
                os.sched_setaffinity(process.pid, {core})
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


@contextmanager
def first_worker_contested() -> Iterator[None]:
    """Tie each local worker to a core, where the system allows it, and compete for the first worker's."""
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    finished = threading.Event()

    def tie_workers() -> None:
        while not finished.wait(_LOOK_INTERVAL):
            # A worker may start or end at any moment of this.
            with suppress(OSError, RuntimeError):
                workers = sorted(child.pid or 0 for child in multiprocessing.active_children())
                for worker, core in zip(workers, cores, strict=False):
                    os.sched_setaffinity(worker, {core})

    thread = threading.Thread(target=tie_workers, daemon=True)
    thread.start()
    try:
        with competing(cores[0] if cores else None):
            yield
    finally:
        finished.set()
        thread.join()
