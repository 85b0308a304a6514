"""Shows the user's ``callback`` each move of the chains, in order and a moment after it was made."""

import signal
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_anytime.compat.pymc_sampling import draw_for_callback, first_chain
from pymc_anytime.results.assemble import Assembler
from pymc_anytime.workers.worker import StopFlag


class Callback:
    """Calls ``function(trace, draw)`` with a growing trace for each chain. A ``KeyboardInterrupt`` ends the run."""

    def __init__(self, function: Callable[..., Any], assembler: Assembler, stop: StopFlag) -> None:
        self._function = function
        self._assembler = assembler
        self._stop = stop
        self._traces: dict[int, Any] = {}
        # Each chain's arrays double when they are full, and its trace shows the part that is in use.
        self._stores: dict[int, dict[str, np.ndarray]] = {}

    def _store(self, chain: int, positions: np.ndarray) -> None:
        outputs = self._assembler.outputs
        arrays = outputs.groups(outputs.at(positions, np.random.default_rng(0))[None])["posterior"]
        if chain not in self._traces:
            trace = first_chain(self._assembler.trace({name: array[:, :0] for name, array in arrays.items()}))
            trace.chain = chain
            self._traces[chain] = trace
            self._stores[chain] = dict(trace.samples)
        stores = self._stores[chain]
        used = len(self._traces[chain])
        needed = used + len(positions)
        for name, array in arrays.items():
            if len(stores[name]) < needed:
                stores[name] = np.concatenate([stores[name], np.empty((needed, *array.shape[2:]), array.dtype)])
            stores[name][used:needed] = array[0]

    def show(self, chain: int, moves: Sequence[Any]) -> None:
        """Call the function for some moves of a chain, each with its position, point, statistics and tuning."""
        self._store(chain, np.array([move.position for move in moves]))
        trace = self._traces[chain]
        for move in moves:
            if self._stop.signal:
                return
            trace.draw_idx += 1
            trace.draws = trace.draw_idx
            trace.samples = {name: store[: trace.draw_idx] for name, store in self._stores[chain].items()}
            draw = draw_for_callback(chain, trace.draw_idx - 1, move.tuning, move.statistics, move.point)
            try:
                self._function(trace=trace, draw=draw)
            except KeyboardInterrupt:
                self._stop.cell.value = signal.SIGINT
