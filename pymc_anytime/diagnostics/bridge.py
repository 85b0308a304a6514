"""The evidence by bridge sampling (Meng and Wong, 1996), which is also Bennett's acceptance ratio (1976).

It needs the log ratio of the posterior to a normalised reference at draws of both. The ratios at the reference's draws
are too low on average, and those at the posterior's too high. The estimate is the level at which they balance.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from pymc_anytime.core.group import Group

_MOST_STEPS = 60  # of Newton's method, which needs about three where the two samples overlap
_LEAST_SLOPE = 0.2  # of the balance's logarithm; a flatter one would send a step far beyond both samples
_CONVERGED = 1e-3  # a squared step, as a share of the estimate's variance, that no longer matters
_ROUNDING = 1e-18  # a squared step that ends the search where the variance is zero


class Ratios(NamedTuple):
    """One worker's log ratios at the draws of one side, and the weight of each draw."""

    logs: np.ndarray
    weights: np.ndarray | float = 1.0


class Balance(NamedTuple):
    """The log evidence and its variance. ``shared_draws`` counts the reference's draws that overlap the posterior."""

    log_evidence: float
    variance: float
    shared_draws: float


class _Moments(NamedTuple):
    """Sums over the draws of one side, of the terms t of the balance and their weights w."""

    w_t: float
    w_t2: float
    w2_t: float
    w2_t2: float
    w2: float

    def relative_variance(self, total_weight: float) -> float:
        """Return the variance of the terms' weighted mean over its square, by the delta method."""
        return float(self.w2_t2 / self.w_t**2 - 2 * self.w2_t / (self.w_t * total_weight) + self.w2 / total_weight**2)


def _moments(terms: np.ndarray, weights: np.ndarray | float) -> _Moments:
    if isinstance(weights, float):
        total = float(terms.sum())
        squares = float(terms @ terms)
        return _Moments(
            weights * total, weights * squares, weights**2 * total, weights**2 * squares, weights**2 * len(terms)
        )
    weighted = weights * terms
    return _Moments(weighted.sum(), weighted @ terms, weighted @ weights, weighted @ weighted, weights @ weights)


def solve_bridge(reference: Ratios, posterior: Ratios, efficiency: float, start: float, group: Group) -> Balance | None:
    """Return the balance, found from a ``start``, or None where the two samples have nothing in common.

    A draw of the posterior counts for the share ``efficiency`` of an independent one.
    """
    own_weights = [np.broadcast_to(side.weights, side.logs.shape).sum() for side in (reference, posterior)]
    of_reference, of_posterior = group.sum(np.array(own_weights, dtype=float))
    offset = math.log(efficiency * of_posterior / of_reference)
    estimate = start
    for _ in range(_MOST_STEPS):
        level = estimate - offset
        # Each term is the chance that a draw of one side would be taken for a draw of the other.
        own_inward = _moments(expit(reference.logs - level), reference.weights)
        own_outward = _moments(expit(level - posterior.logs), posterior.weights)
        sums = group.sum(np.array([own_inward, own_outward]))
        if not sums.min() > 0:
            return None
        inward = _Moments(*sums[0])
        outward = _Moments(*sums[1])
        slope = 2 - inward.w_t2 / inward.w_t - outward.w_t2 / outward.w_t
        step = math.log(inward.w_t / (efficiency * outward.w_t)) / max(slope, _LEAST_SLOPE)
        estimate += step
        variance = inward.relative_variance(of_reference) + outward.relative_variance(of_posterior) / efficiency
        if step**2 < _CONVERGED * variance + _ROUNDING:
            return Balance(float(estimate), max(variance, 0.0), float(inward.w_t))
    return None
