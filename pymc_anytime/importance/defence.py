"""Spends a share of each iteration where the evaluations so far are thinnest, at a higher temperature.

A fit follows the bulk of the posterior, and forgets what is light and scattered. No weight can show mass that no draw
has reached. But at a higher temperature the neighbourhood of that mass weighs more, and there the draws do show where
they are too few. So, much as nested sampling does, every level of the likelihood stays covered (Lange, 2023).
"""

from dataclasses import replace

import numpy as np

from pymc_anytime.core.weights import effective_size
from pymc_anytime.fitted.fitting import Weighted, first_guess, grow, settle
from pymc_anytime.fitted.mixture import parameters_of
from pymc_anytime.importance.evaluations import Evaluations
from pymc_anytime.importance.proposal import Proposal, blend

# The share rises between these limits, and is halfway at this effective sample size. Beyond that, precision is worth
# less than the assurance that nothing is missing. It falls again as the higher temperature's sample catches up.
_SHARES, _ENOUGH = (0.05, 0.6), 1000
# Beta is drawn anew for each iteration, from this range. Nearer to one, a fit to the heaviest points would lower their
# weights, and so the evidence.
_BETAS = (0.25, 0.7)
# The fit has up to this many components, each with this many points for each of its numbers, from this share of all.
_MOST_COMPONENTS, _POINTS_A_NUMBER, _HEAVIEST = 4, 3, 0.1


def defended(proposal: Proposal, evaluations: Evaluations, rng: np.random.Generator) -> Proposal:
    """Return a proposal with a share for a fit to the points of most tempered weight."""
    each, alive = _POINTS_A_NUMBER * parameters_of(evaluations.dim), evaluations.parts.alive.sum()
    if not (count := min(int(_HEAVIEST * alive / each), _MOST_COMPONENTS)):
        return proposal
    tempered = evaluations.log_weights(rng.uniform(*_BETAS))
    heaviest = np.argsort(-tempered, kind="stable")[: count * each]
    # Ranks stand in for the weights, of which a few would take all.
    ranks = 1 / np.sqrt(1 + np.arange(len(heaviest)))
    sample = Weighted(evaluations.parts.positions[heaviest], ranks * ranks.sum() / (ranks @ ranks))
    fit = grow(settle(replace(first_guess(sample), degrees=proposal.mixture.degrees), sample), sample, count)
    effective = effective_size(evaluations.log_weights(1.0))
    lag = 1 - effective_size(tempered) / effective
    share = float(np.interp(lag * effective / (effective + _ENOUGH), (0, 1), _SHARES))
    return blend([proposal, Proposal(fit)], [1 - share, share])
