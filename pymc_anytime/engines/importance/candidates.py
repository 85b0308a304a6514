"""Draws a cheap importance sample of a surrogate, and follows it into the tails that the last proposal lacks.

A proposal that has lost the end of a curved valley seldom draws a point there, so no weight shows the loss. Further
batches therefore come from kernels about the candidates of most weight (Raftery and Bao, 2010), each shaped by the
surrogate's own curvature. Every batch takes one more step along the valley.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_anytime.engines.importance.proposal import Proposal
from pymc_anytime.fitted.finite_differences import gradient_and_hessian, stencil
from pymc_anytime.fitted.mixture import UNEXPLAINED_RATIO, Mixture, joined, parameters_of

LogDensity = Callable[[np.ndarray], np.ndarray]

_FURTHER_BATCHES = 10  # of candidates; each takes one step along a valley
_BATCH_SHARE = 0.06  # of the candidates in each of them, which leaves the proposal itself two fifths
_MOST_KERNELS = 4  # in a batch; each needs a Hessian of the surrogate
_DIFFERENCE_STEP = 0.05  # in widths of the nearest component; it is long enough for the network's single precision
_TRUNCATED_SHARE = 0.04  # of the candidates, whose weights are the largest, and are cut down to a common height
_USUAL_QUANTILE = 0.9  # of the candidates' ratios to the proposal; one far above it marks an unseen place
_MOST_UNSEEN_SHARE = 0.02  # of the weight that such places get under noise, where the surrogate is least to be trusted


def _nearest_roots(mixture: Mixture, points: np.ndarray) -> np.ndarray:
    """Return the scale of the component that has most claim on each point."""
    return np.asarray(mixture.roots[mixture.attribute(mixture.distances(points))[1].argmax(axis=0)])


def _kernels(target: LogDensity, centres: np.ndarray, known: Mixture) -> Mixture | None:
    """Return normal approximations about some points, each no wider than the nearest ``known`` component."""
    count, dim = centres.shape
    roots = _nearest_roots(known, centres)
    offsets = np.vstack([np.zeros(dim), _DIFFERENCE_STEP * stencil(dim)])
    points = centres[:, None] + offsets @ roots.transpose(0, 2, 1)
    values = target(points.reshape(-1, dim)).reshape(count, -1)
    usable = np.isfinite(values).all(axis=1)
    if not usable.any():
        return None
    centres = centres[usable]
    roots = roots[usable]

    # The derivatives are in the coordinates that whiten the nearest component, where its own precision is one.
    gradients, hessians = gradient_and_hessian(values[usable, 1:] - values[usable, :1], dim)
    precisions, axes = np.linalg.eigh(hessians / _DIFFERENCE_STEP**2)
    scaled_axes = axes / np.sqrt(np.maximum(abs(precisions), 1))[:, None]
    covariances = scaled_axes @ scaled_axes.transpose(0, 2, 1)
    # A step of Newton's method ends on the floor of the valley.
    means = centres + (roots @ covariances @ gradients[:, :, None])[:, :, 0] / _DIFFERENCE_STEP
    try:
        return Mixture(np.ones(len(means)) / len(means), means, roots @ np.linalg.cholesky(covariances), known.degrees)
    except np.linalg.LinAlgError:
        return None


def draw_candidates(
    target: LogDensity, proposal: Proposal, count: int, noisy: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return about ``count`` points, with weights that add up to one or are all zero.

    The surrogate of a ``noisy`` likelihood smooths over the walls, so it is not followed into the tails.
    """
    batch = int(_BATCH_SHARE * count)
    dim = proposal.mixture.means.shape[1]
    kernels = 0 if noisy else min(batch // parameters_of(dim), _MOST_KERNELS)
    if kernels:
        points, log_weights = _follow_tails(target, proposal, count - _FURTHER_BATCHES * batch, batch, kernels, rng)
        return points, _truncated_weights(log_weights)

    points = proposal.draw(count, rng)
    values = target(points)
    log_proposal = proposal.log_density(points)
    weights = _truncated_weights(values - (math.log(count) + log_proposal))
    if noisy:
        weights = _limit_unseen(weights, values - log_proposal)
    return points, weights


def _follow_tails(
    target: LogDensity, proposal: Proposal, first: int, batch: int, kernels: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``first`` draws of the proposal and further batches from kernels, with their log weights as one sample."""
    points = proposal.draw(first, rng)
    values = target(points)
    log_draws = math.log(first) + proposal.log_density(points)  # the density of all draws at each point
    known = proposal.mixture
    fits: list[Mixture] = []
    for _ in range(_FURTHER_BATCHES):
        heaviest = np.argsort(-np.nan_to_num(values - log_draws, nan=-math.inf), kind="stable")[:kernels]
        fit = _kernels(target, points[heaviest], known)
        if fit is None:
            break
        fresh = fit.draw(batch, rng)
        known = joined([known, fit], [1 - _BATCH_SHARE, _BATCH_SHARE])
        fits.append(fit)

        of_kernels = math.log(batch * len(fits)) + joined(fits, np.ones(len(fits))).log_density(fresh)
        at_fresh = np.logaddexp(of_kernels, math.log(first) + proposal.log_density(fresh))
        at_earlier = np.logaddexp(log_draws, math.log(batch) + fit.log_density(points))
        log_draws = np.append(at_earlier, at_fresh)
        points = np.vstack([points, fresh])
        values = np.append(values, target(fresh))
    return points, values - log_draws


def _limit_unseen(weights: np.ndarray, log_ratios: np.ndarray) -> np.ndarray:
    """Limit the weight of the candidates whose ratios to the proposal are far above the usual one.

    The surrogate may be far too high where no point was evaluated, and an iteration must not stake all on that.
    """
    log_ratios = np.nan_to_num(log_ratios, nan=-math.inf, neginf=-math.inf)
    unseen = log_ratios > np.quantile(log_ratios, _USUAL_QUANTILE, method="lower") + math.log(UNEXPLAINED_RATIO)
    unseen_share = weights[unseen].sum()
    seen_share = weights[~unseen].sum()
    if unseen_share <= _MOST_UNSEEN_SHARE or seen_share == 0:
        return weights
    return np.where(
        unseen, weights * _MOST_UNSEEN_SHARE / unseen_share, weights * (1 - _MOST_UNSEEN_SHARE) / seen_share
    )


def _truncated_weights(log_weights: np.ndarray) -> np.ndarray:
    """Return weights that add up to one. A few spots where the surrogate is too high must not take them all."""
    log_weights = np.nan_to_num(log_weights, nan=-math.inf, neginf=-math.inf)
    alive = np.isfinite(log_weights).sum()
    if not alive:
        return np.zeros(len(log_weights))
    truncated = math.ceil(_TRUNCATED_SHARE * alive)
    height = np.partition(log_weights, -truncated)[-truncated]
    weights = np.exp(np.minimum(log_weights - height, 0))
    return np.asarray(weights / weights.sum())
