"""A mixture of multivariate Student-t distributions.

It is the reference of a later pass, the proposal and the metric of the Markov kernels, and the bridge to the evidence.
A component's *root* is the Cholesky factor of its scale matrix. A point's *scores* are its coordinates once that root
has whitened it, and its *distance* is their squared length, the squared Mahalanobis distance.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaln

# Where the posterior's density is more than this many times a fit's, the fit is taken to lack a part of the posterior.
# The error of a fit that covers the point is seldom so large.
UNEXPLAINED_RATIO = 20.0
_NUMBERS_AT_ONCE = 50_000  # in one piece of a computation, so that it stays in the processor's cache
_USUAL_SDS = 2  # standard deviations of the chi-squared distance, within which a point is a usual draw of a component
_VALLEY_DEPTH = 3.0  # nats; two components are in separate clusters if the density between them dips further
_VALLEY_POINTS = 7  # on the line between two components, ends included, at which a valley is looked for
_VALLEY_DEGREES = 100.0  # of freedom, while valleys are looked for; heavy tails would fill them
_NEIGHBOURS = 8  # of a component, toward which valleys are looked for; all pairs would cost the cube of their number
_RIDGE = 1e-12  # of each variance, added so that rounding leaves a matrix positive definite


def parameters_of(dim: int) -> int:
    """Return the number of parameters of one component, which is also that of the terms of a quadratic."""
    return (dim + 1) * (dim + 2) // 2


def log_constant(degrees: np.ndarray | float, dim: int) -> np.ndarray:
    """Return the log density of a standard Student-t at its centre."""
    return gammaln((degrees + dim) / 2) - gammaln(degrees / 2) - dim / 2 * np.log(degrees * np.pi)


def triangular_inverse(lower: np.ndarray) -> np.ndarray:
    """Invert a lower-triangular matrix."""
    return np.ascontiguousarray(dtrtri(lower, lower=1)[0])


def root_of_product(factor: np.ndarray) -> np.ndarray:
    """Return the Cholesky factor of ``factor @ factor.T``, without the rounding of that product. Stacks work too."""
    upper = np.linalg.qr(factor.swapaxes(-1, -2), mode="r")
    signs = np.sign(upper.diagonal(axis1=-2, axis2=-1))
    return np.asarray(upper.swapaxes(-1, -2) * signs[..., None, :])


@dataclass(frozen=True)
class Mixture:
    """Components with ``weights``, ``means`` and lower-triangular ``roots``. All share the ``degrees`` of freedom."""

    weights: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    degrees: float

    @classmethod
    def single(cls, mean: np.ndarray, root: np.ndarray, degrees: float) -> "Mixture":
        """Return a mixture of one component."""
        return cls(np.ones(1), mean[None], root[None], degrees)

    def plain(self) -> list[Any]:
        """Return the mixture as lists and numbers, for JSON."""
        rows, columns = np.tril_indices(self.dim)
        return [self.weights.tolist(), self.means.tolist(), self.roots[:, rows, columns].tolist(), self.degrees]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> "Mixture":
        """Undo ``plain``."""
        weights, means, entries, degrees = plain
        count, dim = np.shape(means)
        rows, columns = np.tril_indices(dim)
        roots = np.zeros((count, dim, dim))
        roots[:, rows, columns] = entries
        return cls(np.array(weights), np.array(means), roots, degrees)

    @property
    def count(self) -> int:
        """The number of components."""
        return len(self.weights)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return int(self.means.shape[1])

    @cached_property
    def inverse_roots(self) -> np.ndarray:
        """The matrices that whiten each component."""
        return np.array([triangular_inverse(root) for root in self.roots])

    @cached_property
    def log_heights(self) -> np.ndarray:
        """Each component's weighted log density at its mean."""
        log_volumes = np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return np.log(self.weights) - log_volumes + log_constant(self.degrees, self.dim)

    @cached_property
    def pooled_root(self) -> np.ndarray:
        """The lower-triangular root of the scale within a component, averaged over the components."""
        if self.count == 1:
            return self.roots[0]
        weighted_roots = self.roots * np.sqrt(self.weights)[:, None, None]
        return np.ascontiguousarray(root_of_product(np.hstack(list(weighted_roots))))

    @cached_property
    def pooled_inverse_root(self) -> np.ndarray:
        """The inverse of ``pooled_root``."""
        return triangular_inverse(self.pooled_root)

    def whiten(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points' scores and distances. Both have the component as their first axis, then the point."""
        scores = (points - self.means[:, None]) @ self.inverse_roots.transpose(0, 2, 1)
        return scores, np.einsum("knd,knd->kn", scores, scores)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Return the distances of ``whiten`` alone, which takes only one matrix product for all components."""
        offsets = np.vstack([(points - self.means[0]).T, np.ones(len(points))])
        scores = self._joint_whitener @ offsets
        np.square(scores, out=scores)
        return np.asarray(scores.reshape(self.count, self.dim, len(points)).sum(axis=1))

    @cached_property
    def _joint_whitener(self) -> np.ndarray:
        """The matrix that takes an offset from the first mean, with a 1 appended, to the scores in all components."""
        scores_of_first_mean = self.inverse_roots @ (self.means[0] - self.means)[:, :, None]
        return np.concatenate([self.inverse_roots, scores_of_first_mean], axis=2).reshape(self.means.size, -1)

    def attribute(self, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density at points with these distances, and each component's share of it."""
        depths = (self.degrees + self.dim) / 2 * np.log1p(distances / self.degrees)
        log_terms = self.log_heights[:, None] - depths
        if self.count == 1:
            return log_terms[0], np.ones_like(log_terms)
        largest = log_terms.max(axis=0)
        terms = np.exp(log_terms - largest)
        total = terms.sum(axis=0)
        return largest + np.log(total), terms / total

    def responsibilities(self, distances: np.ndarray) -> np.ndarray:
        """Return the probability that each component drew each of the points with these distances."""
        return self.attribute(distances)[1]

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at each point."""
        length = 1 + _NUMBERS_AT_ONCE // self.means.size
        pieces = (points[start : start + length] for start in range(0, max(len(points), 1), length))
        return np.concatenate([self.attribute(self.distances(piece))[0] for piece in pieces])

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws."""
        scores = rng.standard_normal((size, self.dim))
        scores *= np.sqrt(self.degrees / rng.chisquare(self.degrees, size))[:, None]
        if self.count == 1:
            return np.asarray(scores @ self.roots[0].T + self.means[0])
        labels = rng.choice(self.count, size, p=self.weights)
        # For few draws, a copy of the root for each costs less than a loop over the components.
        if size * self.dim**2 < _NUMBERS_AT_ONCE:
            return np.asarray(np.einsum("nij,nj->ni", self.roots[labels], scores) + self.means[labels])
        points = np.empty_like(scores)
        for label in np.flatnonzero(np.bincount(labels)):
            own = np.flatnonzero(labels == label)
            points[own] = scores[own] @ self.roots[label].T + self.means[label]
        return points

    def part(self, members: np.ndarray) -> "Mixture":
        """Return the mixture of some of the components."""
        weights = self.weights[members]
        return Mixture(weights / weights.sum(), self.means[members], self.roots[members], self.degrees)

    def widened(self, factor: float) -> "Mixture":
        """Return the mixture with each component ``factor`` times as wide."""
        return replace(self, roots=factor * self.roots)

    def accounts_for(self, points: np.ndarray, log_densities: np.ndarray) -> np.ndarray:
        """Return which points are among a component's usual draws, with no more density than the mixture explains."""
        usual = self.distances(points).min(axis=0) < self.dim + _USUAL_SDS * np.sqrt(2 * self.dim)
        explained = log_densities - self.log_density(points) < np.log(UNEXPLAINED_RATIO)
        return np.asarray(usual & explained)

    def clusters(self, compatible: Any = True) -> np.ndarray:
        """Label the components, so that no deep valley parts those of one label. Only ``compatible`` pairs join."""
        # A component is the first of its own neighbours.
        neighbours = np.argsort(self.distances(self.means), axis=1, kind="stable")[:, : 1 + _NEIGHBOURS]
        first = np.repeat(np.arange(self.count), neighbours.shape[1])
        second = neighbours.ravel()

        along = np.linspace(0, 1, _VALLEY_POINTS)[:, None, None]
        lines = self.means[first] * (1 - along) + self.means[second] * along
        light_tailed = replace(self, degrees=_VALLEY_DEGREES)
        heights = light_tailed.log_density(lines.reshape(-1, self.dim)).reshape(_VALLEY_POINTS, -1)

        linked = np.zeros((self.count, self.count), dtype=bool)
        linked[first, second] = heights.min(axis=0) > np.minimum(heights[0], heights[-1]) - _VALLEY_DEPTH
        _, labels = connected_components(linked & compatible, directed=False)
        return np.asarray(labels)


def merge(mixture: Mixture) -> Mixture:
    """Return one component that spans all those of a mixture."""
    mean = mixture.weights @ mixture.means
    # In the coordinates that the pooled root whitens, the scale within the components is the identity.
    scores = (mixture.means - mean) @ mixture.pooled_inverse_root.T
    scale = np.eye(mixture.dim) + scores.T @ (scores * mixture.weights[:, None])
    scale += _RIDGE * np.diag(scale.diagonal())
    return Mixture.single(mean, mixture.pooled_root @ np.linalg.cholesky(scale), mixture.degrees)


def joined(mixtures: Sequence[Mixture], shares: Sequence[float] | np.ndarray) -> Mixture:
    """Return the components of several mixtures, with weights in proportion to these shares, and the heaviest tails."""
    weights = np.concatenate([share * mixture.weights for share, mixture in zip(shares, mixtures, strict=True)])
    means = np.vstack([mixture.means for mixture in mixtures])
    roots = np.concatenate([mixture.roots for mixture in mixtures])
    return Mixture(weights / weights.sum(), means, roots, min(mixture.degrees for mixture in mixtures))


def coarsened(mixture: Mixture) -> Mixture:
    """Return a mixture with one component for each cluster."""
    labels = mixture.clusters()
    parts = [merge(mixture.part(labels == label)) for label in np.unique(labels)]
    return joined(parts, np.bincount(labels, mixture.weights))
