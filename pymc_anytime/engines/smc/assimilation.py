"""The sequence of targets of SMC² (Chopin, Jacob and Papaspiliopoulos, 2013).

The part of the likelihood that no resumable filter computes is tempered first. The data of one time after another are
then added, until the particles need resampling. Each such time is an *arrival*. One that alone would leave too few
effective particles is tempered in turn.

From a fitted reference, which is near the posterior already, all the data are tempered at once.
"""

import math
from typing import Any

import numpy as np

from pymc_anytime.engines.smc.population import Population
from pymc_anytime.engines.smc.stage_plans import SMALLEST_POPULATION, Outlook
from pymc_anytime.engines.smc.tempering import MOST_STAGES, Tempering
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.kernels.metropolis import INFINITE_LIKELIHOOD
from pymc_anytime.passes.allowance import INSTANT
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.filter_sizes import FilterSizer, explain_failure
from pymc_anytime.passes.options import Options
from pymc_anytime.passes.products import Interrupted
from pymc_anytime.statespace.filtered_density import FilteredDensity

_BATCH_SHARE = 1 / 16  # of the data so far that may arrive at once, since each batch costs a look at all weights
_FIRST_DATA_GROWTH = 0.5  # the log of the data's ratio from one stage to the next, as guessed before it is measured
_LEAST_DATA_GROWTH = 0.05  # that a forecast assumes, so that one slow stage does not forecast very many
_TEMPERING_THRESHOLD = 0.6  # for the tempered part if the user's threshold is one, with which beta could not grow
_TEMPERED_PROGRESS = 0.5  # the share of the reported progress that the tempered part stands for, if there is one
_TIMED_EVALUATIONS = 8  # that measure a cost, to hide the first call's slowness
_MOST_TIMING_SHARE = 0.002  # of the pass; if those would take more, a single evaluation must do
_SIZING_DRAWS = 64  # of a fitted reference, among which the filters' noise is measured
_ARRIVALS_SHARE = 0.25  # of the time left that one stage's arrivals may take; the population shrinks to fit that
_FIRST_ARRIVALS_SHARE = 0.03  # the same for the first arrivals, since the draws of the prior are far too many
_HURRIED_ARRIVALS_SHARE = 0.8  # the same if this must be the last stage, which needs only a little for its moves
_FEWEST_PARTICLES = 2  # that are kept however short the time is, so that there is an answer with its warning
# An exchange of filters adds the old estimate's noise to the weights. So it is made early and seldom.
_EXCHANGE_HORIZON = 16  # times the data so far, that larger filters provide for
_EXCHANGE_SHARE = 0.1  # of the time left that an exchange may take; the population shrinks to fit that
_FEWEST_EVALUATIONS = 1000  # that larger filters must leave time for, or the particles could hardly move
_SMALL_POPULATION = 200  # particles; larger filters must leave memory for so many, and fewer may die out by chance
_EXTENDING_COST = 1.2  # of taking a filter on through the data, where running it at once costs 1


class Assimilation(Tempering):
    """Chooses each target in turn.

    A target holds the first ``_start`` arrivals whole, and those from there up to ``_stop`` to the power beta.
    """

    def __init__(
        self,
        density: FilteredDensity,
        reference: Reference,
        options: Options,
        evaluator: Evaluator,
        rng: np.random.Generator,
    ) -> None:
        # A threshold of one asks for the paper's form, in which each arrival is a stage.
        self._stage_per_arrival = options.threshold == 1
        super().__init__(
            density, reference, _TEMPERING_THRESHOLD if self._stage_per_arrival else options.threshold, rng
        )
        self._options = options
        self._evaluator = evaluator
        self._sizer = FilterSizer(density, evaluator, _EXCHANGE_HORIZON)
        self._start = 0
        self._stop = 0
        self._data_growth = _FIRST_DATA_GROWTH
        self._costs = [1.0, 1.0]  # of an evaluation with no arrival and with one, where one with all costs 1
        self._tempered_share = 0.0  # of the reported progress

    @property
    def _arrivals(self) -> int:
        """The number of times at which data arrive."""
        return len(self.density.arrivals)

    @property
    def _arrived(self) -> float:
        """The arrivals in the current target, of which the latest count by beta."""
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
        return super().state() | {
            "start": self._start,
            "stop": self._stop,
            "data_growth": self._data_growth,
            "costs": self._costs,
            "tempered_share": self._tempered_share,
            "filters": self.density.setup,
            "at_once": self.density.terms[0].all_at_once,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go back to a saved target."""
        super().restore(state)
        self._start = state["start"]
        self._stop = state["stop"]
        self._data_growth = state["data_growth"]
        self._costs = state["costs"]
        self._tempered_share = state["tempered_share"]
        self.density.reset(None, state.get("at_once", False))
        self.density.configure(state["filters"], self._start, self._stop)

    def statistics(self) -> dict[str, float]:
        """Return what ``sample_stats`` says of the current target."""
        return super().statistics() | self._sizer.statistics(self._stop)

    def prepare(self) -> None:
        """Size the filters for a fitted reference, or begin with small ones and measure how their cost grows."""
        density = self.density
        reference = self._reference
        setup = density.setup
        density.reset([chosen for chosen, _ in setup], at_once=reference.mixture is not None)
        drawn = np.concatenate(self._evaluator.group.gather(reference.draw(_TIMED_EVALUATIONS, self.rng)))
        log_densities = np.nan_to_num(reference.log_density(drawn), nan=-math.inf)
        likeliest = np.nan_to_num(drawn[log_densities.argmax()])
        if reference.mixture:
            density.configure(setup)
            self._measure_cost(likeliest)
            positions = reference.regions[0].fit.draw(_SIZING_DRAWS, self.rng)
            density.configure(self._resized_setup(positions, 1.0))
            return
        if self._options.budget and self._arrivals:
            seconds = []
            for stop in (0, 1, self._arrivals):
                density.arrive(0, stop)
                seconds.append(self._measure_cost(likeliest))
            with_none, with_one, with_all = seconds
            costs = np.array([with_none, max(with_none, with_one)]) / max(with_all, INSTANT)
            self._costs = costs.clip(INSTANT, 1).tolist()
        density.arrive(0, 0)

    def _measure_cost(self, position: np.ndarray) -> float:
        """Return the seconds of an evaluation, as the density now is."""
        evaluator = self._evaluator
        # A device takes no less time for a launch that is not full.
        fewest = self.density.launch_sizes[0]
        self._evaluate(np.tile(position, (fewest, 1)), relative_cost=1.0)
        repeats = max(_TIMED_EVALUATIONS, self.density.block)
        if repeats * evaluator.cost < _MOST_TIMING_SHARE * evaluator.allowance.seconds:
            self._evaluate(np.tile(position, (repeats, 1)), relative_cost=1.0)
        return evaluator.cost

    def _evaluate(self, points: np.ndarray, relative_cost: float | None = None) -> np.ndarray:
        """Evaluate all positions or rows, and return the rows.

        If their ``relative_cost`` is given, the cost of evaluating the posterior is measured anew from their time.
        """
        evaluator = self._evaluator
        self.density.reseed(self.rng)
        rows, spell = evaluator.evaluate(self.density, points, math.inf)
        # Reading the clock also tells every worker whether the pass is stopping.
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
        arrived_before = self._arrived
        until = self._arrivals_deadline(hurried)
        log_weights = None if hurried else self._exchange_filters(population)
        # A stage must change the target. It goes on at least until the weights have changed.
        weighted = log_weights is not None
        if log_weights is None:
            log_weights = np.zeros(len(population.rows))

        while not self.finished:
            may_end = weighted and not hurried
            if may_end and population.effective_size(log_weights) < threshold * population.size:
                break
            if self.beta == 1:
                stop = self._next_stop(hurried, population.size)
                affordable = self._affordable_particles(self._arrivals if hurried else stop, until)
                if may_end and (affordable < population.size or self._takes_arrivals_whole):
                    break
                if affordable < population.size:
                    kept = population.shrink(int(max(affordable, _FEWEST_PARTICLES)), self.rng)
                    log_weights = log_weights[kept]
                self._arrive(population, stop)
            if self._stop:
                weighted = True
            elif population.group.count(int(population.likelihood.any())):
                # The model has a likelihood besides its carried filters.
                weighted = True
                self._tempered_share = _TEMPERED_PROGRESS
            log_weights += self._temper(population, 0.0 if self._takes_arrivals_whole else threshold, log_weights)
            if self.beta < 1:
                break

        if self._arrived > arrived_before > 0 and not self.finished:
            self._data_growth = (self._data_growth + math.log(self._arrived / arrived_before)) / 2
        if population.group.size > 1:
            self.density.release(population.rows)
        self._renew_extra(population)
        return log_weights

    @property
    def _takes_arrivals_whole(self) -> bool:
        """Whether the data have begun to arrive, and each arrival is one stage without tempering."""
        return self._stage_per_arrival and self._stop > 0

    def _arrivals_deadline(self, hurried: bool) -> float:
        """Return the time by which this stage's data should have arrived."""
        if hurried:
            share = _HURRIED_ARRIVALS_SHARE
        elif self._stop or self._options.particles:
            share = _ARRIVALS_SHARE
        else:
            share = _FIRST_ARRIVALS_SHARE
        now = self._evaluator.now()
        return now + share * (self._evaluator.allowance.end - now)

    def _affordable_particles(self, stop: int, until: float) -> float:
        """Return how many particles' filters can be taken on to the arrival ``stop`` by a time."""
        seconds_each = (self._cost(stop) - self._cost(self._stop)) * self._evaluator.cost
        return float((until - self._evaluator.now()) / max(seconds_each, INSTANT))

    def _next_stop(self, hurried: bool, size: int) -> int:
        """Return where the next batch of data ends."""
        if hurried and size <= _FEWEST_PARTICLES:
            return self._arrivals
        if hurried:
            # The only use of a pause is now to shrink the population, so the data double each time.
            batch = self._stop
        elif self._stage_per_arrival:
            batch = 1
        else:
            batch = int(_BATCH_SHARE * self._stop)
        return min(self._stop + max(1, batch), self._arrivals)

    def _arrive(self, population: Population, stop: int) -> None:
        """Take each particle's filters on to more data, whose beta starts from zero."""
        density = self.density
        self._start = self._stop
        self._stop = stop
        self.beta = 0.0
        self._growth = 0.0
        self._negligible_beta = 0.0
        possible_before = population.positions[np.isfinite(population.likelihood)][:SMALLEST_POPULATION]
        density.arrive(self._start, stop, extending=True)
        density.hold(population.rows)
        try:
            self._evaluate(population.rows)
        finally:
            density.arrive(self._start, stop)

        if population.group.count(int(np.isfinite(population.likelihood).any())):
            return
        if population.size < _SMALL_POPULATION and not self._evaluator.allowance.last:
            # The next pass will have more particles.
            raise Interrupted
        raise ValueError(
            f"All {population.size} particles have zero likelihood{explain_failure(density, possible_before, stop)}. "
            "Check that the data are possible under the model. If they are only unlikely, raise n_particles."
        )

    def _renew_extra(self, population: Population) -> None:
        """Give the extra particles filters for this stage if they are to be resumed, and otherwise discard them."""
        if self._options.extra == "resume":
            population.extra = self._evaluate(population.extra[:, : population.dim])
        else:
            population.extra = np.empty((0, self.density.width))

    def _resized_setup(self, positions: np.ndarray, beta: float) -> list[list[int]]:
        """Return the filters that suit the noise at some positions, as far as the time and the memory allow."""
        evaluator = self._evaluator
        allowance = evaluator.allowance
        particles = self._options.particles or (_SMALL_POPULATION if self._options.budget else allowance.draws)
        growth_for_time = evaluator.left() / max(_FEWEST_EVALUATIONS * evaluator.cost, INSTANT)
        growth_for_memory = allowance.room / particles / self.density.width
        most_growth = min(growth_for_time, growth_for_memory)
        target = self._stop, beta, self.relative_cost
        return self._sizer.resized(positions, target, allowance.seconds, most_growth, self.rng)

    def _exchange_filters(self, population: Population) -> np.ndarray | None:
        """If the filters should change size, give each particle new ones and return the log ratios of the estimates."""
        density = self.density
        evaluator = self._evaluator
        if self._reference.mixture:
            return None
        setup = self._resized_setup(population.positions, self.beta)
        if setup == density.setup:
            return None
        growth = max(size / term.size for (_, size), term in zip(setup, density.terms, strict=True))
        density.configure(setup, self._start, self._stop)

        seconds_each = max(growth * self.relative_cost * evaluator.cost, INSTANT)
        most_held = evaluator.allowance.most_particles(density.width, evaluator.group.size)
        affordable = min(_EXCHANGE_SHARE * evaluator.left() / seconds_each, most_held)
        if self._options.particles is None and self._options.budget and affordable < population.size:
            population.shrink(int(max(affordable, SMALLEST_POPULATION)), self.rng)
        before = population.parts.target(self.beta)
        population.rows = self._evaluate(population.positions, self.relative_cost)
        return np.asarray(population.parts.target(self.beta) - before)

    def _particle_steps(self, arrivals: Any) -> Any:
        """Return the steps that the particles of all carried filters make, for each number of ``arrivals``."""
        steps = 0
        for term in self.density.terms:
            if term.carried:
                last_time = np.maximum(self.density.times_within(term, arrivals) - 1, 0)
                steps = steps + term.size * term.filter.dynamics.grid.ends[last_time]
        return steps

    def _cost(self, arrivals: Any) -> Any:
        """Return the cost of an evaluation for each number of ``arrivals``, where the posterior's is 1."""
        if not self._arrivals:
            return np.ones_like(arrivals, dtype=float)
        all_steps = self._particle_steps(self._arrivals)
        share = self._particle_steps(arrivals) / all_steps if all_steps else 1.0
        with_none, with_one = self._costs
        return np.where(np.equal(arrivals, 0), with_none, with_one + (1 - with_one) * share)

    @property
    def relative_cost(self) -> float:
        """The cost of evaluating the current target, where the posterior's is 1."""
        return float(self._cost(self._stop))

    @property
    def weighting_cost(self) -> float:
        """The evaluations of the posterior's density that each particle needs for its remaining weights."""
        if self._stop == self._arrivals:
            return 0.0
        # It is above zero while any data are to come, since zero says that the particles' weights are all known.
        return _EXTENDING_COST * (1 - self.relative_cost) + INSTANT

    def outlook(self) -> Outlook:
        """Forecast this stage and those to come. The cost of a move grows linearly with the data."""
        stops = [self._stop]
        if not self._stop:
            stops += [0] * self._stages_left()
        if self._stage_per_arrival:
            stops += range(self._stop + 1, self._arrivals + 1)
        elif self._arrivals and not self.finished:
            stops += self._forecast_stops()
        return Outlook(self._cost(np.array(stops)), self.weighting_cost)

    def _forecast_stops(self) -> list[int]:
        """Return the arrivals at the end of each further stage, if they go on growing by the same factor."""
        arrived = self._arrived or 1 / 2
        growth = max(self._data_growth, _LEAST_DATA_GROWTH)
        stages = int(np.clip(math.ceil(math.log(self._arrivals / arrived) / growth), 1, MOST_STAGES))
        stops = np.geomspace(arrived, self._arrivals, stages + 1)[1:]
        # Rounding errors must not lift a whole number to the next.
        return [math.ceil(stop) for stop in stops.round(9)]
