"""The move step of a stage. That of the last stage pauses to estimate the evidence."""

import math

import numpy as np

from pymc_anytime.moves.kernel import Kernel, Stage
from pymc_anytime.moves.mixture import joined
from pymc_anytime.smc import audits
from pymc_anytime.smc.bridging import bridge_estimates
from pymc_anytime.smc.fitter import Fitter
from pymc_anytime.smc.mixing import Memory
from pymc_anytime.smc.pacing.pace import Plan
from pymc_anytime.smc.saver import Saver
from pymc_anytime.smc.scouts import Scouts
from pymc_anytime.smc.setting import Setting
from pymc_anytime.smc.source import Source
from pymc_anytime.trust.evidence import evidence

# The last stage moves for this share of its time, draws for the bridge for this share of the rest, and moves again.
_BRIDGE_FROM, _BRIDGE_SHARE = 0.4, 0.4


class Mover:
    """Fits a kernel to each stage, and runs it on the K+1 schedule."""

    def __init__(self, setting: Setting, kernel: Kernel, source: Source, saver: Saver) -> None:
        self.population, self.sequence, self._pace, self.ledger, self._rng, _ = setting
        self._setting, self._saver, self._keeper, self._target = (
            setting,
            saver,
            setting.pace.keeper,
            source.target,
        )
        self.kernel, self._from_prior = kernel, source.start is None
        # The bridge estimates the integral of the density, and the stages its ratio to that of the start.
        self._normalised = source.normalised or source.start is not None
        self.scouts = Scouts(setting, source)
        self.scouts.remember()
        self._fitter = Fitter(self.population, self.sequence, kernel, self._pace, self._rng)
        # The extra particles on each worker.
        self.spare = kernel.block if self._pace.timed or kernel.block > 1 else 0

    @property
    def _bridge_is_due(self) -> bool:
        return self.sequence.finished and self._normalised and self.ledger.bridge is None

    def fit(self) -> Stage:
        """Fit proposals to the weighted particles. The last fit before the draws takes the most care."""
        stage = self._fitter.fit(explore=self.sequence.finished and not (self._bridge_is_due and self._pace.timed))
        if self.sequence.finished and (modes := self.scouts.search(joined(stage.fits, [1, 1]))):
            return self._fitter.refit_with(modes)
        return stage

    def move(self, stage: Stage, plan: Plan) -> None:
        """Move the resampled particles as planned."""
        with_bridge, timed = self._bridge_is_due, self._pace.timed
        audits.check_repeatable(self._setting)
        if self.sequence.finished and timed:
            self._move(stage, plan.until(_BRIDGE_FROM), last=False)
            self._audit()
            stage = self._bridge(plan.end) if with_bridge else stage
        self._move(stage, plan, last=True)
        if not self.sequence.finished:
            if self._fitter.fresh:
                self.scouts.remember()
        elif not timed:
            self._audit()
            if with_bridge:
                self._bridge(math.inf)
        self._note_times()
        self._saver.save_progress()

    def _audit(self) -> None:
        """Make the checks that need particles of the posterior."""
        audits.check_edges(self._setting, self._target.edges)
        audits.check_filters(self._setting)

    def _move(self, stage: Stage, plan: Plan, last: bool) -> None:
        """Move as planned, in rounds between which a checkpoint can be saved. They continue one process."""
        end, now = plan.end, self._keeper.now()
        while True:
            until = min(end, now + self._saver.interval) if self._pace.timed else math.inf
            moving = self._round(stage, until, plan.moves, abandon=last and until == end)
            before, now = now, self._keeper.now()
            self._pace.charge(now - before, moving)
            if until >= end or now >= end or self._keeper.stopping:
                return
            self._note_times()
            self._saver.save_progress()

    def _round(self, stage: Stage, until: float, sweeps: float, abandon: bool) -> float:
        """Move ``until`` a time, or make so many ``sweeps``. Return the seconds."""
        population, kernel, keeper, record = self.population, self.kernel, self._keeper, self.ledger.stages[-1]
        first, spare = population.next_row, self.spare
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
        if abandon and self._pace.options.extra == "resample":
            stage.density.abandon_at = keeper.local(until)
        done = keeper.run(chains, count, first // kernel.block, until, sweeps * count)
        stage.density.abandon_at = math.inf
        audits.check_infinity(kernel.infinite_at(), self._target, self.ledger)
        accepted = kernel.tune(keeper.tape)
        moves = kernel.block * done.moves.sum() / (population.size + spare * population.group.size)
        correlation = memory.correlation(range(kernel.block * done.active, kernel.block * done.active + spare))
        population.next_row = kernel.block * done.active
        population.drop(population.next_row, spare)

        self._pace.spent(kernel.block * done.moves, done.seconds, self.sequence.relative_cost)
        self._pace.mixed(moves, correlation)
        self.ledger.add_moves(correlation, population.size)
        record["accept_rate"] += (accepted - record["accept_rate"]) * moves / (record["moves"] + moves or 1)
        record.update(
            particles=population.size, moves=record["moves"] + moves, correlation=record["correlation"] * correlation
        )
        keeper.report(moves=keeper.status["moves"] + moves * population.size, acceptance=record["accept_rate"])
        return float(done.seconds.max())

    def _bridge(self, end: float) -> Stage:
        """Refit, estimate the evidence from the final particles, and return the stage with the new fits."""
        began = self._keeper.now()
        stage = self._fitter.fit(explore=True)
        now = self._keeper.now()
        until = now + _BRIDGE_SHARE * (end - now)
        worth = 1 / (self.ledger.mean_variance * self.population.size)
        interval = self._saver.interval if self._pace.timed else math.inf
        for estimate in bridge_estimates(self.population, stage, self._pace, until, interval, worth, self._rng):
            self.ledger.bridge, self.ledger.shortfall, self.ledger.overlap = estimate
            self._keeper.report_evidence(*evidence(self.ledger, self._from_prior))
            self._saver.save_progress()
        self._pace.charge(self._keeper.now() - began, math.inf)
        return stage

    def _note_times(self) -> None:
        self.ledger.add_times(*self._keeper.lap())
