"""A surrogate of the log-likelihood, fitted to the evaluations so far.

No one form suits all likelihoods, so there are two: radial basis functions, and a neural network. Both predict the
*depth*: the tempered nats by which a value lies below the best. The basis functions are fitted once for each of several
cut-offs, beyond which depths are compressed. The next evaluations show which of all these variants predicts best.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.engines.importance.network import Network
from pymc_anytime.engines.importance.radial import RadialFit

# The cut-offs, in usual depths. A polynomial wall is best left alone, but a cliff must not shake the whole fit.
_CUT_OFFS = np.array([1.5, 8.0, 200.0])
_DEEPEST = 4.0  # times its cut-off that a compressed depth may reach, so that zero likelihood has a finite one
_OPTIMISM = 1.0  # tempered nats by which a prediction may exceed the best value; more would invent mass
_OPTIMISM_A_DIMENSION = 0.25  # further nats, since in more dimensions the best draw lies further below the top
_NOISE_SHARE = 0.2  # of the last squared error that is smoothed away as noise; for a noisy likelihood all of it is
_LEAST_SMOOTHING = 1e-7  # of the basis functions, which keeps their system well conditioned
_MOST_SMOOTHING = 1e2  # of the basis functions; by then only the polynomial is left
_LEAST_DECAY = 1e-3  # of the network's weights, which keeps those determined that the points do not fix
_MOST_DECAY = 0.1  # of the network's weights, so that one bad iteration does not flatten it
_MEMORY = 0.4  # the weight of earlier iterations in a variant's error, since one iteration's is noisy
POINTS_A_CENTRE = 2  # that the network is trained on; it costs less for each point than the basis functions do
_TINY = 1e-10  # no error or variance counts as smaller, so that it can divide


class SurrogateRecord(NamedTuple):
    """How well a cluster's surrogates have predicted evaluations that they had not seen."""

    smoothing: float = 1e-3  # of the basis functions, as those errors call for
    mean_errors: tuple[float, ...] = ()  # absolute, in tempered nats: for each cut-off, and then of any network

    @property
    def squared_error(self) -> float:
        """The best variant's. It is derived as for a normal, so that a few points at the fringe do not decide it."""
        return max(min(self.mean_errors, default=1.0) ** 2 * math.pi / 2, _TINY)


class FitEffort(NamedTuple):
    """How much arithmetic a fit may have."""

    centres: int  # of the basis functions
    steps: int  # of the network's training; with none, there is no network
    candidates: int  # that are drawn from the surrogate, to fit the proposal to

    def part(self, share: float) -> "FitEffort":
        """Return the effort that takes about this ``share`` of the time."""
        return FitEffort(
            centres=int(self.centres * share ** (1 / 3)),
            steps=math.ceil(self.steps * share**0.5),
            candidates=int(self.candidates * share ** (2 / 3)),
        )


def usual_depth(dim: int) -> float:
    """Return the nats below its top that a normal log density seldom passes."""
    return dim / 2 + 2 * math.sqrt(dim) + 2


def _bounded(depths: np.ndarray, dim: int) -> np.ndarray:
    """Return predictions that lie at most a little above the best value. NaN counts as infinitely deep."""
    return np.maximum(np.nan_to_num(depths, nan=np.inf), -(_OPTIMISM + _OPTIMISM_A_DIMENSION * dim))


class Surrogate:
    """Fitted at one ``beta``, to serve where the ``typical`` points lie. The most useful ``points`` come first.

    It goes on from any ``previous`` surrogate, and the ``record`` says which variant to use.
    """

    def __init__(
        self,
        points: np.ndarray,
        values: np.ndarray,
        beta: float,
        typical: np.ndarray,
        effort: FitEffort,
        previous: "Surrogate | None",
        record: SurrogateRecord,
        noisy: bool = False,
    ) -> None:
        self._noise_share = 1.0 if noisy else _NOISE_SHARE
        self._beta = beta
        self._top = values.max()
        self._usual_depth = usual_depth(points.shape[1])
        self._record = record

        compressed = self._compressed_depths(values[: effort.centres])
        # Deep points need only be fitted roughly.
        slack = 1 + (compressed[:, 0] / self._usual_depth) ** 4
        self._radial = RadialFit(points[: effort.centres], compressed, record.smoothing * slack, typical)

        self._network: Network | None = None
        if effort.steps:
            decay = float(np.clip(_NOISE_SHARE * record.squared_error, _LEAST_DECAY, _MOST_DECAY))
            depths = beta * (self._top - values)
            self._network = self._first_network(previous).fitted(points, depths, self._usual_depth, decay, effort.steps)

    def tempered(self, points: np.ndarray) -> np.ndarray:
        """Return beta times the log-likelihood, up to a constant, as the best variant predicts it."""
        errors = self._record.mean_errors
        if self._network is None:
            errors = errors[: len(_CUT_OFFS)]
        best = int(np.argmin(errors)) if errors else 0
        if self._network is not None and best == len(_CUT_OFFS):
            depths = self._network.depths(points)
        else:
            depths = self._radial.depths(points)[:, best]
        return -_bounded(depths, points.shape[1])

    def record_after(self, points: np.ndarray, values: np.ndarray) -> SurrogateRecord:
        """Return the record after evaluations that the surrogate has not seen."""
        columns = [self._radial.depths(points)]
        if self._network is not None:
            columns.append(self._network.depths(points))
        # Only the depths at which there is mass matter.
        predicted = np.minimum(_bounded(np.column_stack(columns), points.shape[1]), self._usual_depth)
        actual = np.minimum(self._compressed_depths(values)[:, :1], self._usual_depth)
        shallow_points = (actual < self._usual_depth).sum()
        errors = abs(actual - predicted).sum(axis=0) / max(shallow_points, 1) + _TINY
        if len(self._record.mean_errors) == len(errors):
            errors = errors ** (1 - _MEMORY) * np.power(self._record.mean_errors, _MEMORY)

        best = errors[: len(_CUT_OFFS)].argmin()
        smoothing = self._noise_share * errors[best] ** 2 / max(self._radial.amplitudes[best], _TINY)
        return SurrogateRecord(float(np.clip(smoothing, _LEAST_SMOOTHING, _MOST_SMOOTHING)), tuple(errors.tolist()))

    def _first_network(self, previous: "Surrogate | None") -> Network:
        """Return the network to train: the previous one in this surrogate's coordinates and units, or a new one."""
        centre = self._radial.centre
        whitening = self._radial.whitening
        if previous is None or previous._network is None:
            return Network.first(centre, whitening, np.random.default_rng(0))
        factor = self._beta / previous._beta
        shift = self._beta * (self._top - previous._top)
        return previous._network.moved(centre, whitening, factor, shift)

    def _compressed_depths(self, values: np.ndarray) -> np.ndarray:
        """Return a column of depths for each cut-off. Beyond it, they grow only as their logarithm."""
        cut_offs = _CUT_OFFS * self._usual_depth
        ratios = self._beta * (self._top - values[:, None]) / cut_offs
        compressed = np.minimum(1 + np.log(np.maximum(ratios, 1)), _DEEPEST)
        return np.asarray(cut_offs * np.where(ratios < 1, ratios, compressed))
