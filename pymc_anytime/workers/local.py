"""Runs a job in this process, or in several processes of this host."""

import math
import multiprocessing
import os
import signal
import threading
import traceback
from collections import defaultdict, deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import wait
from typing import Any

import cloudpickle
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from pymc_anytime.compiled.silence import silenced
from pymc_anytime.core.alarm import STOP_PATIENCE
from pymc_anytime.core.clock import Clock
from pymc_anytime.core.group import Group
from pymc_anytime.core.programs import HELPER, end_programs, programs_of
from pymc_anytime.workers.agreement import require_agreement
from pymc_anytime.workers.devices import use_device
from pymc_anytime.workers.forking import renew_legacy_generator, unguarded_script_hidden
from pymc_anytime.workers.losses import Loss, out_of_memory
from pymc_anytime.workers.pools import limited_threads, thread_pools
from pymc_anytime.workers.settings import ProcessSettings
from pymc_anytime.workers.turns import end_turn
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


@dataclass(frozen=True)
class _Parcel:
    """A job on its way to a worker that is not forked."""

    job: bytes
    settings: bytes
    device: int | None  # the place of its JAX device, if it needs one
    threads: int

    def open(self) -> Job:
        """Make this process like the caller, and return the linked job."""
        settings: ProcessSettings = cloudpickle.loads(self.settings)
        settings.apply()
        if self.device is not None:
            use_device(self.device)
        job: Job = cloudpickle.loads(self.job)
        # The job's modules may have changed some as they were imported. PyTensor's JAX backend sets the precision.
        settings.apply()
        job.link()
        thread_pools().limit(limits=self.threads)
        return job


def _work(given: Job | _Parcel, group: Group, team: int, stop: StopFlag, pipe: Any, status: Any) -> None:
    threading.Thread(target=_die_with_parent, name=HELPER, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def send(kind: str) -> Any:
        return lambda *content: pipe.send((kind, content)) if group.rank == 0 else None

    try:
        if isinstance(given, _Parcel):
            job = given.open()
            log_density = job.log_density()
        else:
            job = given
            log_density = None
            # The caller forked while it held this lock.
            global_compiler_lock.release()
        renew_legacy_generator()
        pipe.send(("ready", log_density))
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
    loss: Loss | None = None  # what ended its group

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

    @property
    def vanished(self) -> bool:
        """Whether it has ended, while a process that it started keeps its pipe open."""
        return self.process.exitcode is not None and not self.pipe.poll()

    def death(self, expected: str) -> Loss:
        """Say why it has ended without the ``expected`` message."""
        self.process.join(1)
        code = self.process.exitcode
        if expected == "ready" and code == 1:
            hint = 'A script that starts workers with "spawn" must sample within `if __name__ == "__main__":`.'
        else:
            hint = "It crashed or was killed, perhaps for lack of memory. Try cores=1 to see the cause."
        return Loss(RuntimeError(f"A worker ended with exit code {code}. {hint}"))

    def receive(self, expected: str) -> tuple[str, Any]:
        """Return the kind and content of its next message. An accident gives a ``Loss``, and other errors raise."""
        try:
            kind, content = self.pipe.recv()
        except (EOFError, OSError):
            return "lost", self.death(expected)
        if kind != "error":
            return kind, content
        error = unpack_error(content, "a worker")
        if isinstance(error, MemoryError):
            return "lost", Loss(error)
        raise error


def _ready(pipes: list[Any]) -> list[Any]:
    """Wait a moment for messages, and return the pipes that have one."""
    batches = [pipes[start : start + _MOST_HANDLES] for start in range(0, len(pipes), _MOST_HANDLES)]
    return [pipe for batch in batches for pipe in wait(batch, _LOOK / len(batches))]


def _collect(children: list[_Child], expected: str, overseer: Overseer, stop: StopFlag, end: float) -> list[Any]:
    """Wait for an ``expected`` message from each worker, and pass on the others.

    The workers of a group that hangs give None, and those of a group that meets an accident give its ``Loss``.
    """
    answers: dict[_Child, Any] = {child: child.loss for child in children if child.loss}
    stopped_at = math.inf

    def end_group(team: int, loss: Loss | None) -> None:
        # The others would wait for ever for the one that is missing.
        for member in children:
            if member.team == team:
                member.kill()
                member.loss = loss
                answers.setdefault(member, loss)

    while pending := {child.pipe: child for child in children if child not in answers}:
        for pipe in _ready(list(pending)):
            child = pending[pipe]
            if child in answers:
                continue
            kind, content = child.receive(expected)
            if kind == expected:
                answers[child] = content
            elif kind == "lost":
                end_group(child.team, content)
            else:
                {"report": overseer.report, "offer": overseer.offer}[kind](*content)
        stopped_at = min(stopped_at, Clock().now()) if stop.signal else math.inf
        for child in pending.values():
            if child in answers:
                continue
            seconds = child.hung_for(end, stopped_at)
            if child.vanished:
                end_group(child.team, child.death(expected))
            elif seconds and not child.pipe.poll():
                overseer.lose(child.status[1:].copy(), seconds)
                end_group(child.team, None)
    return [answers[child] for child in children]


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
    worker = Worker(Group(), 0, stop, overseer.report, overseer.offer, new_status(job))
    with stop.watching():
        try:
            return job.run(worker, overseer.begin())
        except MemoryError as error:
            return out_of_memory(error)


def _payloads(job: Job, workers: int, forks: bool, threads: int) -> Sequence[Job | _Parcel]:
    """Return the job as each worker is to get it."""
    if forks:
        return [job] * workers
    pickled = cloudpickle.dumps(job)
    settings = cloudpickle.dumps(ProcessSettings.current())
    return [_Parcel(pickled, settings, place if job.uses_jax else None, threads) for place in range(workers)]


def _start(process: Any, forks: bool) -> None:
    # Python and JAX warn of any fork beside threads. A model that needs JAX's is not forked.
    # A forked worker would wait for ever for Numba's lock, if another thread held that.
    with silenced(".*fork.*"), global_compiler_lock if forks else unguarded_script_hidden():
        process.start()


def _run_in_processes(
    job: Job, teams: Sequence[int], overseer: Overseer, stop: StopFlag, context: Any, threads: int
) -> list[Any]:
    if multiprocessing.current_process().daemon:
        raise ValueError(f"This needs {sum(teams)} processes, and a daemon, such as a Pool's worker, can start none.")
    forks = context.get_start_method() == "fork"
    # A spawned worker imports PyMC and loads the compiled code, which counts as compilation.
    end = overseer.begin() if forks else None
    payloads = _payloads(job, sum(teams), forks, threads)
    stop.cell = context.RawValue("i", 0)
    children: list[_Child] = []
    groups = []
    try:
        for team, size in enumerate(teams):
            inboxes = [context.SimpleQueue() for _ in range(size if size > 1 else 0)]
            groups += [(team, _LocalGroup(rank, inboxes) if inboxes else Group()) for rank in range(size)]
        for payload, (team, group) in zip(payloads, groups, strict=True):
            ours, theirs = context.Pipe()
            status = context.RawArray("d", new_status(job))
            process = context.Process(target=_work, args=(payload, group, team, stop, theirs, status), daemon=True)
            _start(process, forks)
            children.append(_Child(process, ours, team, np.frombuffer(status)))
            theirs.close()
        end_turn()
        log_density = None if forks else job.log_density()
        with stop.watching():
            ready = _collect(children, "ready", overseer, stop, math.inf)
            require_agreement(log_density, [entry for entry in ready if not isinstance(entry, Loss)], job.log_density)
            end = overseer.begin() if end is None else end
            for child in children:
                # The death of a worker shows when its answer is collected.
                with suppress(OSError):
                    child.pipe.send(end)
            results = _collect(children, "done", overseer, stop, end)
        return [result for result, (_, group) in zip(results, groups, strict=True) if group.rank == 0]
    finally:
        for child in children:
            child.kill()
        for child in children:
            child.process.join()
            child.pipe.close()
