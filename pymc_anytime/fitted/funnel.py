"""Finds a funnel: one coordinate, such as the log of a noise scale, that sets the width of the others.

No fixed metric suits both its ends, and tempering often drives the particles down it within a stage or two. A move
along it shifts that coordinate, the *driver*, and stretches the others about the funnel's axis. A funnel shows in a
regression of the log of each whitened coordinate's size on the driver.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pymc_anytime.fitted.fitting import WeightedPoints
from pymc_anytime.fitted.mixture import Mixture

_LOG_SIZE_VARIANCE = 1.23  # of log |z| for a standard normal z, which is pi**2 / 8
_LEAST_STATISTIC = 10  # of the chi-squared statistic of a funnel; chance seldom reaches it in few dimensions
_STATISTIC_A_DIMENSION = 2.5  # more for each dimension, each of which adds about 1 by chance
_STATISTIC_A_POINT = 0.03  # more for each effective point, since a real but weak funnel does not repay its moves
_FARTHEST = 6  # standard deviations that a driver counts for, so that no outlier decides a regression
_MOST_LOG_WIDTH = 3  # the log width is clipped to this in the weights, so that a few narrow points do not dominate
_AXIS_FITS = 2  # times that the axis is fitted; its weights need the slopes, and the slopes need the axis
_TINY_VARIANCE = 1e-12  # in standardised units; it keeps a logarithm or a quotient finite
_TINY_SIZE = 1e-300  # effective points; it keeps an empty sample from a division by zero


class Funnel(NamedTuple):
    """The scores ``inverse_root @ (x - centre)`` widen as ``exp(slopes * x[driver])``. The driver's score is zero."""

    driver: int
    centre: np.ndarray
    root: np.ndarray
    inverse_root: np.ndarray
    slopes: np.ndarray
    spread: float  # the standard deviation of the driver


class _Regression(NamedTuple):
    """The moments for regressions of the log sizes of some scores on each of some drivers."""

    covariances: np.ndarray  # with a row for each driver, and a column for each score
    variances: np.ndarray  # of the drivers
    size: float  # of the sample, in effective points


def _regress(sample: WeightedPoints, drivers: np.ndarray, scores: np.ndarray) -> _Regression:
    """Return the moments of some ``drivers`` and ``scores``, which have a row for each point of a sample."""
    log_sizes = 0.5 * np.log(scores * scores + _TINY_VARIANCE)
    weighted = drivers * sample.weights[:, None]
    # All sums travel among the workers in one table: a row for each driver, and a last row for a driver that is 1.
    of_drivers = np.column_stack([weighted.T @ log_sizes, weighted.sum(axis=0), (weighted * drivers).sum(axis=0)])
    of_one = np.append(sample.weights @ log_sizes, [sample.weights.sum(), 0])
    sums = sample.reduce(np.vstack([of_drivers, of_one]))

    size = max(sums[-1, -2], _TINY_SIZE)
    mean_log_sizes = sums[-1, :-2] / size
    mean_products = sums[:-1, :-2] / size
    means = sums[:-1, -2] / size
    mean_squares = sums[:-1, -1] / size
    return _Regression(mean_products - np.outer(means, mean_log_sizes), mean_squares - means**2, size)


def _strongest_driver(regression: _Regression, discrete: int) -> int | None:
    """Return the continuous coordinate that best predicts the sizes of the others, if it does so beyond chance."""
    dim = len(regression.variances)
    covariances = regression.covariances.copy()
    np.fill_diagonal(covariances, 0)
    # Each term of these sums is about chi-squared by chance.
    squares = (covariances[:, discrete:] ** 2).sum(axis=1)
    statistics = regression.size * squares / (_LOG_SIZE_VARIANCE * np.maximum(regression.variances, _TINY_VARIANCE))
    driver = discrete + int(np.argmax(statistics[discrete:]))
    needed = _LEAST_STATISTIC + _STATISTIC_A_DIMENSION * dim + _STATISTIC_A_POINT * regression.size
    return driver if statistics[driver] > needed else None


def _fit_axis(
    sample: WeightedPoints, standardised: np.ndarray, log_widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the Cholesky factor of the driven coordinates, given the funnel's width at each point."""
    # The narrow end shows best where the axis is, so each point is weighted by its precision.
    weights = sample.weights * np.exp(-2 * np.clip(log_widths, -_MOST_LOG_WIDTH, _MOST_LOG_WIDTH))
    terms = np.column_stack([np.ones(len(standardised)), standardised])
    sums = sample.reduce((terms * weights[:, None]).T @ terms)
    mean = sums[0, 1:] / sums[0, 0]
    return mean, np.linalg.cholesky(sums[1:, 1:] / sums[0, 0] - np.outer(mean, mean))


def _embedded(matrix: np.ndarray, places: np.ndarray, dim: int) -> np.ndarray:
    """Return a square matrix of zeros, with a smaller one in the rows and columns at some places."""
    whole = np.zeros((dim, dim))
    whole[np.ix_(places, places)] = matrix
    return whole


def find_funnel(mixture: Mixture, sample: WeightedPoints, discrete: int) -> Funnel | None:
    """Return the strongest funnel among the coordinates after the first ``discrete``, if there is one beyond chance."""
    dim = mixture.dim
    if dim - discrete < 2:
        return None
    centre = mixture.weights @ mixture.means
    spreads = np.linalg.norm(mixture.pooled_root, axis=1)
    offsets = sample.points - centre
    candidates = np.clip(offsets / spreads, -_FARTHEST, _FARTHEST)
    regression = _regress(sample, candidates, offsets @ mixture.pooled_inverse_root.T)
    driver = _strongest_driver(regression, discrete)
    if driver is None:
        return None

    driven = np.setdiff1d(np.arange(discrete, dim), driver)
    driver_values = candidates[:, [driver]]
    standardised = offsets[:, driven] / spreads[driven]
    slopes = regression.covariances[driver, driven] / regression.variances[driver]
    for _ in range(_AXIS_FITS):
        steepest = slopes[np.argmax(abs(slopes))]
        try:
            mean, root = _fit_axis(sample, standardised, steepest * driver_values[:, 0])
        except np.linalg.LinAlgError:
            return None
        inverse_root = solve_triangular(root, np.eye(len(driven)), lower=True, check_finite=False)
        regression = _regress(sample, driver_values, (standardised - mean) @ inverse_root.T)
        slopes = regression.covariances[0] / regression.variances[0]

    centre[driven] += mean * spreads[driven]
    all_slopes = np.zeros(dim)
    all_slopes[driven] = slopes / spreads[driver]
    return Funnel(
        driver=driver,
        centre=centre,
        root=_embedded(spreads[driven, None] * root, driven, dim),
        inverse_root=_embedded(inverse_root / spreads[driven], driven, dim),
        slopes=all_slopes,
        spread=float(spreads[driver] * np.sqrt(regression.variances[0])),
    )
