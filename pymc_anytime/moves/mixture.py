"""A mixture of Student-t distributions that follows the population from stage to stage.

It serves as the independent proposal, the metric of the local kernels, and the bridge to the evidence.
Each update works in the coordinates that the last fit whitens, so it has no absolute scale, and uses
only sums over particles, so workers need only add theirs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.special import gammaln

Reduce = Callable[[np.ndarray], np.ndarray]

# A mixture does not account for a density that is this many times its own.
CLAIM = 20.0
_DEGREES = np.array([3.0, 5.0, 8.0, 14.0, 25.0, 50.0, 120.0, 400.0])
# Tails are judged from so many points, and may have so many degrees of freedom for each dimension. In few dimensions
# heavy tails cost little, and they reach the tail that a population has yet to fill.
_JUDGED, _DEGREES_A_DIMENSION = 500, 3
# Below, at and above the middle by one standard deviation of a normal.
_QUANTILES = [0.0, 0.16, 0.5, 0.84, 1.0]
# A component needs so many effective points more than it has dimensions, and a lone one this many.
_SPARE_POINTS, _FEWEST_POINTS = 4, 1.5
# The halves of a split lie this many widths from the middle, and keep the variance. Scores count up to this.
_APART, _FARTHEST = 0.8, 8
_NUMBERS_AT_ONCE = 50_000


def _log_constant(degrees: np.ndarray | float, dim: int) -> np.ndarray:
    return gammaln((degrees + dim) / 2) - gammaln(degrees / 2) - dim / 2 * np.log(degrees * np.pi)


def _inverse(lower: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(dtrtri(lower, lower=1)[0])


@dataclass(frozen=True)
class Mixture:
    """Components with ``weights``, ``means``, lower-triangular ``roots`` of their scale, and one ``degrees``."""

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    degrees: float

    def plain(self) -> list[Any]:
        """Return the mixture as JSON would."""
        lower = np.tril_indices(self.means.shape[1])
        return [self.weights.tolist(), self.means.tolist(), self.roots[:, *lower].tolist(), self.degrees]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> "Mixture":
        """Undo ``plain``."""
        weights, means, entries, degrees = plain
        count, dim = np.shape(means)
        roots = np.zeros((count, dim, dim))
        roots[:, *np.tril_indices(dim)] = entries
        return cls(np.array(weights), np.array(means), roots, degrees)

    @cached_property
    def inverse_roots(self) -> np.ndarray:
        """The matrices that whiten each component."""
        return np.array([_inverse(root) for root in self.roots])

    @cached_property
    def log_heights(self) -> np.ndarray:
        """Each component's weighted log density at its mean."""
        volumes = np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return np.log(self.weights) - volumes + _log_constant(self.degrees, self.means.shape[1])

    @cached_property
    def pooled_root(self) -> np.ndarray:
        """The lower-triangular root of the scale within a component, averaged over them."""
        if len(self.weights) == 1:
            return self.roots[0]
        upper = np.linalg.qr(np.hstack(list(self.roots * np.sqrt(self.weights)[:, None, None])).T, mode="r")
        return np.ascontiguousarray(upper.T * np.sign(upper.diagonal()))

    @cached_property
    def pooled_inverse_root(self) -> np.ndarray:
        """The inverse of ``pooled_root``."""
        return _inverse(self.pooled_root)

    def whiten(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return points in each component's coordinates, and their squared lengths there."""
        scores = (points - self.means[:, None]) @ self.inverse_roots.transpose(0, 2, 1)
        return scores, np.einsum("knd,knd->kn", scores, scores)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Return the squared lengths alone, by one product for all components."""
        (count, dim), origin = self.means.shape, self.means[0]
        scores = self._whitener @ np.vstack([(points - origin).T, np.ones(len(points))])
        return np.asarray(np.square(scores, out=scores).reshape(count, dim, len(points)).sum(axis=1))

    @cached_property
    def _whitener(self) -> np.ndarray:
        offsets = self.inverse_roots @ (self.means[0] - self.means)[:, :, None]
        return np.concatenate([self.inverse_roots, offsets], axis=2).reshape(self.means.size, -1)

    def attribute(self, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density at points with these squared lengths, and each component's share of it."""
        terms = self.log_heights[:, None] - (self.degrees + self.means.shape[1]) / 2 * np.log1p(
            distances / self.degrees
        )
        if len(terms) == 1:
            return terms[0], np.ones_like(terms)
        top = terms.max(axis=0)
        shares = np.exp(terms - top)
        total = shares.sum(axis=0)
        return top + np.log(total), shares / total

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at each point."""
        length = 1 + _NUMBERS_AT_ONCE // self.means.size
        pieces = (points[start : start + length] for start in range(0, max(len(points), 1), length))
        return np.concatenate([self.attribute(self.distances(piece))[0] for piece in pieces])

    def draw(self, size: int, rng: np.random.Generator, densities: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """Return independent draws, and their log ``densities`` if those are wanted."""
        points = rng.standard_normal((size, self.means.shape[1]))
        points *= np.sqrt(self.degrees / rng.chisquare(self.degrees, size))[:, None]
        labels = rng.choice(len(self.weights), size, p=self.weights)
        for label in np.flatnonzero(np.bincount(labels)):
            own = np.flatnonzero(labels == label)
            points[own] = points[own] @ self.roots[label].T + self.means[label]
        return points, self.log_density(points) if densities else np.empty(0)


@dataclass(frozen=True)
class Sample:
    """One worker's part of a weighted sample. The weights of all workers add to its effective size."""

    points: np.ndarray
    weights: np.ndarray
    reduce: Reduce

    def score(self, mixture: Mixture) -> float:
        """Return the weighted log-likelihood."""
        return float(self.reduce(np.array([self.weights @ mixture.log_density(self.points)]))[0])


def first_guess(sample: Sample) -> Mixture:
    """Return one axis-aligned component, placed so that a few far outliers do not matter."""
    points = sample.points[sample.weights > 0]
    dim = sample.points.shape[1]
    quantiles = np.quantile(points, _QUANTILES, axis=0) if len(points) else np.zeros((5, dim))
    sums = sample.reduce(np.append(quantiles.ravel(), 1.0) * len(points))
    least, low, middle, high, most = (sums[:-1] / max(sums[-1], 1)).reshape(5, dim)
    fallback = np.where(most > least, most - least, np.where(middle != 0, abs(middle) / 100, 1.0))
    return Mixture(np.ones(1), middle[None], np.diag(np.where(high > low, (high - low) / 2, fallback))[None], 8.0)


def improve(mixture: Mixture, sample: Sample) -> Mixture:
    """Make one step of expectation-maximisation. Components that lose their particles go."""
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
    # Shrink toward the last shape. This keeps a scale positive, and pools the stages' particles.
    level = np.maximum(np.sort(scatter.diagonal(axis1=1, axis2=2))[:, dim // 2], 1e-6)[:, None, None]
    prior = ((dim + 1) / (mass + dim + 1))[:, :, None]
    try:
        change = np.linalg.cholesky((1 - prior) * scatter + prior * level * np.eye(dim))
    except np.linalg.LinAlgError:
        return mixture
    roots = mixture.roots[kept]
    means = mixture.means[kept] + (roots @ shift[:, :, None])[:, :, 0]
    return Mixture(mass[:, 0] / mass.sum(), means, roots @ change, mixture.degrees)


def choose_tails(mixture: Mixture, sample: Sample, least: float) -> Mixture:
    """Choose the degrees of freedom by likelihood, and err toward heavy tails. At ``least`` so many are open."""
    dim = mixture.means.shape[1]
    few = slice(None, None, 1 + len(sample.points) // _JUDGED)
    distances = mixture.distances(sample.points[few])
    distances = (mixture.attribute(distances)[1] * distances).sum(axis=0)
    grid = _DEGREES[: np.searchsorted(_DEGREES, least + _DEGREES_A_DIMENSION * dim) + 1]
    fits = _log_constant(grid, dim)[:, None] - (grid[:, None] + dim) / 2 * np.log1p(distances / grid[:, None])
    scores = sample.reduce(fits @ sample.weights[few])
    return replace(mixture, degrees=float(grid[np.argmax(scores >= scores.max() - 1)]))


def split(mixture: Mixture, sample: Sample, label: int) -> Mixture:
    """Cut one component in two, across the direction in which it looks least like one bell."""
    scores, distances = mixture.whiten(sample.points)
    masses = mixture.attribute(distances)[1][label] * sample.weights
    root = mixture.roots[label]
    axes = root / np.linalg.norm(root, axis=1, keepdims=True)
    directions = np.vstack([axes, np.linalg.svd(axes)[2]])
    along = np.clip(scores[label] @ directions.T, -_FARTHEST, _FARTHEST)
    square = along * along
    powers = [np.ones_like(along), along, square, square * along, square * square]
    sums = sample.reduce(np.array([masses @ power for power in powers]))
    _, mean, second, third, fourth = sums / np.maximum(sums[0], 1e-300)
    variance = np.maximum(second - mean**2, 1e-12)
    skew = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
    kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2
    # Sarle's coefficient: 1/3 for a normal, 1 for two points.
    best = np.argmax((skew**2 + 1) / np.maximum(kurtosis, 1))
    direction, width = directions[best], np.sqrt(variance[best])
    centres = mixture.means[label] + np.outer(mean[best] + _APART * width * np.array([-1, 1]), root @ direction)
    narrow = root @ np.linalg.cholesky(
        np.eye(len(root)) + ((1 - _APART**2) * width**2 - 1) * np.outer(direction, direction)
    )
    others = np.arange(len(mixture.weights)) != label
    return Mixture(
        np.append(mixture.weights[others], [mixture.weights[label] / 2] * 2),
        np.vstack([mixture.means[others], centres]),
        np.concatenate([mixture.roots[others], [narrow, narrow]]),
        mixture.degrees,
    )


def merge(mixture: Mixture) -> Mixture:
    """Return one component that spans them all."""
    mean = mixture.weights @ mixture.means
    whitened = (mixture.means - mean) @ mixture.pooled_inverse_root.T
    spread = np.eye(len(mean)) + whitened.T @ (whitened * mixture.weights[:, None])
    spread += 1e-12 * np.diag(spread.diagonal())
    return Mixture(np.ones(1), mean[None], (mixture.pooled_root @ np.linalg.cholesky(spread))[None], mixture.degrees)


def joined(mixtures: Sequence[Mixture], shares: Sequence[float] | np.ndarray) -> Mixture:
    """Return the components of several mixtures, with weights in proportion to these shares."""
    weights = np.concatenate([share * mixture.weights for share, mixture in zip(shares, mixtures, strict=True)])
    means, roots = np.vstack([m.means for m in mixtures]), np.concatenate([m.roots for m in mixtures])
    return Mixture(weights / weights.sum(), means, roots, min(mixture.degrees for mixture in mixtures))


def lies_within(mixture: Mixture, points: np.ndarray, log_densities: np.ndarray) -> np.ndarray:
    """Return which points are among a component's usual draws, with no more density than the mixture accounts for."""
    dim = points.shape[1]
    inside = mixture.distances(points).min(axis=0) < dim + 2 * np.sqrt(2 * dim)
    return np.asarray(inside & (log_densities - mixture.log_density(points) < np.log(CLAIM)))


def light_tails(mixture: Mixture) -> float:
    """Return the degrees of freedom for a normal approximation that replaces ``mixture``."""
    return float(max(mixture.degrees, min(2 * mixture.means.shape[1], _DEGREES[-1])))


def match_gradients(mixture: Mixture, sample: Sample, gradients: np.ndarray) -> Mixture | None:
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
        half = _inverse(lower).T @ (vectors * values**0.25)
        change = np.linalg.cholesky(half @ half.T)
    except np.linalg.LinAlgError:
        return None
    if not np.isfinite(change).all():
        return None
    centre = centre + root @ (mean + half @ (half.T @ mean_gradient))
    return Mixture(np.ones(1), centre[None], (root @ change)[None], light_tails(mixture))
