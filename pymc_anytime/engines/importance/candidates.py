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

# This many further batches each have this share of the candidates, from up to this many kernels.
_BATCHES, _BATCH_SHARE, _MOST_KERNELS = 10, 0.06, 4
# The step of a finite difference, in widths of the nearest component.
_NUDGE = 0.05
# This share of the candidates' weights, the largest, are cut down to a common height.
_EVENED = 0.04
# Mass is unseen if it outweighs the proposal far more than this quantile of its draws does. Under noise, it gets no
# more than this share of a fit.
_SEEN, _STAKE = 0.9, 0.02


def _nearest_roots(mixture: Mixture, points: np.ndarray) -> np.ndarray:
    """Return the scale of the component that has most claim on each point."""
    return np.asarray(mixture.roots[mixture.attribute(mixture.distances(points))[1].argmax(axis=0)])


def _kernels(target: LogDensity, centres: np.ndarray, known: Mixture) -> Mixture | None:
    """Return normal approximations about some points, each no wider than the nearest ``known`` component."""
    (count, dim), roots = centres.shape, _nearest_roots(known, centres)
    offsets = np.vstack([np.zeros(dim), _NUDGE * stencil(dim)])
    values = target((centres[:, None] + offsets @ roots.transpose(0, 2, 1)).reshape(-1, dim)).reshape(count, -1)
    if not (usable := np.isfinite(values).all(axis=1)).any():
        return None
    centres, roots = centres[usable], roots[usable]
    gradients, hessians = gradient_and_hessian(values[usable, 1:] - values[usable, :1], dim)
    precisions, axes = np.linalg.eigh(hessians / _NUDGE**2)
    halves = axes / np.sqrt(np.maximum(abs(precisions), 1))[:, None]
    covariances = halves @ halves.transpose(0, 2, 1)
    # A step of Newton's method, which ends on the floor of the valley.
    means = centres + (roots @ covariances @ gradients[:, :, None])[:, :, 0] / _NUDGE
    try:
        return Mixture(np.ones(len(means)) / len(means), means, roots @ np.linalg.cholesky(covariances), known.degrees)
    except np.linalg.LinAlgError:
        return None


def draw_candidates(
    target: LogDensity, proposal: Proposal, count: int, noisy: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``count`` points, with weights that add up to one or are all zero.

    The surrogate of a ``noisy`` likelihood smooths over the walls, so it is not followed into the tails.
    """
    batch, known = int(_BATCH_SHARE * count), proposal.mixture
    kernels = min(batch // (parameters_of(known.means.shape[1])), _MOST_KERNELS) * (not noisy)
    points = proposal.draw(count - _BATCHES * batch * bool(kernels), rng)
    values, fits = target(points), list[Mixture]()
    log_proposal, first = proposal.log_density(points), len(points)
    log_draws = math.log(first) + log_proposal
    for _ in range(_BATCHES if kernels else 0):
        heaviest = np.argsort(-np.nan_to_num(values - log_draws, nan=-math.inf), kind="stable")[:kernels]
        if (fit := _kernels(target, points[heaviest], known)) is None:
            break
        fresh, known = fit.draw(batch, rng), joined([known, fit], [1 - _BATCH_SHARE, _BATCH_SHARE])
        fits.append(fit)
        log_proposal = np.append(log_proposal, proposal.log_density(fresh))
        own = math.log(batch * len(fits)) + joined(fits, np.ones(len(fits))).log_density(fresh)
        own = np.logaddexp(own, math.log(first) + log_proposal[-batch:])
        log_draws = np.append(np.logaddexp(log_draws, math.log(batch) + fit.log_density(points)), own)
        points, values = np.vstack([points, fresh]), np.append(values, target(fresh))
    chances = _evened(values - log_draws)
    return points, _hedged(chances, values - log_proposal) if noisy else chances


def _hedged(chances: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Limit the weight of the candidates whose log ``ratios`` to the proposal are far above the usual one.

    The surrogate may be far too high where no point was evaluated, and an iteration must not stake all on that.
    """
    ratios = np.nan_to_num(ratios, nan=-math.inf, neginf=-math.inf)
    unseen = ratios > np.quantile(ratios, _SEEN, method="lower") + math.log(UNEXPLAINED_RATIO)
    if not (share := chances[unseen].sum()) > _STAKE or not (rest := chances[~unseen].sum()):
        return chances
    return np.where(unseen, chances * _STAKE / share, chances * (1 - _STAKE) / rest)


def _evened(log_weights: np.ndarray) -> np.ndarray:
    """Return weights that add up to one. A few spots where the surrogate is too high must not take them all."""
    log_weights = np.nan_to_num(log_weights, nan=-math.inf, neginf=-math.inf)
    if not (alive := np.isfinite(log_weights)).any():
        return np.zeros(len(log_weights))
    kept = math.ceil(_EVENED * alive.sum())
    weights = np.exp(np.minimum(log_weights - np.partition(log_weights, -kept)[-kept], 0))
    return np.asarray(weights / weights.sum())
