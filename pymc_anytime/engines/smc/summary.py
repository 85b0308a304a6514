"""Sums up a pass of SMC, with its two estimates of the evidence: the product of mean weights, and a bridge."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from pymc_anytime.passes.products import Summary

NAME = "smc"

_HARMLESS_GAP = 0.3  # nats between the two estimates that adaptation alone may cause
_CHANCE_ERRORS = 5  # standard errors by which they may differ besides; the product's error is only a rough one


class Bridge(NamedTuple):
    """The estimate from the final particles and draws of the mixtures that were fitted to them."""

    log_evidence: float
    variance: float
    shortfall: float  # by how much it is known to be too low, since the particles do not fill the posterior
    overlap: float  # the share of their mass that the posterior and the mixtures have in common


class PopulationMeasures(NamedTuple):
    """What the checks need to know of a pass."""

    smallest_ess: float  # at any stage
    hurried_from: float | None  # the beta from which it had to jump to the posterior
    gap: float  # between its two estimates of the log evidence, where that is beyond chance
    distinct_ess: float | None = None  # the smallest, with copies counted as one, if the evidence rests on the stages


def _combined(product: float, variance: float, bridge: Bridge, known_start: bool) -> tuple[float, float, float]:
    """Return one estimate from the product and the bridge, its error, and their gap.

    A product far below the bridge shows that the particles lagged behind the targets and caught up, which does not harm
    the bridge. A product far above it shows that they have lost mass which they once held, and so counts as a gap.
    """
    difference = product - bridge.log_evidence
    by_chance = abs(difference) <= _HARMLESS_GAP + _CHANCE_ERRORS * math.sqrt(bridge.variance + variance)
    excess = max(difference, 0.0) if known_start and not by_chance else 0.0
    gap = max(bridge.shortfall, excess)
    if gap:
        return bridge.log_evidence + bridge.shortfall, gap / 2, gap
    if not (known_start and by_chance and bridge.variance):
        return bridge.log_evidence, math.sqrt(bridge.variance), 0.0
    # The two agree, so each counts by its precision.
    share = bridge.variance / (bridge.variance + variance)
    return bridge.log_evidence + share * difference, math.sqrt(bridge.variance * (1 - share)), 0.0


def summarise(history: Mapping[str, Any], known_start: bool) -> Summary:
    """Return the summary of a pass from the fields of its ``StageHistory``.

    The product of mean weights counts only from a ``known_start``, whose density is known.
    """
    product = history["log_evidence"]
    variance = history["evidence_variance"]
    bridge = Bridge(*history["bridge"]) if history["bridge"] else None
    if bridge:
        estimate, error, gap = _combined(product, variance, bridge, known_start)
    else:
        estimate = product
        error = math.sqrt(variance)
        gap = 0.0
    effective = 1 / history["mean_variance"] if history["mean_variance"] else history["stages"][-1]["particles"]
    # Unmoved copies have equal weights, so the usual effective size overrates them. Only a bridge undoes the harm.
    distinct_ess = None if bridge else history.get("smallest_distinct_ess")
    measures = PopulationMeasures(history["smallest_ess"] or effective, history["hurried_from"], gap, distinct_ess)
    return Summary(
        engine=NAME,
        log_evidence=estimate,
        error=error,
        effective=effective,
        stages=history["stages"],
        measures=measures._asdict(),
        overlap=bridge.overlap if bridge else 1.0,
        suspect=history.get("slowest"),
    )
