"""Measures the correlation between the particles before and after a spell of moves."""

import math

import numpy as np

from pymc_anytime.engines.smc.population import Population

_MOST_WATCHED = 3000  # particles; they give a correlation to about 0.02
_FARTHEST_SCORE = 1.5  # in units of twice the mean deviation; scores are clipped here, so that no outlier decides
_ROUNDING = 1e-14  # of a column's mean; a column whose mean deviation is smaller is constant
_LEAST_VARIANCE_PRODUCT = 1e-20  # of the scores before and after; below it, a correlation is only rounding
_HIGHEST_CORRELATION = 1 - 1e-12  # so that Fisher's transform stays finite


class MixingMonitor:
    """Watches evenly spaced particles, in each coordinate and in the log-likelihood."""

    def __init__(self, population: Population) -> None:
        self._population = population
        self._stride = 1 + population.size // _MOST_WATCHED
        start = self._watched()
        group = population.group
        count = group.sum(np.array([len(start)]))
        self._centre = group.sum(start.sum(axis=0)) / count
        deviation = group.sum(abs(start - self._centre).sum(axis=0)) / count
        self._scale = np.where(deviation > _ROUNDING * abs(self._centre), 2 * deviation, np.inf)
        self._start = self._scores(start)
        self.slowest: int | None = None  # the coordinate with the largest correlation, once that has been measured

    def _watched(self) -> np.ndarray:
        """Return a column for each coordinate, and a last one for the log-likelihood."""
        parts = self._population.parts
        return np.column_stack([parts.positions[:: self._stride], parts.likelihood[:: self._stride]])

    def _scores(self, values: np.ndarray) -> np.ndarray:
        return np.clip((values - self._centre) / self._scale, -_FARTHEST_SCORE, _FARTHEST_SCORE)

    def correlation(self, dropped: range) -> float:
        """Return the largest correlation between the start and now, less what chance would give.

        The ``dropped`` rows do not count: a replay does not repeat a move that was abandoned.
        """
        rows = self._stride * np.arange(len(self._start))
        kept = (rows < dropped.start) | (rows >= dropped.stop)
        start = self._start[kept]
        end = self._scores(self._watched()[kept])
        terms = [np.ones_like(start), start, end, start * start, end * end, start * end]
        sums = self._population.group.sum(np.array([np.ones(len(start)) @ term for term in terms]))
        count = sums[0, 0]
        start_mean, end_mean, start_square, end_square, product = sums[1:] / max(count, 1)

        variance_products = (start_square - start_mean**2) * (end_square - end_mean**2)
        varies = variance_products > _LEAST_VARIANCE_PRODUCT
        if not varies[:-1].all():
            # The particles all agree in some coordinate. The log-likelihood alone may well be constant.
            self.slowest = int(varies.argmin())
            return 1.0
        correlations = (product - start_mean * end_mean)[varies] / np.sqrt(variance_products[varies])
        self.slowest = int(correlations[: self._population.dim].argmax())

        # On Fisher's scale, the largest of several correlations is about this far above zero by chance alone.
        by_chance = math.sqrt(math.log(len(variance_products)) / count)
        largest = np.clip(correlations.max(), 0, _HIGHEST_CORRELATION)
        return max(0.0, math.tanh(math.atanh(largest) - by_chance))
