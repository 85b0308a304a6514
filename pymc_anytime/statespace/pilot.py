"""Chooses the filters of a model before it is sampled, at the likeliest of a few positions.

Filters differ most where the posterior lies, which is not yet known. So the pilot first ranks some draws of the prior
by a rough estimate of their density, and then tries each term's filters at the best.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_anytime.core.clock import current_clock
from pymc_anytime.statespace.filtered_density import FilteredDensity, Term
from pymc_anytime.statespace.filters.choosing import choose_filter
from pymc_anytime.statespace.filters.noise import FIRST_SIZE
from pymc_anytime.statespace.filters.witnesses import Probe, Trial

PILOT_DRAWS = 32  # draws of the prior that are ranked. More would come nearer the posterior, but take sampling time.
_COMPARED = 8  # the likeliest positions at which the values of filters are compared. The others hardly matter.
_RANKING = 0.4  # the share of the pilot's time in which it ranks the positions. The terms share the rest equally.
_RANKING_FILTERS = 2  # filters that are run at each position, so that the failure of one does not rule a position out


class _Ranked(NamedTuple):
    """A position with a rough estimate of its density."""

    log_density: float
    theta: np.ndarray  # of all terms
    log_likelihoods: list[float]  # of each term


def _rough_estimate(term: Term, theta: np.ndarray, rng: np.random.Generator) -> float:
    """Return the highest estimate of a term's log-likelihood by a few small filters."""
    filters = term.witnesses[:_RANKING_FILTERS] if term.witnesses else term.filters
    return float(np.fmax.reduce([each.estimate(theta[term.theta], term.data, FIRST_SIZE, rng) for each in filters]))


def _likeliest(
    density: FilteredDensity, positions: np.ndarray, rng: np.random.Generator, going_on: Callable[[], bool]
) -> list[_Ranked]:
    """Return the likeliest few positions, the best first. Once it has two, it stops when ``going_on()`` is false."""
    ranked = []
    for position in positions[np.isfinite(positions).all(axis=1)]:
        with np.errstate(all="ignore"):
            rest = density.without_filters(position)
        if rest > -math.inf:
            theta = density.theta(position)
            log_likelihoods = [_rough_estimate(term, theta, rng) for term in density.terms]
            log_density = rest + sum(log_likelihoods)
            if log_density > -math.inf:
                ranked.append(_Ranked(log_density, theta, log_likelihoods))
        if len(ranked) > 1 and not going_on():
            break
    return sorted(ranked, key=lambda each: -each.log_density)[:_COMPARED]


def run_pilot(density: FilteredDensity, positions: np.ndarray, rng: np.random.Generator, seconds: float) -> list[int]:
    """Return the place of each term's filter. With infinite ``seconds`` the choice depends on ``rng`` alone."""
    terms = density.terms
    if all(len(term.filters) == 1 for term in terms):
        return [0] * len(terms)
    clock = current_clock()
    began = clock.now()

    def within(share: float) -> Callable[[], bool]:
        return lambda: clock.now() < began + share * seconds

    likeliest = _likeliest(density, positions, rng, within(_RANKING))
    now = clock.now if seconds < math.inf else None
    chosen = []
    for place, term in enumerate(terms):
        share = _RANKING + (1 - _RANKING) * (place + 1) / len(terms)
        trial = Trial(term.data, rng, within(share))
        probes = [Probe(each.theta[term.theta], each.log_density - each.log_likelihoods[place]) for each in likeliest]
        chosen.append(choose_filter(term.filters, term.witnesses, probes, trial, now))
    return chosen
