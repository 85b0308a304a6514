"""Combines a chain's two estimates of the log evidence: the product of its stages' mean weights, and the bridge."""

import math

from pymc_anytime.trust.ledger import Ledger

# The two estimates disagree if they are so many nats, and so many standard errors more, apart.
_HARMLESS_GAP, _CHANCE = 0.3, 5
# The estimate of another pass counts too, if it is within so many standard errors.
_AGREEING = 3


def discrepancy(ledger: Ledger) -> float:
    """Return the stages' estimate less the bridge's, if that is beyond chance, or else 0.

    It is negative where the particles lagged behind the targets and caught up, which the bridge does
    not suffer from. It is positive where they have lost mass that they once held.
    """
    if ledger.bridge is None:
        return 0.0
    gap = ledger.log_evidence - ledger.bridge[0]
    return gap if abs(gap) > _HARMLESS_GAP + _CHANCE * math.sqrt(ledger.bridge[1] + ledger.evidence_variance) else 0.0


def evidence(ledger: Ledger, from_prior: bool) -> tuple[float, float]:
    """Return the log evidence and its standard error. The stages count only if the particles came ``from_prior``."""
    estimate, error = _combined(ledger, from_prior)
    # Neither estimate sees the mass beyond an edge, which is itself known only roughly.
    missed = math.log1p(ledger.beyond_edges + ledger.beyond_rounding)
    estimate, error = estimate + missed, math.hypot(error, missed)
    for other in ledger.other_passes:
        theirs, their_error = other["evidence"]
        both = math.hypot(error, their_error)
        if other["sound"] and not ledger.conflict and abs(theirs - estimate) < _AGREEING * both:
            estimate, error = estimate + (error / both) ** 2 * (theirs - estimate), error * their_error / both
    return estimate, error


def _combined(ledger: Ledger, from_prior: bool) -> tuple[float, float]:
    if ledger.bridge is None:
        return ledger.log_evidence, math.sqrt(ledger.evidence_variance)
    (estimate, variance), gap = ledger.bridge, discrepancy(ledger)
    if ledger.shortfall:
        return estimate + ledger.shortfall, max(ledger.shortfall, gap * from_prior) / 2
    if not from_prior or gap < 0:
        return estimate, math.sqrt(variance)
    if gap:
        return estimate, gap / 2
    share = variance and variance / (variance + ledger.evidence_variance)
    return estimate + share * (ledger.log_evidence - estimate), math.sqrt(variance * (1 - share))
