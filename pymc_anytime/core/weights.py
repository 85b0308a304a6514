"""Importance weights, and the choice of the next temperature."""

import numpy as np
from scipy.optimize import brentq

from pymc_anytime.core.group import Group

# A floor is a log-likelihood, such as -1e10, that a model gives to many draws in place of minus infinity.
_HIGHEST_FLOOR = -20.0  # nats; a higher plateau may hold a real part of the posterior
_FLOOR_SHARE = 0.1  # of the draws that lie on a floor at least; fewer hardly slow the tempering
_FLOOR_WIDTH = 1e-4  # relative to its level, as other terms of the likelihood still vary on it
_FLOOR_QUANTILES = (0.1, 0.5, 0.5)  # where floors are looked for in turn, among the draws above those already found

_STEP_PRECISION = 0.01  # relative, of the rise in beta; any rise near the ideal one serves as well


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
    if total == 0:
        return weights, -np.inf, 0.0
    return weights / total, float(top + np.log(total / size)), float(total**2 / squares)


def _end_of_floor(ascending: np.ndarray, level: float, draws: int) -> int | None:
    """Return how many of some sorted log-likelihoods lie on or below a floor at ``level``, or None if there is none."""
    if level >= _HIGHEST_FLOOR:
        return None
    start = ascending.searchsorted(level * (1 + _FLOOR_WIDTH))
    end = int(ascending.searchsorted(level * (1 - _FLOOR_WIDTH), "right"))
    is_crowded = end - start >= max(2, _FLOOR_SHARE * draws)
    # No value lies between a floor and half its level.
    is_isolated = end == ascending.searchsorted(level / 2)
    return end if is_crowded and is_isolated else None


def on_a_floor(log_likelihood: np.ndarray) -> np.ndarray:
    """Return which values are zero likelihood in all but name, or below such a value.

    People write -1e10 for impossible. Many draws then share that value to several digits, and far above it
    there are others or none. A likelihood that varies among them gives no such floor.
    """
    finite = np.isfinite(log_likelihood)
    ascending = np.sort(log_likelihood[finite])
    lost = 0  # how many of them are on or below the floors found so far
    for quantile in _FLOOR_QUANTILES:
        above = ascending[lost:]
        if len(above) == 0:
            break
        level = float(above[int(quantile * (len(above) - 1))])
        end = _end_of_floor(ascending, level, len(log_likelihood))
        if end is not None:
            lost = end
    if lost == 0:
        return ~finite
    return ~finite | (log_likelihood <= ascending[lost - 1])


def tempering_step(
    log_likelihood: np.ndarray, threshold: float, largest: float, earlier: np.ndarray | None = None
) -> float:
    """Return the rise in beta, at most ``largest``, that keeps a ``threshold`` share of effective particles.

    The particles may have ``earlier`` log weights. Those of zero likelihood are lost at any rise, and those on a
    floor at any useful one, so the share is of the others. The search is on the log scale and has no absolute
    tolerance: a rise of 1e-20 is as good as any.
    """
    if earlier is None:
        earlier = np.zeros(len(log_likelihood))
    alive = np.isfinite(log_likelihood + earlier)
    if not alive.any():
        return largest
    above_floors = alive & ~on_a_floor(log_likelihood)
    if above_floors.any():
        alive = above_floors
    values = log_likelihood[alive] - log_likelihood[alive].max()
    earlier = earlier[alive]
    wanted = threshold * effective_size(earlier)

    def excess(log_step: float) -> float:
        return effective_size(earlier + np.exp(log_step) * values) - wanted

    if excess(np.log(largest)) >= 0:
        return largest
    # Weights that change by no more than a factor c keep c squared of their effective number.
    safe_log_step = np.log(-np.log(threshold) / 2) - np.log(-values.min())
    return float(np.exp(brentq(excess, safe_log_step, np.log(largest), xtol=_STEP_PRECISION)))
