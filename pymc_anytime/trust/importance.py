"""The evidence of an importance sample, its error, and the check of its weights' tail."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

# The tail is the largest weights, so many times the root of their effective number (Vehtari and others, 2024).
_TAIL = 3
# An estimate is compared with the first that had this share of its precision.
_EARLIER = 1 / 3


def importance_evidence(log_weights: np.ndarray, rounds: np.ndarray) -> tuple[float, float]:
    """Return the log of the weights' sum, and its variance. The draws of each round are independent and alike."""
    estimate = float(logsumexp(log_weights))
    weights, counts = np.exp(log_weights - estimate), np.bincount(rounds)
    sums = np.bincount(rounds, weights)
    return estimate, max(float(weights @ weights - (sums[counts > 1] ** 2 / counts[counts > 1]).sum()), 0.0)


def drift(estimates: Sequence[tuple[float, float]]) -> float:
    """Return by how much the last of a series of estimates, each with its variance, has risen beyond chance.

    Proposals that are still finding mass leave the estimate too low, in a way that no weight shows.
    """
    last, variance = estimates[-1]
    earlier, spread = next((pair for pair in estimates if _EARLIER * pair[1] <= variance), estimates[-1])
    return math.sqrt(max(max(last - earlier, 0) ** 2 - abs(spread - variance), 0))


def tail_shape(log_weights: np.ndarray, effective: float) -> float:
    """Return Hill's estimate of the Pareto shape k. Above a half, the weights have no finite variance."""
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    tail = finite[-1 - math.ceil(min(_TAIL * math.sqrt(effective), len(finite) / 5)) :]
    return float((tail[1:] - tail[0]).mean()) if len(tail) > 1 else math.inf
