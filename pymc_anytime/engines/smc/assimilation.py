"""The sequence of targets of SMC² (Chopin, Jacob and Papaspiliopoulos, 2013).

What has no filter to carry is tempered first. Data then arrive time after time, until the particles need
resampling. An arrival that alone would cost too many of them is tempered in turn.

From a fitted reference, which is near the posterior already, all the data are tempered at once.
"""

import math
from typing import Any

import numpy as np

from pymc_anytime.engines.smc.population import Population
from pymc_anytime.engines.smc.stage_plans import SMALLEST_POPULATION, Outlook
from pymc_anytime.engines.smc.tempering import MOST_STAGES, Tempering
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.kernels.evaluation import Evaluation
from pymc_anytime.kernels.metropolis import INFINITE_LIKELIHOOD
from pymc_anytime.passes.budget import INSTANT
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.filter_sizes import FilterSizer, explain_failure
from pymc_anytime.passes.options import Options
from pymc_anytime.passes.sample import Interrupted
from pymc_anytime.statespace.filtered_density import FilteredDensity

# Late data arrive in batches of this share of the data so far, since each batch costs a look at all weights.
_BATCH = 1 / 16
# The log of the growth of the data from one stage to the next: before it is measured, and at least.
_USUAL_GROWTH, _LEAST_GROWTH = 0.5, 0.05
# The threshold for tempering where every time resamples, and the share of the progress that tempering stands for.
_USUAL_THRESHOLD, _TEMPERED_SHARE = 0.6, 0.5
# Costs are measured on this many evaluations, if they take no more than this share of the time.
_TIMED, _TIMING = 8, 0.002
# The most of the time left that arrivals may take: in a hurry, usually, and for prior draws, which are far too many.
_HURRIED_ARRIVALS, _ARRIVALS, _FIRST_ARRIVALS = 0.8, 0.25, 0.03
# However short the time is, this many particles are kept.
_FEWEST = 2
# An exchange of filters adds the old estimate's noise to the weights. So it is made early, provides for this multiple
# of the data so far, and may take this share of the time left.
_HORIZON, _EXCHANGE = 16, 0.1
# Larger filters must leave time for this many evaluations, and memory for this many particles.
_FEWEST_EVALUATIONS, _LEAST_HELD = 1000, 200
# Taking a filter on through the data costs this much more than running it at once.
_EXTENDING = 1.2


class Assimilation(Tempering):
    """The target holds ``start`` arrivals whole, and those from there up to ``stop`` to the power beta."""

    def __init__(
        self,
        density: FilteredDensity,
        reference: Reference,
        options: Options,
        evaluator: Evaluator,
        rng: np.random.Generator,
    ) -> None:
        self._every_time = options.threshold == 1
        super().__init__(density, reference, _USUAL_THRESHOLD if self._every_time else options.threshold, rng)
        self._options, self._evaluator, self._sizer = options, evaluator, FilterSizer(density, evaluator, _HORIZON)
        self._start = self._stop = 0
        self._data_growth = _USUAL_GROWTH
        self._costs = [1.0, 1.0]  # of an evaluation with no arrival and with one, where all cost 1
        self._tempered_share = 0.0

    @property
    def _arrivals(self) -> int:
        return len(self.density.arrivals)

    @property
    def _arrived(self) -> float:
        return self._start + self.beta * (self._stop - self._start)

    @property
    def finished(self) -> bool:
        """Whether the current target is the posterior."""
        return self.beta == 1 and self._stop == self._arrivals

    @property
    def progress(self) -> float:
        """How much of the likelihood the current target holds."""
        if not self._stop:
            return self.beta * (self._tempered_share if self._arrivals else 1)
        return 1 - (1 - self._tempered_share) * (1 - self._arrived / self._arrivals)

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint needs to ``restore`` the current target."""
        own = {"start": self._start, "stop": self._stop, "data_growth": self._data_growth, "costs": self._costs}
        at_once = {"at_once": self.density.terms[0].all_at_once}
        return super().state() | own | {"tempered_share": self._tempered_share, "filters": self.density.setup} | at_once

    def restore(self, state: dict[str, Any]) -> None:
        """Go back to a saved target."""
        super().restore(state)
        self._start, self._stop, self._data_growth = state["start"], state["stop"], state["data_growth"]
        self._costs, self._tempered_share = state["costs"], state["tempered_share"]
        self.density.reset(None, state.get("at_once", False))
        self.density.configure(state["filters"], self._start, self._stop)

    def statistics(self) -> dict[str, float]:
        """Return what ``sample_stats`` says of the current target."""
        return super().statistics() | self._sizer.statistics(self._stop)

    def prepare(self) -> None:
        """Size the filters for a fitted reference, or begin with small ones and measure how their cost grows."""
        density, evaluator, setup = self.density, self._evaluator, self.density.setup
        density.reset([chosen for chosen, _ in setup], at_once=self._reference.mixture is not None)
        drawn = np.concatenate(evaluator.group.gather(self._reference.draw(_TIMED, self.rng)))
        best = np.nan_to_num(drawn[np.nan_to_num(self._reference.log_density(drawn), nan=-math.inf).argmax()])
        if self._reference.mixture:
            density.configure(setup)
            self._time(best)
            density.configure(self._resized(self._reference.regions[0].fit.draw(_TIMED**2, self.rng), 1.0))
            return
        seconds: list[float] = []
        for stop in (0, min(1, self._arrivals), self._arrivals) if self._options.budget and self._arrivals else ():
            density.arrive(0, stop)
            seconds.append(self._time(best))
        if seconds:
            costs = np.maximum.accumulate(seconds[:2]) / max(seconds[2], INSTANT)
            self._costs = costs.clip(INSTANT, 1).tolist()
        density.arrive(0, 0)

    def _time(self, position: np.ndarray) -> float:
        """Return the cost of an evaluation, as the density now is."""
        evaluator = self._evaluator
        for repeats in (1, max(_TIMED, self.density.block)):
            if repeats == 1 or repeats * evaluator.cost < _TIMING * evaluator.allowance.seconds:
                self._evaluate(np.tile(position, (repeats, 1)), 1.0)
        return evaluator.cost

    def _evaluate(self, points: np.ndarray, relative_cost: float | None = None) -> np.ndarray:
        """Evaluate all positions or rows, and return the rows. With a ``relative_cost``, that is measured anew."""
        evaluator = self._evaluator
        self.density.reseed(self.rng)
        rows, spell = evaluator.evaluate(self.density, points, math.inf)
        evaluator.now()
        if evaluator.stopping:
            raise Interrupted
        if relative_cost is not None:
            evaluator.learn(spell.moves * relative_cost, spell.seconds, afresh=True)
        parts = self.density.parts(rows)
        if (parts.densities == math.inf).any():
            raise ValueError(INFINITE_LIKELIHOOD)
        parts.densities[~parts.alive] = -math.inf
        return rows

    def advance(self, population: Population, threshold: float, hurried: bool) -> np.ndarray:
        """Go to the next target that keeps a ``threshold`` share of the particles, and return their log weights."""
        evaluator, arrived = self._evaluator, self._arrived
        share = (
            _HURRIED_ARRIVALS if hurried else _ARRIVALS if self._stop or self._options.particles else _FIRST_ARRIVALS
        )
        until = (now := evaluator.now()) + share * (evaluator.allowance.end - now)
        log_weights = None if hurried else self._exchange(population)
        moved, log_weights = (
            log_weights is not None,
            np.zeros(len(population.rows)) if log_weights is None else log_weights,
        )
        while not self.finished:
            if moved and not hurried and population.effective_size(log_weights) < threshold * population.size:
                break
            if self.beta == 1:
                stop = self._next_stop(hurried, population.size)
                cost = (self._cost(self._arrivals if hurried else stop) - self._cost(self._stop)) * evaluator.cost
                affordable = (until - evaluator.now()) / max(cost, INSTANT)
                if moved and not hurried and (affordable < population.size or (self._every_time and self._stop)):
                    break
                if affordable < population.size:
                    log_weights = log_weights[population.shrink(int(max(affordable, _FEWEST)), self.rng)]
                self._arrive(population, stop)
            informative = self._stop or population.group.count(int(population.likelihood.any()))
            self._tempered_share = _TEMPERED_SHARE if informative and not self._stop else self._tempered_share
            whole = self._every_time and self._stop
            log_weights += self._temper(population, 0.0 if whole else threshold, log_weights)
            moved = moved or bool(informative)
            if self.beta < 1:
                break
        if self._arrived > arrived > 0 and not self.finished:
            self._data_growth = (self._data_growth + math.log(self._arrived / arrived)) / 2
        if population.group.size > 1:
            self.density.release(population.rows)
        # A particle that goes on from the last stage needs filters for this one.
        resumes = self._options.extra == "resume"
        spare = population.extra[: None if resumes else 0, : population.dim]
        population.extra = self._evaluate(spare) if resumes else Evaluation(self.density, spare, evaluator.clock).rows
        return log_weights

    def _next_stop(self, hurried: bool, size: int) -> int:
        """Return where the next batch of data ends. In a hurry, the only use of a pause is to shed particles."""
        if hurried and size <= _FEWEST:
            return self._arrivals
        batch = self._stop if hurried else _BATCH * self._stop * (not self._every_time)
        return min(self._stop + max(1, int(batch)), self._arrivals)

    def _arrive(self, population: Population, stop: int) -> None:
        """Take each particle's filters on to more data."""
        density = self.density
        self._start, self._stop, self.beta, self._growth, self._negligible_beta = self._stop, stop, 0.0, 0.0, 0.0
        earlier = population.positions[np.isfinite(population.likelihood)][:SMALLEST_POPULATION]
        density.arrive(self._start, stop, extending=True)
        density.hold(population.rows)
        try:
            self._evaluate(population.rows)
        finally:
            density.arrive(self._start, stop)
        if not population.group.count(int(np.isfinite(population.likelihood).any())):
            if population.size < _LEAST_HELD and not self._evaluator.allowance.last:
                raise Interrupted
            raise ValueError(
                f"All {population.size} particles have zero likelihood{explain_failure(density, earlier, stop)}. "
                "Check that the data are possible under the model. If they are only unlikely, raise n_particles."
            )

    def _resized(self, positions: np.ndarray, beta: float) -> list[list[int]]:
        evaluator, allowance = self._evaluator, self._evaluator.allowance
        held = self._options.particles or (_LEAST_HELD if self._options.budget else allowance.draws)
        most_growth = min(
            evaluator.left() / max(_FEWEST_EVALUATIONS * evaluator.cost, INSTANT),
            allowance.room / held / self.density.width,
        )
        target = self._stop, beta, self.relative_cost
        return self._sizer.resized(positions, target, allowance.seconds, most_growth, self.rng)

    def _exchange(self, population: Population) -> np.ndarray | None:
        """If the filters should change size, give each particle new ones and return the log ratios of the estimates."""
        density, evaluator = self.density, self._evaluator
        if self._reference.mixture or (setup := self._resized(population.positions, self.beta)) == density.setup:
            return None
        growth = max(new[1] / old[1] for new, old in zip(setup, density.setup, strict=True))
        density.configure(setup, self._start, self._stop)
        affordable = min(
            _EXCHANGE * evaluator.left() / max(growth * self.relative_cost * evaluator.cost, INSTANT),
            evaluator.allowance.most_particles(density.width, evaluator.group.size),
        )
        if self._options.particles is None and self._options.budget and affordable < population.size:
            population.shrink(int(max(affordable, SMALLEST_POPULATION)), self.rng)
        before = population.parts.target(self.beta)
        population.rows = self._evaluate(population.positions, self.relative_cost)
        return np.asarray(population.parts.target(self.beta) - before)

    def _cost(self, arrivals: Any) -> Any:
        """Return the cost of an evaluation with this number of ``arrivals``, where the posterior's is 1."""
        if not self._arrivals:
            return np.ones_like(arrivals, dtype=float)

        def work(arrivals: Any) -> Any:
            terms = [term for term in self.density.terms if term.carried]
            ends = [
                term.filter.dynamics.grid.ends[np.maximum(self.density.times_within(term, arrivals) - 1, 0)]
                for term in terms
            ]
            return sum(term.size * end for term, end in zip(terms, ends, strict=True))

        share = work(arrivals) / total if (total := work(self._arrivals)) else 1.0
        return np.where(np.equal(arrivals, 0), self._costs[0], self._costs[1] + (1 - self._costs[1]) * share)

    @property
    def relative_cost(self) -> float:
        """The cost of evaluating the current target, where the posterior's is 1."""
        return float(self._cost(self._stop))

    @property
    def weighting_cost(self) -> float:
        """The evaluations of the posterior's density that each particle still needs to be weighted."""
        return _EXTENDING * (1 - self.relative_cost) + INSTANT if self._stop < self._arrivals else 0.0

    def outlook(self) -> Outlook:
        """Forecast this stage and those to come. The cost of a move grows linearly with the data."""
        stops = [self._stop] * (1 + (self._stages_left() if not self._stop else 0))
        if self._every_time:
            stops += range(self._stop + 1, self._arrivals + 1)
        elif self._arrivals and not self.finished:
            arrived = self._arrived or 1 / 2
            stages = np.clip(
                math.ceil(math.log(self._arrivals / arrived) / max(self._data_growth, _LEAST_GROWTH)), 1, MOST_STAGES
            )
            stops += np.ceil(np.geomspace(arrived, self._arrivals, stages + 1)[1:].round(9)).astype(int).tolist()
        return Outlook(self._cost(np.array(stops)), self.weighting_cost)
