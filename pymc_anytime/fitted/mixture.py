"""A mixture of multivariate Student-t distributions.

It is the reference of a later pass, the proposal and the metric of the Markov kernels, and the bridge to the evidence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.sparse.csgraph import connected_components
from scipy.special import gammaln

# A mixture does not account for a density that is this many times its own.
CLAIM = 20.0
# Densities are computed in pieces of this many numbers, which stay in the processor's cache.
_NUMBERS_AT_ONCE = 50_000
# Two components are in one cluster if the density between them never falls this many nats below that of the lower.
_VALLEY = 3.0
# It is looked for only toward this many neighbours, as all pairs would cost the cube of their number.
_NEIGHBOURS = 8


def parameters_of(dim: int) -> int:
    """Return the number of parameters of one component, which is also that of the terms of a quadratic."""
    return (dim + 1) * (dim + 2) // 2


def log_constant(degrees: np.ndarray | float, dim: int) -> np.ndarray:
    """Return the log density of a standard Student-t at its centre."""
    return gammaln((degrees + dim) / 2) - gammaln(degrees / 2) - dim / 2 * np.log(degrees * np.pi)


def triangular_inverse(lower: np.ndarray) -> np.ndarray:
    """Invert a lower-triangular matrix."""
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
        return np.array([triangular_inverse(root) for root in self.roots])

    @cached_property
    def log_heights(self) -> np.ndarray:
        """Each component's weighted log density at its mean."""
        volumes = np.log(self.roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return np.log(self.weights) - volumes + log_constant(self.degrees, self.means.shape[1])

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
        return triangular_inverse(self.pooled_root)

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

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws."""
        points = rng.standard_normal((size, self.means.shape[1]))
        points *= np.sqrt(self.degrees / rng.chisquare(self.degrees, size))[:, None]
        if len(self.weights) == 1:
            return np.asarray(points @ self.roots[0].T + self.means[0])
        labels = rng.choice(len(self.weights), size, p=self.weights)
        if points.size * points.shape[1] < _NUMBERS_AT_ONCE:
            return np.asarray(np.einsum("nij,nj->ni", self.roots[labels], points) + self.means[labels])
        for label in np.flatnonzero(np.bincount(labels)):
            own = np.flatnonzero(labels == label)
            points[own] = points[own] @ self.roots[label].T + self.means[label]
        return points

    def part(self, members: np.ndarray) -> "Mixture":
        """Return some of the components."""
        weights = self.weights[members]
        return Mixture(weights / weights.sum(), self.means[members], self.roots[members], self.degrees)

    def widened(self, factor: float) -> "Mixture":
        """Return the mixture with each component ``factor`` times as wide."""
        return replace(self, roots=factor * self.roots)

    def accounts_for(self, points: np.ndarray, log_densities: np.ndarray) -> np.ndarray:
        """Return which points are among a component's usual draws, with no more density than the mixture explains."""
        dim = points.shape[1]
        inside = self.distances(points).min(axis=0) < dim + 2 * np.sqrt(2 * dim)
        return np.asarray(inside & (log_densities - self.log_density(points) < np.log(CLAIM)))

    def clusters(self, compatible: Any = True) -> np.ndarray:
        """Label the components, so that no deep valley parts those of one label. Only ``compatible`` pairs join."""
        nearest = np.argsort(self.distances(self.means), axis=1, kind="stable")[:, : 1 + _NEIGHBOURS]
        first, second = np.repeat(np.arange(count := len(self.weights)), nearest.shape[1]), nearest.ravel()
        along = np.linspace(0, 1, 7)[:, None, None]
        lines = self.means[first] * (1 - along) + self.means[second] * along
        # Heavy tails would fill the valleys.
        heights = replace(self, degrees=100.0).log_density(lines.reshape(-1, lines.shape[2])).reshape(len(along), -1)
        linked = np.zeros((count, count), dtype=bool)
        linked[first, second] = heights.min(axis=0) > np.minimum(heights[0], heights[-1]) - _VALLEY
        return np.asarray(connected_components(linked & compatible, directed=False)[1])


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


def coarsened(mixture: Mixture) -> Mixture:
    """Return one component for each cluster."""
    labels = mixture.clusters()
    parts = [merge(mixture.part(labels == label)) for label in np.unique(labels)]
    return joined(parts, np.bincount(labels, mixture.weights))
