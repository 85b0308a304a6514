"""What a job sees of the process that runs it."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Protocol

from pymc_anytime.core.group import Group


class StopFlag:
    """Holds the number of the signal that asked the run to stop, or 0."""

    def __init__(self, watch_termination: bool, cell: Any = None) -> None:
        self.watch_termination = watch_termination
        self.cell = SimpleNamespace(value=0) if cell is None else cell

    @property
    def signal(self) -> int:
        """The signal's number, or 0."""
        return int(self.cell.value)

    @contextmanager
    def watching(self, impatient: bool = True) -> Iterator[None]:
        """Turn signals into the flag. If ``impatient``, a second Ctrl-C interrupts as it usually does."""
        seen: list[int] = []

        def handle(number: int, _frame: Any) -> None:
            if impatient and seen and number == signal.SIGINT:
                raise KeyboardInterrupt
            seen.append(number)
            self.cell.value = number

        numbers = [signal.SIGINT, signal.SIGTERM][: 1 + self.watch_termination]
        in_main_thread = threading.current_thread() is threading.main_thread()
        earlier = {number: signal.signal(number, handle) for number in numbers if in_main_thread}
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)


@dataclass(frozen=True)
class Worker:
    """One member of the ``team``-th group. ``report(chain, status)`` reaches the progress bar."""

    group: Group
    team: int
    stop: StopFlag
    report: Callable[[int, dict[str, float]], None]

    def should_stop(self) -> bool:
        """Return whether any worker of the group was asked to stop."""
        return self.group.should_stop(bool(self.stop.signal))


class Job(Protocol):
    """Work for every worker. It pickles."""

    def link(self) -> None:
        """Finish compiling in this process."""

    def run(self, worker: Worker, end: float) -> Any:
        """Work until this host's clock shows ``end``. All workers of a group return the same."""


class Overseer(Protocol):
    """The caller's side of a run."""

    def begin(self) -> float:
        """Start the clock, since compilation is over, and return the time at which work must end."""

    def report(self, chain: int, status: dict[str, float]) -> None:
        """Take note of a chain's progress."""
