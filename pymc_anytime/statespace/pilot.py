"""Chooses the filters of a model before it is sampled, at the likeliest of a few positions."""

import math

import numpy as np

from pymc_anytime.core.clock import current_clock
from pymc_anytime.statespace.density import FilteredDensity
from pymc_anytime.statespace.filters import tuning
from pymc_anytime.statespace.filters.choosing import Probe, Trial, choose_filter

PILOT_DRAWS = 32
# Values are compared at this many of the likeliest positions.
_COMPARED = 8
# The share of the pilot's time in which it ranks the positions.
_RANKING = 0.4


def run_pilot(density: FilteredDensity, positions: np.ndarray, rng: np.random.Generator, seconds: float) -> list[int]:
    """Return each term's filter. With infinite ``seconds`` the choice depends on ``rng`` alone."""
    terms, clock = density.terms, current_clock()
    if all(len(term.engines) == 1 for term in terms):
        return [0] * len(terms)
    began, scored = clock.now(), []
    for position in positions[np.isfinite(positions).all(axis=1)]:
        with np.errstate(all="ignore"):
            rest = density.without_filters(position)
        if rest > -math.inf:
            theta = density.theta(position)
            # The better of two kinds of filter, so that no position is passed over because one fails there.
            values = [
                np.fmax.reduce(
                    [
                        e.estimate(theta[term.theta], term.data, tuning.FIRST_SIZE, rng)
                        for e in term.witnesses[:2] or term.engines
                    ]
                )
                for term in terms
            ]
            if (total := rest + sum(values)) > -math.inf:
                scored.append((total, theta, values))
        if len(scored) > 1 and clock.now() > began + _RANKING * seconds:
            break
    scored = sorted(scored, key=lambda entry: -entry[0])[:_COMPARED]
    chosen = []
    for place, term in enumerate(terms):
        until = began + seconds * (_RANKING + (1 - _RANKING) * (place + 1) / len(terms))
        trial = Trial(term.data, rng, lambda end=until: clock.now() < end)  # type: ignore[misc]
        probes = [Probe(theta[term.theta], total - values[place]) for total, theta, values in scored]
        chosen.append(
            choose_filter(term.engines, term.witnesses, probes, trial, clock.now if seconds < math.inf else None)
        )
    return chosen
