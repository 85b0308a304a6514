"""Fits a mixture of Student-t distributions to weighted points, by expectation-maximisation and splitting.

Each step works in the coordinates that the last fit whitens, so it has no absolute scale. It uses only sums over the
points, so workers that each hold a part of them need only add theirs.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymc_anytime.fitted.mixture import Mixture, log_constant, merge, parameters_of, triangular_inverse

_DEGREES = np.array([3.0, 5.0, 8.0, 14.0, 25.0, 50.0, 120.0, 400.0])
# Tails are judged from this many points, with up to this many degrees of freedom for each dimension. In few dimensions
# heavy tails cost little, and they reach the tail that a sample has yet to fill.
_JUDGED, _DEGREES_A_DIMENSION = 500, 3
# Below, at and above the middle by one standard deviation of a normal.
_QUANTILES = [0.0, 0.16, 0.5, 0.84, 1.0]
# A component needs this many effective points more than it has dimensions, and a lone one this many.
_SPARE_POINTS, _FEWEST_POINTS = 4, 1.5
# The halves of a split lie this many widths from the middle, and keep the variance. Scores count up to this.
_APART, _FARTHEST = 0.8, 8
# The steps of expectation-maximisation after a first guess or a split.
_STEPS = 3
# Each component slows every use of a mixture, so it must gain this many nats, and this many for each held-out point.
_PRICE, _PRICE_A_POINT = 3, 0.01
# This many draws of a warm start are fitted to, and this many more for each dimension.
_FITTED, _FITTED_A_DIMENSION = 2000, 50
MOST_COMPONENTS = 16


@dataclass(frozen=True)
class Weighted:
    """One worker's part of a sample. The weights of all workers add to its effective size, which ``reduce`` adds."""

    points: np.ndarray
    weights: np.ndarray
    reduce: Callable[[np.ndarray], np.ndarray] = np.asarray

    @property
    def size(self) -> float:
        """The effective size of the whole sample."""
        return float(self.reduce(self.weights.sum(keepdims=True))[0])

    def score(self, mixture: Mixture) -> float:
        """Return the weighted log-likelihood."""
        return float(self.reduce(np.array([self.weights @ mixture.log_density(self.points)]))[0])


def first_guess(sample: Weighted) -> Mixture:
    """Return one axis-aligned component, placed so that a few far outliers do not matter."""
    points = sample.points[sample.weights > 0]
    dim = sample.points.shape[1]
    quantiles = np.quantile(points, _QUANTILES, axis=0) if len(points) else np.zeros((5, dim))
    sums = sample.reduce(np.append(quantiles.ravel(), 1.0) * len(points))
    least, low, middle, high, most = (sums[:-1] / max(sums[-1], 1)).reshape(5, dim)
    fallback = np.where(most > least, most - least, np.where(middle != 0, abs(middle) / 100, 1.0))
    return Mixture(np.ones(1), middle[None], np.diag(np.where(high > low, (high - low) / 2, fallback))[None], 8.0)


def improve(mixture: Mixture, sample: Weighted) -> Mixture:
    """Make one step of expectation-maximisation. Components that lose their points go."""
    count, dim = mixture.means.shape
    scores, distances = mixture.whiten(sample.points)
    masses = mixture.attribute(distances)[1] * sample.weights
    pulls = masses * (mixture.degrees + dim) / (mixture.degrees + distances)
    weighted = scores * pulls[:, :, None]
    moments = (weighted.transpose(0, 2, 1) @ scores).reshape(count, -1)
    firsts = (pulls[:, None] @ scores)[:, 0]
    sums = sample.reduce(np.column_stack([masses.sum(axis=1), pulls.sum(axis=1), firsts, moments]))
    kept = np.nonzero((sums[:, 0] > dim + _SPARE_POINTS) | (sums[:, 0] == sums[:, 0].max()))[0]
    mass, pull, first, second = sums[kept, :1], sums[kept, 1:2], sums[kept, 2 : 2 + dim], sums[kept, 2 + dim :]
    if not (np.isfinite(sums[kept]).all() and mass.min() > _FEWEST_POINTS):
        return mixture
    shift = first / pull
    scatter = (second / pull).reshape(-1, dim, dim) - shift[:, :, None] * shift[:, None, :]
    # Shrink toward the last shape. This keeps a scale positive, and pools the points of successive fits.
    level = np.maximum(np.sort(scatter.diagonal(axis1=1, axis2=2))[:, dim // 2], 1e-6)[:, None, None]
    prior = ((dim + 1) / (mass + dim + 1))[:, :, None]
    try:
        change = np.linalg.cholesky((1 - prior) * scatter + prior * level * np.eye(dim))
    except np.linalg.LinAlgError:
        return mixture
    roots = mixture.roots[kept]
    means = mixture.means[kept] + (roots @ shift[:, :, None])[:, :, 0]
    return Mixture(mass[:, 0] / mass.sum(), means, roots @ change, mixture.degrees)


def choose_tails(mixture: Mixture, sample: Weighted, least: float = 0) -> Mixture:
    """Choose the degrees of freedom by likelihood, and err toward heavy tails. Up to ``least`` are allowed."""
    dim = mixture.means.shape[1]
    few = slice(None, None, 1 + len(sample.points) // _JUDGED)
    distances = mixture.distances(sample.points[few])
    distances = (mixture.attribute(distances)[1] * distances).sum(axis=0)
    grid = _DEGREES[: np.searchsorted(_DEGREES, least + _DEGREES_A_DIMENSION * dim) + 1]
    fits = log_constant(grid, dim)[:, None] - (grid[:, None] + dim) / 2 * np.log1p(distances / grid[:, None])
    scores = sample.reduce(fits @ sample.weights[few])
    return replace(mixture, degrees=float(grid[np.argmax(scores >= scores.max() - 1)]))


def _split(mixture: Mixture, sample: Weighted, count: int) -> Mixture:
    """Halve the ``count`` components that are least normal for their weight, across their least normal direction."""
    (scores, distances), dim = mixture.whiten(sample.points), mixture.means.shape[1]
    masses = mixture.attribute(distances)[1] * sample.weights
    axes = mixture.roots / np.linalg.norm(mixture.roots, axis=2, keepdims=True)
    directions = np.concatenate([axes, np.linalg.svd(axes)[2]], axis=1)
    along = np.clip(scores @ directions.transpose(0, 2, 1), -_FARTHEST, _FARTHEST)
    square = along * along
    powers = along, square, square * along, square * square
    sums = sample.reduce(np.hstack([masses.sum(axis=1, keepdims=True), *((masses[:, None] @ x)[:, 0] for x in powers)]))
    mean, second, third, fourth = np.split(sums[:, 1:] / np.maximum(sums[:, :1], 1e-300), 4, axis=1)
    variance = np.maximum(second - mean**2, 1e-12)
    skew = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
    kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2
    # Sarle's coefficient of bimodality: 1/3 for a normal, 1 for two points.
    bimodality = (skew**2 + 1) / np.maximum(kurtosis, 1)
    weights, means, roots = (list(part) for part in (mixture.weights, mixture.means, mixture.roots))
    for label in np.argsort(-mixture.weights * bimodality.max(axis=1) ** 2, kind="stable")[:count]:
        best, root = bimodality[label].argmax(), mixture.roots[label]
        direction, width = directions[label, best], np.sqrt(variance[label, best])
        centres = means[label] + np.outer(mean[label, best] + _APART * width * np.array([-1, 1]), root @ direction)
        change = np.eye(dim) + ((1 - _APART**2) * width**2 - 1) * np.outer(direction, direction)
        weights[label], means[label], roots[label] = weights[label] / 2, centres[0], root @ np.linalg.cholesky(change)
        weights, means, roots = [*weights, weights[label]], [*means, centres[1]], [*roots, roots[label]]
    return Mixture(np.array(weights), np.array(means), np.array(roots), mixture.degrees)


def settle(mixture: Mixture, sample: Weighted) -> Mixture:
    """Make a few steps of expectation-maximisation."""
    for _ in range(_STEPS):
        mixture = improve(mixture, sample)
    return mixture


def grow(mixture: Mixture, sample: Weighted, count: int) -> Mixture:
    """Split components until there are about ``count``, at most doubling them at a time."""
    for _ in range(int(np.ceil(np.log2(count / len(mixture.weights))))):
        mixture = settle(_split(mixture, sample, max(count - len(mixture.weights), 0)), sample)
    return mixture


def best_of(candidates: list[Mixture], held_out: Weighted) -> Mixture:
    """Return the mixture that suits other points best, at a price for each component."""
    price = _PRICE + _PRICE_A_POINT * held_out.size
    return max(candidates, key=lambda fit: held_out.score(fit) - price * len(fit.weights))


def resized(mixture: Mixture, sample: Weighted, held_out: Weighted, most: int) -> Mixture:
    """Return the mixture, one with up to twice its components, or a single one, whichever suits other points best."""
    count, dim = mixture.means.shape
    # A component needs about as many points as it has parameters, though few parameters matter in many dimensions.
    most = min(most, 2 * count, int(sample.size / (20 + min(parameters_of(dim), 8 * dim))))
    candidates = [mixture, *([grow(mixture, sample, most)] if most > count else [])]
    candidates += [improve(merge(mixture), sample)] if count > 1 else []
    return best_of(candidates, held_out) if len(candidates) > 1 else mixture


def fit_draws(draws: np.ndarray) -> Mixture:
    """Return a mixture that follows some draws. It doubles its components while that helps on a quarter of them."""
    points = np.random.default_rng(0).permutation(draws)[: _FITTED + _FITTED_A_DIMENSION * draws.shape[1]]
    whole, held_out, fitted = (Weighted(x, np.ones(len(x))) for x in (points, *np.split(points, [len(points) // 4])))
    fit, count = settle(first_guess(whole), fitted), 0
    while len(fit.weights) > count and len(held_out.points):
        count, fit = len(fit.weights), resized(fit, fitted, held_out, MOST_COMPONENTS)
    return improve(choose_tails(fit, held_out if len(held_out.points) else whole), whole)


def match_gradients(mixture: Mixture, sample: Weighted, gradients: np.ndarray) -> Mixture | None:
    """Return one component fitted to the target's ``gradients`` at the points too, or None if that fails.

    Its scale is the geometric mean of the points' covariance and the inverse of the gradients'. For a normal
    target that is exact with any points that span the space, where moments alone need the square of their number.
    """
    root, dim = mixture.pooled_root, gradients.shape[1]
    centre = mixture.weights @ mixture.means
    weights = np.where(np.isfinite(gradients).all(axis=1), sample.weights, 0)
    moments = []
    for values in ((sample.points - centre) @ mixture.pooled_inverse_root.T, np.nan_to_num(gradients) @ root):
        terms = np.column_stack([np.ones(len(values)), values]) * np.sqrt(weights)[:, None]
        sums = sample.reduce(terms.T @ terms)
        mean = sums[0, 1:] / sums[0, 0]
        # Directions that the points do not span keep their scale.
        moments += [mean, sums[1:, 1:] / sums[0, 0] - np.outer(mean, mean) + 1e-3 * np.eye(dim)]
    mean, covariance, mean_gradient, information = moments
    try:
        lower = np.linalg.cholesky(information)
        values, vectors = np.linalg.eigh(lower.T @ covariance @ lower)
        half = triangular_inverse(lower).T @ (vectors * values**0.25)
        change = np.linalg.cholesky(half @ half.T)
    except np.linalg.LinAlgError:
        return None
    if not np.isfinite(change).all():
        return None
    centre = centre + root @ (mean + half @ (half.T @ mean_gradient))
    return Mixture(np.ones(1), centre[None], (root @ change)[None], max(mixture.degrees, 2.0 * dim))
