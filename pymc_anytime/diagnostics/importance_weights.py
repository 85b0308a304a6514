"""The evidence of an importance sample, its error, and the check of its weights' tail."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_anytime.compat.versions import pareto_shape

# Fewer weights show no tail, which then counts as that of a distribution without a mean.
_FEWEST_WEIGHTS, _UNKNOWN = 25, 1.0
# The shape has no scale, so it finds a tail among weights that hardly differ. It counts once one holds this share.
_HARMLESS = 0.01
# Weights are truncated this many times, as each lowers their mean. Any more would flatten a sample that is all tail.
_TRUNCATIONS = 2
# An estimate is compared with the first that had this share of its precision.
_EARLIER = 1 / 3


def importance_evidence(log_weights: np.ndarray, iterations: np.ndarray) -> tuple[float, float]:
    """Return the log of the weights' sum, and its variance. The draws of each iteration are independent and alike."""
    estimate = float(logsumexp(log_weights))
    weights, counts = np.exp(log_weights - estimate), np.bincount(iterations)
    sums = np.bincount(iterations, weights)
    return estimate, max(float(weights @ weights - (sums[counts > 1] ** 2 / counts[counts > 1]).sum()), 0.0)


def truncated(log_weights: np.ndarray) -> np.ndarray:
    """Return log weights of which none exceeds their mean times the root of their number (Ionides, 2008).

    One lucky draw then cannot make the answer. The mean is that of the truncated weights.
    """
    finite = log_weights[np.isfinite(log_weights)]
    for _ in range(_TRUNCATIONS if len(finite) > _FEWEST_WEIGHTS else 0):
        log_weights = np.minimum(log_weights, logsumexp(log_weights) - math.log(len(finite)) / 2)
    return log_weights


def drift(estimates: Sequence[tuple[float, float]]) -> float:
    """Return by how much the last of a series of estimates, each with its variance, has risen beyond chance.

    Proposals that are still finding mass leave the estimate too low, in a way that no weight shows.
    """
    last, variance = estimates[-1]
    # An early estimate can have a small variance by chance, so all that follow it must be as precise.
    imprecise = [place for place, pair in enumerate(estimates) if _EARLIER * pair[1] > variance]
    earlier, spread = estimates[max(imprecise, default=-1) + 1]
    return math.sqrt(max(max(last - earlier, 0) ** 2 - abs(spread - variance), 0))


def pareto_k(log_weights: np.ndarray) -> float:
    """Return the shape of the weights' tail (Vehtari and others, 2024). Above a half, they have no finite variance."""
    if len(finite := log_weights[np.isfinite(log_weights)]) <= _FEWEST_WEIGHTS:
        return _UNKNOWN
    return pareto_shape(finite - finite.max()) if softmax(finite).max() > _HARMLESS else 0.0
