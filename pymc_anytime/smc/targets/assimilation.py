"""The sequence of targets of SMC² (Chopin, Jacob and Papaspiliopoulos, 2013).

What has no filter to carry is tempered first. Data then arrive time after time, until the particles need
resampling. An arrival that alone would cost too many of them is tempered in turn.

Where a filter is so dear that an archive makes the most of it, and in a warm start, all the data are tempered at once.
"""

import math
from typing import Any

import numpy as np

from pymc_anytime.moves.evaluation import Evaluation
from pymc_anytime.moves.metropolis import INFINITE_LIKELIHOOD
from pymc_anytime.smc.pacing.pace import Outlook, Pace
from pymc_anytime.smc.pacing.rounds import suits_an_archive
from pymc_anytime.smc.pacing.sizes import SMALLEST
from pymc_anytime.smc.pacing.timed import INSTANT
from pymc_anytime.smc.population import Population
from pymc_anytime.smc.targets.filter_tuning import FilterTuner
from pymc_anytime.smc.targets.tempering import MOST_STAGES, Interrupted, Tempering
from pymc_anytime.statespace.density import FilteredDensity

# Late data arrive in batches of this share of the data so far, since each batch costs a look at all weights.
_BATCH = 1 / 16
# The log of the growth of the data from one stage to the next: before it is measured, and at least.
_USUAL_GROWTH, _LEAST_GROWTH = 0.5, 0.05
# The threshold for tempering where every time resamples, and the share of the progress that tempering stands for.
_USUAL_THRESHOLD, _TEMPERED_SHARE = 0.6, 0.5
# Costs are measured on so many evaluations, if they take no more than this share of the time.
_TIMED, _TIMING = 8, 0.002
# The most of the time left that arrivals may take: in a hurry, usually, and for prior draws, which are far too many.
_HURRIED_ARRIVALS, _ARRIVALS, _FIRST_ARRIVALS = 0.8, 0.25, 0.03
# However short the time is, so many particles are kept.
_FEWEST = 2
# The most of the time left that an exchange of filters may take.
_EXCHANGE = 0.1
# Estimates with a larger variance are dropped once the filters have grown.
_MOST_KEPT_VARIANCE = 2.0
# Taking a filter on through the data costs this much more than running it at once.
_EXTENDING = 1.2


class Assimilation(Tempering):
    """The target holds ``start`` arrivals whole, and those from there up to ``stop`` to the power beta."""

    density: FilteredDensity

    def __init__(self, density: FilteredDensity, threshold: float) -> None:
        self._every_time = threshold == 1
        super().__init__(density, _USUAL_THRESHOLD if self._every_time else threshold)
        self._tuner = FilterTuner(density)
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
        terms = self.density.terms
        filters = {
            "n_particles": sum(term.size for term in terms),
            "twisted": sum(term.engine.twisted for term in terms),
        }
        return super().statistics() | filters | {"loglik_sd": self._tuner.noise(self._stop)}

    def prepare(self, positions: Any, filters: list[int], pace: Pace, rng: np.random.Generator) -> None:
        """Take the chosen filters, and measure how the cost grows with the data."""
        density = self.density
        density.reset(filters, at_once=hasattr(density, "anchor"))
        drawn = np.concatenate(pace.keeper.group.gather(positions(np.full(pace.keeper.group.size, _TIMED))))
        best = np.nan_to_num(max(drawn, key=lambda position: np.nan_to_num(density.base(position), nan=-math.inf)))
        seconds: list[float] = []
        for stop in (self._arrivals, min(1, self._arrivals), 0) if pace.timed and self._arrivals else ():
            density.arrive(0, stop)
            pace.forget_costs()
            for repeats in (1, max(_TIMED, density.block)):
                if repeats == 1 or repeats * pace.move_cost < _TIMING * pace.keeper.total:
                    self._run(Evaluation(density, np.tile(best, (repeats, 1)), pace.keeper.clock), pace, rng, 1.0)
            seconds.insert(0, pace.move_cost)
            if stop == self._arrivals and self._is_dear(pace):
                density.reset(filters, at_once=True)
                return
        if seconds:
            pace.move_cost = seconds[2]
            pace.forget_costs()
            self._costs = (
                np.minimum(np.maximum.accumulate(seconds[:2]) / max(seconds[2], INSTANT), 1).clip(INSTANT).tolist()
            )
        density.arrive(0, 0)

    def _is_dear(self, pace: Pace) -> bool:
        """Whether an archive would make more of filters with the cost that the pace has just seen."""
        free = pace.options.unconstrained and not (self._every_time or self.density.discrete)
        cost, evaluations = pace.move_cost * pace.keeper.group.size, pace.keeper.total / max(pace.move_cost, INSTANT)
        return free and suits_an_archive(self.density.dim, cost, evaluations)

    def _run(self, evaluation: Evaluation, pace: Pace, rng: np.random.Generator, cost: float | None) -> np.ndarray:
        """Evaluate all rows, and return them. ``cost`` is what each costs, if the pace may learn from it."""
        keeper, rows, parts = pace.keeper, evaluation.rows, evaluation.parts
        self.density.reseed(rng)
        done = keeper.run(evaluation, max(len(rows), 1), 0, math.inf, limit=len(rows))
        keeper.now()
        if keeper.stopping:
            raise Interrupted
        if cost is not None:
            pace.spent(done.moves, done.seconds, cost)
        if (parts.densities == math.inf).any():
            raise ValueError(INFINITE_LIKELIHOOD)
        parts.densities[~parts.alive] = -math.inf
        return rows

    def advance(self, population: Population, pace: Pace, hurried: bool, rng: np.random.Generator) -> np.ndarray:
        """Go to the next target, or to the last if ``hurried``, and return the particles' log weights."""
        began, arrived = pace.keeper.now(), self._arrived
        threshold = 0.0 if hurried else pace.threshold(self.threshold)
        share = _HURRIED_ARRIVALS if hurried else _ARRIVALS if self._stop or pace.options.particles else _FIRST_ARRIVALS
        log_weights = np.zeros(len(population.rows))
        moved = not hurried and self._exchange(population, pace, log_weights, rng)
        while not self.finished:
            if moved and not hurried and population.worth(log_weights) < threshold * population.size:
                break
            if self.beta == 1:
                stop = self._next_stop(hurried, population.size)
                cost = (self._cost(self._arrivals if hurried else stop) - self._cost(self._stop)) * pace.move_cost
                now = pace.keeper.now()
                affordable = (share * pace.left(began) - (now - began)) / max(cost, INSTANT)
                if moved and not hurried and (affordable < population.size or (self._every_time and self._stop)):
                    break
                if affordable < population.size:
                    log_weights = log_weights[population.shrink(int(max(affordable, _FEWEST)), rng)]
                self._arrive(population, stop, pace, rng)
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
        spare = population.spare[: None if pace.options.extra == "resume" else 0, : population.dim]
        population.spare = Evaluation(self.density, spare, pace.keeper.clock).rows
        if pace.options.extra == "resume":
            population.spare = self._run(Evaluation(self.density, spare, pace.keeper.clock), pace, rng, None)
        return log_weights

    def _next_stop(self, hurried: bool, size: int) -> int:
        """Return where the next batch of data ends. In a hurry, the only use of a pause is to shed particles."""
        if hurried and size <= _FEWEST:
            return self._arrivals
        batch = self._stop if hurried else _BATCH * self._stop * (not self._every_time)
        return min(self._stop + max(1, int(batch)), self._arrivals)

    def _arrive(self, population: Population, stop: int, pace: Pace, rng: np.random.Generator) -> None:
        """Take each particle's filters on to more data."""
        density = self.density
        self._start, self._stop, self.beta, self.growth, self.unfelt = self._stop, stop, 0.0, 0.0, 0.0
        earlier = population.positions[np.isfinite(population.likelihood)][:SMALLEST]
        density.arrive(self._start, stop, extending=True)
        density.hold(population.rows)
        try:
            self._run(Evaluation(density, population.rows, pace.keeper.clock), pace, rng, None)
        finally:
            density.arrive(self._start, stop)
        if not population.group.count(int(np.isfinite(population.likelihood).any())):
            raise ValueError(
                f"All {population.size} particles have zero likelihood{self.explain_failure(earlier)}. Check that the "
                "data are possible under the model. If they are only unlikely, raise n_particles."
            )

    def centre_on(self, position: np.ndarray | None) -> None:
        """Guide the searches for twists. A guide is fixed before the draws that use it, so each stays unbiased."""
        theta = None if position is None else self.density.theta(position)
        for term in self.density.terms:
            term.engine.guide_by(None if theta is None else theta[term.theta], term.data)

    def retune(self, population: Population, pace: Pace, rng: np.random.Generator) -> bool:
        """Resize the filters, and return whether the evaluations so far are too noisy to keep.

        An importance sample may mix estimates of any sizes, as each is unbiased. Very noisy ones are so only on paper.
        """
        setup, variance = self._tuner.resize_at_once(population, pace, self.beta, rng), self._tuner.noise(0) ** 2
        grown = any(new[1] > old[1] for new, old in zip(setup, self.density.setup, strict=True))
        self.density.configure(setup)
        return grown and variance > _MOST_KEPT_VARIANCE

    def _exchange(self, population: Population, pace: Pace, log_weights: np.ndarray, rng: np.random.Generator) -> bool:
        """Give each particle new filters if their size should change, and weight it by the ratio of the estimates."""
        density = self.density
        setup = self._tuner.resize(population, pace, self._stop, self.beta, self.relative_cost, rng)
        if setup == density.setup:
            return False
        growth = max(new[1] / old[1] for new, old in zip(setup, density.setup, strict=True))
        density.configure(setup, self._start, self._stop)
        affordable = (
            _EXCHANGE * pace.left(pace.keeper.now()) / max(growth * self.relative_cost * pace.move_cost, INSTANT)
        )
        if (
            pace.options.particles is None
            and pace.timed
            and min(affordable, pace.largest(density.width)) < population.size
        ):
            population.shrink(int(max(min(affordable, pace.largest(density.width)), SMALLEST)), rng)
            log_weights.resize(len(population.rows), refcheck=False)
        before = population.parts.target(self.beta)
        pace.forget_costs()
        population.rows = self._run(
            Evaluation(density, population.positions, pace.keeper.clock), pace, rng, self.relative_cost
        )
        log_weights += population.parts.target(self.beta) - before
        return True

    def _cost(self, arrivals: Any) -> Any:
        """Return the cost of an evaluation with so many arrivals, where the posterior's is 1."""
        if not self._arrivals:
            return np.ones_like(arrivals, dtype=float)

        def work(arrivals: Any) -> Any:
            terms = [term for term in self.density.terms if term.carried]
            ends = [
                term.engine.dynamics.grid.ends[np.maximum(self.density.times_within(term, arrivals) - 1, 0)]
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
    def owed(self) -> float:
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
        return Outlook(self._cost(np.array(stops)), self.owed)

    def explain_failure(self, positions: np.ndarray) -> str:
        """Name the time that no filter at these ``positions`` gets past."""
        return self._tuner.explain_failure(positions, self._stop)
