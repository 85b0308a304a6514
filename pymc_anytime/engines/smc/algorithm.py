"""Sequential Monte Carlo: weight, resample, move. It is Algorithm 2 of Murray, Singh and Lee (2021).

With a count of moves in place of a time it is their Algorithm 1, and on many workers their Algorithm 3. Tempering and
SMC² are two sequences of targets. Every worker runs this same code on its own particles.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, cast

import numpy as np

from pymc_anytime.core.resampling import split_evenly
from pymc_anytime.engines.smc.assimilation import Assimilation
from pymc_anytime.engines.smc.bridging import bridge_estimates
from pymc_anytime.engines.smc.checks import FEWEST_ANCESTORS
from pymc_anytime.engines.smc.first_population import first_rows
from pymc_anytime.engines.smc.fold_fits import FoldFits
from pymc_anytime.engines.smc.moving import move
from pymc_anytime.engines.smc.population import Population
from pymc_anytime.engines.smc.stage_history import History
from pymc_anytime.engines.smc.stage_plans import Plan, Planner
from pymc_anytime.engines.smc.tempering import Tempering
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.fitted.regions import covering
from pymc_anytime.kernels.kernel import Kernel, StageTarget
from pymc_anytime.model.density import Density
from pymc_anytime.model.target import Target
from pymc_anytime.passes.budget import Allowance
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.options import Options
from pymc_anytime.passes.sample import FEWEST_RESCUED, Interrupted, Progress, Sample, Saver, add_times, new_stage
from pymc_anytime.statespace.filtered_density import FilteredDensity

# The last stage moves for this share of its time, draws for the bridge for this share of the rest, and moves again.
_BRIDGE_FROM, _BRIDGE_SHARE = 0.4, 0.4
# The share of the time left that one fit may spend on gradients.
_GRADIENTS_SHARE = 0.05
# This many particles of each stage are kept for the search for modes.
_TRAIL = 300


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """All that a pass needs. ``rng`` is this worker's own, and ``shared_rng`` gives the same draws on all."""

    target: Target
    density: Density
    kernel: Kernel
    options: Options
    evaluator: Evaluator
    saver: Saver
    rng: np.random.Generator
    shared_rng: np.random.Generator

    def run(self, reference: Reference, allowance: Allowance, saved: dict[str, Any] | None) -> Sample:
        """Make a pass, or go on with one that was ``saved``."""
        self.evaluator.begin(allowance)
        self.kernel.reset(self.options.budget is not None)
        return _Pass(self, reference, saved).run()


class _Pass:
    """One population on its way from a reference to the posterior."""

    def __init__(self, engine: Sampler, reference: Reference, saved: dict[str, Any] | None) -> None:
        options, evaluator, density = engine.options, engine.evaluator, engine.density
        self._engine, self._reference, self._evaluator, self._resumed = engine, reference, evaluator, bool(saved)
        self._timed, self._planner = options.budget is not None, Planner(options, evaluator, density.dim)
        # The extra particles on each worker.
        self._spare = engine.kernel.block if self._timed or engine.kernel.block > 1 else 0
        self._targets = targets = (
            Assimilation(cast(FilteredDensity, density), reference, options, evaluator, engine.rng)
            if density.filtered
            else Tempering(density, reference, options.threshold, engine.rng)
        )
        if saved:
            targets.restore(saved["targets"])
            rows = engine.saver.rows(targets.density, targets.relative_cost)
        else:
            targets.prepare()
            rows = first_rows(targets, reference, options, evaluator, self._planner.shares(), engine.target.informed)
        self._history = History(**saved["history"]) if saved else History()
        self._population = Population(rows, density.dim, evaluator.group)
        known = covering(reference.regions) if reference.mixture and reference.regions else None
        self._fits = FoldFits(self._population, engine.kernel.most_components, evaluator.allowance.seconds, known)
        self._trail: list[tuple[np.ndarray, np.ndarray]] = []

    def run(self) -> Sample:
        """Go from stage to stage until the posterior is reached."""
        population, targets, evaluator = self._population, self._targets, self._evaluator
        if self._resumed and not evaluator.stopping:
            # It first moves where it is.
            self._resample_and_move(population.weigh(np.zeros(len(population.rows)))[1])
        while not (targets.finished or evaluator.stopping):
            self._remember()
            self._resample_and_move(self._weight(self._planner.hurried(population.size, targets.owed)))
        if not targets.finished:
            self._rescue()
        if not self._fits.mixtures:
            raise Interrupted
        rows = population.draws(evaluator.allowance.draws, self._timed, self._engine.rng)
        summary = self._history.summary(self._reference.start is None)
        return Sample(summary=summary, rows=rows, fit=self._fits.mixtures[0], trail=self._trail)

    def _remember(self) -> None:
        """Keep a few particles, if they come from the prior and so may lead to any mode."""
        density, population = self._targets.density, self._population
        if self._reference.mixture is None and not density.noisy:
            parts = density.parts(population.pooled(population.parts.bare, _TRAIL))
            self._trail.append((parts.positions[parts.alive], parts.likelihood[parts.alive]))

    def _weight(self, hurried: bool) -> float:
        """Go to the next target, or to the last if ``hurried``, and return the effective sample size."""
        population, targets, history = self._population, self._targets, self._history
        reached, threshold = targets.progress, 0.0 if hurried else self._planner.threshold(targets.threshold)
        log_mean, ess = population.weigh(targets.advance(population, threshold, hurried))
        history.add_weights(log_mean, ess, population.size)
        history.stages.append(new_stage(targets.statistics(), ess, population.size, population.group.size))
        # A jump that keeps half as many effective particles as a usual stage does no harm.
        if hurried and ess < max(min(self._engine.options.threshold, 1 / 2) / 2 * population.size, FEWEST_ANCESTORS):
            history.hurried_from = reached
        self._evaluator.report(beta=targets.progress)
        return ess

    def _rescue(self) -> None:
        """Weight an interrupted population straight to the posterior, if enough particles survive that."""
        population, engine = self._population, self._engine
        effective = population.effective_size((1 - self._targets.beta) * population.likelihood)
        if self._targets.owed or effective < FEWEST_RESCUED:
            raise Interrupted
        self._weight(hurried=True)
        self._history.hurried_from = None
        population.resample(
            split_evenly(int(effective), self._planner.shares(), least=0), engine.options, engine.shared_rng
        )
        self._targets.settle(population)

    def _resample_and_move(self, ess: float) -> None:
        """Fit the proposals, resample K particles and an extra one, and move them."""
        population, targets, planner, engine = self._population, self._targets, self._planner, self._engine
        # The bridge estimates the integral of the density, and the stages its ratio to that of the start.
        bridging = targets.finished and (self._reference.normalised or self._reference.start is not None)
        self._fit(careful=targets.finished and not (bridging and self._timed))
        plan = planner.plan(len(self._history.stages) - 1, targets.outlook(), population.size, ess, targets.density)
        population.resample_for_moves(plan.size, planner.shares(), self._spare, engine.options, engine.shared_rng)
        targets.settle(population)
        if bridging and self._timed:
            self._move(plan.until(_BRIDGE_FROM), last=False)
            self._bridge(plan.end)
        self._move(plan, last=True)
        if bridging and not self._timed:
            self._bridge(math.inf)
        self._save()

    def _fit(self, careful: bool) -> None:
        density, evaluator = self._targets.density, self._evaluator

        def gradients(points: np.ndarray) -> np.ndarray:
            until = (now := evaluator.now()) + _GRADIENTS_SHARE * (evaluator.allowance.end - now)
            return evaluator.gradients(density, points, self._targets.beta, until)[1]

        self._fits.update(careful, gradients if density.differentiable and not density.discrete else None)
        self._funnels = self._fits.funnels(density.discrete) if self._engine.kernel.follows_funnels else (None, None)

    def _stage(self) -> StageTarget:
        targets, (first, second) = self._targets, self._fits.mixtures
        spread = self._population.likelihood_sd()
        return StageTarget(targets.density, targets.beta, (first, second), self._funnels, spread, self._evaluator.clock)

    def _move(self, plan: Plan, last: bool) -> None:
        """Move as planned, in spells between which a checkpoint can be saved."""
        population, engine, evaluator, stage = self._population, self._engine, self._evaluator, self._stage()
        now = evaluator.now()
        while True:
            until = min(plan.end, now + engine.saver.interval) if self._timed else math.inf
            limits = until, plan.moves, last and until == plan.end and engine.options.extra == "resample"
            moved = move(population, engine.kernel, stage, self._spare, limits, evaluator, engine.rng)
            each = moved.moves.sum() / (population.size + self._spare * population.group.size)
            evaluator.learn(moved.moves * self._targets.relative_cost, moved.seconds)
            self._planner.mixed(each, moved.correlation)
            self._history.add_moves(each, moved.accepted, moved.correlation, population.size)
            self._history.slowest = moved.slowest
            acceptance = self._history.stages[-1]["accept_rate"]
            evaluator.report(moves=evaluator.status["moves"] + each * population.size, acceptance=acceptance)
            before, now = now, evaluator.now()
            self._planner.charge(now - before, float(moved.seconds.max()))
            if max(until, now) >= plan.end or evaluator.stopping:
                return
            self._save()

    def _bridge(self, end: float) -> None:
        """Refit, and estimate the evidence from the final particles."""
        evaluator, history = self._evaluator, self._history
        began, earlier = evaluator.now(), history.bridge
        self._fit(careful=True)
        now = evaluator.now()
        times = now + _BRIDGE_SHARE * (end - now), self._engine.saver.interval if self._timed else math.inf
        effective, stage = 1 / history.mean_variance, self._stage()
        for bridge in bridge_estimates(self._population, effective, stage, evaluator, times, self._engine.rng):
            history.bridge = earlier if earlier and earlier.variance < bridge.variance else bridge
            self._save()
        self._planner.charge(evaluator.now() - began, math.inf)

    def _save(self) -> None:
        add_times(self._history.stages[-1], *self._evaluator.lap())
        self._engine.saver.save(self._progress, forced=self._evaluator.stopping)

    def _progress(self) -> Progress:
        self._targets.density.release(self._population.rows)
        state = {"targets": self._targets.state(), "history": asdict(self._history)}
        return state | {"reference": self._reference.plain()}, self._population.rows
