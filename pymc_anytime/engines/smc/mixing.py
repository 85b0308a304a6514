"""Measures how much the particles remember of where a round of moves found them."""

import math

import numpy as np

from pymc_anytime.engines.smc.population import Population

_WATCHED = 3000
# Values count up to this many times twice their mean deviation.
_FARTHEST = 1.5


class Memory:
    """Watches evenly spaced particles, in each coordinate and in the log-likelihood."""

    def __init__(self, population: Population) -> None:
        self._population = population
        self._stride = 1 + population.size // _WATCHED
        start = self._watched()
        group = population.group
        count = group.sum(np.array([len(start)]))
        self._centre = group.sum(start.sum(axis=0)) / count
        spread = group.sum(abs(start - self._centre).sum(axis=0)) / count
        self._scale = np.where(spread > 1e-14 * abs(self._centre), 2 * spread, np.inf)
        self._start = self._bounded(start)
        self.slowest: int | None = None  # the coordinate with the largest correlation, once that has been measured

    def _watched(self) -> np.ndarray:
        parts = self._population.parts
        return np.column_stack([parts.positions[:: self._stride], parts.likelihood[:: self._stride]])

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        """Keep one stranded outlier from deciding a correlation."""
        return np.clip((values - self._centre) / self._scale, -_FARTHEST, _FARTHEST)

    def correlation(self, dropped: range) -> float:
        """Return the largest correlation between then and now, less what chance would give.

        The ``dropped`` rows do not count: a replay does not repeat a move that was abandoned.
        """
        rows = self._stride * np.arange(len(self._start))
        kept = (rows < dropped.start) | (rows >= dropped.stop)
        start, end = self._start[kept], self._bounded(self._watched()[kept])
        terms = [np.ones_like(start), start, end, start * start, end * end, start * end]
        sums = self._population.group.sum(np.array([np.ones(len(start)) @ term for term in terms]))
        _, before, after, before_square, after_square, product = sums / max(sums[0, 0], 1)
        spreads = (before_square - before**2) * (after_square - after**2)
        varies = spreads > 1e-20
        if not varies[:-1].all():
            self.slowest = int(varies.argmin())
            return 1.0
        correlations = (product - before * after)[varies] / np.sqrt(spreads[varies])
        self.slowest = int(correlations[: self._population.dim].argmax())
        largest = correlations.max()
        chance = math.sqrt(math.log(len(spreads)) / sums[0, 0])
        return max(0.0, math.tanh(math.atanh(np.clip(largest, 0, 1 - 1e-12)) - chance))
