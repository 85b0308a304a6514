"""Finds a funnel: one coordinate, such as the log of a noise scale, that sets the width of the others.

No fixed metric suits both its ends, and tempering often drives the particles down it within a stage or
two. A move along it shifts that coordinate and stretches the others about the funnel's axis.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pymc_anytime.fitted.fitting import Weighted
from pymc_anytime.fitted.mixture import Mixture

# The variance of the log size of a normal score.
_LOG_SIZE_VARIANCE = 1.23
# A funnel needs this much evidence, this much more for each dimension, and, to repay its moves, for each point.
_EVIDENCE, _EVIDENCE_A_DIMENSION, _EVIDENCE_A_POINT = 10, 2.5, 0.03
# Outliers count as if they lay this many spreads out, and a width as if it differed by this many e-folds.
_FARTHEST, _MOST_FOLDS = 6, 3


class Funnel(NamedTuple):
    """The scores inverse_root @ (x - centre) widen as exp(slopes * x[driver]), and do not involve x[driver]."""

    driver: int
    centre: np.ndarray
    root: np.ndarray
    inverse_root: np.ndarray
    slopes: np.ndarray
    spread: float


def _regress(sample: Weighted, causes: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the covariances of each cause with each score's log size, the causes' variances, and the sample's size."""
    sizes = 0.5 * np.log(scores * scores + 1e-12)
    weighted = causes * sample.weights[:, None]
    parts = [weighted.T @ sizes, weighted.sum(axis=0), (weighted * causes).sum(axis=0)]
    last = np.append(sample.weights @ sizes, [sample.weights.sum(), 0])
    sums = sample.reduce(np.vstack([np.column_stack(parts), last]))
    size = max(sums[-1, -2], 1e-300)
    means = sums[:-1, -2] / size
    return sums[:-1, :-2] / size - np.outer(means, sums[-1, :-2] / size), sums[:-1, -1] / size - means**2, size


def find_funnel(mixture: Mixture, sample: Weighted, discrete: int) -> Funnel | None:
    """Return the strongest funnel among the continuous coordinates, if there is one beyond chance."""
    dim = sample.points.shape[1]
    if dim - discrete < 2:
        return None
    centre, root = mixture.weights @ mixture.means, mixture.pooled_root
    spreads = np.linalg.norm(root, axis=1)
    offsets = sample.points - centre
    causes = np.clip(offsets / spreads, -_FARTHEST, _FARTHEST)
    covariances, variances, size = _regress(sample, causes, offsets @ mixture.pooled_inverse_root.T)
    np.fill_diagonal(covariances, 0)
    # Each term is about chi-squared by chance.
    evidence = size * (covariances[:, discrete:] ** 2).sum(axis=1) / (_LOG_SIZE_VARIANCE * np.maximum(variances, 1e-12))
    driver = discrete + int(np.argmax(evidence[discrete:]))
    if not evidence[driver] > _EVIDENCE + _EVIDENCE_A_DIMENSION * dim + _EVIDENCE_A_POINT * size:
        return None

    others = np.setdiff1d(np.arange(discrete, dim), driver)
    cause, standard = causes[:, [driver]], offsets[:, others] / spreads[others]
    slopes = covariances[driver, others] / variances[driver]
    for _ in range(2):
        # The narrow end shows best where the axis is.
        weights = sample.weights * np.exp(
            -2 * np.clip(slopes[np.argmax(abs(slopes))] * cause[:, 0], -_MOST_FOLDS, _MOST_FOLDS)
        )
        terms = np.column_stack([np.ones(len(standard)), standard])
        moments = sample.reduce((terms * weights[:, None]).T @ terms)
        mean = moments[0, 1:] / moments[0, 0]
        try:
            lower = np.linalg.cholesky(moments[1:, 1:] / moments[0, 0] - np.outer(mean, mean))
        except np.linalg.LinAlgError:
            return None
        inverse = solve_triangular(lower, np.eye(len(others)), lower=True, check_finite=False)
        covariance, variance, _ = _regress(sample, cause, (standard - mean) @ inverse.T)
        slopes = covariance[0] / variance[0]

    full_root, full_inverse, full_slopes = np.zeros((dim, dim)), np.zeros((dim, dim)), np.zeros(dim)
    full_root[np.ix_(others, others)] = spreads[others, None] * lower
    full_inverse[np.ix_(others, others)] = inverse / spreads[others]
    full_slopes[others] = slopes / spreads[driver]
    centre[others] += mean * spreads[others]
    return Funnel(driver, centre, full_root, full_inverse, full_slopes, float(spreads[driver] * np.sqrt(variance[0])))
