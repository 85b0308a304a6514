"""Importance weights, and the choice of the next temperature."""

import numpy as np
from scipy.optimize import brentq


def normalise(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return weights that sum to one, and the log of their mean before that. One must be positive."""
    top = log_weights.max()
    weights = np.exp(log_weights - top)
    total = weights.sum()
    return weights / total, float(top + np.log(total / len(weights)))


def effective_size(log_weights: np.ndarray) -> float:
    """Return Kish's effective sample size."""
    if not np.isfinite(log_weights).any():
        return 0.0
    weights, _ = normalise(log_weights)
    return float(1 / np.dot(weights, weights))


def tempering_step(
    log_likelihood: np.ndarray, threshold: float, largest: float, earlier: np.ndarray | None = None
) -> float:
    """Return the rise in beta, at most ``largest``, that keeps a ``threshold`` share of effective particles.

    The particles may have ``earlier`` log weights. Those of zero likelihood are lost at any rise, so the share
    is of the others. The search is on the log scale and has no absolute tolerance: a rise of 1e-20 is as
    good as any.
    """
    earlier = np.zeros(len(log_likelihood)) if earlier is None else earlier
    alive = np.isfinite(log_likelihood + earlier)
    if not alive.any():
        return largest
    values, earlier = log_likelihood[alive] - log_likelihood[alive].max(), earlier[alive]
    wanted = threshold * effective_size(earlier)

    def excess(log_step: float) -> float:
        return effective_size(earlier + np.exp(log_step) * values) - wanted

    if excess(np.log(largest)) >= 0:
        return largest
    # Weights that change by no more than a factor c keep c squared of their effective number.
    safe = np.log(-np.log(threshold) / 2) - np.log(-values.min())
    return float(np.exp(brentq(excess, safe, np.log(largest), xtol=0.01)))
