"""Shares the time among the kinds of compiled move, by the squared distance that each jumps in a second.

The shares minimise the coordinates' mean time to mix, so a kind that alone moves one coordinate keeps its place. Jumps
do not show all that a move is good for, so each kind also has a least share.
"""

import numpy as np

from pymc_anytime.kernels.kernel import StageTarget
from pymc_anytime.kernels.workspace import (
    ACCEPTED,
    EVALUATED,
    FUNNEL,
    HAMILTONIAN,
    INDEPENDENT,
    JUMPS,
    KINDS,
    PARTIAL,
    SECONDS,
    SITE,
    TRIED,
    WALK,
)

# The rough cost of an evaluation in each kind of move, beside the walk's. It stands in for measured times in a run that
# must depend on its seed alone.
_NOMINAL_COSTS = {WALK: 1.0, INDEPENDENT: 1.2, HAMILTONIAN: 2.5, SITE: 1.0, FUNNEL: 1.1, PARTIAL: 1.3}
# How often each kind is made before any has been measured, up to a factor. An early target is close to its fit.
_FIRST_FREQUENCIES = {WALK: 0.2, INDEPENDENT: 0.4, HAMILTONIAN: 0.15, SITE: 0.1, FUNNEL: 0.2, PARTIAL: 0.2}
_FIRST_SITES_IF_DISCRETE = 0.5  # in the place of the frequency above, since few other moves change discrete variables

_MOST_MEMORY = 0.8  # the weight that the old tally keeps at most when a new one is added, as the target drifts
_MOVES_REMEMBERED = 100  # of a kind, that the old tally counts for at most; it is needed only where new moves are few
_UNTRIED_DISCOUNT = 0.5  # of an untried kind's seconds; a pause of the host could otherwise rule that kind out for ever

_ITERATIONS = 10  # of the update of the best shares; the tally is too noisy to repay more
_LEAST_RATE = 1e-100  # of the largest rate of jumps; its inverse square stays finite

# The least shares of the time.
_MEASURED_SHARE = 0.02  # for any kind, so that it goes on being measured
_UNMEASURED_SHARE = 0.1  # for a kind that has no measurement yet, so that it soon gets one
_LOCAL_SHARE = 0.15  # for the best local kind, which frees the particles that independent draws strand in the tails
_FUNNEL_SHARE = 0.2  # for slides, since distance does not show the use of reaching a funnel's neck
_INDIRECT_SHARE = 0.25  # for a kind that reaches other modes, or fills the tails, without jumping far on average

_POOR_ACCEPTANCE = 0.4  # of independent draws; below it the fit is poor, and they alone would leave the tails too thin
_UNMEASURED_SPEED = 0.5  # of the quickest kind's moves a second; a guess for a kind that has no measurement


def _by_kind(values: dict[int, float]) -> np.ndarray:
    return np.array([values[kind] for kind in range(KINDS)])


def with_nominal_seconds(tally: np.ndarray) -> np.ndarray:
    """Return a tally whose times are made up from its counts of evaluations."""
    nominal = tally.copy()
    nominal[:, SECONDS] = tally[:, EVALUATED] * _by_kind(_NOMINAL_COSTS)
    return nominal


def pooled_tally(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return a new tally with what is still worth keeping of the old one."""
    memory = np.minimum(_MOST_MEMORY, _MOVES_REMEMBERED / (old[:, [TRIED]] + 1))
    pooled = new + old * memory
    pooled[new[:, TRIED] == 0, SECONDS] *= _UNTRIED_DISCOUNT
    return np.asarray(pooled)


def _best_shares(rates: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Return the shares of time for the ``allowed`` kinds that minimise the coordinates' mean time to mix.

    ``rates[k, j]`` is the squared jump distance a second that kind k achieves in coordinate j.
    """
    shares = np.where(allowed, 1 / allowed.sum(), 0)
    rates = rates[:, rates.max(axis=0) > 0]
    if not rates.size:
        return shares
    rates = rates / rates.max()
    for _ in range(_ITERATIONS):
        # A coordinate's time to mix is one over its mixed rate. Each share grows by how much it shortens their sum.
        mixed_rates = np.maximum(shares @ rates, _LEAST_RATE)
        shares = shares * (rates @ mixed_rates**-2.0)
        shares /= shares.sum()
    return shares


def _least_shares(tally: np.ndarray, rates: np.ndarray, measured: np.ndarray, stage: StageTarget) -> np.ndarray:
    """Return the share of the time below which each kind must not fall."""
    least = np.where(measured, _MEASURED_SHARE, _UNMEASURED_SHARE)
    best_local_kind = max((WALK, HAMILTONIAN, SITE), key=lambda kind: rates[kind].sum())
    least[best_local_kind] = _LOCAL_SHARE
    least[FUNNEL] = _FUNNEL_SHARE
    if tally[INDEPENDENT, ACCEPTED] < _POOR_ACCEPTANCE * tally[INDEPENDENT, TRIED]:
        least[PARTIAL] = _INDIRECT_SHARE
    if any(fit.count > 1 for fit in stage.fits):
        least[INDEPENDENT] = _INDIRECT_SHARE
    return least


def move_frequencies(tally: np.ndarray, kinds: list[int], stage: StageTarget) -> np.ndarray:
    """Return how often to make each kind of move, up to a factor. Only the given ``kinds`` are ever made."""
    usable = np.isin(np.arange(KINDS), kinds)
    measured = usable & (tally[:, SECONDS] > 0)
    if not measured.any():
        frequencies = _by_kind(_FIRST_FREQUENCIES)
        if stage.density.discrete:
            frequencies[SITE] = _FIRST_SITES_IF_DISCRETE
        return np.where(usable, frequencies, 0)

    seconds = np.where(measured, tally[:, SECONDS], 1)
    rates = np.where(measured[:, None], tally[:, JUMPS:] / seconds[:, None], 0)
    shares = np.maximum(_best_shares(rates, measured), _least_shares(tally, rates, measured, stage))
    speeds = tally[:, TRIED] / seconds
    speeds[~measured] = _UNMEASURED_SPEED * speeds[measured].max()
    return np.where(usable, shares * speeds, 0)
