"""Does one piece of work for each draw of the parameters, on several threads, with a progress bar if it takes long.

The filters release Python's lock. Each draw has a random stream of its own, so the threads do not change the result.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import numpy as np
from rich.progress import Progress

T = TypeVar("T")
_Job = tuple[int, tuple[Any, ...]]  # the number of a draw, and the arguments of its work

_PATIENCE = 1.0  # seconds after which the bar appears. For quicker work it would only flicker.
_BATCH_SECONDS = 0.2  # seconds of work that the threads are given at a time, so that Ctrl-C is soon heard
_MOST_GROWTH = 4  # the factor by which a batch may exceed the last, as the first few draws may be unusually quick
_INSTANT = 1e-9  # seconds; the least elapsed time that is assumed, since a coarse clock may show zero


def _next_batches(jobs: Iterator[_Job], size: int, count: int) -> list[list[_Job]]:
    """Take up to ``count`` batches of up to ``size`` jobs. None is empty."""
    batches = [list(islice(jobs, size)) for _ in range(count)]
    return [batch for batch in batches if batch]


@dataclass(frozen=True)
class EachDraw:
    """Calls a function once for each of ``total`` draws."""

    total: int
    rng: np.random.Generator
    cores: int
    progressbar: bool

    def __call__(self, what: str, work: Callable[..., T], rows: Iterable[tuple[Any, ...]], threads: bool) -> list[T]:
        """Return ``work(*row, rng)`` for each row, on several threads if ``threads`` allows that.

        ``what`` labels the progress bar. The first row is done alone, as it may compile.
        """
        jobs = enumerate(rows)
        seed = int(self.rng.integers(2**63))
        cores = self.cores if threads else 1

        def do(batch: list[_Job]) -> list[T]:
            return [work(*row, np.random.default_rng([seed, place])) for place, row in batch]

        results = do([next(jobs)])
        bar = Progress(auto_refresh=False)
        task = bar.add_task(what, total=self.total)
        began = time.perf_counter()
        size = 1
        try:
            with ThreadPoolExecutor(cores) as pool:
                while batches := _next_batches(jobs, size, cores):
                    for done in pool.map(do, batches) if cores > 1 else map(do, batches):
                        results += done
                    seconds = max(time.perf_counter() - began, _INSTANT)
                    draws_a_second = len(results) / cores / seconds
                    size = int(np.clip(_BATCH_SECONDS * draws_a_second, 1, _MOST_GROWTH * size))
                    if self.progressbar and seconds > _PATIENCE:
                        bar.start()
                        bar.update(task, completed=len(results), refresh=True)
        finally:
            if bar.live.is_started:
                bar.stop()
        return results
