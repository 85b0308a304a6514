"""Combines estimates of the log evidence: the two that a pass of SMC makes, and those of a chain's passes.

A small variance is no proof, so wherever estimates disagree beyond chance, the disagreement goes into the error.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from pymc_anytime.diagnostics.record import ChainRecord
from pymc_anytime.passes.contract import SMCMeasures, Summary

# The two estimates of a pass disagree if they are this many nats, and this many standard errors more, apart.
_HARMLESS_GAP, _CHANCE = 0.3, 5
# The estimate of an independent pass is pooled with the answer's if it is within this many standard errors.
_AGREEING = 3


class Bridge(NamedTuple):
    """The estimate of ``diagnostics.bridge``."""

    log_evidence: float
    variance: float
    shortfall: float  # by how much it is known to be too low, since the particles do not fill the posterior
    overlap: float


def _combined(product: float, variance: float, bridge: Bridge, known_start: bool) -> tuple[float, float, float]:
    """Return one estimate from the product of the stages' mean weights and the bridge, its error, and their gap.

    The product is the lower where the particles lagged behind the targets and caught up, which the bridge does not
    suffer from. It is the higher where they have lost mass that they once held.
    """
    gap = (product - bridge.log_evidence) * known_start
    gap *= abs(gap) > _HARMLESS_GAP + _CHANCE * math.sqrt(bridge.variance + variance)
    if bridge.shortfall:
        return bridge.log_evidence + bridge.shortfall, max(bridge.shortfall, gap) / 2, max(bridge.shortfall, gap)
    if gap > 0:
        return bridge.log_evidence, gap / 2, gap
    share = bridge.variance and known_start * (not gap) * bridge.variance / (bridge.variance + variance)
    return bridge.log_evidence + share * (product - bridge.log_evidence), math.sqrt(bridge.variance * (1 - share)), 0.0


def summarise_smc(history: Mapping[str, Any], known_start: bool) -> Summary:
    """Return the summary of a pass of SMC, from the fields of its ``engines.smc.history``."""
    product, variance, bridge = history["log_evidence"], history["evidence_variance"], history["bridge"]
    estimate, error, gap = (
        _combined(product, variance, Bridge(*bridge), known_start) if bridge else (product, math.sqrt(variance), 0.0)
    )
    effective = 1 / history["mean_variance"] if history["mean_variance"] else history["stages"][-1]["particles"]
    overlap = Bridge(*bridge).overlap if bridge else 1.0
    measures = SMCMeasures(history["smallest_ess"] or effective, history["hurried_from"], gap, overlap)
    return Summary(log_evidence=estimate, error=error, effective=effective, stages=history["stages"], measures=measures)


def evidence(record: ChainRecord) -> tuple[float, float]:
    """Return a chain's log evidence and its standard error."""
    assert record.summary is not None
    estimate, error, moved = record.summary.log_evidence, record.summary.error, 0.0
    for other in record.other_passes:
        gap, both = other.log_evidence - estimate, math.hypot(error, other.error)
        # Only the passes of SMC are independent. Those of the other engines hold what the earlier ones found.
        if not (other.sound and other.complete) or other.engine == record.summary.engine != "smc":
            continue
        if abs(gap) < _AGREEING * both:
            estimate, error = estimate + (error / both) ** 2 * gap, error * other.error / both
        elif other is record.other_passes[-1]:
            moved = math.sqrt(max(gap**2 - (_AGREEING * both) ** 2, 0))
    # No estimate sees the mass that is beyond floating point, which is itself known only roughly.
    missed = math.log1p((record.probes.beyond_edges or 0.0) + record.probes.beyond_rounding)
    return estimate + missed, math.hypot(error, moved, missed)
