"""A surrogate of the log-likelihood, fitted to the evaluations so far.

No one form suits all likelihoods, so there are two: radial basis functions, and a neural network. The next evaluations
show which predicts best. Both are of the *depth*: the tempered nats by which a value lies below the best.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.engines.importance.network import Network
from pymc_anytime.engines.importance.radial import RadialFit

# For the basis functions, depths are tamed from these multiples of the usual depth on, and to at most this many times
# that. A polynomial wall is best left alone, but a cliff, or zero likelihood, must not shake the whole fit.
_KNEES, _DEEPEST = np.array([1.5, 8.0, 200.0]), 4.0
# A prediction may exceed the best value by this many tempered nats, and this many for each dimension.
_OPTIMISM, _OPTIMISM_A_DIMENSION = 1.0, 0.25
# Each form is smoothed as if this share of its last squared error were noise, within these ranges. For a noisy
# likelihood all of it is.
_NOISE_SHARE, _SMOOTHINGS, _DECAYS = 0.2, (1e-7, 1e2), (1e-3, 0.1)
# The weight of earlier iterations in a variant's record.
_MEMORY = 0.4
# The network costs less for each point than the basis functions, so it gets this many times their points.
POINTS_A_CENTRE = 2
_TINY = 1e-10


class Record(NamedTuple):
    """The smoothing of the basis functions, and the mean errors in tempered nats: for each knee, and the network's."""

    smoothing: float = 1e-3
    misses: tuple[float, ...] = ()

    @property
    def error(self) -> float:
        """The best variant's squared error, as for a normal: a few points at the fringe must not decide it."""
        return max(min(self.misses, default=1.0) ** 2 * math.pi / 2, _TINY)


class Effort(NamedTuple):
    """How much arithmetic a fit may have."""

    centres: int  # of the basis functions
    steps: int  # of the network's training. With none, there is no network.
    candidates: int


def usual_depth(dim: int) -> float:
    """Return the nats below its top that a normal log density seldom passes."""
    return dim / 2 + 2 * math.sqrt(dim) + 2


class Surrogate:
    """Fitted at one ``beta``, to serve where the ``typical`` points lie. The most useful ``points`` come first.

    It goes on from the ``last`` one, whose ``record`` it is given.
    """

    def __init__(
        self,
        points: np.ndarray,
        values: np.ndarray,
        beta: float,
        typical: np.ndarray,
        effort: Effort,
        last: tuple["Surrogate | None", Record],
        noisy: bool = False,
    ) -> None:
        self._noise_share = 1.0 if noisy else _NOISE_SHARE
        self._beta, self._top, self._usual = beta, values.max(), usual_depth(points.shape[1])
        previous, self._record = last
        depths = self._tamed(values[: effort.centres])
        # Deep points need only be fitted roughly.
        slack = 1 + (depths[:, 0] / self._usual) ** 4
        self._radial = RadialFit(points[: effort.centres], depths, self._record.smoothing * slack, typical)
        self._network: Network | None = None
        if effort.steps:
            decay = float(np.clip(_NOISE_SHARE * self._record.error, *_DECAYS))
            start, own = self._start(previous), beta * (self._top - values)
            self._network = start.fitted(points, own, self._usual, decay, effort.steps)

    def _start(self, previous: "Surrogate | None") -> Network:
        frame = self._radial.frame
        if previous is None or previous._network is None:
            return Network.first(*frame, np.random.default_rng(0))
        return previous._network.moved(*frame, self._beta / previous._beta, self._beta * (self._top - previous._top))

    def _tamed(self, values: np.ndarray) -> np.ndarray:
        """Return depths, with a column for each knee."""
        depths = self._beta * (self._top - values[:, None]) / (knees := _KNEES * self._usual)
        return np.asarray(knees * np.where(depths < 1, depths, np.minimum(1 + np.log(np.maximum(depths, 1)), _DEEPEST)))

    @staticmethod
    def _bounded(depths: np.ndarray, dim: int) -> np.ndarray:
        return np.maximum(np.nan_to_num(depths, nan=np.inf), -(_OPTIMISM + _OPTIMISM_A_DIMENSION * dim))

    def tempered(self, points: np.ndarray) -> np.ndarray:
        """Return beta times the log-likelihood, up to a constant."""
        best = int(np.argmin(self._record.misses[: len(_KNEES) + bool(self._network)] or [0]))
        if self._network and best == len(_KNEES):
            return -self._bounded(self._network.depths(points), points.shape[1])
        return -self._bounded(self._radial.depths(points)[:, best], points.shape[1])

    def judged(self, points: np.ndarray, values: np.ndarray) -> Record:
        """Return the record after evaluations that the surrogate has not seen."""
        # Only the depths at which there is mass matter.
        truth = np.minimum(self._tamed(values)[:, :1], self._usual)
        columns = [self._radial.depths(points), *([self._network.depths(points)] if self._network else [])]
        depths = self._bounded(np.column_stack(columns), points.shape[1])
        misses = abs(truth - np.minimum(depths, self._usual)).sum(axis=0) / max((truth < self._usual).sum(), 1) + _TINY
        if len(self._record.misses) == len(misses):
            misses = misses ** (1 - _MEMORY) * np.power(self._record.misses, _MEMORY)
        best = misses[: len(_KNEES)].argmin()
        smoothing = self._noise_share * misses[best] ** 2 / max(self._radial.amplitudes[best], _TINY)
        return Record(float(np.clip(smoothing, *_SMOOTHINGS)), tuple(misses.tolist()))
