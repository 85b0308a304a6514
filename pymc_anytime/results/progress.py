"""The caller's side of a run: its stopwatch, and the progress bar."""

import gc
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from types import TracebackType
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from pymc_anytime.core.clock import Clock, current_clock

_REFRESH = 0.25


class Stopwatch:
    """Splits a call into compilation and sampling, and works out when the workers must end."""

    def __init__(self, until_deadline: float) -> None:
        self._clock = current_clock()
        self._called = self.began = self._clock.now()
        self._deadline = self._called + until_deadline
        self.end = math.inf
        self._charged = 0.0

    @property
    def to_deadline(self) -> float:
        """Seconds until the deadline, which may be infinite."""
        return self._deadline - self._clock.now()

    @contextmanager
    def charging(self) -> Iterator[None]:
        """Count a block before ``begin`` as sampling."""
        entered = self._clock.now()
        yield
        self._charged += self._clock.now() - entered

    def begin(self, budget: float) -> None:
        """Mark the end of compilation."""
        self.began = self._clock.now() - self._charged
        self.end = min(self.began + budget, self._deadline)
        if self.end <= self.began:
            raise TimeoutError(
                f"The deadline passed during compilation, which took {self.compile_time:.1f} s. "
                "The compiled code is cached, so the same call with a later deadline starts sooner."
            )

    @property
    def compile_time(self) -> float:
        """Seconds from the call to the start of sampling."""
        return self.began - self._called

    @property
    def sampling_time(self) -> float:
        """Seconds since the start of sampling."""
        return self._clock.now() - self.began


class Display:
    """Oversees a run, with one bar for each ``unit``. ``columns`` maps a status entry to its format."""

    def __init__(
        self,
        stopwatch: Stopwatch,
        budget: float,
        reserve: float,
        columns: Mapping[str, str],
        shown: bool,
        theme: Any,
        unit: str = "chain",
    ) -> None:
        self._stopwatch, self._budget, self._reserve = stopwatch, budget, reserve
        self._columns, self._unit = columns, unit
        self._tasks: dict[int, Any] = {}
        self._refreshed = -math.inf
        self._progress = None
        if shown:
            parts = TextColumn("{task.description}"), BarColumn(bar_width=12), TextColumn("{task.fields[text]}")
            self._progress = Progress(*parts, console=Console(theme=theme), auto_refresh=False)

    def begin(self) -> float:
        """Start the clock, and return the time at which work must end."""
        self._stopwatch.begin(self._budget)
        began, end = self._stopwatch.began, self._stopwatch.end
        return end - min(self._reserve + 0.01 * (self._progress is not None), 0.5 * (end - began))

    def report(self, chain: int, status: dict[str, float]) -> None:
        """Show a chain's progress."""
        if self._progress is None:
            return
        if chain not in self._tasks:
            # Not before: workers must be forked while the bar does not yet redirect the output.
            self._progress.start()
            self._tasks[chain] = self._progress.add_task(f"{self._unit} {chain}", total=1, text="")
        parts = [form.format(status[name]) for name, form in self._columns.items()]
        left = self._stopwatch.end - self._stopwatch.began - self._stopwatch.sampling_time
        if math.isfinite(left):
            parts.insert(1, f"{max(left, 0):.1f} s left")
        self._progress.update(self._tasks[chain], completed=status["done"], text="  ".join(parts))
        if (now := Clock().now()) > self._refreshed + _REFRESH:
            self._progress.refresh()
            self._refreshed = now

    def __enter__(self) -> "Display":
        # A full collection of PyTensor's graphs takes a tenth of a second, and would fall within the budget.
        gc.freeze()
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        gc.unfreeze()
        if self._progress is not None:
            self._progress.stop()
