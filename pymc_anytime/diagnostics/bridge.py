"""A second estimate of the evidence, by bridge sampling (Meng and Wong, 1996).

The product of the stages' mean weights gathers error at every stage. This estimate needs only the final
particles and fresh draws of the mixtures fitted to them, and is far more precise where those fit well.
"""

import math

import numpy as np
from scipy.special import expit

from pymc_anytime.core.group import Group

# With fewer effective draws in common, the standard error cannot be trusted.
_LEAST_OVERLAP = 10
# Newton's method makes at most this many steps, on at least this slope, and stops within this share of the variance.
_MOST_STEPS, _LEAST_SLOPE, _CONVERGED = 60, 0.2, 1e-3
# No ratio counts for more than this share of all. A shortfall must exceed this many nats and this many standard errors.
_CAP, _HARMLESS, _CHANCE = 0.05, 0.2, 3
_MOST_WIDENING = 2.5


def bridge(posterior: np.ndarray, proposed: np.ndarray, efficiency: float, group: Group) -> tuple[float, float] | None:
    """Return the log evidence and its variance, or None where the two samples hardly overlap.

    Both arrays hold log(target / mixture), at this worker's particles and at its draws of the mixture.
    A particle counts for the share ``efficiency`` of an independent draw.
    """
    counts = group.sum(np.array([len(posterior), len(proposed), posterior.sum()], dtype=float))
    if counts[:2].min() < _LEAST_OVERLAP:
        return None
    offset = math.log(efficiency * counts[0] / counts[1])
    estimate = counts[2] / counts[0]
    for _ in range(_MOST_STEPS):
        inward, outward = expit(proposed - (estimate - offset)), expit((estimate - offset) - posterior)
        sums = group.sum(np.array([inward.sum(), inward @ inward, outward.sum(), outward @ outward]))
        if min(sums) <= 0:
            return None
        # Newton's method on the logarithm of the balance between the two sums.
        step = math.log(sums[0] / (efficiency * sums[2])) / max(2 - sums[1] / sums[0] - sums[3] / sums[2], _LEAST_SLOPE)
        estimate += step
        variance = (sums[1] / sums[0] ** 2 - 1 / counts[1]) + (sums[3] / sums[2] ** 2 - 1 / counts[0]) / efficiency
        if step**2 < _CONVERGED * variance + 1e-18:
            return (float(estimate), max(float(variance), 0.0)) if sums[0] >= _LEAST_OVERLAP else None
    return None


def shortfall(proposed: np.ndarray, estimate: float, group: Group) -> float:
    """Return by how much the mixture's draws alone prove an ``estimate`` too low, or 0.

    Their mean ratio is unbiased whatever the particles are, and capping the ratios only lowers it.
    """
    count = group.count(len(proposed))
    ratios = np.exp(np.minimum(proposed - estimate, math.log(1 + _CAP * count)))
    total, squares = group.sum(np.array([ratios.sum(), ratios @ ratios]))
    gap = math.log(max(total / count, 1))
    return gap if gap > _HARMLESS + _CHANCE * math.sqrt(squares) / max(total, 1) else 0.0


def widening(overlap: float) -> float:
    """Return the factor on the standard error where posterior and mixture share an ``overlap`` of their mass.

    The particles are slow to reach the tails that the mixture misses, so the estimate runs low, and neither
    sample shows it. On skewed posteriors with an overlap of 0.3, that bias is about twice the sampling error.
    """
    return min(1 + _MOST_WIDENING * (1 - overlap) ** 2, _MOST_WIDENING)
