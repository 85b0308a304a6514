"""Compares the passes of a chain. Each begins afresh, so one can find what another has lost."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_anytime.trust.doubts import is_sound
from pymc_anytime.trust.evidence import evidence
from pymc_anytime.trust.ledger import Ledger

# Sound passes disagree beyond so many standard errors, and so many nats or standard deviations.
_CHANCE, _NATS, _DEVIATIONS = 6, 0.2, 0.3
# However poor a pass is, its estimate exceeds the evidence by k nats with a chance of about exp(-k) at most.
_PROOF = 5.0
# An evaluation lay near the posterior if a fit to the draws has more density there than at this share of them.
_NEAR = 0.002


def summary(ledger: Ledger, positions: np.ndarray, from_prior: bool) -> dict[str, Any]:
    """Return what later passes need to know of one, as plain data."""
    return {
        "evidence": list(evidence(ledger, from_prior)),
        "sound": is_sound(ledger, positions.shape[1], from_prior),
        "variance": max(ledger.mean_variance, 1 / len(positions)),
        "means": positions.mean(axis=0).tolist(),
        "spreads": positions.std(axis=0).tolist(),
    }


def conflict(own: dict[str, Any], others: Sequence[dict[str, Any]]) -> str:
    """Say how the summaries of other passes contradict one, or return nothing.

    A small pass may miss mass that the later ones find. So only the last of the others counts when it is lower.
    """
    for other in others:
        (ours, error), (theirs, their_error), latest = own["evidence"], other["evidence"], other is others[-1]
        gap, chance = abs(theirs - ours) if latest and other["sound"] else theirs - ours, math.hypot(error, their_error)
        if gap > max(_CHANCE * chance, _NATS if other["sound"] else _PROOF):
            return f"the log evidence is {ours:.2f} in one and {theirs:.2f} in another"
        spreads = np.maximum(np.maximum(own["spreads"], other["spreads"]), np.finfo(float).tiny)
        shift = float((abs(np.subtract(own["means"], other["means"])) / spreads).max())
        if (
            latest
            and other["sound"]
            and shift > max(_CHANCE * math.sqrt(own["variance"] + other["variance"]), _DEVIATIONS)
        ):
            return f"a mean differs by {shift:.1f} standard deviations"
    return ""


def count_near(at_draws: np.ndarray, at_points: np.ndarray) -> int:
    """Return how many points lie near the posterior, given a fit's log density at them and at the draws."""
    return int((at_points >= np.quantile(at_draws, _NEAR)).sum())
