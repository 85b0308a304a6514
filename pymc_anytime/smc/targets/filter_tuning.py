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
# More particles must leave time for this many evaluations.
_FEWEST_EVALUATIONS = 1000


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
        own = split_evenly(probes, np.ones(keeper.group.size), least=0)[keeper.group.rank]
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

        variances = np.nan_to_num(self._unit_variances) * len(sizes) / sizes
        horizons = np.minimum(_HORIZON * shares, 1)
        now = variances * shares * (1 if arrivals else math.sqrt(beta))
        left = pace.left(keeper.now())
        room = min(left / max(_FEWEST_EVALUATIONS * pace.move_cost, INSTANT), pace.most_width() / density.width)
        factors = np.minimum(variances * horizons, min(room, _MOST_GROWTH))
        due = ((factors > _LEAST_GROWTH) & (now > _EXCHANGE_FROM)) | ((variances < _WASTEFUL) & (shares > 0))
        resizing_time = keeper.tape.share(sum(term.engine.resizing_time for term in density.terms)).max()
        if resizing_time > _COMPILING * left:
            return density.setup
        factors = np.where(variances < _WASTEFUL, 2 * variances, factors)
        return [
            [term.chosen, tuning.size_for(term.size * factor) if change and not term.fixed_size else term.size]
            for term, factor, change in zip(density.terms, factors, due, strict=True)
        ]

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
                return f": {term.name!r} at time {time} is impossible, or the state has blown up by then"
        return f" by time {density.arrivals[arrivals - 1]:g}" if arrivals else ""
