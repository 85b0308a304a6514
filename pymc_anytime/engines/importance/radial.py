"""A polynomial plus radial basis functions, for the depth of a log-likelihood below its top.

It needs few points where that depth is close to a polynomial or to a sum over the coordinates, also in many dimensions.
"""

import math

import numpy as np
from scipy.linalg import lapack

from pymc_anytime.engines.importance.terms import choose_terms
from pymc_anytime.fitted.mixture import parameters_of

# It keeps the polynomial determined where the points do not span all its terms.
_RIDGE = 1e-10
_POINTS_AT_ONCE = 128


def _kernel(points: np.ndarray, centres: np.ndarray, quintic: bool) -> np.ndarray:
    """Return the third or fifth power of each distance."""
    left = np.column_stack([points, np.einsum("nd,nd->n", points, points), np.ones(len(points))])
    squares = left @ np.vstack([-2 * centres.T, np.ones(len(centres)), np.einsum("nd,nd->n", centres, centres)])
    powers = np.sqrt(np.abs(squares, out=squares))
    powers *= np.square(squares, out=squares) if quintic else squares
    return powers


class RadialFit:
    """Fitted to several columns of depths in the coordinates that whiten some ``typical`` points."""

    def __init__(self, points: np.ndarray, depths: np.ndarray, smoothing: np.ndarray, typical: np.ndarray) -> None:
        size, dim = points.shape
        self._centre, self._spreads = typical.mean(axis=0), typical.std(axis=0) + np.finfo(float).tiny
        standard = (typical - self._centre) / self._spreads
        root = np.linalg.cholesky(standard.T @ standard / len(standard) + _RIDGE * np.eye(dim))
        self._whiten = np.linalg.inv(root).T / math.sqrt(dim)
        # The centre of the typical points, and the matrix that whitens them.
        self.frame = self._centre, np.linalg.inv(root) / self._spreads
        standard = (points - self._centre) / self._spreads
        self._points = standard @ self._whiten
        self._terms = choose_terms(standard, self._points, depths[:, -1], smoothing**-0.5)
        terms = self._terms.at(standard, self._points)
        # Quintic basis functions give a definite system only beside a full quadratic.
        self._quintic = len(self._terms.factors) >= parameters_of(dim)
        self._sign = -1 if self._quintic else 1
        system = np.block(
            [
                [self._sign * _kernel(self._points, self._points, self._quintic), terms],
                [terms.T, np.zeros((terms.shape[1],) * 2)],
            ]
        )
        system.flat[:: len(system) + 1] += np.append(smoothing, np.full(terms.shape[1], -_RIDGE))
        right = np.vstack([depths, np.zeros((terms.shape[1], depths.shape[1]))])
        *_, solution, failed = lapack.dgesv(system.T, right, overwrite_a=True)
        self._coefficients = np.zeros_like(right) if failed or not np.isfinite(solution).all() else solution
        # The likeliest variance of the basis functions, were they a Gaussian process.
        self.amplitudes = abs(np.einsum("nk,nk->k", right, self._coefficients)) / max(size - terms.shape[1], 1)

    def depths(self, points: np.ndarray) -> np.ndarray:
        """Return the predictions, with a column for each fit."""
        standard, (local, polynomial) = (
            (points - self._centre) / self._spreads,
            np.split(self._coefficients, [len(self._points)]),
        )
        depths = np.empty((len(points), local.shape[1]))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            part = standard[start : start + _POINTS_AT_ONCE]
            whitened = part @ self._whiten
            depths[start : start + len(part)] = self._terms.at(part, whitened) @ polynomial + _kernel(
                whitened, self._points, self._quintic
            ) @ (self._sign * local)
        return depths
