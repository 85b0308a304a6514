"""The evidence of an importance sample, its error, and the check of its weights' tail."""

import math

import numpy as np
from scipy.special import logsumexp

# The tail is the largest weights, so many times the root of their effective number (Vehtari and others, 2024).
_TAIL = 3


def importance_evidence(log_weights: np.ndarray, rounds: np.ndarray) -> tuple[float, float]:
    """Return the log of the weights' sum, and its variance. The draws of each round are independent and alike."""
    estimate = float(logsumexp(log_weights))
    weights, counts = np.exp(log_weights - estimate), np.bincount(rounds)
    sums = np.bincount(rounds, weights)
    return estimate, max(float(weights @ weights - (sums[counts > 1] ** 2 / counts[counts > 1]).sum()), 0.0)


def tail_shape(log_weights: np.ndarray, effective: float) -> float:
    """Return Hill's estimate of the Pareto shape k. Above a half, the weights have no finite variance."""
    finite = np.sort(log_weights[np.isfinite(log_weights)])
    tail = finite[-1 - math.ceil(min(_TAIL * math.sqrt(effective), len(finite) / 5)) :]
    return float((tail[1:] - tail[0]).mean()) if len(tail) > 1 else math.inf
