"""A distribution with margins of any shape, joined by a Student-t copula.

A little skew in each of many coordinates multiplies into weights that no affordable mixture of ellipses can even out.
So each coordinate is mapped to normal scores by a function that is linear within bins, and one ellipse is fitted there.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from pymc_anytime.fitted.mixture import Mixture

# The bins of a margin span this many standard deviations on either side. The outermost go on for ever.
_BINS, _REACH = 96, 8.0
_EDGES = np.linspace(-_REACH, _REACH, _BINS + 1)
_WIDTH = _EDGES[1] - _EDGES[0]
# A margin is a mixture of normals that start at these quantiles, after this many steps of expectation-maximisation.
_STARTS, _EM_STEPS = np.array([0.05, 0.3, 0.7, 0.95]), 25
# This share of each margin goes to a normal of this width, which guards a tail that few points have reached.
_GUARD_SHARE, _GUARD_WIDTH = 0.01, 2.5


@dataclass(frozen=True)
class Copula:
    """``scores`` are those of each coordinate's bin edges, about its ``centre``, and ``base`` is their distribution."""

    centre: np.ndarray
    spreads: np.ndarray
    scores: np.ndarray
    base: Mixture

    def plain(self) -> list[Any]:
        """Return the copula as JSON would."""
        return [self.centre.tolist(), self.spreads.tolist(), self.scores.tolist(), self.base.plain()]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> "Copula":
        """Undo ``plain``."""
        centre, spreads, scores, base = plain
        return cls(np.array(centre), np.array(spreads), np.array(scores), Mixture.from_plain(base))

    def warp(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points' scores, and the log of the map's Jacobian at each."""
        places = ((points - self.centre) / self.spreads + _REACH) / _WIDTH
        bins = np.clip(np.nan_to_num(places), 0, _BINS - 1).astype(np.intp)
        flat, rises = bins + _BINS * np.arange(len(self.centre)), np.diff(self.scores, axis=1)
        scores = self.scores[:, :-1].take(flat) + (places - bins) * rises.take(flat)
        return scores, np.log(rises / (_WIDTH * self.spreads[:, None])).take(flat).sum(axis=1)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Return the log density at each point."""
        scores, log_slopes = self.warp(points)
        return np.asarray(self.base.log_density(scores) + log_slopes)

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws."""
        points = self.base.draw(size, rng)
        for column, edges in zip(points.T, self.scores, strict=True):
            bins = np.searchsorted(edges[1:-1], column, side="right")
            column[:] = _EDGES[bins] + _WIDTH * (column - edges[bins]) / (edges[bins + 1] - edges[bins])
        return np.asarray(self.centre + self.spreads * points)


def _edge_scores(masses: np.ndarray, size: float) -> np.ndarray:
    """Return the normal scores of the bins' edges, given each margin's shares in the bins, from ``size`` points."""
    middles = _EDGES[:-1] + _WIDTH / 2
    means = middles[(masses.cumsum(axis=1)[:, None] > _STARTS[:, None]).argmax(axis=2)][..., None]
    variances, shares = np.full(means.shape, 1 / len(_STARTS)), np.full(means.shape, 1 / len(_STARTS))
    for _ in range(_EM_STEPS):
        owned = shares / np.sqrt(variances) * np.exp(-((middles - means) ** 2) / (2 * variances)) + np.finfo(float).tiny
        owned *= masses[:, None] / owned.sum(axis=1, keepdims=True)
        # Each normal also has one point of the whole margin, so that none shrinks onto a heavy point.
        shares = owned.sum(axis=2, keepdims=True) + 1 / size
        means = (owned @ middles)[..., None] / shares
        variances = ((owned * (middles - means) ** 2).sum(axis=2, keepdims=True) + 1 / size) / shares + _WIDTH**2 / 12
    shares *= (1 - _GUARD_SHARE) / shares.sum(axis=1, keepdims=True)
    below, above = (
        (shares * ndtr(side * (_EDGES - means) / np.sqrt(variances))).sum(axis=1)
        + _GUARD_SHARE * ndtr(side * _EDGES / _GUARD_WIDTH)
        for side in (1, -1)
    )
    return np.where(below < above, ndtri(below), -ndtri(above))


def fit_copula(points: np.ndarray, weights: np.ndarray, degrees: float) -> tuple[Copula, float] | None:
    """Fit to points whose weights add up to their effective size. Return the copula and its number of parameters.

    There is no fit if a coordinate does not vary.
    """
    dim, size = points.shape[1], weights.sum()
    centre = weights @ points / size
    spreads = np.sqrt(weights @ (points - centre) ** 2 / size)
    if not (np.isfinite(spreads) & (spreads > 0)).all():
        return None
    bins = np.clip(((points - centre) / spreads + _REACH) / _WIDTH, 0, _BINS - 1).astype(np.intp)
    masses = np.array([np.bincount(column, weights / size, _BINS) for column in bins.T])
    sphere = Mixture(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None], degrees)
    copula = Copula(centre, spreads, _edge_scores(masses, size), sphere)
    scores = copula.warp(points)[0]
    mean, covariance = weights @ scores / size, np.atleast_2d(np.cov(scores.T, aweights=weights, ddof=0))
    # Correlations shrink by the share of them that is chance (Schäfer and Strimmer, 2005).
    sds, chance = np.sqrt(covariance.diagonal()), dim * (dim - 1) / size
    kept = max(1 - chance / max(((covariance / np.outer(sds, sds)) ** 2).sum() - dim, np.finfo(float).eps), 0) * (
        1 - 1 / size
    )
    try:
        root = np.linalg.cholesky(kept * covariance + (1 - kept) * np.diag(sds**2))
    except np.linalg.LinAlgError:
        return None
    numbers = (3 * len(_STARTS) - 1) * dim + kept * dim * (dim - 1) / 2
    return replace(copula, base=replace(sphere, means=mean[None], roots=root[None])), numbers
