"""The evidence of an importance sample, its error, and the check of its weights' tail."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from pymc_anytime.compat.major_versions import pareto_shape

_FEWEST_WEIGHTS = 25  # so few have only about five in their tail, which show no shape
_UNKNOWN_SHAPE = 1.0  # Pareto k of a distribution without a mean, so that too few weights fail the check
# The share of the total that the largest weight must hold for the tail to count. Pareto k has no scale, so it would
# find a tail even among weights that hardly differ.
_HARMLESS_SHARE = 0.01
_TRUNCATIONS = 2  # rounds, as each lowers the mean; any more would flatten a sample that is all tail
_EARLIER_PRECISION = 1 / 3  # of the last estimate's precision; a noisier earlier estimate would hide a rise


def importance_evidence(log_weights: np.ndarray, iterations: np.ndarray) -> tuple[float, float]:
    """Return the log of the weights' sum, and its variance.

    ``iterations`` says which iteration made each draw. The draws of one are independent and identically distributed.
    """
    estimate = float(logsumexp(log_weights))
    weights = np.exp(log_weights - estimate)
    counts = np.bincount(iterations)
    sums = np.bincount(iterations, weights)
    # The variance is that of the weights about their own iteration's mean. A lone draw counts with its whole square.
    several = counts > 1
    variance = weights @ weights - (sums[several] ** 2 / counts[several]).sum()
    return estimate, max(float(variance), 0.0)


def truncated(log_weights: np.ndarray) -> np.ndarray:
    """Return log weights of which none exceeds their mean times the root of their number (Ionides, 2008).

    One lucky draw then cannot make the answer. The mean is that of the truncated weights.
    """
    count = int(np.isfinite(log_weights).sum())
    if count <= _FEWEST_WEIGHTS:
        return log_weights
    for _ in range(_TRUNCATIONS):
        log_weights = np.minimum(log_weights, logsumexp(log_weights) - math.log(count) / 2)
    return log_weights


def drift(estimates: Sequence[tuple[float, float]]) -> float:
    """Return by how much the last of a series of estimates, each with its variance, has risen beyond chance.

    Proposals that are still finding mass leave the estimate too low, in a way that no weight shows.
    """
    last, last_variance = estimates[-1]
    # An early estimate can have a small variance by chance, so all that follow it must be as precise.
    imprecise = [
        place for place, (_, variance) in enumerate(estimates) if _EARLIER_PRECISION * variance > last_variance
    ]
    earlier, earlier_variance = estimates[max(imprecise, default=-1) + 1]
    rise = max(last - earlier, 0)
    # The last estimate holds the draws of the earlier, so their difference has the difference of their variances.
    variance_of_rise = abs(earlier_variance - last_variance)
    return math.sqrt(max(rise**2 - variance_of_rise, 0))


def pareto_k(log_weights: np.ndarray) -> float:
    """Return the shape of the weights' tail (Vehtari and others, 2024). Above a half, they have no finite variance."""
    finite = log_weights[np.isfinite(log_weights)]
    if len(finite) <= _FEWEST_WEIGHTS:
        return _UNKNOWN_SHAPE
    if softmax(finite).max() <= _HARMLESS_SHARE:
        return 0.0
    return pareto_shape(finite - finite.max())
