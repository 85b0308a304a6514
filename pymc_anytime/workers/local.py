"""Runs a job in this process, or in several processes of this host."""

import math
import multiprocessing
import os
import signal
import threading
import traceback
import warnings
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from multiprocessing.connection import wait
from typing import Any

import cloudpickle
import numpy as np
from threadpoolctl import ThreadpoolController

from pymc_anytime.core.alarm import STOP_PATIENCE
from pymc_anytime.core.clock import Clock
from pymc_anytime.core.group import Group
from pymc_anytime.core.programs import HELPER, end_programs, programs_of
from pymc_anytime.workers.devices import use_device
from pymc_anytime.workers.forking import unguarded_script_hidden
from pymc_anytime.workers.worker import Job, Overseer, StopFlag, Worker, new_status

# The caller looks at its workers this often, and kills one whose overdue work has not changed for this many seconds.
_LOOK, _HUNG = 0.03, 0.15
# Before Python 3.13, Windows waits on 63 handles at most.
_MOST_HANDLES = 60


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

    def _reduce(self, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
        if self.rank:
            self._send(values, 0)
            return np.array(self._receive(0))
        for source in range(1, self.size):
            values = operation(values, self._receive(source))
        for destination in range(1, self.size):
            self._send(values, destination)
        return values.copy()


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    end_programs(programs_of(os.getpid()))
    os._exit(1)


def _work(
    job: Job | tuple[bytes, int | None], group: Group, team: int, stop: StopFlag, threads: int, pipe: Any, status: Any
) -> None:
    threading.Thread(target=_die_with_parent, name=HELPER, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def send(kind: str) -> Any:
        return lambda *content: pipe.send((kind, content)) if group.rank == 0 else None

    try:
        if isinstance(job, tuple):
            # The device comes as an argument, since a fork server's children get the environment that it began with.
            if job[1] is not None:
                use_device(job[1])
            job = cloudpickle.loads(job[0])
            assert not isinstance(job, tuple)
            job.link()
            thread_pools().limit(limits=threads)
        # A forked worker inherits the state of the legacy generator, which simulators often use.
        np.random.seed()  # noqa: NPY002
        pipe.send(("ready", None))
        worker = Worker(group, team, stop, send("report"), send("offer"), np.frombuffer(status))
        with stop.watching(impatient=False):
            result = job.run(worker, pipe.recv())
        pipe.send(("done", result if group.rank == 0 else None))
    except BaseException as error:
        pipe.send(("error", pack_error(error)))


@dataclass(eq=False)
class _Child:
    """A worker's process, as the caller sees it."""

    process: Any
    pipe: Any
    team: int
    status: np.ndarray
    # What the status said at the last look, and since when.
    seen: bytes = b""
    since: float = 0.0

    def hung_for(self, end: float, stopped_at: float) -> float:
        """Return how long it has been in work that it could not abandon, if the run cannot wait any longer, or 0."""
        now, moment, written = Clock().now(), self.status[0], self.status.tobytes()
        if written != self.seen:
            self.seen, self.since = written, now
        due = min(max(moment, end), stopped_at + STOP_PATIENCE)
        return now - self.since if not np.isnan(moment) and now > max(due, self.since) + _HUNG else 0.0

    def kill(self) -> None:
        programs = programs_of(self.process.pid) if not np.isnan(self.status[0]) else []
        self.process.kill()
        end_programs(programs)

    def receive(self, expected: str) -> tuple[str, Any]:
        try:
            kind, content = self.pipe.recv()
        except (EOFError, ConnectionError):
            self.process.join(1)
            hint = (
                'A script that starts workers with "spawn" must sample within `if __name__ == "__main__":`.'
                if expected == "ready"
                else "It crashed or was killed, perhaps for lack of memory. Try cores=1 to see the cause."
            )
            raise RuntimeError(f"A worker ended with exit code {self.process.exitcode}. {hint}") from None
        if kind == "error":
            raise unpack_error(content, "a worker")
        return kind, content


def _ready(pipes: list[Any]) -> list[Any]:
    """Wait a moment for messages, and return the pipes that have one."""
    batches = [pipes[start : start + _MOST_HANDLES] for start in range(0, len(pipes), _MOST_HANDLES)]
    return [pipe for batch in batches for pipe in wait(batch, _LOOK / len(batches))]


def _collect(children: list[_Child], expected: str, overseer: Overseer, stop: StopFlag, end: float) -> list[Any]:
    """Wait for an ``expected`` message from each worker, and pass on the others. A group that hangs gives None."""
    answers: dict[_Child, Any] = {}
    stopped_at = math.inf
    while pending := {child.pipe: child for child in children if child not in answers}:
        for pipe in _ready(list(pending)):
            kind, content = pending[pipe].receive(expected)
            if kind == expected:
                answers[pending[pipe]] = content
            else:
                {"report": overseer.report, "offer": overseer.offer}[kind](*content)
        stopped_at = min(stopped_at, Clock().now()) if stop.signal else math.inf
        for child in pending.values():
            if child not in answers and (seconds := child.hung_for(end, stopped_at)) and not child.pipe.poll():
                overseer.lose(child.status[1:].copy(), seconds)
                for member in (member for member in children if member.team == child.team):
                    member.kill()
                    answers[member] = None
    return [answers[child] for child in children]


def run_locally(
    job: Job, teams: Sequence[int], overseer: Overseer, stop: StopFlag, context: Any, threads: int
) -> list[Any]:
    """Run a linked job on groups of the sizes ``teams``, and return each group's result."""
    with thread_pools().limit(limits=threads):
        if sum(teams) == 1:
            with stop.watching():
                worker = Worker(Group(), 0, stop, overseer.report, overseer.offer, new_status(job))
                return [job.run(worker, overseer.begin())]
        return _run_in_processes(job, teams, overseer, stop, context, threads)


def _run_in_processes(
    job: Job, teams: Sequence[int], overseer: Overseer, stop: StopFlag, context: Any, threads: int
) -> list[Any]:
    if multiprocessing.current_process().daemon:
        raise ValueError(f"This needs {sum(teams)} processes, and a daemon, such as a Pool's worker, can start none.")
    forks = context.get_start_method() == "fork"
    # A spawned worker imports PyMC and loads the compiled code, which counts as compilation.
    end = overseer.begin() if forks else None
    pickled = b"" if forks else cloudpickle.dumps(job)
    stop.cell = context.RawValue("i", 0)
    children: list[_Child] = []
    groups = []
    try:
        for team, size in enumerate(teams):
            inboxes = [context.SimpleQueue() for _ in range(size if size > 1 else 0)]
            groups += [(team, _LocalGroup(rank, inboxes) if inboxes else Group()) for rank in range(size)]
        for place, (team, group) in enumerate(groups):
            (ours, theirs), status = context.Pipe(), context.RawArray("d", new_status(job))
            payload = job if forks else (pickled, place if job.uses_jax else None)
            arguments = payload, group, team, stop, threads, theirs, status
            process = context.Process(target=_work, args=arguments, daemon=True)
            with warnings.catch_warnings(), unguarded_script_hidden():
                # Python and JAX warn of any fork beside threads. A model that needs JAX's is not forked.
                warnings.filterwarnings("ignore", ".*fork.*")
                process.start()
            children.append(_Child(process, ours, team, np.frombuffer(status)))
            theirs.close()
        with stop.watching():
            _collect(children, "ready", overseer, stop, math.inf)
            end = overseer.begin() if end is None else end
            for child in children:
                child.pipe.send(end)
            results = _collect(children, "done", overseer, stop, end)
        return [result for result, (_, group) in zip(results, groups, strict=True) if group.rank == 0]
    finally:
        for child in children:
            child.kill()
        for child in children:
            child.process.join()
            child.pipe.close()
