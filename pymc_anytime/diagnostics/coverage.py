"""The checks that no part of the posterior was missed. Each compares things that can fail in different ways."""

import math
from collections.abc import Sequence

import numpy as np

from pymc_anytime.diagnostics.effort import FEWEST_EFFECTIVE_DRAWS, LEAST_OVERLAP
from pymc_anytime.diagnostics.evidence import evidence
from pymc_anytime.diagnostics.finding import DOES_NOT_APPLY, PASSED, Context, Finding, failed, not_run
from pymc_anytime.diagnostics.record import ChainRecord, PassRecord, Search
from pymc_anytime.passes.contract import AnnealingMeasures, ImportanceMeasures

# The share of the posterior that the answer may lack.
MOST_MISSING = 0.02
# With fewer effective draws, a mode's weight runs low.
_FEWEST_IN_A_MODE = 50
# With fewer local optimisations, other modes have not been looked for. With this many, the later half shows what
# more of them would find.
_FEWEST_TRIES, _MANY_TRIES = 3, 16
# Within this many nats, a short pass has found the same mass as the answer.
_SAME_ANSWER = 1.0
# Sound passes disagree beyond this many standard errors, and this many nats or standard deviations.
_CHANCE, _NATS, _DEVIATIONS = 6, 0.2, 0.3
# However poor a pass is, its estimate exceeds the evidence by k nats with a chance of about exp(-k) at most.
_PROOF = 5.0
# Chains disagree if they span this many standard errors, with that span kept within this range of nats.
_CHAINS_CHANCE, _DISAGREEMENT = 4, (0.5, 3.0)


def _exhaustive(search: Search) -> bool:
    """Whether no further mode of weight is expected, or none at all by the rule of Boender and Rinnooy Kan (1987)."""
    tries, modes = search.tries, search.modes
    if tries >= _MANY_TRIES and search.late < MOST_MISSING:
        return True
    return tries > modes + 2 and modes * (tries - 1) / (tries - modes - 2) < modes + 1 / 2


def modes(record: ChainRecord, run: Context) -> Finding:
    """Local optimisations from many starts found no mode that the answer lacks."""
    assert record.summary is not None
    search, measures = record.search, record.summary.measures
    if isinstance(measures, AnnealingMeasures):
        # Its chains started apart, so they are a search of their own once they have mixed.
        return PASSED if record.summary.effective >= FEWEST_EFFECTIVE_DRAWS else DOES_NOT_APPLY
    weakest = measures.weakest_mode if isinstance(measures, ImportanceMeasures) else None
    if search.missing > MOST_MISSING:
        return failed(
            f"A mode was found too late in {{chains}}: the draws lack about {search.missing:.0%} of the posterior. "
            f"Use {run.more}."
        )
    own = record.passes[record.best]
    # A population from the prior that holds all the modes which the search has found is likely to hold the rest.
    settled = search.finished or _exhaustive(search) or (own.from_prior and own.complete)
    many = (search.modes >= Search.MANY_MODES or getattr(measures, "unsettled", False)) and not settled
    if many or (weakest is not None and weakest < _FEWEST_IN_A_MODE):
        return failed(
            f"Modes were found late in {{chains}}, so their weights are uncertain, and there may be more. "
            f"Use {run.more}."
        )
    if run.noisy or run.discrete:
        return DOES_NOT_APPLY
    if search.finished or search.tries >= _FEWEST_TRIES:
        return PASSED
    # A population that has come from the prior to the same answer is a search of its own. It misses only narrow modes.
    gaps = [abs(each.log_evidence - record.summary.log_evidence) for each in record.passes if each.from_prior]
    tempered = min(gaps, default=math.inf) < _SAME_ANSWER
    return not_run(
        f"There was no time to search for other modes in {{chains}}, so the result may lack one. Use {run.more}.",
        warns=not tempered,
    )


def _conflict(own: PassRecord, other: PassRecord, latest: bool) -> str:
    """Say how another pass contradicts one. Short ones miss mass, so only the ``latest`` counts if it is lower."""
    gap, chance = other.log_evidence - own.log_evidence, math.hypot(own.error, other.error)
    latest = latest and other.sound and other.complete
    if (abs(gap) if latest else gap) > max(_CHANCE * chance, _NATS if other.sound else _PROOF):
        return f"the log evidence is {own.log_evidence:.2f} in one and {other.log_evidence:.2f} in another"
    if not (latest and own.means and other.means):
        return ""
    spreads = np.maximum(np.maximum(own.spreads, other.spreads), np.finfo(float).tiny)
    shift = float((abs(np.subtract(own.means, other.means)) / spreads).max())
    if shift > max(_CHANCE * math.sqrt(1 / own.effective + 1 / other.effective), _DEVIATIONS):
        return f"a mean differs by {shift:.1f} standard deviations"
    return ""


def passes(record: ChainRecord, run: Context) -> Finding:
    """The chain's other passes agree with the one that gave the answer."""
    own, others = record.passes[record.best], record.other_passes
    assert record.summary is not None
    if own.sound and not own.from_prior and getattr(record.summary.measures, "overlap", 1) < LEAST_OVERLAP:
        bounds = [each.log_evidence + each.error for each in others if each.sound and each.from_prior]
        if not min(bounds, default=math.inf) < own.log_evidence + _NATS:
            return failed(
                "The draws may lack a tail in {chains}: they were tempered from a fit that follows the posterior "
                f"poorly, and no pass from the prior confirms them. Use {run.more}."
            )
    if not (own.sound and others):
        return DOES_NOT_APPLY
    if not (conflict := next(filter(None, (_conflict(own, other, other is others[-1]) for other in others)), "")):
        return PASSED
    return failed(
        f"The passes disagree in {{chains}}: {conflict}. One has missed part of the posterior. Use {run.more}."
    )


def chains(records: Sequence[ChainRecord], run: Context) -> Finding:
    """The chains agree on the log evidence."""
    if len(records) < 2:
        return DOES_NOT_APPLY
    estimates, errors = np.array([evidence(record) for record in records]).T
    if not np.ptp(estimates) > np.clip((_CHAINS_CHANCE + np.log(len(errors))) * errors.max(), *_DISAGREEMENT):
        return PASSED
    return failed(
        f"The chains disagree on the log evidence, from {estimates.min():.2f} to {estimates.max():.2f}. "
        f"Some may have missed part of the posterior. Use {run.more}."
    )


CHECKS = [modes, passes]
