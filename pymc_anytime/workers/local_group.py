"""A group of workers that are processes of one host."""

from collections import defaultdict, deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_anytime.core.group import Group


class LocalGroup(Group):
    """Processes with one inbox each.

    A full inbox blocks its sender, but never in a cycle: gathers go through rank 0, and in a
    redistribution no worker both sends and receives.
    """

    def __init__(self, rank: int, inboxes: Sequence[Any]) -> None:
        self.rank = rank
        self.size = len(inboxes)
        self._inboxes = inboxes
        # The messages that came, by sender, while this worker was waiting for another's.
        self._early: dict[int, deque[Any]] = defaultdict(deque)

    def _send(self, rows: Any, destination: int) -> None:
        self._inboxes[destination].put((self.rank, rows))

    def _receive(self, source: int, width: int = 0) -> Any:
        while not self._early[source]:
            sender, message = self._inboxes[self.rank].get()
            self._early[sender].append(message)
        return self._early[source].popleft()

    def _gather(self, value: Any) -> list[Any]:
        if self.rank > 0:
            self._send(value, 0)
            return list(self._receive(0))
        values = [value, *(self._receive(source) for source in range(1, self.size))]
        for destination in range(1, self.size):
            self._send(values, destination)
        return values

    def _reduce(self, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
        if self.rank > 0:
            self._send(values, 0)
            return np.array(self._receive(0))
        for source in range(1, self.size):
            values = operation(values, self._receive(source))
        for destination in range(1, self.size):
            self._send(values, destination)
        return values.copy()
