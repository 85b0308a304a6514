"""What a job sees of the process that runs it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, Protocol

import numpy as np

from pymc_anytime.core.alarm import abandonable
from pymc_anytime.core.clock import current_clock
from pymc_anytime.core.group import Group

ENOUGH = -1  # in place of a signal's number: the answer is good enough

# A worker's status is an array that the caller can read even when the worker hangs.
DUE = 0  # the index of the deadline of its current work, which is NaN between two pieces of work
POSITION = slice(1, None)  # the place of the position that it last began to evaluate


class StopFlag:
    """Holds the number of the signal that asked the run to stop, or 0. Processes can share its ``cell``."""

    def __init__(self, watch_termination: bool, cell: Any = None) -> None:
        self.watch_termination = watch_termination
        self.cell = SimpleNamespace(value=0) if cell is None else cell

    @property
    def signal(self) -> int:
        """The signal's number, or 0."""
        return int(self.cell.value)

    def raise_if_signalled(self) -> None:
        """Do now what the signal would have done, if one has come."""
        if self.signal == signal.SIGTERM:
            raise SystemExit(128 + signal.SIGTERM)
        if self.signal:
            raise KeyboardInterrupt

    @contextmanager
    def watching(self, impatient: bool = True) -> Iterator[None]:
        """Turn signals into the flag. If ``impatient``, a second Ctrl-C interrupts as it usually does."""
        signalled = False

        def handle(number: int, _frame: Any) -> None:
            nonlocal signalled
            if impatient and signalled and number == signal.SIGINT:
                raise KeyboardInterrupt
            signalled = True
            self.cell.value = number

        numbers = [signal.SIGINT, signal.SIGTERM] if self.watch_termination else [signal.SIGINT]
        earlier = {}
        # Python lets no other thread set a handler.
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                earlier[number] = signal.signal(number, handle)
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


@dataclass(frozen=True)
class Worker:
    """One member of the ``team``-th group. ``report`` and ``offer`` reach the overseer."""

    group: Group
    team: int
    stop: StopFlag
    report: Callable[[int, dict[str, float]], None]
    offer: Callable[[int, Any], None] = lambda *_: None
    status: np.ndarray = field(default_factory=lambda: np.full(1, np.nan))
    in_callers_process: bool = False  # if not, what it offers must be sent

    @property
    def position(self) -> np.ndarray:
        """The part of the status to which a density copies each position before evaluating it."""
        return self.status[POSITION]

    def work(self, work: Callable[[], Any], moment: float, interruptible: bool) -> None:
        """Do work that must end by a moment. If it is ``interruptible``, it is abandoned then, or after a signal."""
        clock = current_clock()
        self.status[DUE] = np.nan if clock.virtual else moment
        try:
            if interruptible:
                abandonable(work, clock, moment, lambda: bool(self.stop.signal))
            else:
                work()
        finally:
            self.status[DUE] = np.nan

    def should_stop(self) -> bool:
        """Return whether any worker of the group was asked to stop."""
        return self.group.should_stop(bool(self.stop.signal))


class Job(Protocol):
    """Work for every worker. It pickles."""

    @property
    def dim(self) -> int:
        """The length of the positions that it writes in its status."""

    @property
    def uses_jax(self) -> bool:
        """Whether its workers need JAX's devices."""

    @property
    def comparison_seconds(self) -> float:
        """The time that ``log_density`` may take."""

    def link(self) -> None:
        """Finish compiling in this process."""

    def log_density(self) -> float | None:
        """Return the log density at a fixed point, by which processes are compared, or None if it is noisy."""

    def run(self, worker: Worker, end: float) -> Any:
        """Work until this host's clock shows ``end``. All workers of a group return the same."""


class PersistentJob(Job, Protocol):
    """A job that stays with its workers, and runs once for each of several tasks."""

    def assign(self, task: Any) -> None:
        """Take the task for the next run."""


def new_status(job: Job) -> np.ndarray:
    """Return a worker's status, with nothing in it."""
    return np.full(1 + job.dim, np.nan)


class Overseer(Protocol):
    """The caller's side of a run."""

    def begin(self) -> float:
        """Start the clock, since compilation is over, and return the time at which work must end."""

    def report(self, chain: int, status: dict[str, float]) -> None:
        """Take note of a chain's progress."""

    def offer(self, chain: int, content: Any) -> None:
        """Take what a chain has made so far."""

    def lose(self, position: np.ndarray, seconds: float) -> None:
        """Take note of a group that was killed, as a worker had hung for at least so long at a position."""


class Timekeeper:
    """An overseer that only says when the work must ``end``."""

    def __init__(self, end: float) -> None:
        self._end = end

    def begin(self) -> float:
        """Return that time."""
        return self._end

    def report(self, chain: int, status: dict[str, float]) -> None:
        """Ignore the progress."""

    def offer(self, chain: int, content: Any) -> None:
        """Ignore what was made so far."""

    def lose(self, position: np.ndarray, seconds: float) -> None:
        """Ignore where a group hung. That group's result is None."""
