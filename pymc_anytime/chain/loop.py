"""One chain: a series of passes, each longer than the last and built on what the earlier ones found.

``Chain.advance`` is the loop's body. It chooses an engine and a reference, runs a pass, checks it, and publishes an
answer.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_anytime.chain.answer import Assignment, RunSettings
from pymc_anytime.chain.approximate_search import ApproximateSearch
from pymc_anytime.chain.exploration import Exploration
from pymc_anytime.chain.inspection import Inspector
from pymc_anytime.chain.known_regions import KnownRegions
from pymc_anytime.chain.planning import PassPlan, PassPlanner
from pymc_anytime.chain.publishing import Publisher
from pymc_anytime.chain.saving import ChainSaver
from pymc_anytime.chain.succession import Succession
from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.diagnostics.evidence import evidence
from pymc_anytime.diagnostics.finding import Context
from pymc_anytime.diagnostics.record import MOST_MISSING, PassRecord
from pymc_anytime.engines.contract import ChainTools, Engine, Situation
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.passes.allowance import Allowance
from pymc_anytime.passes.draws import evenly_spaced
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.products import Interrupted, Sample
from pymc_anytime.passes.tally import Tally
from pymc_anytime.workers.timeouts import key_of
from pymc_anytime.workers.worker import Worker

_SUMMARISED = 10_000  # draws that give the means and spreads of a pass, to a hundredth of a standard deviation
_HELD_SHARE = 1 / 3  # of a worker's memory, for the particles; resampling and moving copy them
_MOST_SPEED_UP = 3  # a later pass may make this many times the draws a second so far, as it has learnt from those


class Chain:
    """Every worker of the chain has one.

    ``spent()`` gives the seconds of the run's budget that are gone, and ``horizon`` those that this call has in all.
    ``used`` counts the seconds that were this chain's.
    """

    def __init__(
        self, settings: RunSettings, given: Assignment, worker: Worker, spent: Callable[[], float], horizon: float
    ) -> None:
        program = settings.program
        saved = given.saved
        self._settings = settings
        self._given = given
        self._worker = worker
        self._spent = spent
        self._progress = saved.progress  # within a pass, until the engine has taken it up
        self._filters = saved.states[-1].filters if saved.states else []
        self._traces = settings.options.traces_of(given.number)
        self._prepared = False
        self._surveyed = False
        self.used = max((state.used for state in saved.states), default=0.0)
        self.over = False

        log = ReplayLog(worker.group, given.log)
        program.density.agree_on_device(log.least)
        tally = Tally(program.target, program.density, log, (saved.progress or given.answer.record).counts)
        interruptible = program.density.interruptible or not program.evaluates
        evaluator = Evaluator(worker, given.number, log, tally, interruptible, horizon)
        self.evaluator = evaluator
        self._began = evaluator.elapsed()
        self._end = math.inf  # of the chain's time, as it was last planned
        self._saver = ChainSaver(settings, given, evaluator, self._times)
        shared_rng = np.random.default_rng([given.seed, self._saver.lives, 0])
        own_rng = np.random.default_rng([given.seed, self._saver.lives, 1 + worker.group.rank])
        self._shared_rng = shared_rng
        self._known = KnownRegions(program, given, evaluator, self._exploration(shared_rng), shared_rng)
        delay = -log.least(-worker.group.delay)[0] if worker.group.size > 1 else 0.0
        self._planner = PassPlanner(settings.options, self._known, delay)
        self._inspector = Inspector(settings, given.answer.record, evaluator, self._known, own_rng)
        self._publisher = Publisher(
            program.target.outputs,
            given.answer,
            len(self._traces),
            evaluator,
            own_rng,
            sends=not worker.in_callers_process,
            saves=settings.checkpoint is not None,
        )
        tools = ChainTools(
            evaluator=evaluator,
            saver=self._saver,
            rng=own_rng,
            shared_rng=shared_rng,
            traces=self._traces,
            most_draws=settings.result.most_draws,
            warm_draws=given.warm_draws,
            notify=partial(worker.offer, given.number),
        )
        self._succession = Succession([engine.for_chain(tools) for engine in program.engines], self._survey_for)

    def _exploration(self, rng: np.random.Generator) -> Exploration | None:
        """Return the search for modes, if the density is smooth.

        The ``initvals`` of ``sample`` are how a user picks a mode or a labelling, so there is then no search.
        """
        program = self._settings.program
        wants_evidence = self._settings.options.wants_evidence
        initial = [program.initial[trace] for trace in self._traces] if program.initial else [None]
        has_picked = not wants_evidence and any(position is not None for position in initial)
        if program.searchable is None or program.density.noisy or has_picked:
            return None
        return Exploration(program, self.evaluator, rng, self._given.answer.record.search, initial[0], wants_evidence)

    def advance(self, remaining: float, moving: float, draws: int) -> None:
        """Make the next pass, of up to ``draws`` draws, within ``remaining`` seconds. Moves may take ``moving``."""
        evaluator = self.evaluator
        self._began = evaluator.elapsed()
        self._settings.program.set_filters(self._settings.filters, self._filters)
        remaining, moving, memory, most_draws = evaluator.log.least(remaining, moving, self._memory(), draws)
        self._end = evaluator.now() + remaining - self._planner.closing_seconds(remaining)

        engine = self._choose_engine()
        plan, allowance = self._plan(engine, moving, memory, int(most_draws))
        reference, saved = self._reference(plan)
        try:
            sample = engine.run(reference, allowance, saved)
        except Interrupted:
            sample = None
        if sample:
            self._inspect(sample, self._record(engine, sample, reference, plan), reference, allowance)
        accident = sample.accident if sample else None
        finished = plan.last and not accident and not self._inspector.wants_another_pass(self._publisher.fitted_draws)
        self._publish(finished)
        if accident:
            raise accident

    def forecast_draws(self, remaining: float) -> int:
        """Return the most draws that the chain may come to return, if it has ``remaining`` seconds."""
        result = self._settings.result
        draws = self._publisher.answer.draws
        if draws is None or not self.used or remaining == math.inf:
            return result.most_draws
        forecast = len(draws) / len(self._traces) * (1 + _MOST_SPEED_UP * max(remaining, 0) / self.used)
        return int(np.clip(forecast, result.prepaid_draws, result.most_draws))

    def _memory(self) -> float:
        """Return the bytes that this worker may plan on, which are fewer if its device cannot hold as many rows."""
        return min(self._settings.memory, self._settings.program.density.device_bytes / _HELD_SHARE)

    def _times(self) -> tuple[float, float]:
        """Return the seconds that the run has spent, and those that this chain has used."""
        return self._spent(), self.used + self.evaluator.elapsed() - self._began

    def _situation(self) -> Situation:
        seconds = self._end - self.evaluator.now()
        return Situation(
            seconds=seconds,
            pass_seconds=self._planner.growing(self._succession.current, seconds).seconds,
            builds_on_fits=self._known.builds_on_fits,
            copies=self._known.progress.copies,
            taking_over=False,
        )

    def _survey_for(self, engine: Engine) -> None:
        """Measure what the reference's draws cost, once, before an engine that starts from them is asked."""
        if engine.uses_reference and self._settings.options.several_passes and not self._surveyed:
            self._surveyed = True
            self._planner.depth = self._inspector.survey(self._end)

    def _choose_engine(self) -> Engine:
        succession = self._succession
        if not self._prepared:
            self._prepared = True
            self._take_up_checkpoint()
            options = self._settings.options
            # The paper's algorithm, which the user has sized by hand, makes one pass from the prior and nothing else.
            if (options.several_passes or not options.wants_evidence) and self._end < math.inf:
                self._inspector.explore_first(self._end, options.several_passes)
            succession.begin(self._situation(), self._progress.engine["engine"] if self._progress else None)
            self._search_the_approximation()
        elif succession.review(self._publisher.answer.record.passes, self._situation()) and not self._known.regions:
            # The earlier engine has left no fit to build on.
            self._planner.start_over()
        engine = succession.current
        self._saver.engine = engine
        self._known.wants_regions = engine.uses_reference
        has_peaks = bool(self._known.exploration and self._known.exploration.landmarks.peaks)
        if self._planner.first and engine.uses_reference and (engine.starts_from_modes or has_peaks):
            self._search_first(engine)
        return engine

    def _take_up_checkpoint(self) -> None:
        answer = self._given.saved.answer
        passes = self._given.answer.record.passes
        if answer and answer.finished:
            # An earlier format keeps it where the next progress goes.
            self._saver.save_answer(self._given.answer, self._known.regions, answer.budget)
        if self._progress and not self._progress.cumulative:
            # The next pass is to be about as long as the unfinished one.
            self._planner.go_on(self._progress.seconds / 2)
        elif passes:
            self._planner.go_on(self._progress.seconds / 2 if self._progress else passes[-1].seconds)

    def _search_first(self, engine: Engine) -> None:
        """Look for a mode to start from, if the first pass could start from a fit and has none."""
        known = self._known
        if not self._settings.options.several_passes or not known.builds_on_fits or known.warm or self._end == math.inf:
            return
        left = self._end - self.evaluator.now()
        single_pass = not self._planner.growing(engine, left).later
        self._inspector.search_first(self._end, self._planner.affords_the_prior(engine, left), single_pass)

    def _search_the_approximation(self) -> None:
        """Start from the modes of the filters' approximation, if tempering from the prior would take too long."""
        known = self._known
        if not (self._settings.options.several_passes and self._succession.current.uses_reference):
            return
        search = ApproximateSearch(self._settings.program, self.evaluator, self._shared_rng, self._end)
        if known.builds_on_fits and search.beats_tempering(self._planner.depth):
            has_an_answer = any(each.sound for each in self._given.answer.record.passes)
            known.shun_the_prior([] if has_an_answer else search.regions())

    def _plan(self, engine: Engine, moving: float, memory: float, most_draws: int) -> tuple[PassPlan, Allowance]:
        options = self._settings.options
        result = self._settings.result
        now = self.evaluator.now()
        plan = self._planner.next(engine, self._end - now, self._settings.program.target.normalised)
        if now < self._end < math.inf:
            moving *= plan.seconds / (self._end - now)
        seconds = max(min(plan.seconds, moving), 0) if options.budget else math.inf
        draws, publishing = self._publisher.affordable(most_draws, seconds, plan.last or options.ends_early)
        freed = 0.0
        if plan.last and draws < most_draws:
            # The job has kept time to assemble the most draws. The last pass samples for what fewer do not need.
            freed = self.evaluator.log.least(result.further_seconds(most_draws) - result.further_seconds(draws))[0]
        self._end += freed
        for_inspection = self._inspector.reserve(seconds, searches=engine.uses_reference) if plan.last else 0.0

        def closing(returned: float) -> float:
            # The result's own time lies after the chain's end, so only the last pass can gain from less of it.
            return publishing(returned) + (result.further_seconds(returned) if plan.last else 0.0)

        allowance = Allowance(
            seconds=seconds,
            end=now + plan.seconds + freed - publishing(draws) - for_inspection,
            draws=draws,
            room=_HELD_SHARE * memory / np.dtype(float).itemsize * self.evaluator.group.size,
            moving=moving,
            last=plan.last,
            chain_end=self._end,
            closing=closing,
        )
        return plan, allowance

    def _reference(self, plan: PassPlan) -> tuple[Reference, dict[str, Any] | None]:
        """Return the pass's reference, and the engine's state if it goes on from a checkpoint."""
        reference = self._known.reference(plan.from_prior)
        if self._progress is None:
            return reference, None
        saved = self._progress.engine
        self._progress = None
        if "reference" in saved:
            # The saved pass goes on from the reference that it began with.
            reference = replace(Reference.from_plain(saved["reference"], reference.prior), start=reference.start)
        return reference, saved

    def _record(self, engine: Engine, sample: Sample, reference: Reference, plan: PassPlan) -> PassRecord:
        summary = sample.summary
        dim = self._settings.program.density.dim
        positions = sample.rows[evenly_spaced(len(sample.rows), _SUMMARISED), :dim]
        if symmetries := self._known.symmetries_of(sample):
            # Passes may be in different copies of a mode, and must still agree.
            positions = symmetries.spread(positions, np.random.default_rng(0))
        findings = engine.checks(summary, Context(dim=dim))
        failures = {name: finding for name, finding in findings.items() if finding.status == "failed"}
        return PassRecord(
            engine=engine.name,
            cumulative=engine.cumulative,
            from_prior=engine.uses_reference and not engine.cumulative and reference.mixture is None,
            seconds=plan.seconds if plan.seconds < math.inf else 0.0,
            spent=float(self.evaluator.log.least(self._spent())[0]),
            log_evidence=summary.log_evidence,
            error=summary.error,
            effective=min(summary.effective, len(sample.rows)),
            sound=not failures,
            failure=next(iter(failures), ""),
            dead_end=any(finding.dead_end for finding in failures.values()),
            means=positions.mean(axis=0).tolist(),
            spreads=positions.std(axis=0).tolist(),
        )

    def _inspect(self, sample: Sample, record: PassRecord, reference: Reference, allowance: Allowance) -> None:
        """Learn from a pass, probe the density at its draws, search for other modes, and offer it as the answer."""
        interrupted = self.evaluator.stopping
        fitted_draws = self._known.learn(sample, reference, record)
        if self._settings.program.evaluates:
            # A pass that made fewer draws than it was asked for has been given their time.
            end = self._end + max(self.evaluator.allowance.end - allowance.end, 0)
            self._inspector.probe(sample, record, allowance.last, end)
        if fitted_draws or (sample.reach and not allowance.last):
            self._inspector.search(allowance, self._end, self._times()[1], record.error if record.sound else math.inf)
        if fitted_draws:
            record = replace(record, complete=self._known.covers(fitted_draws))
        elif sample.reach:
            complete = self._known.share_lacking(sample.reach) <= MOST_MISSING
            record = replace(record, complete=complete, modes=sample.reach.modes)
        self._publisher.consider(sample, record, fitted_draws, self._known.symmetries_of(sample), interrupted)

    def _publish(self, last: bool) -> None:
        """Save the answer that stands, and send it to the caller. Nothing may enter the log after this."""
        evaluator = self.evaluator
        program = self._settings.program
        answer = self._publisher.answer
        probes = self._inspector.probes
        evaluator.now()
        repeatable = program.evaluates and not (program.density.noisy or probes.impurity)
        record = replace(
            answer.record,
            counts=evaluator.tally.collect(),
            probes=probes,
            search=self._known.verdict(self._publisher.fitted_draws or self._publisher.reach),
            witnesses=answer.record.witnesses if repeatable else [],
        )
        answer = replace(
            answer,
            record=record,
            final=last and not evaluator.cancelled,
            beta=evaluator.status["beta"],
            log=evaluator.log.contents(),
            cut=[key_of(position) for position in evaluator.tally.timed_out],
        )
        if not evaluator.cancelled:
            self._saver.end_pass(answer, self._known.regions)
        answer = replace(answer, record=replace(record, save_failure=self._saver.failure))
        self._publisher.answer = answer

        if answer.draws is not None and self._settings.options.wants_evidence:
            log_evidence, error = program.target.prior_mass.normalise(*evidence(answer.record))
            evaluator.report(evidence=log_evidence, error=error)
        evaluator.report(done=float(answer.final))
        self._worker.offer(self._given.number, answer)
        self._filters = program.filter_setup
        self.used = self._times()[1]
        self.over = last or evaluator.cancelled or evaluator.log.exhausted
