"""A surrogate of the log-likelihood: a polynomial, plus radial basis functions about the evaluations.

No one form suits all likelihoods, so several are fitted at once. The *plain* family has a quadratic and cubic basis
functions, and stays sober between far points. The *rich* one adds higher powers and a spline in each coordinate, with
quintic basis functions, and follows curved valleys and steep walls. Each tames the lowest values in several ways. The
next evaluations show which predicts best.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from pymc_anytime.fitted.mixture import parameters_of
from pymc_anytime.importance.terms import plain_terms, rich_terms

# Depths are tamed from these multiples of the usual depth on, and to at most this many times that. A polynomial wall
# is best left alone, but a cliff, or zero likelihood, must not shake the whole fit.
_KNEES, _DEEPEST = np.array([1.5, 8.0, 200.0]), 4.0
# A prediction may exceed the best value by this many tempered nats, and this many for each dimension.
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


def _kernel(points: np.ndarray, centres: np.ndarray, quintic: bool) -> np.ndarray:
    """Return the third or fifth power of each distance."""
    left = np.column_stack([points, np.einsum("nd,nd->n", points, points), np.ones(len(points))])
    squares = left @ np.vstack([-2 * centres.T, np.ones(len(centres)), np.einsum("nd,nd->n", centres, centres)])
    powers = np.sqrt(np.abs(squares, out=squares))
    powers *= np.square(squares, out=squares) if quintic else squares
    return powers


class _Family:
    """One form, fitted to several columns of depths in the coordinates that whiten some ``typical`` points."""

    def __init__(
        self, points: np.ndarray, depths: np.ndarray, smoothing: np.ndarray, typical: np.ndarray, rich: bool
    ) -> None:
        size, dim = points.shape
        self._centre, self._spreads = typical.mean(axis=0), typical.std(axis=0) + np.finfo(float).tiny
        standard = (typical - self._centre) / self._spreads
        root = np.linalg.cholesky(standard.T @ standard / len(standard) + _RIDGE * np.eye(dim))
        self._whiten = np.linalg.inv(root).T / math.sqrt(dim)
        standard = (points - self._centre) / self._spreads
        self._points = standard @ self._whiten
        self._terms = (
            rich_terms(standard, self._points, depths[:, -1], smoothing**-0.5) if rich else plain_terms(size, dim)
        )
        terms = self._terms.at(standard, self._points)
        # Quintic basis functions give a definite system only beside a full quadratic.
        self._quintic = rich and len(self._terms.factors) >= parameters_of(dim)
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
        return np.maximum(np.nan_to_num(depths, nan=np.inf), -(_OPTIMISM + _OPTIMISM_A_DIMENSION * points.shape[1]))


class Surrogate:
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
