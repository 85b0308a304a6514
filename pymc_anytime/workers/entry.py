"""What runs in a local worker's own process.

It sends pairs of a kind and a content to the caller, first "ready" once it can work. It then receives the time at which
its work must end, with any task for a job that stays. It answers with any "report" and "offer", and last "done" or
"error". After "done" it waits for more, until the caller ends it.
"""

import multiprocessing
import os
import signal
import sys
import threading
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import cloudpickle
import numpy as np

from pymc_anytime.compat.numba_internals import compiler_lock
from pymc_anytime.core.clock import Clock, current_clock, using_clock
from pymc_anytime.core.group import Group
from pymc_anytime.core.subprocesses import HELPER, end_programs, programs_of
from pymc_anytime.runtime.garbage import collect_only_own_objects
from pymc_anytime.workers.agreement import compared_value
from pymc_anytime.workers.devices import use_device
from pymc_anytime.workers.forking import renew_legacy_generator
from pymc_anytime.workers.pools import thread_pools
from pymc_anytime.workers.remote_errors import pack_error
from pymc_anytime.workers.settings import ProcessSettings
from pymc_anytime.workers.worker import DUE, Job, PersistentJob, StopFlag, Worker

_TIME_TO_ABANDON = 1.0  # seconds in which a worker ends a stall in Python by itself, even on a busy host


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    end_programs(programs_of(os.getpid()))
    os._exit(1)


def _watching(stop: StopFlag) -> AbstractContextManager[None]:
    """Turn signals into the flag.

    On Windows a handled Ctrl-C would break the wait for the pipe. There the worker ignores it, and the caller sets the
    flag.
    """
    return nullcontext() if sys.platform == "win32" else stop.watching(impatient=False)


@dataclass(frozen=True)
class PickledJob:
    """A job on its way to a worker that is not forked."""

    job_and_clock: bytes
    settings: bytes
    device: int | None  # the place of its JAX device, if it needs one
    threads: int
    compares: bool  # whether the worker is to report its log density

    def open(self) -> tuple[Job, Clock]:
        """Make this process like the caller, and return the linked job and the caller's clock."""
        settings: ProcessSettings = cloudpickle.loads(self.settings)
        settings.apply()
        if self.device is not None:
            use_device(self.device)
        job, clock = cloudpickle.loads(self.job_and_clock)
        # Importing the job's modules may have changed settings. PyTensor's JAX backend, for one, sets the precision.
        settings.apply()
        job.link()
        thread_pools().limit(limits=self.threads)
        return job, clock


class Ready(NamedTuple):
    """What a worker says once it can work."""

    log_density: float | None  # by which it is compared with the caller


def _watched_log_density(job: Job, status: np.ndarray) -> float | None:
    """Return the value for the comparison. The status lets the caller end this process if that hangs."""
    status[DUE] = Clock().now() + job.comparison_seconds + _TIME_TO_ABANDON
    value = compared_value(job)
    status[DUE] = np.nan
    return value


def work(given: Job | PickledJob, group: Group, team: int, stop: StopFlag, pipe: Any, status: Any) -> None:
    """Run a job as one member of a ``group``. Only its first member passes on reports, offers and the result."""
    threading.Thread(target=_die_with_parent, name=HELPER, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def send(kind: str, *content: Any) -> None:
        if group.rank == 0:
            pipe.send((kind, content))

    try:
        if isinstance(given, PickledJob):
            job, clock = given.open()
            log_density = _watched_log_density(job, np.frombuffer(status)) if given.compares else None
        else:
            job = given
            clock = current_clock()
            log_density = None
            # The caller forked while it held this lock.
            compiler_lock().release()
        renew_legacy_generator()
        collect_only_own_objects()
        pipe.send(("ready", Ready(log_density)))
        worker = Worker(group, team, stop, partial(send, "report"), partial(send, "offer"), np.frombuffer(status))
        with _watching(stop), using_clock(clock):
            while True:
                end, task = pipe.recv()
                if task is not None:
                    cast(PersistentJob, job).assign(cloudpickle.loads(task))
                result = job.run(worker, end)
                pipe.send(("done", result if group.rank == 0 else None))
    except BaseException as error:
        pipe.send(("error", pack_error(error)))
