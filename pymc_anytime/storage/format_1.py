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

# This many points of each kind are evaluated, as far as this many seconds allow. Fewer than the least prove nothing.
_MOST_POINTS, _LEAST_POINTS, _SECONDS = 100, 10, 2.0
# A bound must fail by this many nats, and this many standard errors more.
_SLACK, _CHANCE = 0.3, 5
_FITTING_STEPS = 5


def draws_fit(positions: np.ndarray, evidence: tuple[float, float], density: Density) -> bool:
    """Whether draws, and a log evidence with its standard error, may be those of this density."""
    fitted, held_out = np.array_split(positions, 2)
    sample, rng = WeightedPoints(fitted, np.ones(len(fitted))), np.random.default_rng(0)
    fit = first_guess(sample)
    for _ in range(_FITTING_STEPS):
        fit = improve(fit, sample)
    density.reseed(rng)
    end, ratios = Clock().now() + _SECONDS, []
    for draw, proposed in zip(held_out, fit.draw(_MOST_POINTS, rng), strict=False):
        points = np.array([draw, draw, proposed])
        with np.errstate(all="ignore"):
            ratios.append([float(density.at(point).target()) for point in points] - fit.log_density(points))
        if Clock().now() > end:
            break
    own, again, outside = np.array(ratios).T
    if len(own) < _LEAST_POINTS or (density.noisy and not np.isfinite(own + again).all()):
        return True
    if not np.isfinite(own).all():
        return False

    def margin(values: np.ndarray) -> float:
        return _SLACK + _CHANCE * math.hypot(values.std() / math.sqrt(len(values)), evidence[1])

    # The log of an unbiased estimate is too low by about half its variance. This allows twice that.
    too_low = own.mean() + np.mean((own - again) ** 2) / 2 + margin(own) < evidence[0]
    too_high = np.isfinite(outside).all() and outside.mean() - margin(outside) > evidence[0]
    return not (too_low or too_high)
