"""Sequential Monte Carlo: weight, resample, move.

``SMCPass._run_stages`` is Algorithms 1 to 3 of Murray, Singh and Lee (2021), *Anytime Monte Carlo*. The rest of this
file carries out its steps. Tempering and SMC² are two sequences of targets for it.
"""

import math
from dataclasses import asdict
from typing import Any, cast

import numpy as np

from pymc_anytime.core.resampling import split_evenly
from pymc_anytime.engines.contract import ChainTools
from pymc_anytime.engines.smc.assimilation import Assimilation
from pymc_anytime.engines.smc.bridging import bridge_estimates
from pymc_anytime.engines.smc.checks import FEWEST_ANCESTORS
from pymc_anytime.engines.smc.first_population import first_rows
from pymc_anytime.engines.smc.fold_fits import FoldFits
from pymc_anytime.engines.smc.moving import MoveLimits, MoveReport, move
from pymc_anytime.engines.smc.population import Population
from pymc_anytime.engines.smc.stage_history import StageHistory
from pymc_anytime.engines.smc.stage_plans import StagePlan, StagePlanner
from pymc_anytime.engines.smc.tempering import Tempering
from pymc_anytime.fitted.funnel import Funnel
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.fitted.regions import covering
from pymc_anytime.kernels.kernel import Kernel, StageTarget
from pymc_anytime.model.density import Density
from pymc_anytime.model.target import Target
from pymc_anytime.passes.options import Options
from pymc_anytime.passes.products import FEWEST_RESCUED, Interrupted, Progress, Sample, add_times, new_stage
from pymc_anytime.statespace.filtered_density import FilteredDensity

_SHARE_BEFORE_BRIDGE = 0.4  # of the last stage's time; the bridge needs particles that have already moved
_BRIDGE_SHARE = 0.4  # of the time that is then left, for the bridge's draws; the particles move on for the rest
_GRADIENTS_SHARE = 0.05  # of the time left, that one fit may spend on gradients, so that the moves keep most of it
_TRAIL_SIZE = 300  # particles of each stage that are kept as starts for the search for modes
_USUAL_THRESHOLD = 0.5  # the share of the particles that stay effective in a stage, by PyMC's default


class SMCPass:
    """One population on its way from a reference to the posterior. Every worker runs this on its own particles."""

    def __init__(
        self,
        target: Target,
        density: Density,
        kernel: Kernel,
        options: Options,
        chain: ChainTools,
        reference: Reference,
    ) -> None:
        self._target = target
        self._kernel = kernel
        self._options = options
        self._chain = chain
        self._evaluator = chain.evaluator
        self._reference = reference
        self._timed = options.budget is not None
        self._planner = StagePlanner(options, chain.evaluator, density.dim)
        self._funnels: tuple[Funnel | None, ...] = (None, None)
        self._trail: list[tuple[np.ndarray, np.ndarray]] = []
        self._targets: Tempering
        if density.filtered:
            self._targets = Assimilation(cast(FilteredDensity, density), reference, options, chain.evaluator, chain.rng)
        else:
            self._targets = Tempering(density, reference, options.threshold, chain.rng)

    @property
    def _extra_count(self) -> int:
        """Each worker's extra particles: one, or a whole block of them if the kernel moves blocks in lockstep."""
        block = self._kernel.block
        return block if self._timed or block > 1 else 0

    def run(self, saved: dict[str, Any] | None) -> Sample:
        """Make the pass, or go on with one that was ``saved``."""
        self._kernel.reset(self._timed)
        self._run_stages(saved)
        if not self._targets.finished:
            self._rescue()
        if not self._fits.mixtures:
            raise Interrupted
        rows = self._population.draws(self._evaluator.allowance.draws, self._timed, self._chain.rng)
        summary = self._history.summary(known_start=self._reference.start is None)
        return Sample(summary=summary, rows=rows, fit=self._fits.mixtures[0], trail=self._trail)

    def _run_stages(self, saved: dict[str, Any] | None) -> None:
        """Run Algorithms 1 to 3 of the paper. The comments give the numbers of their steps.

        Algorithm 1 has a number of moves for each stage, and no extra particle. Algorithm 2 has a time instead, and
        an extra particle. Algorithm 3 is the same on several workers, which weight and resample collectively.
        """
        # 1. Draw the particles from the first target.
        if saved:
            self._resume(saved)
        else:
            self._initialise()

        # 2. For each further target:
        while not (self._targets.finished or self._evaluator.stopping):
            self._extend_trail()

            # (a) Weight each particle by the ratio of this target to the last.
            ess = self._weight()

            # Fit the kernel to the weighted particles. Choose K, and the time t_v or the number of moves n_v.
            plan = self._fit_and_plan(ess)

            # (b) Resample K particles, and redistribute them among the workers. Each draws its extra particle too.
            self._resample(plan.size)

            # (c) Move the particles in turn. When the time is up, each worker discards the one that it is moving.
            self._move_step(plan)

    def _initialise(self) -> None:
        self._targets.prepare()
        shares = self._planner.shares()
        rows = first_rows(self._targets, self._reference, self._options, self._evaluator, shares, self._target.informed)
        self._history = StageHistory()
        self._set_population(rows)

    def _resume(self, saved: dict[str, Any]) -> None:
        """Take the particles of a checkpoint, and move them at the target where they were saved."""
        self._targets.restore(saved["targets"])
        rows = self._chain.saver.rows(self._targets.density, self._targets.relative_cost)
        self._history = StageHistory(**saved["history"])
        self._set_population(rows)
        if self._evaluator.stopping:
            return
        _, ess = self._population.weigh(np.zeros(len(rows)))
        plan = self._fit_and_plan(ess)
        self._resample(plan.size)
        self._move_step(plan)

    def _set_population(self, rows: np.ndarray) -> None:
        reference = self._reference
        self._population = Population(rows, self._targets.density.dim, self._evaluator.group)
        known = covering(reference.regions) if reference.mixture and reference.regions else None
        self._fits = FoldFits(self._population, self._kernel.most_components, self._evaluator.allowance.seconds, known)

    def _extend_trail(self) -> None:
        """Keep a few particles for the search for modes, if they come from the prior and so may lead to any mode."""
        density = self._targets.density
        if self._reference.mixture is None and not density.noisy:
            parts = density.parts(self._population.pooled(self._population.parts.bare, _TRAIL_SIZE))
            self._trail.append((parts.positions[parts.alive], parts.likelihood[parts.alive]))

    def _weight(self) -> float:
        """Go to the next target, or to the posterior if time is short, and return the effective sample size."""
        if not self._planner.must_finish(self._population.size, self._targets.weighting_cost):
            return self._advance(self._planner.threshold(self._targets.threshold), hurried=False)
        reached = self._targets.progress
        ess = self._advance(threshold=0.0, hurried=True)
        # A jump that keeps half as many effective particles as a usual stage does no harm.
        harmless = min(self._options.threshold, _USUAL_THRESHOLD) / 2 * self._population.size
        if ess < max(harmless, FEWEST_ANCESTORS):
            self._history.hurried_from = reached
        return ess

    def _advance(self, threshold: float, hurried: bool) -> float:
        """Weight the particles for a further target, open its stage, and return the effective sample size."""
        population = self._population
        log_weights = self._targets.advance(population, threshold, hurried)
        log_mean, ess = population.weigh(log_weights)
        self._history.add_weights(log_mean, ess, population.size)
        self._history.stages.append(new_stage(self._targets.statistics(), ess, population.size, population.group.size))
        self._evaluator.report(beta=self._targets.progress)
        return ess

    @property
    def _bridge_is_due(self) -> bool:
        """Whether this stage makes a bridge estimate of the evidence.

        The bridge estimates the integral of the density, whereas the stages estimate its ratio to that of the start.
        """
        return self._targets.finished and (self._reference.normalised or self._reference.start is not None)

    def _fit_and_plan(self, ess: float) -> StagePlan:
        # The last stage needs one careful fit before its last moves. In a timed stage, the bridge makes that one.
        bridge_refits = self._bridge_is_due and self._timed
        self._fit(careful=self._targets.finished and not bridge_refits)
        stages_done = len(self._history.stages) - 1
        targets = self._targets
        return self._planner.plan(stages_done, targets.outlook(), self._population.size, ess, targets.density)

    def _fit(self, careful: bool) -> None:
        """Fit the kernel's proposals to the particles."""
        density = self._targets.density
        has_gradients = density.differentiable and not density.discrete
        self._fits.update(careful, self._gradients if has_gradients else None)
        if self._kernel.follows_funnels:
            self._funnels = self._fits.funnels(density.discrete)

    def _gradients(self, points: np.ndarray) -> np.ndarray:
        """Return the gradients of the current target. They are NaN at the points for which there was no time."""
        now = self._evaluator.now()
        until = now + _GRADIENTS_SHARE * (self._evaluator.allowance.end - now)
        _, gradients = self._evaluator.gradients(self._targets.density, points, self._targets.beta, until)
        return gradients

    def _resample(self, size: int) -> None:
        shares = self._planner.shares()
        self._kernel.fit_block(self._targets.density, math.ceil(size / len(shares)))
        self._population.resample_for_moves(size, shares, self._extra_count, self._options, self._chain.shared_rng)
        self._planner.note_blocks(self._population.size, self._kernel.block)
        self._targets.drop_reference_if_finished(self._population)

    def _move_step(self, plan: StagePlan) -> None:
        """Make a stage's moves, and save. The last stage also makes the bridge estimate."""
        if not self._bridge_is_due:
            self._move(plan, ends_stage=True)
        elif self._timed:
            self._move(plan.first_part(_SHARE_BEFORE_BRIDGE), ends_stage=False)
            self._bridge(plan.end)
            self._move(plan, ends_stage=True)
        else:
            self._move(plan, ends_stage=True)
            self._bridge(math.inf)
        self._save()

    def _stage(self) -> StageTarget:
        """Return what the kernel needs to know of the current target."""
        first, second = self._fits.mixtures
        spread = self._population.likelihood_sd()
        targets = self._targets
        return StageTarget(targets.density, targets.beta, (first, second), self._funnels, spread, self._evaluator.clock)

    def _move(self, plan: StagePlan, ends_stage: bool) -> None:
        """Move as planned, in spells between which a checkpoint can be saved."""
        evaluator = self._evaluator
        stage = self._stage()
        now = evaluator.now()
        if not self._targets.finished:
            # On a slow network, resampling may have taken all the time that was meant for the moves. Only the last
            # stage keeps its end, which is that of the pass.
            plan = plan.put_off_until(now, evaluator.allowance.end)
        while True:
            began = now
            until = min(plan.end, now + self._chain.saver.interval) if self._timed else math.inf
            # The move that spans the deadline must be finished, unless its particle is discarded for good.
            may_abandon = ends_stage and until == plan.end and self._options.extra == "resample"
            limits = MoveLimits(until, plan.moves, may_abandon)
            report = move(self._population, self._kernel, stage, self._extra_count, limits, evaluator, self._chain.rng)
            self._record_moves(report)
            now = evaluator.now()
            self._planner.charge(now - began, moving=float(report.seconds.max()))
            if max(until, now) >= plan.end or evaluator.stopping:
                return
            self._save()

    def _record_moves(self, report: MoveReport) -> None:
        evaluator = self._evaluator
        size = self._population.size
        moves_each = report.moves.sum() / (size + self._extra_count * evaluator.group.size)
        evaluator.learn(report.moves * self._targets.relative_cost, report.seconds)
        self._planner.learn_mixing(moves_each, report.correlation)
        self._history.add_moves(moves_each, report.accepted, report.correlation, size)
        self._history.slowest = report.slowest
        acceptance = self._history.stages[-1]["accept_rate"]
        evaluator.report(moves=evaluator.status["moves"] + moves_each * size, acceptance=acceptance)

    def _bridge(self, stage_end: float) -> None:
        """Refit, and estimate the evidence from the final particles."""
        evaluator = self._evaluator
        began = evaluator.now()
        self._fit(careful=True)
        now = evaluator.now()
        until = now + _BRIDGE_SHARE * (stage_end - now)
        interval = self._chain.saver.interval if self._timed else math.inf
        effective = 1 / self._history.mean_variance
        stage = self._stage()
        # A resumed pass may have a better estimate from before its checkpoint.
        earlier = self._history.bridge
        for bridge in bridge_estimates(self._population, effective, stage, evaluator, until, interval, self._chain.rng):
            self._history.bridge = earlier if earlier and earlier.variance < bridge.variance else bridge
            self._save()
        seconds = evaluator.now() - began
        self._planner.charge(seconds, moving=seconds)

    def _rescue(self) -> None:
        """Weight an interrupted population straight to the posterior, or raise if too few particles would survive."""
        population = self._population
        effective = population.effective_size((1 - self._targets.beta) * population.likelihood)
        if self._targets.weighting_cost or effective < FEWEST_RESCUED:
            raise Interrupted
        self._advance(threshold=0.0, hurried=True)
        sizes = split_evenly(int(effective), self._planner.shares(), least=0)
        population.resample(sizes, self._options, self._chain.shared_rng)
        self._targets.drop_reference_if_finished(population)

    def _save(self) -> None:
        add_times(self._history.stages[-1], *self._evaluator.lap())
        self._chain.saver.save(self._progress, forced=self._evaluator.stopping)

    def _progress(self) -> Progress:
        self._targets.density.release(self._population.rows)
        state = {
            "targets": self._targets.state(),
            "history": asdict(self._history),
            "reference": self._reference.plain(),
        }
        return state, self._population.rows
