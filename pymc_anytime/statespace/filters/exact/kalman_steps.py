"""The steps of the Kalman filter, on a mean and a factor of the covariance.

A matrix here is one of ``exact.linear``: its columns are for the state, the standard normal draws, and a constant.
A belief may have further components after those of the state. They stay as they are from step to step, and the data
inform them through their correlation with the state.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.statespace.filters.exact.factors import (
    ROUNDING,
    Sources,
    in_order_written,
    places,
    rotate,
    sum_or_zero,
    triangularise,
)

_LOG_TWO_PI = math.log(2 * math.pi)
# Where the noise has less than this share of an observed value's variance, the rounding of the updated mean may matter
# beside the noise, so the update is refined once.
_SHARP = 1e-8


class Belief(NamedTuple):
    """A Gaussian distribution. It is all that the filter carries from one time to the next."""

    mean: np.ndarray
    factor: Sources


@in_order_written
def reset(belief: Belief, component: int) -> None:
    """Set a component to zero. The factor then has no unit diagonal, so ``predict`` must follow."""
    belief.mean[component] = 0.0
    for j in range(component + 1):
        belief.factor.loadings[j, component] = 0.0


@in_order_written
def predict(
    belief: Belief, matrix: np.ndarray, entries: np.ndarray, dim: int, sources: Sources, work: np.ndarray
) -> None:
    """Take a belief through a matrix, whose part for the state is zero but for the rows and columns in ``entries``.

    ``sources`` has room for those of the belief and of the matrix's noise, and ``work`` for the mean.
    """
    size = len(belief.mean)
    count = len(sources.variances)
    noises = matrix.shape[1] - dim - 1
    for k in range(count):
        sources.variances[k] = 0.0
        for i in range(size):
            sources.loadings[k, i] = 0.0

    # With the noise first and the belief's sources in reverse, a state that shifts its lags needs few rotations.
    for j in range(size):
        sources.variances[count - 1 - j] = belief.factor.variances[j]
        for i in range(dim, size):
            sources.loadings[count - 1 - j, i] = belief.factor.loadings[j, i]
    for i in range(dim):
        work[i] = matrix[i, dim + noises]
    for entry in range(len(entries)):
        row = entries[entry, 0]
        column = entries[entry, 1]
        coefficient = matrix[row, column]
        work[row] += coefficient * belief.mean[column]
        for j in range(np.int64(column) + 1):
            source = np.uint64(count - 1 - j)
            term = coefficient * belief.factor.loadings[j, column]
            sources.loadings[source, row] = sum_or_zero(sources.loadings[source, row], term)
    for i in range(dim):
        belief.mean[i] = work[i]

    for k in range(noises):
        sources.variances[k] = 1.0
        for i in range(dim):
            sources.loadings[k, i] = matrix[i, dim + k]
    triangularise(sources, belief.factor)


@in_order_written
def _error(belief: Belief, weights: np.ndarray, value: float) -> float:
    for i in range(len(weights)):
        value -= weights[i] * belief.mean[i]
    return value


@in_order_written
def _shift(belief: Belief, gain: np.ndarray, error: float) -> None:
    for i in range(len(belief.mean)):
        belief.mean[i] += gain[i] * error


@in_order_written
def update(belief: Belief, weights: np.ndarray, value: float, noise: float, gain: np.ndarray) -> float:
    """Take in one ``value`` of ``weights @ state`` plus noise of this variance, and return its log density.

    This is Bierman's (1977) update: the value is the leading quantity, and its noise the pivot, whose loadings become
    the Kalman ``gain``. A value that the past determines has no density, and gives -inf.
    """
    size = len(belief.mean)
    loadings, variances = belief.factor
    error = _error(belief, weights, value)
    for i in range(size):
        gain[i] = 0.0

    variance = noise
    for j in range(len(weights) - 1, -1, -1):
        lead = 0.0
        magnitude = 0.0
        for i in places(j, len(weights)):
            term = weights[i] * loadings[j, i]
            lead += term
            magnitude += abs(term)
        if lead != 0 and not abs(lead) < ROUNDING * magnitude:
            variance, variances[j] = rotate(gain, variance, loadings[j], variances[j], lead, j)

    _shift(belief, gain, error)
    if noise < _SHARP * variance:
        # One step of iterative refinement. A mean that came from afar is rounded by more than so little noise.
        _shift(belief, gain, _error(belief, weights, value) - error * (noise / variance))
    log_density = -0.5 * (_LOG_TWO_PI + math.log(variance) + error * (error / variance))
    return log_density if math.isfinite(log_density) else -math.inf


class Readings(NamedTuple):
    """Room for one time's data as numbers with independent noise: ``values = weights @ state + noise``."""

    weights: np.ndarray
    values: np.ndarray
    sources: Sources  # of the noise, as the observation's matrix has them
    noise: Sources  # its factor, whose variances are those of the readings


@in_order_written
def _read(matrix: np.ndarray, data: np.ndarray, readings: Readings) -> None:
    """Write the readings of an observation's matrix, as if its numbers shared no noise."""
    seen, dim = readings.weights.shape
    constant = matrix.shape[1] - 1
    for k in range(seen):
        readings.values[k] = data[k] - matrix[k, constant]
        for i in range(dim):
            readings.weights[k, i] = matrix[k, i]
        variance = 0.0
        for i in range(dim, constant):
            variance += matrix[k, i] * matrix[k, i]
        readings.noise.variances[k] = variance


@in_order_written
def _decorrelate(matrix: np.ndarray, data: np.ndarray, readings: Readings) -> None:
    """Subtract from each reading the earlier ones, so that the noises of those with data are independent."""
    seen, dim = readings.weights.shape
    sources = readings.sources
    for source in range(len(sources.variances)):
        sources.variances[source] = 1.0
        for k in range(seen):
            sources.loadings[source, k] = 0.0 if math.isnan(data[k]) else matrix[k, dim + source]
    triangularise(sources, readings.noise)
    for k in range(seen):
        for later in range(k + 1, seen):
            share = readings.noise.loadings[k, later]
            if share == 0:
                continue
            readings.values[later] -= share * readings.values[k]
            for i in range(dim):
                readings.weights[later, i] = sum_or_zero(readings.weights[later, i], -share * readings.weights[k, i])


@in_order_written
def observe(
    belief: Belief,
    matrix: np.ndarray,
    data: np.ndarray,
    time: int,
    correlated: bool,
    readings: Readings,
    work: np.ndarray,
) -> float:
    """Take in what is present at one time of the flat data, and return its log density."""
    for i in range(len(belief.mean)):
        # A part with an invalid scale is impossible, even if the data do not depend on it.
        if math.isnan(belief.factor.variances[i]):
            return -math.inf
    seen = len(readings.values)
    row = data[time * seen : (time + 1) * seen]
    _read(matrix, row, readings)
    if seen > 1 and correlated:
        _decorrelate(matrix, row, readings)
    log_density = 0.0
    for k in range(seen):
        if not math.isnan(row[k]):
            log_density += update(belief, readings.weights[k], readings.values[k], readings.noise.variances[k], work)
    return log_density
