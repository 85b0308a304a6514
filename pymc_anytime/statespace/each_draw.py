"""Does one piece of work for each draw of the parameters, on several threads, with a progress bar if it takes long.

The filters release Python's lock. Each draw has a random stream of its own, so the threads do not change the result.
"""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np
from rich.progress import Progress

T = TypeVar("T")

# The bar appears after these seconds.
_PATIENCE = 1.0
# The threads are given work for about these seconds at a time, so that Ctrl-C is soon heard.
_ROUND = 0.2


@dataclass(frozen=True)
class EachDraw:
    """The means for work on ``total`` draws."""

    total: int
    rng: np.random.Generator
    cores: int
    progressbar: bool

    def __call__(self, what: str, work: Callable[..., T], rows: Iterable[tuple[Any, ...]], threads: bool) -> list[T]:
        """Return ``work(*row, rng)`` for each row. The first is done alone, as it may compile."""
        jobs, seed = enumerate(rows), int(self.rng.integers(2**63))

        def do(batch: list[tuple[int, tuple[Any, ...]]]) -> list[T]:
            return [work(*row, np.random.default_rng([seed, place])) for place, row in batch]

        results, cores, bar = do([next(jobs)]), self.cores if threads else 1, Progress(auto_refresh=False)
        task, began, size = bar.add_task(what, total=self.total), time.perf_counter(), 1
        try:
            with ThreadPoolExecutor(cores) as pool:
                while batches := [batch for _ in range(cores) if (batch := list(islice(jobs, size)))]:
                    results += chain.from_iterable((pool.map if cores > 1 else map)(do, batches))
                    seconds = time.perf_counter() - began
                    size = max(min(int(_ROUND * len(results) / cores / max(seconds, 1e-9)), 4 * size), 1)
                    if self.progressbar and seconds > _PATIENCE:
                        bar.start()
                        bar.update(task, completed=len(results), refresh=True)
        finally:
            if bar.live.is_started:
                bar.stop()
        return results
