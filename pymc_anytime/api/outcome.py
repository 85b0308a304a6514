"""Turns the chains of a run into its result, with its warnings."""

import json
import logging
import signal
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from pymc_anytime.api.collector import Collector
from pymc_anytime.api.compilation import Program
from pymc_anytime.api.request import Request
from pymc_anytime.chain.answer import Answer
from pymc_anytime.diagnostics.checks import notes_of, run_checks, warnings_of
from pymc_anytime.diagnostics.evidence import evidence
from pymc_anytime.diagnostics.finding import Context
from pymc_anytime.diagnostics.likelihood import SLOW_REMEDY, slow_message
from pymc_anytime.model.outputs import describe
from pymc_anytime.model.rounding import mass_left_out
from pymc_anytime.results.assemble import Assembler, annotate
from pymc_anytime.results.progress import Stopwatch
from pymc_anytime.results.statistics import check_statistics, pass_statistics, stage_statistics
from pymc_anytime.statespace.density import Term
from pymc_anytime.storage.replay import Recording

_log = logging.getLogger("pymc.anytime")


class Judge:
    """Knows what a call asked for, and how many ``draws`` its result has room for."""

    def __init__(self, request: Request, program: Program, draws: int) -> None:
        self.request, self.program, self._draws = request, program, draws
        self.terms: list[Term] = getattr(program.density, "terms", [])
        self.context = self._context()

    def _context(self) -> Context:
        """Say what could be changed to get more from this call."""
        options, placement = self.request.options, self.request.placement
        crowded = options.chains > (1 if placement.ranks else placement.resources.cores)
        more = "a larger anytime_budget" + ", or fewer chains" * crowded if options.budget else "more moves"
        if options.particles or not options.budget:
            more = f"more {'particles' if options.particles else 'draws'} and {more}"
        noisy = [term for term in self.terms if not term.engine.exact]
        remedies = ['raise n_particles or leave it to "auto"'] * any(term.fixed_size for term in noisy)
        twistable = [not (term.witnesses or term.engine.dynamics.untwistable) for term in noisy]
        remedies += ['try method="auto"'] * any(twistable)
        quieter = ", or ".join([*remedies, f"use {more}"]).capitalize()
        names = partial(describe, self.request.problem.model, self.program.target.layout)
        density = self.program.density
        kind = {"noisy": density.noisy, "discrete": bool(density.discrete)}
        return Context(dim=density.dim, **kind, more=more, quieter=quieter, describe=names)

    def suffice(self, answers: Sequence[Answer]) -> bool:
        """Whether the draws are made, no check warns, and the evidence is within the tolerance."""
        tolerance, records = self.request.options.tolerance, [each.record for each in answers]
        if not tolerance or self.request.placement.replay or self.program.target.warnings:
            return False
        if any(each.draws is None or each.interrupted or len(each.draws) < self._draws for each in answers):
            return False
        precise = max(evidence(record)[1] for record in records) < tolerance
        return precise and not warnings_of(run_checks(records, replace(self.context, describe=str)))


class Outcome:
    """The chains that have draws. It raises what stopped the run, if there are none or the program must end."""

    def __init__(self, collector: Collector, judge: Judge, signalled: int) -> None:
        self._judge, self._request, self._options = judge, judge.request, judge.request.options
        answers = [collector.answers[number] for number in sorted(collector.answers)]
        self._whole = [answer for answer in answers if answer.draws is not None]
        # Evaluations that were too slow for chains which have nothing to show for it.
        slow = collector.hung + [
            entry for answer in answers if answer.draws is None for entry in answer.record.counts.slow
        ]
        if signalled == signal.SIGTERM or not self._whole:
            raise self._failure(answers, slow, signalled)
        first, *others = (answer.record for answer in self._whole)
        counts = replace(first.counts, slow=first.counts.slow + slow * (signalled <= 0))
        self._records = [replace(first, counts=counts), *others]
        unfinished = not (collector.satisfied or self._request.placement.replay) and not all(a.final for a in answers)
        self._interrupted = unfinished or len(self._whole) < self._options.chains or any(a.interrupted for a in answers)
        self._satisfied = collector.satisfied
        self._messages, self._notes = list[str](), list[str]()
        self._inspect_draws()
        mass = judge.program.target.prior_mass
        self._statistics = stage_statistics(self._records, mass)
        self._passes = pass_statistics(self._records, mass)
        self._messages += mass.warnings()
        self._findings = run_checks(self._records, judge.context)
        if reason := judge.program.target.no_evidence:
            for name in ("log_marginal_likelihood", "log_marginal_likelihood_se"):
                self._statistics[name] *= np.nan
                self._passes[name] *= np.nan
            self._messages.append(f"There is no log evidence, because {reason}. The draws are not affected.")
        elif len(lacking := np.flatnonzero(np.isnan(self._statistics["log_marginal_likelihood"]))):
            self._messages.append(
                f"There is no log evidence for chain {', '.join(map(str, lacking))}, because its lower and upper "
                f"bounds are too far apart to give one. Use {judge.context.more}."
            )

    def _inspect_draws(self) -> None:
        """Compare the density with PyTensor's at the final draws, and account for what floating point left out."""
        target, describe = self._judge.program.target, self._judge.context.describe
        positions = np.concatenate([a.draws[:, : target.density.dim] for a in self._whole if a.draws is not None])
        self._messages += [
            f"At {describe(point)}, this package's result for {name} is not PyTensor's, so the result may be wrong. "
            "Make the same call again, which leaves a density to PyTensor's linker, and please report the model."
            for name, point in chain(target.differences(positions), self._traced_differences(positions[0]))
        ]
        self._messages += target.outputs.completion.cut_sums(positions)
        errors = target.rounding_errors(np.random.default_rng(0).permutation(positions))
        beyond = self._request.placement.from_leader(mass_left_out(target.prior_errors, errors))
        self._records = [replace(each, probes=replace(each.probes, beyond_rounding=beyond)) for each in self._records]
        if share := np.mean(target.prior_errors > 1):
            self._notes.append(
                f"The log density is rounding noise on {share:.2%} of the prior, which was left out. That is about "
                f"{beyond / (1 + beyond):.2%} of the posterior."
            )
        if position := next(filter(None, (record.counts.overflow for record in self._records)), None):
            self._notes.append(
                f"The log-likelihood overflows to +inf at {describe(np.array(position))}. The posterior is negligible "
                "there, so such points were left out."
            )

    def _traced_differences(self, position: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        for term in self._judge.terms:
            theta = self._judge.program.density.theta(position)[term.theta]  # type: ignore[attr-defined]
            if op := term.engine.dynamics.comparison.first_difference(theta):
                yield f"the Op {op} in {term.name!r}", position

    def _failure(self, answers: list[Answer], slow: list[list[float]], signalled: int) -> BaseException:
        checkpoint = self._request.placement.checkpoint
        beta = max((answer.beta for answer in answers), default=0)
        failure = max((answer.record.save_failure for answer in answers), default="")
        remedy = f" The same call resumes from {checkpoint.path}." if checkpoint else ""
        remedy += f" The latest state could not be saved ({failure})." if failure else ""
        if signalled == signal.SIGTERM:
            _log.warning("Stopped by SIGTERM.%s", remedy)
            return SystemExit(128 + signal.SIGTERM)
        if signalled > 0:
            return KeyboardInterrupt(
                f"Interrupted at beta = {beta:.3g}, too far from the posterior for a valid result.{remedy}"
            )
        cause = f"{slow_message(slow, self._judge.context.describe)} {SLOW_REMEDY} " if slow else ""
        return TimeoutError(f"The time ran out before there was a result. {cause}Use {self._judge.context.more}.")

    def _warnings(self, returned: int) -> list[str]:
        """Return the warnings about these chains, and log what is only worth knowing."""
        options, placement, context = self._options, self._request.placement, self._judge.context
        messages = self._judge.program.target.warnings + self._messages + warnings_of(self._findings)
        notes = self._notes + notes_of(self._findings)
        if failure := max(record.save_failure for record in self._records):
            messages.append(
                f"A checkpoint could not be saved ({failure}). The run went on, and the last good checkpoint was kept. "
                "Free some space, and save this result yourself."
            )
        if returned < options.draws and not self._interrupted:
            remedy = "more particles" if returned == options.particles else context.more
            remedy += ", or leave out large outputs with var_names" * self._judge.program.target.outputs.deferred
            notes.append(
                f"Each chain returns {returned} of the {options.draws} draws asked for. For more, use {remedy}."
            )
        if timeouts := sum(record.counts.timeouts for record in self._records):
            notes.append(f"evaluation_timeout cut off {timeouts} evaluations.")
        if options.tolerance and not (self._satisfied or self._interrupted or placement.replay):
            notes.append("The budget ended before the tolerance was met with all draws made and no warning.")
        for note in notes if placement.leads else ():
            _log.info(note)
        if self._interrupted:
            messages.append(
                f"The run was interrupted. The result holds {returned} draws from each of {len(self._whole)} of the "
                f"{options.chains} chains, which had fewer moves than planned."
            )
        replay = placement.replay
        if replay and not np.array_equal(
            replay.log_evidence, self._statistics["log_marginal_likelihood"], equal_nan=True
        ):
            changed = ", ".join(replay.recording.changed_versions())
            changed = changed or "the machine, or randomness that the seed does not reach"
            messages.append(f"The replay differs from the recorded run. Look for a change in: {changed}.")
        return messages

    def _arrays(self, assembler: Assembler, stopwatch: Stopwatch) -> tuple[Any, int]:
        """Return the arrays of the result, with as many draws as all chains and ranks have, and their number."""
        placement, draws = self._request.placement, [answer.draws for answer in self._whole if answer.draws is not None]
        size = placement.replay.recording.returned if placement.replay else min(map(len, draws))
        arrays = assembler.arrays(np.stack([part[: min(size, *map(len, draws))] for part in draws]), stopwatch.end)
        size = next(iter(arrays["posterior"].values())).shape[1]
        size = int(-placement.ranks.max(-size)[0]) if placement.ranks else size
        return {group: {name: array[:, :size] for name, array in own.items()} for group, own in arrays.items()}, size

    def result(
        self, assembler: Assembler, recording: Recording, stopwatch: Stopwatch, early: list[str]
    ) -> tuple[Any, list[str]]:
        """Return what the user gets, and its warnings. It also keeps the ``early`` ones."""
        placement, options, statistics = self._request.placement, self._options, self._statistics
        stopwatch.end_sampling()
        arrays, returned = self._arrays(assembler, stopwatch)
        recording = replace(
            recording,
            workers=[len(each.summary.stages[-1]["busy_time"]) for each in self._records if each.summary],
            witnesses=self._records[0].witnesses,
            cut=[key for answer in self._whole for key in answer.cut],
            returned=returned,
            obstacle="interrupted" if self._interrupted else recording.obstacle,
        )
        record, messages = recording.dataset([answer.log for answer in self._whole]), self._warnings(returned)
        groups = {"sample_stats": statistics, "passes": self._passes, "checks": check_statistics(self._findings)}
        result = assembler.idata(arrays, groups | {"replay": record}, quiet=not placement.leads)
        times = stopwatch.sampling_time, stopwatch.compile_time, stopwatch.overshoot()
        sampling, compiling, overshoot = placement.from_leader(times)
        attributes = {"sampling_time": sampling, "compile_time": compiling, "interrupted": int(self._interrupted)}
        attributes |= {"kernel": options.kernel, "threshold": options.threshold}
        if not self._judge.program.target.has_prior and self._request.warm:
            attributes["improper_prior"] = 1
        if terms := [*zip(self._judge.terms, recording.filters, strict=False)]:
            attributes["filters"] = json.dumps({term.name: term.engines[chosen].label for term, chosen in terms})
        annotate(result, attributes, early + messages + overshoot)
        if not self._request.presentation.return_inferencedata:
            result = assembler.trace(arrays["posterior"])
            vars(result.report).update({name: array.to_numpy() for name, array in statistics.items()} | attributes)
            vars(result.report).update(_n_draws=returned, _n_tune=0, _t_sampling=sampling)
        return result, messages + overshoot
