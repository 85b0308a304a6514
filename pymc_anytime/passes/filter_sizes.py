"""Chooses the numbers of particles in a model's filters, as beta rises or the data arrive.

A pseudo-marginal sampler does best where the variance of its log-likelihood is near one (Doucet, Pitt, Deligiannidis
and Kohn, 2015). That variance falls as the inverse of the particles, and grows in proportion to the data.
"""

import math
from bisect import bisect_left

import numpy as np

from pymc_anytime.core.resampling import split_evenly
from pymc_anytime.passes.budget import INSTANT
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.statespace.filtered_density import FilteredDensity, Term
from pymc_anytime.statespace.filters import noise

# The best variance for moves, and the multiple of it for importance weights.
_BEST_VARIANCE, _FOR_WEIGHTS = 0.8, 1.6
# The noise is measured at up to this many positions, if this share of the time allows the fewest.
_PROBES, _FEWEST_PROBES, _PROBING = 24, 4, 0.008
# It is measured from this beta on, and again once the data or beta have grown by this factor.
_FIRST_BETA, _REMEASURED = 0.03, 1.3
# An earlier measurement counts for half, but for no more than this multiple of the new one.
_MOST_REMEMBERED = 3
# Filters grow by a factor within this range or not at all, and shrink by the square of the least.
_LEAST_GROWTH, _MOST_GROWTH = 1.7, 32
# They keep their size while their noise in the current target is below this, or if compiling for another size takes
# this share of the time left.
_HARMLESS_VARIANCE, _COMPILING = 0.3, 0.1
# This many positions are tried to find the time at which the filters fail.
_FAILURES = 5


class FilterSizer:
    """All workers make the same choices. Filters that grow provide for ``horizon`` times the information so far.

    Estimates that are ``weights`` may be noisier than those of Markov moves, which stick where one was too high. Their
    variance also falls with the square of beta, so small filters can do most of the tempering.
    """

    def __init__(self, density: FilteredDensity, evaluator: Evaluator, horizon: float, weights: bool = False) -> None:
        self._density, self._evaluator, self._horizon = density, evaluator, horizon
        self._power, self._allowed = (2, _FOR_WEIGHTS) if weights else (1, 1.0)
        # Of each term: the variance with all its data, times the number of particles.
        self._unit_variances = np.full(len(density.terms), math.nan)
        self._measured_at = 0.0

    def _shares(self, arrivals: int) -> np.ndarray:
        """Return how much of each term's data has arrived."""
        return np.array([self._density.times_within(term, arrivals) / len(term.data) for term in self._density.terms])

    def _sizes(self) -> np.ndarray:
        return np.array([term.size for term in self._density.terms])

    def noise(self, arrivals: int = 0) -> float:
        """Return the standard deviation of the log-likelihood's estimate, or NaN before it is measured."""
        return math.sqrt((self._unit_variances * self._shares(arrivals) / self._sizes()).sum())

    def statistics(self, arrivals: int = 0) -> dict[str, float]:
        """Return what ``sample_stats`` says of the filters."""
        twisted = sum(term.filter.method == "twisted" for term in self._density.terms)
        return {"n_particles": int(self._sizes().sum()), "twisted": twisted, "loglik_sd": self.noise(arrivals)}

    def _measure(self, positions: np.ndarray, shares: np.ndarray, probes: int, rng: np.random.Generator) -> None:
        density, group = self._density, self._evaluator.group
        own = split_evenly(probes, np.ones(group.size), least=0)[group.rank]
        thetas = [density.theta(position) for position in rng.choice(positions, own)]
        for place in np.flatnonzero(shares):
            term = density.terms[place]
            data = term.data[: round(shares[place] * len(term.data))]
            gaps = noise.gaps(term.filter, [theta[term.theta] for theta in thetas], data, term.size, rng)
            measured = noise.variance(np.concatenate(group.gather(gaps))) * term.size / shares[place]
            remembered = min(self._unit_variances[place], _MOST_REMEMBERED * measured)
            self._unit_variances[place] = np.nanmean([measured, remembered])

    def resized(
        self,
        positions: np.ndarray,
        target: tuple[int, float, float],
        seconds: float,
        most_growth: float,
        rng: np.random.Generator,
    ) -> list[list[int]]:
        """Measure the noise at some positions if that is due, and return the filters that should follow.

        The ``target`` has its arrivals, its beta, and the cost of an evaluation where the posterior's is 1.
        """
        (arrivals, beta, relative_cost), density, evaluator = target, self._density, self._evaluator
        # Early in tempering the positions are too far from the posterior to tell, and the noise hardly matters.
        level = arrivals + 1 if arrivals else beta * (beta > _FIRST_BETA / self._power)
        probes = int(min(_PROBES, _PROBING * seconds / max(relative_cost * evaluator.cost, INSTANT)))
        due = level > _REMEASURED * self._measured_at or level == 1 > self._measured_at
        if not due or probes < _FEWEST_PROBES:
            return density.setup
        self._measure(positions, shares := self._shares(arrivals), probes, rng)
        variances = np.nan_to_num(self._unit_variances) * len(shares) / self._sizes() / self._allowed
        reached = shares * (1 if arrivals else beta**self._power)
        wanted = variances * np.minimum(self._horizon * reached, 1) / _BEST_VARIANCE
        factors = np.minimum(wanted, np.clip(most_growth, 1, _MOST_GROWTH))
        grow = (factors > _LEAST_GROWTH) & (variances * reached > _HARMLESS_VARIANCE)
        shrink = (factors < _LEAST_GROWTH**-2) & (self._horizon * reached >= 1)
        # The variance of a very noisy filter does not fall as the inverse of its size, so a new size is measured again.
        self._measured_at = self._measured_at if grow.any() else level
        if -evaluator.log.least(-sum(term.filter.resizing_time for term in density.terms))[0] > _COMPILING * seconds:
            return density.setup
        return [
            [term.chosen, noise.size_for(term.size * factor) if change and not term.fixed_size else term.size]
            for term, factor, change in zip(density.terms, factors, grow | shrink, strict=True)
        ]


def explain_failure(density: FilteredDensity, positions: np.ndarray, arrivals: int) -> str:
    """Return, as a clause, the latest time at which a filter fails at these ``positions``."""
    rng = np.random.default_rng(0)
    thetas = [density.theta(position) for position in positions[np.isfinite(positions).all(axis=1)][:_FAILURES]]
    for term in density.terms:
        times = density.times_within(term, arrivals)

        def fails(last: int, term: Term = term) -> bool:
            data = term.data.copy()
            data[last + 1 :] = math.nan
            data = data if term.filter.needs_all_times else data[: last + 1]
            return all(term.filter.estimate(theta[term.theta], data, term.size, rng) == -math.inf for theta in thetas)

        if thetas and times and fails(times - 1):
            time = term.filter.dynamics.times.labels[bisect_left(range(times - 1), True, key=fails)]
            return f": {term.name!r} at time {time} is impossible or has zero noise, or the state has blown up by then"
    return f" by time {density.arrivals[arrivals - 1]:g}" if arrivals else ""
