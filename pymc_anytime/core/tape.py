"""The record of all that a run learnt from the clock.

A timed run is a function of its seed and of the numbers that pass through its tape: times, and counts
of moves. Nothing else may depend on the clock. Feeding the tape back then repeats the run exactly.
"""

import numpy as np

from pymc_anytime.core.group import Group


class Tape:
    """Shares clock-dependent numbers among the workers of a group, and records or replays them."""

    def __init__(self, group: Group, recorded: np.ndarray | None = None) -> None:
        self._group = group
        self._recorded = recorded
        self._entries: list[np.ndarray] = []
        self._position = 0

    @property
    def replaying(self) -> bool:
        """Whether numbers come from an earlier run."""
        return self._recorded is not None

    def share(self, *values: float) -> np.ndarray:
        """Return each of ``values`` for each worker, with shape (values, workers)."""
        return self.note(
            np.empty((len(values), 0)) if self.replaying else np.array(self._group.gather(values), dtype=float).T
        )

    def note(self, table: np.ndarray) -> np.ndarray:
        """Return such a table that the workers have shared already, or the one that was recorded in its place."""
        table = self.peek(len(table)) if self.replaying else table
        self._entries.append(table.ravel())
        self._position += table.size
        return np.ascontiguousarray(table)

    def peek(self, count: int) -> np.ndarray:
        """Return what the next ``share`` of ``count`` values will return in a replay."""
        assert self._recorded is not None
        table = self._recorded[self._position : self._position + count * self._group.size]
        if len(table) < count * self._group.size:
            raise ValueError("The replay has left the recorded run. It needs the same machine, versions and kernel.")
        return table.reshape(count, self._group.size)

    def contents(self) -> np.ndarray:
        """Return all numbers so far."""
        return np.concatenate([np.empty(0), *self._entries])
