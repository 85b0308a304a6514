"""Pools the estimates of the log evidence from a chain's passes.

A small variance is no proof, so wherever estimates disagree beyond chance, the disagreement goes into the error.
"""

import math

from pymc_anytime.diagnostics.record import ChainRecord, PassRecord

_AGREEING = 3  # standard errors, within which an independent pass estimates the same thing as the answer


def _independent_passes(record: ChainRecord) -> list[PassRecord]:
    """Return the sound and complete passes that share no evaluations with the answer, or with each other."""
    assert record.summary is not None
    usable = [each for each in record.other_passes if each.sound and each.complete]
    # The latest pass of a cumulative engine holds the work of its earlier ones, so it stands for them all.
    latest = {each.engine: each for each in usable if each.engine != record.summary.engine}
    return [each for each in usable if not each.cumulative or each is latest.get(each.engine)]


def evidence(record: ChainRecord) -> tuple[float, float]:
    """Return a chain's log evidence and its standard error."""
    assert record.summary is not None
    estimate = record.summary.log_evidence
    error = record.summary.error
    disagreement = 0.0
    for other in _independent_passes(record):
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
