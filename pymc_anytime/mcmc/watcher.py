"""The caller's side of budgeted MCMC: the progress bar, the user's ``callback``, and workers that hang."""

import signal
from collections.abc import Callable
from typing import Any

import numpy as np
from pymc.sampling.parallel import Draw

from pymc_anytime.model.compat import first_chain
from pymc_anytime.model.outputs import Outputs
from pymc_anytime.results.assemble import Assembler
from pymc_anytime.results.progress import Display
from pymc_anytime.workers.worker import StopFlag


class Watcher:
    """An overseer. A callback sees each chain's moves in order, a moment after they were made."""

    def __init__(
        self,
        display: Display,
        stop: StopFlag,
        callback: Callable[..., Any] | None,
        assembler: Assembler,
        outputs: Outputs,
    ) -> None:
        self.begin, self.report = display.begin, display.report
        self._stop, self._callback, self._assembler, self._outputs = stop, callback, assembler, outputs
        self._traces: dict[int, Any] = {}
        self._stores: dict[int, dict[str, np.ndarray]] = {}
        self.hung: list[float] = []  # the seconds for which each worker that was killed had hung

    def offer(self, chain: int, content: Any) -> None:
        """Show the callback some moves of a chain: each with its position, point, statistics, and whether it tuned."""
        positions = np.array([position for position, *_ in content])
        arrays = self._outputs.groups(self._outputs.at(positions, np.random.default_rng(0))[None])["posterior"]
        if chain not in self._traces:
            self._traces[chain] = first_chain(
                self._assembler.trace({name: array[:, :0] for name, array in arrays.items()})
            )
            self._traces[chain].chain = chain
        trace = self._traces[chain]
        # The arrays double when they are full, and the trace shows the part that is in use.
        stores = self._stores.setdefault(chain, dict(trace.samples))
        for name, array in arrays.items():
            if len(stores[name]) < (needed := len(trace) + len(content)):
                stores[name] = np.concatenate([stores[name], np.empty((needed, *array.shape[2:]), array.dtype)])
            stores[name][len(trace) : needed] = array[0]
        for _, point, statistics, tuning in content:
            if self._stop.signal or self._callback is None:
                return
            trace.draws = trace.draw_idx = trace.draw_idx + 1
            trace.samples = {name: store[: trace.draw_idx] for name, store in stores.items()}
            try:
                self._callback(trace=trace, draw=Draw(chain, False, trace.draw_idx - 1, tuning, statistics, point))
            except KeyboardInterrupt:
                self._stop.cell.value = signal.SIGINT

    def lose(self, position: np.ndarray, seconds: float) -> None:
        """Take note of a worker that was killed."""
        self.hung.append(seconds)
