"""The record of all that a run learnt from the clock.

A timed run is a function of its seed and of the numbers that pass through its log: times, and counts
of moves. Nothing else may depend on the clock. Feeding the log back then repeats the run exactly.
"""

import math

import numpy as np

from pymc_anytime.core.group import Group


class ReplayLog:
    """Shares clock-dependent numbers among the workers of a group, and records or replays them."""

    def __init__(self, group: Group, recorded: np.ndarray | None = None) -> None:
        self.group = group
        self._recorded = recorded
        self._entries: list[np.ndarray] = []
        self._position = 0

    @property
    def replaying(self) -> bool:
        """Whether numbers come from an earlier run."""
        return self._recorded is not None

    @property
    def exhausted(self) -> bool:
        """Whether a replay has reached the end of the recorded run."""
        return self._recorded is not None and self._position == len(self._recorded)

    def share(self, *values: float) -> np.ndarray:
        """Return each of ``values`` for each worker, with shape (values, workers)."""
        if self.replaying:
            return self.note(np.empty((len(values), self.group.size)))
        return self.note(np.array(self.group.gather(values), dtype=float).T)

    def least(self, *values: float) -> np.ndarray:
        """Return the least over workers of each of ``values``."""
        negated = [-value for value in values]
        return self.note(-self.group.max(*negated))

    def sum(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of an array over workers."""
        return self.note(np.array(self.group.sum(values), dtype=float))

    def note(self, table: np.ndarray) -> np.ndarray:
        """Return an array that the workers have shared already, or the one that was recorded in its place."""
        if self.replaying:
            table = self._next(table.shape)
        self._entries.append(table.ravel())
        self._position += table.size
        return np.ascontiguousarray(table)

    def peek(self, count: int) -> np.ndarray:
        """Return what the next ``share`` of ``count`` values will return in a replay."""
        return self._next((count, self.group.size))

    def _next(self, shape: tuple[int, ...]) -> np.ndarray:
        assert self._recorded is not None
        size = math.prod(shape)
        table = self._recorded[self._position : self._position + size]
        if len(table) < size:
            raise ValueError("The replay has left the recorded run. It needs the same machine, versions and kernel.")
        return table.reshape(shape)

    def contents(self) -> np.ndarray:
        """Return all numbers so far."""
        return np.concatenate([np.empty(0), *self._entries])
