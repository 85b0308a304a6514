"""Fits a mixture of many components to a weighted sample, and parts it where it falls into separate clusters."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_anytime.core.resampling import offspring_counts
from pymc_anytime.moves.mixture import Mixture, Sample, improve

_EM_STEPS = 4
# Components are joined if the density on the line between them never falls so many nats below that of the lower end.
_VALLEY = 3.0
# A narrow peak within a hotter plateau needs its own temperature, so their betas must agree within this factor.
_SAME_HEAT = 1.5
_ALONG = np.linspace(0, 1, 7)[:, None, None]
# A new component starts as wide as its points, plus this share of the whole sample's variance.
_FIRST_WIDTH = 1e-3
# A squared distance counts up to this for each dimension, so that outliers do not get all components.
_FARTHEST = 40


def moments(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted mean and covariance."""
    mean = weights @ points / weights.sum()
    return mean, ((points - mean) * weights[:, None]).T @ (points - mean) / weights.sum()


def condensed(
    points: np.ndarray, weights: np.ndarray, most: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return no more than ``most`` of the points, with weights that stand for all."""
    copies = offspring_counts(weights / weights.sum(), most, "systematic", rng)
    return points[copies > 0], copies[copies > 0] * (weights.sum() / most)


def fit_mixture(
    points: np.ndarray, weights: np.ndarray, around: Mixture, count: int, rng: np.random.Generator
) -> Mixture:
    """Return up to ``count`` components for points whose weights add up to their worth.

    The one component ``around`` gives the scale. The others start far apart (k-means++), so a small cluster gets one.
    """
    scores, dim = around.whiten(points)[0][0], points.shape[1]
    nearest, labels = np.full(len(points), np.inf), np.zeros(len(points), dtype=int)
    for label in range(count):
        chances = weights * np.minimum(nearest, _FARTHEST * dim)
        if chances.sum() > 0:
            squares = ((scores - scores[rng.choice(len(points), p=chances / chances.sum())]) ** 2).sum(axis=1)
            labels[squares < nearest], nearest = label, np.minimum(squares, nearest)
    parts = []
    for label in np.unique(labels):
        mean, covariance = moments(scores[labels == label], own := weights[labels == label])
        # Few points say little of a shape, so they lean toward a sphere of their size.
        lean = (dim + 1) / (dim + 1 + min(own.sum(), len(own)))
        size = covariance.trace() / dim + (_FIRST_WIDTH if len(own) > dim else lean / count)
        root = np.linalg.cholesky((1 - lean) * covariance + lean * size * np.eye(dim))
        parts.append((own.sum() / weights.sum(), around.means[0] + around.roots[0] @ mean, around.roots[0] @ root))
    shares, means, roots = map(np.array, zip(*parts, strict=True))
    fit = Mixture(shares, means, roots, around.degrees)
    for _ in range(_EM_STEPS if count > 1 else 2):
        fit = improve(fit, Sample(points, weights, lambda sums: sums))
    return fit


def clusters(mixture: Mixture, betas: np.ndarray) -> np.ndarray:
    """Label the components, so that no deep valley parts those with one label, and no gap in their ``betas``."""
    first, second = np.triu_indices(count := len(mixture.weights), 1)
    lines = mixture.means[first] * (1 - _ALONG) + mixture.means[second] * _ALONG
    heights = mixture.log_density(lines.reshape(-1, lines.shape[2])).reshape(len(_ALONG), -1)
    joined = np.zeros((count, count), dtype=bool)
    joined[first, second] = heights.min(axis=0) > np.minimum(heights[0], heights[-1]) - _VALLEY
    joined &= (betas < _SAME_HEAT * betas[:, None]) & (betas[:, None] < _SAME_HEAT * betas)
    return np.asarray(connected_components(joined, directed=False)[1])


def part_of(mixture: Mixture, members: np.ndarray) -> Mixture:
    """Return some of the components."""
    weights = mixture.weights[members]
    return Mixture(weights / weights.sum(), mixture.means[members], mixture.roots[members], mixture.degrees)
