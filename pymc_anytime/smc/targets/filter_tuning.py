"""Chooses the numbers of particles in SMC²'s filters as the data arrive."""

import math
from bisect import bisect_left

import numpy as np

from pymc_anytime.core.resampling import split_evenly
from pymc_anytime.smc.pacing.pace import Pace
from pymc_anytime.smc.pacing.timed import INSTANT
from pymc_anytime.smc.population import Population
from pymc_anytime.statespace import tuning
from pymc_anytime.statespace.density import FilteredDensity, Term
from pymc_anytime.statespace.engine import Engine

# The noise is measured at up to so many particles, if this share of the time allows the fewest.
_PROBES, _FEWEST_PROBES, _PROBING = 24, 4, 0.004
# An archive spends this share on each measurement, and gets the most from its time at about this variance.
_PROBING_AT_ONCE, _BEST_VARIANCE = 0.008, 0.8
# It is measured from this beta on, and again once the data or beta have grown by this factor.
_FIRST_BETA, _REMEASURED = 0.05, 1.3
# An earlier measurement counts for half, but for no more than this multiple of the new one.
_MOST_REMEMBERED = 3
# Filters grow by a factor within this range or not at all, and shrink if their variance is below this.
_LEAST_GROWTH, _MOST_GROWTH, _WASTEFUL = 1.7, 32, 0.15
# They keep their size if compiling for another takes this share of the time left.
_COMPILING = 0.1
# So many positions are tried to find the time at which the filters fail.
_FAILURES = 5
# An exchange adds the old estimate's noise to the weights. It is made at about this variance, while that is
# cheap, and provides for this many times the data so far.
_EXCHANGE_FROM, _HORIZON = 0.3, 16
# More particles must leave time for this many evaluations: for Markov moves, and for an archive.
_FEWEST_EVALUATIONS, _FEWEST_ARCHIVED = 1000, 200


class FilterTuner:
    """Keeps the variance of the log-likelihood near one. All workers make the same choices."""

    def __init__(self, density: FilteredDensity) -> None:
        self._density = density
        # Of each term: the variance with all its data, times the number of particles.
        self._unit_variances = np.full(len(density.terms), math.nan)
        self._probed = 0.0

    def _gaps(
        self,
        term: Term,
        engine: Engine,
        thetas: list[np.ndarray],
        times: int,
        size: int,
        pace: Pace,
        rng: np.random.Generator,
    ) -> np.ndarray:
        own = tuning.gaps(engine, [theta[term.theta] for theta in thetas], term.data[:times], size, rng)
        return np.concatenate(pace.keeper.group.gather(own))

    def _shares(self, arrivals: int) -> np.ndarray:
        """Return how much of each term's data has arrived."""
        return np.array([self._density.times_within(term, arrivals) / len(term.data) for term in self._density.terms])

    def _sizes(self) -> np.ndarray:
        return np.array([term.size for term in self._density.terms])

    def noise(self, arrivals: int) -> float:
        """Return the standard deviation of the log-likelihood's estimate, or NaN before it is measured."""
        return math.sqrt((self._unit_variances * self._shares(arrivals) / self._sizes()).sum())

    def _measure(
        self, population: Population, pace: Pace, arrivals: int, probes: int, rng: np.random.Generator
    ) -> None:
        density, group, shares = self._density, pace.keeper.group, self._shares(arrivals)
        own = split_evenly(probes, np.ones(group.size), least=0)[group.rank]
        thetas = [
            density.theta(position) for position in population.positions[rng.integers(len(population.rows), size=own)]
        ]
        for place, term in enumerate(density.terms):
            if shares[place]:
                gaps = self._gaps(
                    term, term.engine, thetas, round(shares[place] * len(term.data)), term.size, pace, rng
                )
                measured = tuning.variance(gaps) * term.size / shares[place]
                self._unit_variances[place] = np.nanmean(
                    [measured, min(self._unit_variances[place], _MOST_REMEMBERED * measured)]
                )

    def _room(self, pace: Pace, evaluations: int) -> float:
        """Return the most that the filters may grow by, which is NaN if they must keep their size."""
        left = pace.left(pace.keeper.now())
        resizing_time = -pace.keeper.tape.least(-sum(term.engine.resizing_time for term in self._density.terms))[0]
        room = min(left / max(evaluations * pace.move_cost, INSTANT), pace.most_width() / self._density.width)
        return math.nan if resizing_time > _COMPILING * left else min(room, _MOST_GROWTH)

    def _resized(self, factors: np.ndarray, due: np.ndarray) -> list[list[int]]:
        return [
            [term.chosen, tuning.size_for(term.size * factor) if change and not term.fixed_size else term.size]
            for term, factor, change in zip(self._density.terms, factors, due, strict=True)
        ]

    def resize_at_once(
        self, population: Population, pace: Pace, beta: float, rng: np.random.Generator
    ) -> list[list[int]]:
        """Do as ``resize`` for an archive. Noise holds its beta back, so the filters grow as that rises."""
        probes = int(min(_PROBES, _PROBING_AT_ONCE * pace.keeper.total / max(pace.move_cost, INSTANT)))
        if (
            (beta <= _REMEASURED * self._probed and not beta == 1 > self._probed)
            or beta < _FIRST_BETA / 2
            or probes < _FEWEST_PROBES
        ):
            return self._density.setup
        self._measure(population, pace, 0, probes, rng)
        wanted = np.nan_to_num(self._unit_variances) * len(self._sizes()) / self._sizes() * beta / _BEST_VARIANCE
        factors = np.minimum(wanted, np.maximum(self._room(pace, _FEWEST_ARCHIVED), 1))
        due = (factors > _LEAST_GROWTH) | ((factors < 1 / _LEAST_GROWTH**2) & (beta == 1))
        # The variance of a very noisy filter does not fall as the inverse of its size, so a new size is measured again.
        self._probed = self._probed if (due & (factors > 1)).any() else beta
        return self._resized(factors, due)

    def resize(
        self, population: Population, pace: Pace, arrivals: int, beta: float, cost: float, rng: np.random.Generator
    ) -> list[list[int]]:
        """Measure the noise at some particles if that is due, and return the filters that should follow."""
        density, keeper = self._density, pace.keeper
        shares, sizes = self._shares(arrivals), self._sizes()
        # Early in tempering the particles are too far from the posterior to tell, and the noise hardly matters.
        level = arrivals + 1 if arrivals else beta * (beta > _FIRST_BETA)
        probes = int(min(_PROBES, _PROBING * keeper.total / max(cost * pace.move_cost, INSTANT)))
        if level <= _REMEASURED * self._probed or probes < _FEWEST_PROBES:
            return density.setup
        self._probed = level
        self._measure(population, pace, arrivals, probes, rng)
        variances = np.nan_to_num(self._unit_variances) * len(sizes) / sizes
        horizons = np.minimum(_HORIZON * shares, 1)
        now = variances * shares * (1 if arrivals else math.sqrt(beta))
        if math.isnan(room := self._room(pace, _FEWEST_EVALUATIONS)):
            return density.setup
        factors = np.minimum(variances * horizons, room)
        due = ((factors > _LEAST_GROWTH) & (now > _EXCHANGE_FROM)) | ((variances < _WASTEFUL) & (shares > 0))
        return self._resized(np.where(variances < _WASTEFUL, 2 * variances, factors), due)

    def explain_failure(self, positions: np.ndarray, arrivals: int) -> str:
        """Return, as a clause, the latest time at which a filter fails at these ``positions``."""
        density, rng = self._density, np.random.default_rng(0)
        thetas = [density.theta(position) for position in positions[np.isfinite(positions).all(axis=1)][:_FAILURES]]
        for term in density.terms:
            times = density.times_within(term, arrivals)

            def fails(last: int, term: Term = term) -> bool:
                data = term.data.copy()
                data[last + 1 :] = math.nan
                data = data if term.engine.resizing_time and term.engine.twisted else data[: last + 1]
                return all(
                    term.engine.estimate(theta[term.theta], data, term.size, rng) == -math.inf for theta in thetas
                )

            if thetas and times and fails(times - 1):
                time = term.engine.dynamics.times.labels[bisect_left(range(times - 1), True, key=fails)]
                return (
                    f": {term.name!r} at time {time} is impossible or has zero noise, or the state has blown up by then"
                )
        return f" by time {density.arrivals[arrivals - 1]:g}" if arrivals else ""
