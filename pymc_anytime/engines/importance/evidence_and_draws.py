"""Turns an importance sample into an estimate of the evidence, and into equally weighted draws."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_anytime.core.resampling import balanced_resample
from pymc_anytime.core.weights import effective_size, normalise
from pymc_anytime.diagnostics.importance_weights import drift, importance_evidence, truncated
from pymc_anytime.engines.importance.evaluations import Evaluations
from pymc_anytime.passes.sample import FEWEST_RESCUED

# The draws are no more than leave this share of them distinct.
_DISTINCT = 0.93


class Estimate(NamedTuple):
    """The log evidence from some ``log_weights``. Its error includes its ``rise``, and what truncation took off."""

    log_weights: np.ndarray
    log_evidence: float
    error: float
    rise: float


def estimate(evaluations: Evaluations, earlier: Sequence[tuple[float, float]]) -> Estimate:
    """Return the estimate that follows some ``earlier`` ones, each of which has its variance."""
    whole = evaluations.log_weights(1.0)
    kept = cut if effective_size(cut := truncated(whole)) > FEWEST_RESCUED else whole
    value, variance = latest = importance_evidence(kept, evaluations.iterations)
    rise = drift([*earlier, latest])
    return Estimate(kept, value, math.hypot(math.sqrt(variance), rise, logsumexp(whole) - value), rise)


def draws(evaluations: Evaluations, log_weights: np.ndarray, most: int, rng: np.random.Generator) -> np.ndarray:
    """Return as many rows, up to ``most``, as these weights give with few copies among them."""
    weights, sizes = normalise(log_weights)[0], np.linspace(0, min(effective_size(log_weights), most), 33).astype(int)
    distinct = [size for size in sizes if np.minimum(size * weights, 1).sum() >= _DISTINCT * size]
    chosen = balanced_resample(evaluations.parts.positions, weights, int(max(*distinct, min(2, most))), rng)
    return np.asarray(evaluations.rows[chosen])
