"""Checks the finished chains of a checkpoint of format 1, which holds their draws but no densities.

For any distribution q, the mean of log(target / q) is at most the log evidence over draws of q, and at least the log
evidence over draws of the posterior. A model that breaks either bound did not give these draws and this evidence.
"""

import math

import numpy as np

from pymc_anytime.core.clock import Clock
from pymc_anytime.fitted.fitting import WeightedPoints, first_guess, improve
from pymc_anytime.model.density import Density

UNCHECKED = (
    "The checkpoint has format 1, which does not record what its model computes. Its variables and its particles fit "
    "this model, but a small change of the data, of the likelihood or of a Deterministic could not be checked."
)

_MOST_POINTS = 100  # draws of the posterior, and as many of q; a mean's standard error is then a tenth of their sd
_LEAST_POINTS = 10  # fewer give no standard error to rely on, so the check passes
_MOST_SECONDS = 2.0  # for the evaluations, which delay the result
# A bound counts as broken if it fails by the sum of these two. They are wide, since a false alarm loses a checkpoint.
_SLACK_NATS = 0.3  # for a stored evidence that is further off than its error says
_SLACK_ERRORS = 5  # standard errors, for chance
_FITTING_STEPS = 5  # steps of EM that fit q; the bounds hold for any q, and a closer one only makes them tighter


def _log_ratios(positions: np.ndarray, density: Density) -> np.ndarray:
    """Return three rows of log(target / q): at draws of the posterior, at the same again, and at draws of q.

    One half of the draws fits q, and the other half is evaluated.
    """
    fitted, held_out = np.array_split(positions, 2)
    sample = WeightedPoints(fitted, np.ones(len(fitted)))
    fit = first_guess(sample)
    for _ in range(_FITTING_STEPS):
        fit = improve(fit, sample)

    rng = np.random.default_rng(0)
    density.reseed(rng)
    end = Clock().now() + _MOST_SECONDS
    ratios = []
    for draw, proposed in zip(held_out, fit.draw(_MOST_POINTS, rng), strict=False):
        points = np.array([draw, draw, proposed])
        with np.errstate(all="ignore"):
            targets = np.array([float(density.at(point).target()) for point in points])
            ratios.append(targets - fit.log_density(points))
        if Clock().now() > end:
            break
    return np.array(ratios).T


def draws_fit(positions: np.ndarray, evidence: tuple[float, float], density: Density) -> bool:
    """Whether draws, and a log evidence with its standard error, may be those of this density."""
    log_evidence, error = evidence
    at_draws, at_draws_again, at_proposals = _log_ratios(positions, density)
    if len(at_draws) < _LEAST_POINTS:
        return True
    if density.noisy and not np.isfinite(at_draws + at_draws_again).all():
        # A noisy likelihood may estimate zero at a true draw, so nothing follows.
        return True
    if not np.isfinite(at_draws).all():
        return False

    def margin(ratios: np.ndarray) -> float:
        return _SLACK_NATS + _SLACK_ERRORS * math.hypot(ratios.std() / math.sqrt(len(ratios)), error)

    # The log of an unbiased estimate is too low by about half its variance. This allows twice that.
    noise_variance = np.mean((at_draws - at_draws_again) ** 2) / 2
    upper_bound = at_draws.mean() + noise_variance + margin(at_draws)
    lower_bound = -math.inf
    if np.isfinite(at_proposals).all():
        lower_bound = at_proposals.mean() - margin(at_proposals)
    return not (log_evidence < lower_bound or log_evidence > upper_bound)
