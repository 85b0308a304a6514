"""Runs a job in this process, or in several processes of this host.

A forked worker inherits the compiled job. Any other gets it pickled, links it anew, and has to agree with the caller on
the model. ``entry`` is a worker's side of the run, and ``supervision`` the caller's.
"""

import logging
import math
import multiprocessing
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from pymc_anytime.compat.numba_internals import compiler_lock
from pymc_anytime.core.clock import current_clock
from pymc_anytime.core.group import Group
from pymc_anytime.runtime.silence import silenced
from pymc_anytime.workers.agreement import compared_value, require_agreement
from pymc_anytime.workers.entry import PickledJob, Ready, work
from pymc_anytime.workers.forking import unguarded_script_hidden
from pymc_anytime.workers.local_group import LocalGroup
from pymc_anytime.workers.losses import out_of_memory
from pymc_anytime.workers.pools import limited_threads
from pymc_anytime.workers.settings import ProcessSettings
from pymc_anytime.workers.supervision import WorkerProcess, collect
from pymc_anytime.workers.turns import end_turn
from pymc_anytime.workers.worker import Job, Overseer, StopFlag, Timekeeper, Worker, new_status

_log = logging.getLogger("pymc.anytime")

_ALREADY_PAST = -math.inf  # as the end of a run that has not begun, so that only a worker's own due time counts


def run_locally(
    job: Job, teams: Sequence[int], overseer: Overseer, stop: StopFlag, context: Any, threads: int
) -> list[Any]:
    """Run a linked job on groups of the sizes ``teams``, and return each group's result or ``Loss``."""
    with limited_threads(threads):
        if sum(teams) == 1:
            return [_run_here(job, overseer, stop)]
        return _run_in_processes(job, teams, overseer, stop, context, threads)


def _run_here(job: Job, overseer: Overseer, stop: StopFlag) -> Any:
    end_turn()
    worker = Worker(Group(), 0, stop, overseer.report, overseer.offer, new_status(job), in_callers_process=True)
    with stop.watching():
        try:
            return job.run(worker, overseer.begin())
        except MemoryError as error:
            return out_of_memory(error)


def _pickled(job: Job, workers: int, threads: int) -> list[PickledJob]:
    """Return the job for each of some workers that are not forked."""
    # They are pickled together, since a likelihood may hold a virtual clock.
    pickled = cloudpickle.dumps((job, current_clock()))
    settings = cloudpickle.dumps(ProcessSettings.current())
    devices = [place if job.uses_jax else None for place in range(workers)]
    return [PickledJob(pickled, settings, device, threads, compares=True) for device in devices]


def _members(teams: Sequence[int], context: Any) -> list[tuple[int, Group]]:
    """Return the team of each worker, and its view of that group."""
    members: list[tuple[int, Group]] = []
    for team, size in enumerate(teams):
        if size == 1:
            members.append((team, Group()))
        else:
            inboxes = [context.SimpleQueue() for _ in range(size)]
            members += [(team, LocalGroup(rank, inboxes)) for rank in range(size)]
    return members


def _start(process: Any, forks: bool) -> None:
    # A forked worker would wait for ever for Numba's lock, if another thread held that.
    precaution = compiler_lock() if forks else unguarded_script_hidden()
    # Python and JAX warn when a process with threads forks. By default, a model that needs JAX is not forked.
    with silenced(".*fork.*"), precaution:
        process.start()


class Processes:
    """The processes of groups of the sizes ``teams``, which hold a job until ``close``."""

    def __init__(self, job: Job, teams: Sequence[int], stop: StopFlag, context: Any, threads: int) -> None:
        if multiprocessing.current_process().daemon:
            raise ValueError(
                f"This needs {sum(teams)} processes, and a daemon, such as a Pool's worker, can start none."
            )
        self.forks = context.get_start_method() == "fork"
        self._job = job
        self._context = context
        self._threads = threads
        self._stop = stop
        stop.cell = context.RawValue("i", 0)
        self._members = _members(teams, context)
        self._workers: list[WorkerProcess] = []
        self._pickled: list[PickledJob] = []  # the job for each, unless they are forked

    def start(self) -> None:
        """Start a process for each member."""
        count = len(self._members)
        if not self.forks:
            self._pickled = _pickled(self._job, count, self._threads)
        self._start_with(self._pickled or [self._job] * count)
        end_turn()

    def _start_with(self, payloads: Sequence[Job | PickledJob]) -> None:
        context = self._context
        for payload, (team, group) in zip(payloads, self._members, strict=True):
            ours, theirs = context.Pipe()
            status = context.RawArray("d", new_status(self._job))
            process = context.Process(target=work, args=(payload, group, team, self._stop, theirs, status), daemon=True)
            _start(process, self.forks)
            self._workers.append(WorkerProcess(process, ours, team, np.frombuffer(status)))
            theirs.close()

    def await_ready(self) -> None:
        """Wait until all can work, and raise if one computes another model."""
        answers = collect(self._workers, "ready", Timekeeper(_ALREADY_PAST), self._stop, _ALREADY_PAST)
        theirs = [answer.log_density for answer in answers if isinstance(answer, Ready)]
        require_agreement(theirs, partial(compared_value, self._job))
        some_hung = None in answers
        if some_hung:
            self._stop.raise_if_signalled()
            # The run itself may never meet that point.
            _log.info("The likelihood hangs at the point where workers are compared, so they start again without that.")
            self.close()
            self._start_with([replace(each, compares=False) for each in self._pickled])
            self.await_ready()

    def run(self, overseer: Overseer, end: float, task: Any = None) -> list[Any]:
        """Run the job until an ``end``, and return each group's result or ``Loss``."""
        pickled = None if task is None else cloudpickle.dumps(task)
        for worker in self._workers:
            # The death of a worker shows when its answer is collected.
            with suppress(OSError):
                worker.pipe.send((end, pickled))
        results = collect(self._workers, "done", overseer, self._stop, end)
        return [result for result, (_, group) in zip(results, self._members, strict=True) if group.rank == 0]

    def close(self) -> None:
        """End the processes."""
        for worker in self._workers:
            worker.kill()
        for worker in self._workers:
            worker.process.join()
            worker.pipe.close()
        self._workers = []


def _run_in_processes(
    job: Job, teams: Sequence[int], overseer: Overseer, stop: StopFlag, context: Any, threads: int
) -> list[Any]:
    with closing(Processes(job, teams, stop, context, threads)) as processes:
        # A spawned worker imports PyMC and loads the compiled code, which counts as compilation.
        end = overseer.begin() if processes.forks else None
        processes.start()
        with stop.watching():
            processes.await_ready()
            return processes.run(overseer, overseer.begin() if end is None else end)
