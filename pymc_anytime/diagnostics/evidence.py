"""Pools the estimates of the log evidence from a chain's passes.

A small variance is no proof, so wherever estimates disagree beyond chance, the disagreement goes into the error.
"""

import math

from pymc_anytime.diagnostics.record import ChainRecord

_AGREEING = 3  # standard errors, within which an independent pass estimates the same thing as the answer


def evidence(record: ChainRecord) -> tuple[float, float]:
    """Return a chain's log evidence and its standard error."""
    assert record.summary is not None
    estimate = record.summary.log_evidence
    error = record.summary.error
    disagreement = 0.0
    for other in record.other_passes:
        independent = not (other.cumulative and other.engine == record.summary.engine)
        if not (other.sound and other.complete and independent):
            continue
        gap = other.log_evidence - estimate
        error_of_gap = math.hypot(error, other.error)
        if abs(gap) < _AGREEING * error_of_gap:
            # This is the mean of the two, weighted by their precisions.
            estimate += (error / error_of_gap) ** 2 * gap
            error *= other.error / error_of_gap
        elif other is record.other_passes[-1]:
            disagreement = math.sqrt(max(gap**2 - (_AGREEING * error_of_gap) ** 2, 0))
    # No estimate sees the mass that is beyond floating point, which is itself known only roughly.
    missed = math.log1p((record.probes.beyond_edges or 0.0) + record.probes.beyond_rounding)
    return estimate + missed, math.hypot(error, disagreement, missed)
