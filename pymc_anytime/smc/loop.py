"""The one SMC loop: weight, resample, move.

Tempering and SMC² are two sequences of targets, a move count and a budget are two paces, and one
process and many are two groups. Every worker of a group runs this same code on its own particles.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_anytime.moves.kernel import Kernel, Stage
from pymc_anytime.results.diagnostics import FEWEST_ANCESTORS
from pymc_anytime.results.record import Ledger
from pymc_anytime.smc.bridge import bridge_estimates
from pymc_anytime.smc.fitter import Fitter
from pymc_anytime.smc.mixing import Memory
from pymc_anytime.smc.pace import Pace, Plan
from pymc_anytime.smc.population import Population
from pymc_anytime.smc.tempering import Tempering

# The last stage moves for this share of its time, draws for the bridge for this share of the rest, and moves again.
_BRIDGE_FROM, _BRIDGE_SHARE = 0.4, 0.4
_SHORT_STAGE = 0.005


class Sampler:
    """Takes one population from its current target to the posterior."""

    def __init__(
        self,
        population: Population,
        sequence: Tempering,
        kernel: Kernel,
        pace: Pace,
        ledger: Ledger,
        rngs: tuple[np.random.Generator, np.random.Generator],
    ) -> None:
        self.population, self.sequence, self.ledger = population, sequence, ledger
        self._kernel, self._pace, self._keeper = kernel, pace, pace.keeper
        self._shared_rng, self._rng = rngs
        self._fit = Fitter(population, sequence, kernel, pace, self._rng).fit
        self._next_row = 0
        self.bridged = True
        self.longest_round = math.inf
        self.after_round: Callable[[], None] = lambda: None

    def run(self, resumed: bool) -> None:
        """Run Algorithms 1 to 3 of the paper. A ``resumed`` population first moves again where it is."""
        population, sequence, pace, ledger = self.population, self.sequence, self._pace, self.ledger
        spare = self._kernel.block if pace.timed or self._kernel.block > 1 else 0
        while (resumed or not sequence.finished) and not self._keeper.stopping:
            # Weight.
            if resumed:
                population.weigh(np.zeros(len(population.rows)))
            else:
                hurried = pace.hurried(population.size, sequence.owed)
                self.weight(hurried)
            resumed = False
            with_bridge = sequence.finished and self.bridged and ledger.bridge is None
            stage = self._fit(explore=sequence.finished and not (with_bridge and pace.timed))

            # Resample, with an extra particle on each worker.
            outlook = sequence.outlook()
            plan = pace.plan(len(ledger.stages) - 1, outlook, population.size, population.dim, sequence.density.width)
            self._next_row = population.resample_for_moves(
                plan.size, pace.shares(), spare, pace.options, self._shared_rng
            )

            # Move, and drop the particle that is being moved when the time is up.
            if with_bridge and pace.timed:
                self._move(stage, plan.until(_BRIDGE_FROM), spare, last=False)
                stage = self._bridge(plan.end)
            self._move(stage, plan, spare, last=True)
            if with_bridge and not pace.timed:
                self._bridge(math.inf)
            self._note_times()
            self.after_round()

    def weight(self, hurried: bool) -> None:
        """Go to the next target, and open its stage in the ledger."""
        population, sequence, ledger = self.population, self.sequence, self.ledger
        reached = sequence.progress
        log_mean, ess = population.weigh(sequence.advance(population, self._pace, hurried, self._rng))
        ledger.add_weights(log_mean, ess, population.size)
        if hurried and ess < max(0.5 * min(self._pace.options.threshold, 0.5) * population.size, FEWEST_ANCESTORS):
            ledger.hurried_from = reached
        idle = [0.0] * population.group.size
        ledger.stages.append(
            sequence.statistics()
            | {"ess": ess, "particles": population.size, "moves": 0.0, "accept_rate": 0.0, "correlation": 1.0}
            | {"busy_time": idle, "wait_time": idle}
        )
        self._keeper.report(beta=sequence.progress)

    def _move(self, stage: Stage, plan: Plan, spare: int, last: bool) -> None:
        """Move as planned, in rounds between which a checkpoint can be saved. They continue one process."""
        end, now = plan.end, self._keeper.now()
        # A very short stage must not lose all of its time to setting up.
        least = min(end - plan.start, _SHORT_STAGE) if self._pace.timed and not self.sequence.finished else 0.0
        while True:
            until = min(end, now + self.longest_round) if self._pace.timed else math.inf
            moving = self._round(stage, until, least, plan.moves, spare, abandon=last and until == end)
            before, now, least = now, self._keeper.now(), 0.0
            self._pace.charge(now - before, moving)
            if until >= end or now >= end or self._keeper.stopping:
                return
            self._note_times()
            self.after_round()

    def _round(self, stage: Stage, until: float, least: float, sweeps: float, spare: int, abandon: bool) -> float:
        """Move ``until`` a time, but for the ``least`` seconds, or make so many ``sweeps``. Return the seconds."""
        population, kernel, keeper, record = self.population, self._kernel, self._keeper, self.ledger.stages[-1]
        first = self._next_row
        if len(population.spare):
            population.restore(first)
            first = (first + spare) % len(population.rows)
        memory = Memory(population)
        # Streams of its own for each round, since an abandoned move draws an unknown amount.
        rng = np.random.default_rng(self._rng.integers(2**63))
        stage.density.reseed(self._rng)
        chains, count = (
            kernel.start(population.rows, population.folds, stage, rng),
            len(population.rows) // kernel.block,
        )
        if least:
            until = max(until, keeper.now() + least)
        if abandon and self._pace.options.extra == "resample":
            stage.density.abandon_at = keeper.local(until)
        done = keeper.run(chains, count, first // kernel.block, until, sweeps * count)
        stage.density.abandon_at = math.inf
        accepted = kernel.tune(keeper.tape)
        moves = kernel.block * done.moves.sum() / (population.size + spare * population.group.size)
        correlation = memory.correlation(range(kernel.block * done.active, kernel.block * done.active + spare))
        self._next_row = kernel.block * done.active
        population.drop(self._next_row, spare)

        self._pace.spent(kernel.block * done.moves, done.seconds, self.sequence.relative_cost)
        self._pace.mixed(moves, correlation, kernel.mixing_time)
        self.ledger.add_moves(correlation, population.size)
        record["accept_rate"] += (accepted - record["accept_rate"]) * moves / max(record["moves"] + moves, 1e-12)
        record.update(
            particles=population.size, moves=record["moves"] + moves, correlation=record["correlation"] * correlation
        )
        keeper.report(moves=keeper.status["moves"] + moves * population.size, acceptance=record["accept_rate"])
        return float(done.seconds.max())

    def _bridge(self, end: float) -> Stage:
        """Refit, estimate the evidence from the final particles, and return the stage with the new fits."""
        began = self._keeper.now()
        stage = self._fit(explore=True)
        now = self._keeper.now()
        until = now + _BRIDGE_SHARE * (end - now)
        worth = 1 / (self.ledger.mean_variance * self.population.size)
        interval = self.longest_round if self._pace.timed else math.inf
        for estimate in bridge_estimates(self.population, stage, self._pace, until, interval, worth, self._rng):
            self.ledger.bridge, self.ledger.shortfall, self.ledger.overlap = estimate
            self.after_round()
        self._pace.charge(self._keeper.now() - began, math.inf)
        return stage

    def _note_times(self) -> None:
        record = self.ledger.stages[-1]
        for name, times in zip(("busy_time", "wait_time"), self._keeper.lap(), strict=True):
            # A resumed stage may have had another number of workers.
            earlier = (record[name] + [0.0] * len(times))[: len(times)]
            record[name] = np.add(earlier, times).tolist()
