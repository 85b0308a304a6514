"""Runs a job in this process, or in several processes of this host."""

import multiprocessing
import os
import signal
import threading
import traceback
import warnings
from collections import defaultdict, deque
from collections.abc import Sequence
from functools import cache
from multiprocessing.connection import wait
from typing import Any

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_anytime.core.group import Group
from pymc_anytime.workers.forking import unguarded_script_hidden
from pymc_anytime.workers.worker import Job, Overseer, StopFlag, Worker


class RemoteTraceback(Exception):
    """The traceback of an exception in another process, shown as its cause."""


def pack_error(error: BaseException) -> tuple[bytes, str]:
    """Prepare an exception for another process."""
    text = "".join(traceback.format_exception(error))
    try:
        packed = cloudpickle.dumps(error)
        cloudpickle.loads(packed)
    except Exception:
        packed = cloudpickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return packed, text


def unpack_error(packed: tuple[bytes, str], place: str) -> BaseException:
    """Rebuild an exception, with its original traceback as the cause."""
    error: BaseException = cloudpickle.loads(packed[0])
    error.__cause__ = RemoteTraceback(f"in {place}:\n\n{packed[1]}")
    return error


def available_cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def thread_pools() -> ThreadpoolController:
    """Find the BLAS libraries, which is slow, once."""
    return ThreadpoolController()


class _LocalGroup(Group):
    """Processes with one inbox each.

    A full inbox blocks its sender, but never in a cycle: gathers go through rank 0, and in a
    redistribution no worker both sends and receives.
    """

    def __init__(self, rank: int, inboxes: Sequence[Any]) -> None:
        self.rank, self.size = rank, len(inboxes)
        self._inboxes = inboxes
        self._early: dict[int, deque[Any]] = defaultdict(deque)

    def _send(self, rows: Any, destination: int) -> None:
        self._inboxes[destination].put((self.rank, rows))

    def _receive(self, source: int, width: int = 0) -> Any:
        while not self._early[source]:
            sender, message = self._inboxes[self.rank].get()
            self._early[sender].append(message)
        return self._early[source].popleft()

    def _gather(self, value: Any) -> list[Any]:
        if self.rank:
            self._send(value, 0)
            return list(self._receive(0))
        values = [value, *(self._receive(source) for source in range(1, self.size))]
        for destination in range(1, self.size):
            self._send(values, destination)
        return values


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _work(job: Job | bytes, group: Group, team: int, stop: StopFlag, threads: int, pipe: Any) -> None:
    threading.Thread(target=_die_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        if isinstance(job, bytes):
            job = cloudpickle.loads(job)
            assert not isinstance(job, bytes)
            job.link()
            thread_pools().limit(limits=threads)
        # A forked worker inherits the state of the legacy generator, which simulators often use.
        np.random.seed()  # noqa: NPY002
        pipe.send(("ready", None))
        worker = Worker(group, team, stop, lambda chain, status: pipe.send(("report", (chain, status))))
        with stop.watching(impatient=False):
            result = job.run(worker, pipe.recv())
        pipe.send(("done", result if group.rank == 0 else None))
    except BaseException as error:
        pipe.send(("error", pack_error(error)))


def _collect(workers: dict[Any, Any], expected: str, overseer: Overseer) -> list[Any]:
    """Wait for one ``expected`` message from each worker, and pass on reports and errors."""
    answers = {}
    while pending := [pipe for pipe in workers if pipe not in answers]:
        ready: list[Any] = wait(pending)
        for pipe in ready:
            try:
                kind, content = pipe.recv()
            except (EOFError, ConnectionError):
                workers[pipe].join(1)
                hint = (
                    'A script that starts workers with "spawn" must sample within `if __name__ == "__main__":`.'
                    if expected == "ready"
                    else "It crashed or was killed, perhaps for lack of memory. Try cores=1 to see the cause."
                )
                raise RuntimeError(f"A worker ended with exit code {workers[pipe].exitcode}. {hint}") from None
            if kind == "error":
                raise unpack_error(content, "a worker")
            if kind == "report":
                overseer.report(*content)
            else:
                answers[pipe] = content
    return [answers[pipe] for pipe in workers]


def run_locally(
    job: Job, teams: Sequence[int], overseer: Overseer, stop: StopFlag, context: Any, threads: int
) -> list[Any]:
    """Run a linked job on groups of the sizes ``teams``, and return each group's result."""
    with thread_pools().limit(limits=threads):
        if sum(teams) == 1:
            with stop.watching():
                return [job.run(Worker(Group(), 0, stop, overseer.report), overseer.begin())]
        return _run_in_processes(job, teams, overseer, stop, context, threads)


def _run_in_processes(
    job: Job, teams: Sequence[int], overseer: Overseer, stop: StopFlag, context: Any, threads: int
) -> list[Any]:
    forks = context.get_start_method() == "fork"
    # A spawned worker imports PyMC and loads the compiled code, which counts as compilation.
    end = overseer.begin() if forks else None
    payload = job if forks else cloudpickle.dumps(job)
    stop.cell = context.RawValue("i", 0)
    workers: dict[Any, Any] = {}
    groups = []
    try:
        for team, size in enumerate(teams):
            inboxes = [context.SimpleQueue() for _ in range(size if size > 1 else 0)]
            groups += [(team, _LocalGroup(rank, inboxes) if inboxes else Group()) for rank in range(size)]
        for team, group in groups:
            ours, theirs = context.Pipe()
            process = context.Process(target=_work, args=(payload, group, team, stop, threads, theirs), daemon=True)
            with warnings.catch_warnings(), unguarded_script_hidden():
                # Python and JAX warn of any fork beside threads. A model that needs JAX's is not forked.
                warnings.filterwarnings("ignore", ".*fork.*")
                process.start()
            workers[ours] = process
            theirs.close()
        with stop.watching():
            _collect(workers, "ready", overseer)
            end = overseer.begin() if end is None else end
            for pipe in workers:
                pipe.send(end)
            results = _collect(workers, "done", overseer)
        return [result for result, (_, group) in zip(results, groups, strict=True) if group.rank == 0]
    finally:
        for process in workers.values():
            process.kill()
        for pipe, process in workers.items():
            process.join()
            pipe.close()
