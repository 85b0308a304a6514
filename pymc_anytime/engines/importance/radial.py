"""A polynomial plus radial basis functions, for the depth of a log-likelihood below its top.

It needs few points where that depth is close to a polynomial or to a sum over the coordinates, also in many dimensions.
"""

import math

import numpy as np
from scipy.linalg import lapack

from pymc_anytime.engines.importance.terms import choose_terms
from pymc_anytime.fitted.mixture import parameters_of

_RIDGE = 1e-10  # on the diagonal; it keeps a system determined where the points do not span all its terms
_POINTS_AT_ONCE = 128  # in a prediction, so that their distances to the centres stay in the processor's cache


def _kernel(points: np.ndarray, centres: np.ndarray, quintic: bool) -> np.ndarray:
    """Return the third or fifth power of the distance from each point to each centre."""
    # One matrix product gives all the squared distances, as |x|² - 2 x·c + |c|².
    left = np.column_stack([points, np.einsum("nd,nd->n", points, points), np.ones(len(points))])
    squares = left @ np.vstack([-2 * centres.T, np.ones(len(centres)), np.einsum("nd,nd->n", centres, centres)])
    powers = np.sqrt(np.abs(squares, out=squares))
    powers *= np.square(squares, out=squares) if quintic else squares
    return powers


class RadialFit:
    """Fitted to several columns of depths, in the coordinates that whiten some ``typical`` points.

    Those are the offsets from ``centre``, times the matrix ``whitening``. Each point has its own ``smoothing``.
    """

    def __init__(self, points: np.ndarray, depths: np.ndarray, smoothing: np.ndarray, typical: np.ndarray) -> None:
        size, dim = points.shape
        self.centre = typical.mean(axis=0)
        self._spreads = typical.std(axis=0) + np.finfo(float).tiny
        typical = self._standardised(typical)
        correlations = typical.T @ typical / len(typical) + _RIDGE * np.eye(dim)
        inverse_root = np.linalg.inv(np.linalg.cholesky(correlations))
        self.whitening = inverse_root / self._spreads
        # The basis functions see distances that are near one in any dimension.
        self._standard_to_whitened = inverse_root.T / math.sqrt(dim)

        standard = self._standardised(points)
        self._points = standard @ self._standard_to_whitened
        self._terms = choose_terms(standard, self._points, depths[:, -1], smoothing**-0.5)
        terms = self._terms.at(standard, self._points)
        term_count = terms.shape[1]
        # Quintic basis functions give a definite system only beside a full quadratic, and with their sign changed.
        self._quintic = len(self._terms.factors) >= parameters_of(dim)
        self._sign = -1 if self._quintic else 1

        basis = self._sign * _kernel(self._points, self._points, self._quintic)
        system = np.block([[basis, terms], [terms.T, np.zeros((term_count, term_count))]])
        system[np.diag_indices_from(system)] += np.append(smoothing, np.full(term_count, -_RIDGE))
        right = np.vstack([depths, np.zeros((term_count, depths.shape[1]))])
        *_, solution, failed = lapack.dgesv(system.T, right, overwrite_a=True)
        if failed or not np.isfinite(solution).all():
            solution = np.zeros_like(right)
        self._of_basis = solution[:size]
        self._of_terms = solution[size:]
        # The likeliest variance of the basis functions for each column, were they a Gaussian process.
        self.amplitudes = abs(np.einsum("nk,nk->k", right, solution)) / max(size - term_count, 1)

    def _standardised(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self.centre) / self._spreads)

    def depths(self, points: np.ndarray) -> np.ndarray:
        """Return the predictions, with a column for each fit."""
        standard = self._standardised(points)
        depths = np.empty((len(points), self._of_basis.shape[1]))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            part = slice(start, start + _POINTS_AT_ONCE)
            whitened = standard[part] @ self._standard_to_whitened
            polynomial = self._terms.at(standard[part], whitened) @ self._of_terms
            radial = _kernel(whitened, self._points, self._quintic) @ (self._sign * self._of_basis)
            depths[part] = polynomial + radial
        return depths
