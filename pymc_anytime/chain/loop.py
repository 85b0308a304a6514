"""One chain: a series of passes, each longer than the last and built on what the earlier ones found.

``Chain.advance`` is the loop's body. It draws from a reference, runs an engine, checks, and publishes an answer.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_anytime.chain.answer import Assignment, Settings
from pymc_anytime.chain.inspection import Inspector
from pymc_anytime.chain.knowledge import Knowledge
from pymc_anytime.chain.planning import Plan, Planner
from pymc_anytime.chain.publishing import Publisher
from pymc_anytime.chain.saving import ChainSaver
from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.diagnostics.effort import is_sound
from pymc_anytime.diagnostics.evidence import evidence
from pymc_anytime.diagnostics.record import PassRecord
from pymc_anytime.engines.annealing.engine import Annealing
from pymc_anytime.engines.importance.engine import AdaptiveImportance
from pymc_anytime.engines.smc.engine import SMC
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.passes.budget import Allowance, outgrows_annealing
from pymc_anytime.passes.contract import AnnealingMeasures, Engine, Interrupted, Sample
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.tally import Tally
from pymc_anytime.storage.checkpoint import Checkpoint
from pymc_anytime.workers.timeouts import key_of
from pymc_anytime.workers.worker import Worker

# The particles may take this share of a worker's memory, as resampling and moving copy them.
_HELD_SHARE = 1 / 3
_YIELD_GROWTH = 3  # a later pass may make this many times the draws a second so far, as it has learnt from those


class Chain:
    """Every worker of the chain has one. ``spent()`` gives the seconds of the run's budget that are gone."""

    def __init__(
        self,
        settings: Settings,
        given: Assignment,
        worker: Worker,
        place: tuple[Checkpoint | None, int],
        times: tuple[Callable[[], float], float],
    ) -> None:
        program, options, saved = settings.program, settings.options, given.saved
        self._settings, self._given, self._worker, self._number = settings, given, worker, place[1]
        (self._spent, horizon), self._density, self._progress = times, program.density, saved.progress
        self.used, self.over = max((state.used for state in saved.states), default=0.0), False
        log = ReplayLog(worker.group, given.log)
        tally = Tally(program.target, self._density, log, (saved.progress or given.answer.record).counts)
        self.evaluator = evaluator = Evaluator(worker, self._number, log, tally, self._density.interruptible, horizon)
        self._saver = ChainSaver(place, saved, settings, evaluator, self._times)
        streams = ([given.seed, self._saver.lives, stream] for stream in (0, 1 + worker.group.rank))
        self._shared_rng, self._rng = map(np.random.default_rng, streams)
        self._knowledge = Knowledge(program, given, evaluator, self._shared_rng)
        self._planner = Planner(options, self._density, evaluator, self._knowledge)
        self._inspector = Inspector(settings, given.answer.record, evaluator, self._knowledge, self._rng)
        self._publisher = Publisher(program.target.outputs, given.answer, evaluator, self._rng)
        self._importance: AdaptiveImportance | None = None
        self._annealing: Annealing | None = None
        self._measures: Any = None  # of the last pass
        self._filters = saved.states[-1].filters if saved.states else []
        self._began, self._prepared = evaluator.elapsed(), False

    def forecast_draws(self, remaining: float) -> int:
        """Return the most draws that the chain may come to return, if it has ``remaining`` seconds."""
        result = self._settings.result
        draws = self._publisher.answer.draws
        if draws is None or not self.used or remaining == math.inf:
            return result.most_draws
        forecast = len(draws) * (1 + _YIELD_GROWTH * max(remaining, 0) / self.used)
        return int(np.clip(forecast, result.prepaid_draws, result.most_draws))

    def advance(self, remaining: float, moving: float, draws: int) -> None:
        """Make the next pass, of up to ``draws``. The chain has ``remaining`` seconds, or those for ``moving``."""
        plan, allowance, end = self._plan(remaining, moving, draws)
        reference, saved = self._reference(plan)
        try:
            sample = self._engine(end).run(reference, allowance, saved)
        except Interrupted:
            sample = None
        interrupted, last = self.evaluator.stopping, plan.last
        if sample:
            record = self._record(sample, reference, plan)
            footprint = self._knowledge.learn(sample, reference, record.sound)
            self._inspector.probe(sample, record, last, end)
            if footprint:
                self._inspector.search(allowance, end, self._times()[1], record.error if record.sound else math.inf)
                record = replace(record, complete=self._knowledge.covers(footprint))
            self._publisher.consider(sample, record, footprint, interrupted)
            self._measures = sample.summary.measures
        self._publish(last and not self._inspector.wants_another_pass(self._publisher.footprint))

    def _times(self) -> tuple[float, float]:
        return self._spent(), self.used + self.evaluator.elapsed() - self._began

    def _plan(self, remaining: float, moving: float, draws: int) -> tuple[Plan, Allowance, float]:
        """Return the next pass with its allowance, and the time at which the chain's own time ends."""
        evaluator, settings = self.evaluator, self._settings
        self._began = evaluator.elapsed()
        settings.program.set_filters(settings.filters, self._filters)
        remaining, moving, memory, draws = evaluator.log.least(remaining, moving, settings.memory, draws)
        end = evaluator.now() + remaining
        if not self._prepared:
            self._prepare(end)
        self._review_engine(end)
        now = evaluator.now()
        plan = self._planner.next(end - now, settings.program.target.normalised)
        moving *= plan.seconds / (end - now) if now < end < math.inf else 1
        seconds = max(min(plan.seconds, moving), 0) if settings.options.budget else math.inf
        draws, closing = self._publisher.affordable(int(draws), seconds, plan.last or bool(settings.options.tolerance))
        closing += self._inspector.reserve(seconds, self._planner.engine != "annealing") if plan.last else 0
        room = _HELD_SHARE * memory / 8 * evaluator.group.size
        until = now + plan.seconds - closing
        return plan, Allowance(seconds=seconds, end=until, draws=draws, room=room, moving=moving, last=plan.last), end

    def _prepare(self, end: float) -> None:
        """Take up what a checkpoint holds, and find out what the chain can afford."""
        planner, progress, answer, self._prepared = self._planner, self._progress, self._given.saved.answer, True
        record, engine = self._given.answer.record, progress.engine["engine"] if progress else None
        if answer and answer.finished:
            # An earlier format keeps it where the next progress goes.
            self._saver.save_answer(self._given.answer, self._knowledge.regions, answer.budget)
        # Importance sampling keeps its evaluations, so it has no unfinished pass to make time for.
        if record.passes or (progress and engine != "importance"):
            planner.go_on(progress.seconds / 2 if progress else record.passes[-1].seconds, first=False)
        hierarchy = self._settings.program.hierarchy if engine in (None, "annealing") else None
        if hierarchy and (self._inspector.time_gradient(hierarchy.example, end) or engine):
            planner.engine = "annealing"
        else:
            self._begin_from_a_reference(end, engine)

    def _begin_from_a_reference(self, end: float, engine: str | None) -> None:
        """Choose an engine, unless one is named, and look for a mode to start from."""
        planner = self._planner
        if planner.several:
            depth = self._inspector.survey(end)
            planner.choose_engine(end - self.evaluator.now(), depth)
        planner.engine = engine or planner.engine
        if planner.starts_cold and end < math.inf:
            left = end - self.evaluator.now()
            self._inspector.search_first(end, planner.affords_the_prior(left), planner.single(left))

    def _review_engine(self, end: float) -> None:
        """Let SMC go on where another engine has met its limit."""
        planner, last = self._planner, self._measures
        if self._importance and planner.engine == "importance":
            planner.review_engine(*self._importance.yield_so_far(), end - self.evaluator.now())
        elif isinstance(last, AnnealingMeasures) and planner.engine == "annealing":
            dim, drawn = self._density.dim, self._settings.program.target.has_prior
            if drawn and outgrows_annealing(dim, last.separated, last.divergent * last.tuned):
                planner.go_on(0.0, first=True)
                self._begin_from_a_reference(end, "smc")

    def _reference(self, plan: Plan) -> tuple[Reference, dict[str, Any] | None]:
        """Return the pass's reference, and the engine's state if it goes on from a checkpoint."""
        progress, self._progress = self._progress, None
        reference = self._knowledge.reference(plan.from_prior)
        if progress and progress.engine["engine"] == "smc":
            own = Reference.from_plain(progress.engine["reference"], reference.prior)
            reference = replace(own, start=reference.start)
        return reference, progress.engine if progress else None

    def _engine(self, end: float) -> Engine:
        program, evaluator = self._settings.program, self.evaluator
        shared = {"target": program.target, "density": self._density, "evaluator": evaluator, "saver": self._saver}
        parts: dict[str, Any] = shared | {"rng": self._rng, "shared_rng": self._shared_rng}
        if self._planner.engine == "smc":
            return SMC(**parts, kernel=program.kernel, options=self._settings.options)
        if self._planner.engine == "annealing":
            assert program.hierarchy is not None
            given: dict[str, Any] = {"draws": self._settings.result.most_draws, "warm": self._given.warm_draws}
            self._annealing = self._annealing or Annealing(**parts, **given, hierarchy=program.hierarchy)
            return self._annealing
        self._importance = self._importance or AdaptiveImportance(**parts, seconds=end - evaluator.now())
        return self._importance

    def _record(self, sample: Sample, reference: Reference, plan: Plan) -> PassRecord:
        summary, positions = sample.summary, self._density.parts(sample.rows).positions
        return PassRecord(
            engine=summary.engine,
            from_prior=summary.engine == "smc" and reference.mixture is None,
            seconds=plan.seconds if plan.seconds < math.inf else 0.0,
            spent=float(self.evaluator.log.least(self._spent())[0]),
            log_evidence=summary.log_evidence,
            error=summary.error,
            effective=min(summary.effective, len(positions)),
            sound=is_sound(summary, self._density.dim),
            means=positions.mean(axis=0).tolist(),
            spreads=positions.std(axis=0).tolist(),
        )

    def _publish(self, last: bool) -> None:
        """Save the answer that stands, and send it to the caller. Nothing may enter the log after this."""
        evaluator, publisher, saver = self.evaluator, self._publisher, self._saver
        evaluator.now()
        counts, probes, answer = evaluator.tally.collect(), self._inspector.probes, publisher.answer
        witnesses = [] if self._density.noisy or probes.impurity else answer.record.witnesses
        search = self._knowledge.verdict(publisher.footprint)
        answer = replace(
            answer,
            record=replace(answer.record, counts=counts, probes=probes, search=search, witnesses=witnesses),
            final=last and not evaluator.cancelled,
            beta=evaluator.status["beta"],
            log=evaluator.log.contents(),
            cut=[key_of(position) for position in evaluator.tally.timed_out],
        )
        saver.passes += not evaluator.cancelled
        if not (evaluator.cancelled or answer.interrupted):
            saver.save_answer(answer, self._knowledge.regions, self._settings.budget)
            if answer.final and answer.draws is not None and self._planner.engine == "smc":
                saver.discard_progress()
        publisher.answer = answer = replace(answer, record=replace(answer.record, save_failure=saver.failure))
        if answer.draws is not None:
            log_evidence, error = self._settings.program.target.prior_mass.normalise(*evidence(answer.record))
            evaluator.report(evidence=log_evidence, error=error)
        evaluator.report(done=float(answer.final))
        self._worker.offer(self._number, answer)
        self._filters, self.used = getattr(self._density, "setup", []), self._times()[1]
        self.over = last or evaluator.cancelled or evaluator.log.exhausted
