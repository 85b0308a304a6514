"""A surrogate of the log-likelihood: a polynomial, plus radial basis functions about the evaluations.

No one form suits all likelihoods, so several are fitted at once. The *plain* family has a quadratic and cubic basis
functions, and stays sober between far points. The *rich* one adds higher powers and a spline in each coordinate, with
quintic basis functions, and follows curved valleys and steep walls. Each tames the lowest values in several ways. The
next evaluations show which predicts best.
"""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

# The rich polynomial has the highest degree, up to this, with so many points for each term. A full quadratic needs
# fewer, and with fewer still it has no products of two coordinates.
_HIGHEST_DEGREE, _POINTS_A_TERM, _POINTS_A_QUADRATIC_TERM = 4, 2.5, 1.2
_MOST_KNOTS = 9
# Depths are tamed from these multiples of the usual depth on, and to at most this many times that. A polynomial wall
# is best left alone, but a cliff, or zero likelihood, must not shake the whole fit.
_KNEES, _DEEPEST = np.array([1.5, 8.0, 200.0]), 4.0
# A prediction may exceed the best value by so many tempered nats, and so many for each dimension.
_OPTIMISM, _OPTIMISM_A_DIMENSION = 1.0, 0.25
# A family is smoothed as if this share of its last squared error were noise, within this range.
_NOISE_SHARE, _SMOOTHINGS = 0.2, (1e-7, 1e2)
# The weight of earlier rounds in a variant's record.
_MEMORY = 0.4
# It keeps the polynomial determined where the points do not span all its terms.
_RIDGE = 1e-10
_POINTS_AT_ONCE = 128


class Record(NamedTuple):
    """Each family's smoothing, and each variant's mean error in tempered nats, by family and knee."""

    smoothings: tuple[float, ...] = (1e-3, 1e-3)
    misses: tuple[float, ...] = ()

    @property
    def error(self) -> float:
        """The best variant's squared error, as for a normal: a few points at the fringe must not decide it."""
        return max(min(self.misses, default=1.0) ** 2 * math.pi / 2, _RIDGE)


def usual_depth(dim: int) -> float:
    """Return the nats below its top that a normal log density seldom passes."""
    return dim / 2 + 2 * math.sqrt(dim) + 2


def _kernel(points: np.ndarray, centres: np.ndarray, rich: bool) -> np.ndarray:
    squares = points @ (-2 * centres.T)
    squares += np.einsum("nd,nd->n", points, points)[:, None]
    squares += np.einsum("nd,nd->n", centres, centres)
    powers = np.sqrt(np.abs(squares, out=squares))
    powers *= squares
    if rich:
        powers *= np.negative(squares, out=squares)
    return powers


def _powers(dim: int, size: int, highest: int) -> np.ndarray:
    """Return the factors of each term, among a row of ones and the coordinates."""
    if size < _POINTS_A_QUADRATIC_TERM * math.comb(dim + 2, 2):
        return np.array([(0, 0), *((0, j + 1) for j in range(dim)), *((j + 1, j + 1) for j in range(dim))])
    degree = max(k for k in range(2, highest + 1) if k == 2 or _POINTS_A_TERM * math.comb(dim + k, k) < size)
    return np.array(list(combinations_with_replacement(range(dim + 1), degree)))


class _Family:
    """One form, fitted to several columns of depths in the coordinates that whiten some ``typical`` points."""

    def __init__(
        self, points: np.ndarray, depths: np.ndarray, smoothing: np.ndarray, typical: np.ndarray, rich: bool
    ) -> None:
        (size, dim), self._rich = points.shape, rich
        self._centre, self._spreads = typical.mean(axis=0), typical.std(axis=0) + np.finfo(float).tiny
        standard = (typical - self._centre) / self._spreads
        root = np.linalg.cholesky(standard.T @ standard / len(standard) + _RIDGE * np.eye(dim))
        self._whiten = np.linalg.inv(root).T / math.sqrt(dim)
        self._powers = _powers(dim, size, _HIGHEST_DEGREE if rich else 2)
        knots = rich * int(np.clip((size / _POINTS_A_TERM - len(self._powers)) / dim, 0, _MOST_KNOTS))
        standard = (points - self._centre) / self._spreads
        self._knots = np.quantile(standard, (np.arange(knots) + 1 / 2) / max(knots, 1), axis=0)
        self._points, terms = standard @ self._whiten, self._terms(standard)
        system = np.block(
            [[_kernel(self._points, self._points, rich), terms], [terms.T, np.zeros((terms.shape[1],) * 2)]]
        )
        system.flat[:: len(system) + 1] += np.append(smoothing, np.full(terms.shape[1], -_RIDGE))
        right = np.vstack([depths, np.zeros((terms.shape[1], depths.shape[1]))])
        *_, solution, failed = lapack.dgesv(system.T, right, overwrite_a=True)
        self._coefficients = np.zeros_like(right) if failed or not np.isfinite(solution).all() else solution
        # The likeliest variance of the basis functions, were they a Gaussian process.
        self.amplitudes = abs(np.einsum("nk,nk->k", right, self._coefficients)) / max(size - terms.shape[1], 1)

    def _terms(self, standard: np.ndarray) -> np.ndarray:
        factors = np.vstack([np.ones(len(standard)), (standard @ self._whiten).T])
        terms = [math.prod(factors[column] for column in self._powers.T)]
        for knots in self._knots:
            distances = abs(standard - knots).T
            terms.append(distances * distances * distances)
        return np.vstack(terms).T

    def depths(self, points: np.ndarray) -> np.ndarray:
        """Return the predictions, with a column for each fit."""
        standard, (local, polynomial) = (
            (points - self._centre) / self._spreads,
            np.split(self._coefficients, [len(self._points)]),
        )
        depths = np.empty((len(points), local.shape[1]))
        for start in range(0, len(points), _POINTS_AT_ONCE):
            part = standard[start : start + _POINTS_AT_ONCE]
            depths[start : start + len(part)] = (
                self._terms(part) @ polynomial + _kernel(part @ self._whiten, self._points, self._rich) @ local
            )
        return np.maximum(np.nan_to_num(depths, nan=np.inf), -(_OPTIMISM + _OPTIMISM_A_DIMENSION * points.shape[1]))


class Surface:
    """Fitted at one ``beta``, to serve where the ``typical`` points lie.

    The rich family reads the coordinates that are ``logits`` on the scale of their variables, in which a physical
    model is simplest.
    """

    def __init__(
        self,
        points: np.ndarray,
        values: np.ndarray,
        beta: float,
        typical: np.ndarray,
        logits: np.ndarray,
        record: Record,
    ) -> None:
        self._beta, self._top, self._usual = beta, values.max(), usual_depth(points.shape[1])
        self._logits, self._record = logits, record
        depths = self._tamed(values)
        # Deep points need only be fitted roughly.
        slack = 1 + (depths[:, 0] / self._usual) ** 4
        self._families = [
            _Family(self._read(points, rich), depths, smoothing * slack, self._read(typical, rich), bool(rich))
            for rich, smoothing in enumerate(record.smoothings)
        ]

    def _read(self, points: np.ndarray, rich: int) -> np.ndarray:
        return np.where(self._logits, expit(points), points) if rich and self._logits.any() else points

    def _tamed(self, values: np.ndarray) -> np.ndarray:
        """Return tempered depths below the best value, with a column for each knee."""
        depths = self._beta * (self._top - values[:, None]) / (knees := _KNEES * self._usual)
        return np.asarray(knees * np.where(depths < 1, depths, np.minimum(1 + np.log(np.maximum(depths, 1)), _DEEPEST)))

    def tempered(self, points: np.ndarray) -> np.ndarray:
        """Return beta times the log-likelihood, up to a constant."""
        rich, knee = divmod(int(np.argmin(self._record.misses or [0])), len(_KNEES))
        return -self._families[rich].depths(self._read(points, rich))[:, knee]

    def judged(self, points: np.ndarray, values: np.ndarray) -> Record:
        """Return the record after evaluations that the surrogate has not seen."""
        # Only the depths at which there is mass matter.
        truth = np.minimum(self._tamed(values)[:, :1], self._usual)
        depths = np.hstack([family.depths(self._read(points, rich)) for rich, family in enumerate(self._families)])
        misses = abs(truth - np.minimum(depths, self._usual)).sum(axis=0) / max((truth < self._usual).sum(), 1)
        misses += _MEMORY * (np.array(self._record.misses or misses) - misses)
        smoothings = [
            np.clip(_NOISE_SHARE * own.min() ** 2 / max(family.amplitudes[own.argmin()], _RIDGE), *_SMOOTHINGS)
            for own, family in zip(misses.reshape(2, -1), self._families, strict=True)
        ]
        return Record(tuple(map(float, smoothings)), tuple(misses.tolist()))
