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
from pymc_anytime.passes.products import FEWEST_RESCUED

_LEAST_DISTINCT_SHARE = 0.93  # of the draws; with more copies among them, fewer draws are returned
_SIZES_TRIED = 33  # evenly spaced numbers of draws, which find the largest to a few per cent


class EvidenceEstimate(NamedTuple):
    """The log evidence of an importance sample."""

    log_weights: np.ndarray  # that it comes from; the largest may have been truncated
    log_evidence: float
    error: float  # it includes the rise, and what truncation took off
    rise: float  # of the log evidence over the later iterations, beyond chance


def estimate_evidence(evaluations: Evaluations, earlier: Sequence[tuple[float, float]]) -> EvidenceEstimate:
    """Return the estimate that follows some ``earlier`` ones, each of which has its variance."""
    untruncated = evaluations.log_weights(1.0)
    log_weights = truncated(untruncated)
    if effective_size(log_weights) <= FEWEST_RESCUED:
        # In so small a sample the largest weights are no outliers, and truncation would cut off most of the mass.
        log_weights = untruncated
    log_evidence, variance = importance_evidence(log_weights, evaluations.iterations)
    rise = drift([*earlier, (log_evidence, variance)])
    cut_off = logsumexp(untruncated) - log_evidence
    return EvidenceEstimate(log_weights, log_evidence, math.hypot(math.sqrt(variance), rise, cut_off), rise)


def equally_weighted(
    evaluations: Evaluations, log_weights: np.ndarray, most: int, rng: np.random.Generator
) -> np.ndarray:
    """Return as many rows, up to ``most``, as these weights give with few copies among them."""
    weights, _ = normalise(log_weights)
    size = min(2, most)
    for tried in np.linspace(0, min(effective_size(log_weights), most), _SIZES_TRIED).astype(int):
        distinct = np.minimum(tried * weights, 1).sum()
        if distinct >= _LEAST_DISTINCT_SHARE * tried:
            size = max(size, int(tried))
    chosen = balanced_resample(evaluations.parts.positions, weights, size, rng)
    return np.asarray(evaluations.rows[chosen])
