"""Fits a mixture of Student-t distributions to weighted points, by expectation-maximisation (EM) and splitting.

Each step works in the coordinates that the last fit whitens, so it has no absolute scale. It uses only sums over the
points, so workers that each hold a part of them need only add theirs. All the sums of a step travel in one array, since
each exchange makes the workers wait for each other.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pymc_anytime.fitted.mixture import Mixture, log_constant, merge, parameters_of, triangular_inverse

_FIRST_QUANTILES = [0.0, 0.16, 0.5, 0.84, 1.0]  # the range, the median, and one standard deviation of a normal about it
_FIRST_DEGREES = 8.0  # of freedom of a first guess; tails this heavy keep outliers from pulling the next step far
_SPREAD_DIVISOR = 100  # a coordinate that does not vary gets its value divided by this as a small first scale

_EM_STEPS = 3  # after a first guess or a split; a fit is improved again at each later use, so it need not converge
_SPARE_POINTS = 4  # effective points beyond its dimension that a component needs, or its scale would be singular
_FEWEST_POINTS = 1.5  # effective points that even a lone component needs; a single point has no spread
# The least variance that a step shrinks toward, relative to the last fit's. Identical points would give zero.
_LEAST_VARIANCE = 1e-6

# The degrees of freedom that a fit may have. Each is about twice the last, and whole, as the compiled moves require.
_DEGREES = np.array([3.0, 5.0, 8.0, 14.0, 25.0, 50.0, 120.0, 400.0])
# About the most degrees of freedom for each dimension. In few dimensions heavy tails cost little, and they reach the
# tail that a sample has yet to fill.
_DEGREES_A_DIMENSION = 3
_POINTS_FOR_TAILS = 500  # the most points used to choose the degrees of freedom; so coarse a choice needs no more
_TAILS_ALLOWANCE = 1  # nats of log-likelihood that are given up for heavier tails, which are the safer error

_SPLIT_OFFSET = 0.8  # standard deviations from the middle to each half of a split; below 1, so it can keep the variance
_FARTHEST_SCORE = 8  # standard deviations that a point counts for in a split, so that no outlier decides the kurtosis
_TINY_MASS = 1e-300  # effective points; it keeps a component without points from a division by zero
_TINY_VARIANCE = 1e-12  # of the last fit's; it does the same for a direction in which the points do not vary

MOST_COMPONENTS = 16  # of a fit to given draws; each slows every use of the mixture
_COMPONENT_PRICE = 3  # nats on held-out points that a component must gain, so that chance seldom adds one
_COMPONENT_PRICE_A_POINT = 0.01  # nats more for each held-out point, since a smaller gain does not repay its time
_LEAST_POINTS = 20  # effective points that a further component needs, besides one for each of its parameters
_MOST_POINTS_A_DIMENSION = 8  # at most so many parameters count per dimension, since few matter in many dimensions

_DRAWS_FITTED = 2000  # draws of a warm start that are fitted; more would slow the start, and the next pass refits
_DRAWS_FITTED_A_DIMENSION = 50  # more of them for each dimension, since each adds parameters
_HELD_OUT_ONE_IN = 4  # one in so many of those draws is held out, to choose the number of components and the tails

_GRADIENT_RIDGE = 1e-3  # added to both covariances, so that directions which the points do not span keep their scale
# A fit to gradients assumes a normal target, so it gets at least this many degrees of freedom per dimension.
_NEAR_NORMAL_DEGREES = 2.0


@dataclass(frozen=True)
class WeightedPoints:
    """One worker's part of a sample. The weights of all workers add up to its effective size.

    ``reduce`` adds an array over the workers. All of them must call it together.
    """

    points: np.ndarray
    weights: np.ndarray
    reduce: Callable[[np.ndarray], np.ndarray] = np.asarray

    @property
    def size(self) -> float:
        """The effective size of the whole sample."""
        return float(self.reduce(self.weights.sum(keepdims=True))[0])

    def score(self, mixture: Mixture) -> float:
        """Return the weighted log-likelihood of a mixture."""
        own = self.weights @ mixture.log_density(self.points)
        return float(self.reduce(np.array([own]))[0])


def first_guess(sample: WeightedPoints) -> Mixture:
    """Return one axis-aligned component, placed by quantiles so that a few far outliers do not matter."""
    points = sample.points[sample.weights > 0]
    shape = len(_FIRST_QUANTILES), sample.points.shape[1]
    quantiles = np.quantile(points, _FIRST_QUANTILES, axis=0) if len(points) else np.zeros(shape)
    # The workers' quantiles are averaged, by their numbers of points. The last entry counts those.
    sums = sample.reduce(np.append(quantiles.ravel(), 1.0) * len(points))
    least, low, median, high, most = (sums[:-1] / max(sums[-1], 1)).reshape(shape)

    scales_if_constant = np.where(median != 0, abs(median) / _SPREAD_DIVISOR, 1.0)
    scales_if_mostly_equal = np.where(most > least, most - least, scales_if_constant)
    scales = np.where(high > low, (high - low) / 2, scales_if_mostly_equal)
    return Mixture.single(median, np.diag(scales), _FIRST_DEGREES)


def _expected_sums(mixture: Mixture, sample: WeightedPoints) -> np.ndarray:
    """Return a row of sums for each component: its mass, and the moments of order 0, 1 and 2 of its scores.

    A Student-t is a normal with a random precision. In the moments, each point is weighted by its expected precision.
    """
    scores, distances = mixture.whiten(sample.points)
    masses = mixture.responsibilities(distances) * sample.weights
    weights = masses * (mixture.degrees + mixture.dim) / (mixture.degrees + distances)
    first = (weights[:, None] @ scores)[:, 0]
    second = (scores * weights[:, :, None]).transpose(0, 2, 1) @ scores
    columns = [masses.sum(axis=1), weights.sum(axis=1), first, second.reshape(mixture.count, -1)]
    return sample.reduce(np.column_stack(columns))


def improve(mixture: Mixture, sample: WeightedPoints) -> Mixture:
    """Make one step of EM. Components that lose their points go. If the step fails, the mixture stays as it is."""
    dim = mixture.dim
    sums = _expected_sums(mixture, sample)
    all_masses = sums[:, 0]
    kept = np.flatnonzero((all_masses > dim + _SPARE_POINTS) | (all_masses == all_masses.max()))
    masses, totals, first, second = np.split(sums[kept], [1, 2, 2 + dim], axis=1)
    if not (np.isfinite(sums[kept]).all() and masses.min() > _FEWEST_POINTS):
        return mixture

    shifts = first / totals
    scatters = (second / totals).reshape(-1, dim, dim) - shifts[:, :, None] * shifts[:, None, :]
    # Shrink toward the last shape, as if it had dim + 1 points. This keeps a scale positive definite, and pools the
    # points of successive fits.
    variances = np.sort(scatters.diagonal(axis1=1, axis2=2))
    median_variances = np.maximum(variances[:, dim // 2], _LEAST_VARIANCE)[:, None, None]
    shrinkage = ((dim + 1) / (masses + dim + 1))[:, :, None]
    try:
        changes = np.linalg.cholesky((1 - shrinkage) * scatters + shrinkage * median_variances * np.eye(dim))
    except np.linalg.LinAlgError:
        return mixture
    roots = mixture.roots[kept]
    means = mixture.means[kept] + (roots @ shifts[:, :, None])[:, :, 0]
    return Mixture(masses[:, 0] / masses.sum(), means, roots @ changes, mixture.degrees)


def settle(mixture: Mixture, sample: WeightedPoints) -> Mixture:
    """Make a few steps of EM."""
    for _ in range(_EM_STEPS):
        mixture = improve(mixture, sample)
    return mixture


def choose_tails(mixture: Mixture, sample: WeightedPoints, extra_degrees: float = 0) -> Mixture:
    """Choose the degrees of freedom by likelihood, and err toward heavy tails. ``extra_degrees`` raise their limit."""
    dim = mixture.dim
    few = slice(None, None, 1 + len(sample.points) // _POINTS_FOR_TAILS)
    distances = mixture.distances(sample.points[few])
    own_distances = (mixture.responsibilities(distances) * distances).sum(axis=0)

    limit = extra_degrees + _DEGREES_A_DIMENSION * dim
    choices = _DEGREES[: np.searchsorted(_DEGREES, limit) + 1]
    depths = (choices[:, None] + dim) / 2 * np.log1p(own_distances / choices[:, None])
    log_densities = log_constant(choices, dim)[:, None] - depths
    log_likelihoods = sample.reduce(log_densities @ sample.weights[few])
    first_good_enough = np.argmax(log_likelihoods >= log_likelihoods.max() - _TAILS_ALLOWANCE)
    return replace(mixture, degrees=float(choices[first_good_enough]))


class _Projections(NamedTuple):
    """How each component's scores are spread along some directions. The axes are the component and the direction."""

    directions: np.ndarray  # unit vectors
    means: np.ndarray
    variances: np.ndarray
    bimodalities: np.ndarray  # Sarle's coefficient, which is 1/3 for a normal and 1 for two points


def _project(mixture: Mixture, sample: WeightedPoints) -> _Projections:
    """Measure each component's points along the model's coordinates, and along the principal axes of those."""
    scores, distances = mixture.whiten(sample.points)
    masses = mixture.responsibilities(distances) * sample.weights
    coordinate_axes = mixture.roots / np.linalg.norm(mixture.roots, axis=2, keepdims=True)
    _, _, principal_axes = np.linalg.svd(coordinate_axes)
    directions = np.concatenate([coordinate_axes, principal_axes], axis=1)

    along = np.clip(scores @ directions.transpose(0, 2, 1), -_FARTHEST_SCORE, _FARTHEST_SCORE)
    squares = along * along
    powers = [along, squares, squares * along, squares * squares]
    own_sums = [(masses[:, None] @ power)[:, 0] for power in powers]
    sums = sample.reduce(np.hstack([masses.sum(axis=1, keepdims=True), *own_sums]))
    mean, second, third, fourth = np.split(sums[:, 1:] / np.maximum(sums[:, :1], _TINY_MASS), len(powers), axis=1)

    variance = np.maximum(second - mean**2, _TINY_VARIANCE)
    skew = (third - 3 * mean * second + 2 * mean**3) / variance**1.5
    kurtosis = (fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4) / variance**2
    return _Projections(directions, mean, variance, (skew**2 + 1) / np.maximum(kurtosis, 1))


def _split(mixture: Mixture, sample: WeightedPoints, count: int) -> Mixture:
    """Halve the ``count`` components that are least normal for their weight, across their least normal direction."""
    projections = _project(mixture, sample)
    urgencies = mixture.weights * projections.bimodalities.max(axis=1) ** 2
    weights = list(mixture.weights)
    means = list(mixture.means)
    roots = list(mixture.roots)
    for label in np.argsort(-urgencies, kind="stable")[:count]:
        best = projections.bimodalities[label].argmax()
        direction = projections.directions[label, best]
        width = np.sqrt(projections.variances[label, best])
        offsets = projections.means[label, best] + _SPLIT_OFFSET * width * np.array([-1, 1])
        lower_mean, upper_mean = means[label] + np.outer(offsets, roots[label] @ direction)
        # The halves are narrower in that direction, by as much as their offsets add to the variance.
        variance_of_a_half = (1 - _SPLIT_OFFSET**2) * width**2
        scale = np.eye(mixture.dim) + (variance_of_a_half - 1) * np.outer(direction, direction)

        weights[label] = weights[label] / 2
        means[label] = lower_mean
        roots[label] = roots[label] @ np.linalg.cholesky(scale)
        weights.append(weights[label])
        means.append(upper_mean)
        roots.append(roots[label])
    return Mixture(np.array(weights), np.array(means), np.array(roots), mixture.degrees)


def grow(mixture: Mixture, sample: WeightedPoints, count: int) -> Mixture:
    """Split components until there are about ``count``, at most doubling them at a time."""
    doublings = int(np.ceil(np.log2(count / mixture.count)))
    for _ in range(doublings):
        lacking = max(count - mixture.count, 0)
        mixture = settle(_split(mixture, sample, lacking), sample)
    return mixture


def resized(mixture: Mixture, sample: WeightedPoints, held_out: WeightedPoints, most: int) -> Mixture:
    """Return what scores best on held-out points: the mixture, one of up to twice its components, or one component."""
    points_a_component = _LEAST_POINTS + min(parameters_of(mixture.dim), _MOST_POINTS_A_DIMENSION * mixture.dim)
    larger = min(most, 2 * mixture.count, int(sample.size / points_a_component))
    candidates = [mixture]
    if larger > mixture.count:
        candidates.append(grow(mixture, sample, larger))
    if mixture.count > 1:
        candidates.append(improve(merge(mixture), sample))
    if len(candidates) == 1:
        return mixture
    price = _COMPONENT_PRICE + _COMPONENT_PRICE_A_POINT * held_out.size
    return max(candidates, key=lambda fit: held_out.score(fit) - price * fit.count)


def _equally_weighted(points: np.ndarray) -> WeightedPoints:
    return WeightedPoints(points, np.ones(len(points)))


def fit_draws(draws: np.ndarray) -> Mixture:
    """Return a mixture that follows some draws. Its components are doubled while that helps on held-out draws."""
    most = _DRAWS_FITTED + _DRAWS_FITTED_A_DIMENSION * draws.shape[1]
    points = np.random.default_rng(0).permutation(draws)[:most]
    cut = len(points) // _HELD_OUT_ONE_IN
    whole = _equally_weighted(points)
    held_out = _equally_weighted(points[:cut])
    training = _equally_weighted(points[cut:])

    fit = settle(first_guess(whole), training)
    if cut == 0:
        return improve(choose_tails(fit, whole), whole)
    count_before = 0
    while fit.count > count_before:
        count_before = fit.count
        fit = resized(fit, training, held_out, MOST_COMPONENTS)
    return improve(choose_tails(fit, held_out), whole)


def _mean_and_covariance(sample: WeightedPoints) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of a sample, and its covariance with a ridge."""
    count, dim = sample.points.shape
    # With a column of ones, one product holds the total weight and the first and second moments.
    terms = np.column_stack([np.ones(count), sample.points]) * np.sqrt(sample.weights)[:, None]
    sums = sample.reduce(terms.T @ terms)
    mean = sums[0, 1:] / sums[0, 0]
    return mean, sums[1:, 1:] / sums[0, 0] - np.outer(mean, mean) + _GRADIENT_RIDGE * np.eye(dim)


def match_gradients(mixture: Mixture, sample: WeightedPoints, gradients: np.ndarray) -> Mixture | None:
    """Return one component fitted to the target's ``gradients`` at the points too, or None if that fails.

    Its scale is the geometric mean of the points' covariance and the inverse of the gradients'. For a normal
    target that is exact with any points that span the space, where moments alone need the square of their number.
    """
    root = mixture.pooled_root
    centre = mixture.weights @ mixture.means
    scores = (sample.points - centre) @ mixture.pooled_inverse_root.T
    gradients_of_scores = np.nan_to_num(gradients) @ root
    weights = np.where(np.isfinite(gradients).all(axis=1), sample.weights, 0)
    mean, covariance = _mean_and_covariance(WeightedPoints(scores, weights, sample.reduce))
    mean_gradient, information = _mean_and_covariance(WeightedPoints(gradients_of_scores, weights, sample.reduce))
    try:
        information_root = np.linalg.cholesky(information)
        eigenvalues, eigenvectors = np.linalg.eigh(information_root.T @ covariance @ information_root)
        # The geometric mean is factor @ factor.T.
        factor = triangular_inverse(information_root).T @ (eigenvectors * eigenvalues**0.25)
        change = np.linalg.cholesky(factor @ factor.T)
    except np.linalg.LinAlgError:
        return None
    if not np.isfinite(change).all():
        return None
    newton_step = factor @ (factor.T @ mean_gradient)
    degrees = max(mixture.degrees, _NEAR_NORMAL_DEGREES * mixture.dim)
    return Mixture.single(centre + root @ (mean + newton_step), root @ change, degrees)
