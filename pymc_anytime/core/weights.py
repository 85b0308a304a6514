"""Importance weights, and the choice of the next temperature."""

import numpy as np
from scipy.optimize import brentq

from pymc_anytime.core.group import Group

# A floor is below this, and holds at least this share of the draws within this share of its own size.
_HIGHEST_FLOOR, _FLOOR_SHARE, _FLOOR_WIDTH = -20.0, 0.1, 1e-4
# It is looked for at these quantiles of what is left, from the bottom up.
_FLOOR_QUANTILES = (0.1, 0.5, 0.5)
# The rise in beta is found to this share of itself.
_PRECISION = 0.01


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


def shared_weights(log_weights: np.ndarray, group: Group) -> tuple[np.ndarray, float, float]:
    """Do as ``normalise`` for one worker's part of a population, and also return the effective size of the whole."""
    top = float(group.max(log_weights.max(initial=-np.inf))[0])
    weights = np.exp(log_weights - top) if top > -np.inf else np.zeros(len(log_weights))
    total, squares, size = group.sum(np.array([weights.sum(), weights @ weights, len(weights)]))
    if not total:
        return weights, -np.inf, 0.0
    return weights / total, float(top + np.log(total / size)), float(total**2 / squares)


def on_a_floor(log_likelihood: np.ndarray) -> np.ndarray:
    """Return which values are zero likelihood in all but name, or below such a value.

    People write -1e10 for impossible. Many draws then share that value to several digits, and far above it
    there are others or none. A likelihood that varies among them gives no such floor.
    """
    finite = np.isfinite(log_likelihood)
    values, lost = np.sort(log_likelihood[finite]), 0
    for share in _FLOOR_QUANTILES:
        level = float(values[lost + int(share * (len(values) - lost - 1))]) if lost < len(values) else 0.0
        if level < _HIGHEST_FLOOR:
            first, half = values.searchsorted([level * (1 + _FLOOR_WIDTH), level / 2])
            last = int(values.searchsorted(level * (1 - _FLOOR_WIDTH), "right"))
            if last - first >= max(2, _FLOOR_SHARE * len(finite)) and last == half:
                lost = last
    return ~finite | (log_likelihood <= values[lost - 1]) if lost else ~finite


def tempering_step(
    log_likelihood: np.ndarray, threshold: float, largest: float, earlier: np.ndarray | None = None
) -> float:
    """Return the rise in beta, at most ``largest``, that keeps a ``threshold`` share of effective particles.

    The particles may have ``earlier`` log weights. Those of zero likelihood are lost at any rise, and those on a
    floor at any useful one, so the share is of the others. The search is on the log scale and has no absolute
    tolerance: a rise of 1e-20 is as good as any.
    """
    earlier = np.zeros(len(log_likelihood)) if earlier is None else earlier
    alive = np.isfinite(log_likelihood + earlier)
    if not alive.any():
        return largest
    if (above := alive & ~on_a_floor(log_likelihood)).any():
        alive = above
    values, earlier = log_likelihood[alive] - log_likelihood[alive].max(), earlier[alive]
    wanted = threshold * effective_size(earlier)

    def excess(log_step: float) -> float:
        return effective_size(earlier + np.exp(log_step) * values) - wanted

    if excess(np.log(largest)) >= 0:
        return largest
    # Weights that change by no more than a factor c keep c squared of their effective number.
    safe = np.log(-np.log(threshold) / 2) - np.log(-values.min())
    return float(np.exp(brentq(excess, safe, np.log(largest), xtol=_PRECISION)))
