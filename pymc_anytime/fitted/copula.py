"""A distribution with margins of any shape, joined by a Student-t copula.

A little skew in each of many coordinates multiplies into weights that no affordable mixture of ellipses can even out.
So each coordinate is mapped to normal scores by a function that is linear within bins, and one ellipse is fitted there.
The map comes from a small mixture of normals that is fitted to the coordinate's histogram.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_anytime.fitted.mixture import Mixture

_REACH = 8.0  # standard deviations that the bins span on either side; the outermost bins extend to infinity
_BINS = 96  # of each margin, which is six to a standard deviation; stored copulas have this many
_EDGES = np.linspace(-_REACH, _REACH, _BINS + 1)
_WIDTH = _EDGES[1] - _EDGES[0]
_FIRST_QUANTILES = np.array([0.05, 0.3, 0.7, 0.95])  # where a margin's normals start: two in the bulk, one in each tail
_EM_STEPS = 25  # of expectation-maximisation; they are cheap, since they work on bins and not on points
_GUARD_SHARE = 0.01  # of each margin, for a wide normal that guards a tail which few points have reached
_GUARD_WIDTH = 2.5  # standard deviations; that normal then has mass in even the outermost bins


def _places(points: np.ndarray, centre: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return how many bins above the lowest edge each coordinate of each point lies."""
    return np.asarray(((points - centre) / spreads + _REACH) / _WIDTH)


def _bins(places: np.ndarray) -> np.ndarray:
    """Return the bin of each place."""
    return np.clip(np.nan_to_num(places), 0, _BINS - 1).astype(np.intp)


@dataclass(frozen=True)
class Copula:
    """A map from each coordinate to its normal score, and the joint distribution of those scores."""

    centre: np.ndarray
    spreads: np.ndarray  # the standard deviation of each coordinate
    scores: np.ndarray  # of each coordinate at each edge of a bin
    base: Mixture  # the distribution of the scores

    def plain(self) -> list[Any]:
        """Return the copula as lists and numbers, for JSON."""
        return [self.centre.tolist(), self.spreads.tolist(), self.scores.tolist(), self.base.plain()]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> "Copula":
        """Undo ``plain``."""
        centre, spreads, scores, base = plain
        return cls(np.array(centre), np.array(spreads), np.array(scores), Mixture.from_plain(base))

    def warp(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points' scores, and the log of the map's Jacobian at each."""
        places = _places(points, self.centre, self.spreads)
        bins = _bins(places)
        # These index a flattened table that has a row for each coordinate and a column for each bin.
        entries = bins + _BINS * np.arange(len(self.centre))
        rises = np.diff(self.scores, axis=1)
        scores = self.scores[:, :-1].take(entries) + (places - bins) * rises.take(entries)
        log_slopes = np.log(rises / (_WIDTH * self.spreads[:, None]))
        return scores, log_slopes.take(entries).sum(axis=1)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at each point."""
        scores, log_jacobians = self.warp(points)
        return np.asarray(self.base.log_density(scores) + log_jacobians)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws."""
        scores = self.base.draw(size, rng)
        standardised = np.empty_like(scores)
        for coordinate, at_edges in enumerate(self.scores):
            own = scores[:, coordinate]
            bins = np.searchsorted(at_edges[1:-1], own, side="right")
            rises = at_edges[bins + 1] - at_edges[bins]
            standardised[:, coordinate] = _EDGES[bins] + _WIDTH * (own - at_edges[bins]) / rises
        return np.asarray(self.centre + self.spreads * standardised)


def _fit_margins(histograms: np.ndarray, size: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights, means and variances of a mixture of normals for each histogram of ``size`` points.

    Their axes are the coordinate, the normal, and one of length 1 that broadcasts over the bins.
    """
    middles = _EDGES[:-1] + _WIDTH / 2
    first_bins = (histograms.cumsum(axis=1)[:, None] > _FIRST_QUANTILES[:, None]).argmax(axis=2)
    means = middles[first_bins][..., None]
    variances = np.full(means.shape, 1 / len(_FIRST_QUANTILES))
    weights = np.full(means.shape, 1 / len(_FIRST_QUANTILES))
    variance_in_a_bin = _WIDTH**2 / 12
    for _ in range(_EM_STEPS):
        heights = weights / np.sqrt(variances) * np.exp(-((middles - means) ** 2) / (2 * variances))
        heights += np.finfo(float).tiny
        masses = heights * (histograms[:, None] / heights.sum(axis=1, keepdims=True))
        # Each normal gets one pseudo-observation of unit variance, so that none collapses onto a point of large weight.
        weights = masses.sum(axis=2, keepdims=True) + 1 / size
        means = (masses @ middles)[..., None] / weights
        squares = (masses * (middles - means) ** 2).sum(axis=2, keepdims=True) + 1 / size
        variances = squares / weights + variance_in_a_bin
    return weights, means, variances


def _edge_scores(histograms: np.ndarray, size: float) -> np.ndarray:
    """Return the normal scores of the bins' edges, given each margin's shares in the bins, from ``size`` points."""
    weights, means, variances = _fit_margins(histograms, size)
    weights *= (1 - _GUARD_SHARE) / weights.sum(axis=1, keepdims=True)
    standardised = (_EDGES - means) / np.sqrt(variances)
    below = (weights * ndtr(standardised)).sum(axis=1) + _GUARD_SHARE * ndtr(_EDGES / _GUARD_WIDTH)
    above = (weights * ndtr(-standardised)).sum(axis=1) + _GUARD_SHARE * ndtr(-_EDGES / _GUARD_WIDTH)
    # The larger of the two may have been rounded to 1.
    return np.where(below < above, ndtri(below), -ndtri(above))


def _share_beyond_chance(correlations: np.ndarray, size: float) -> float:
    """Return the shrinkage factor that removes the sampling noise from correlations (Schäfer and Strimmer, 2005)."""
    dim = len(correlations)
    squares_by_chance = dim * (dim - 1) / size
    squares = max((correlations**2).sum() - dim, np.finfo(float).eps)
    # The last factor is below 1, which keeps the matrix positive definite.
    return float(max(1 - squares_by_chance / squares, 0) * (1 - 1 / size))


def fit_copula(points: np.ndarray, weights: np.ndarray, degrees: float) -> tuple[Copula, float] | None:
    """Fit to points whose weights add up to their effective size. Return the copula and its number of parameters.

    There is no fit if a coordinate does not vary.
    """
    dim = points.shape[1]
    size = weights.sum()
    centre = weights @ points / size
    spreads = np.sqrt(weights @ (points - centre) ** 2 / size)
    if not (np.isfinite(spreads) & (spreads > 0)).all():
        return None
    bins = _bins(_places(points, centre, spreads))
    histograms = np.array([np.bincount(column, weights / size, _BINS) for column in bins.T])
    spherical = Mixture.single(np.zeros(dim), np.eye(dim), degrees)
    margins = Copula(centre, spreads, _edge_scores(histograms, size), spherical)

    scores, _ = margins.warp(points)
    mean = weights @ scores / size
    covariance = np.atleast_2d(np.cov(scores.T, aweights=weights, ddof=0))
    sds = np.sqrt(covariance.diagonal())
    kept = _share_beyond_chance(covariance / np.outer(sds, sds), size)
    try:
        root = np.linalg.cholesky(kept * covariance + (1 - kept) * np.diag(sds**2))
    except np.linalg.LinAlgError:
        return None

    # Each normal has a weight, a mean and a variance, and a margin's weights add up to one.
    parameters_of_margins = (3 * len(_FIRST_QUANTILES) - 1) * dim
    parameters_of_correlations = kept * dim * (dim - 1) / 2
    copula = replace(margins, base=Mixture.single(mean, root, degrees))
    return copula, parameters_of_margins + parameters_of_correlations
