"""Turns the chains of a run into its result, with its warnings."""

import json
import logging
import signal
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_anytime.results.assemble import Assembler, annotate, stage_statistics
from pymc_anytime.results.progress import Stopwatch
from pymc_anytime.smc.chain import ChainResult
from pymc_anytime.smc.compilation import Program
from pymc_anytime.smc.request import Request
from pymc_anytime.statespace.density import Term
from pymc_anytime.storage.replay import Recording
from pymc_anytime.trust.doubts import Circumstances, diagnose

_log = logging.getLogger("pymc.anytime")


def require_draws(results: list[ChainResult], request: Request, signalled: int) -> None:
    """Raise what stopped the run, if it has no draws to return or must end the program."""
    if signalled != signal.SIGTERM and any(result.values is not None for result in results):
        return
    checkpoint = request.placement.checkpoint
    betas = [result.ledger.stages[-1]["beta"] for result in results if result.ledger.stages]
    failure = max((result.ledger.save_failure for result in results), default="")
    remedy = f" The same call resumes from {checkpoint.path}." if checkpoint else ""
    remedy += f" The latest state could not be saved ({failure})." if failure else ""
    if signalled == signal.SIGTERM:
        _log.warning("Stopped by SIGTERM.%s", remedy)
        raise SystemExit(128 + signal.SIGTERM)
    raise KeyboardInterrupt(
        f"Interrupted at beta = {max(betas, default=0):.3g}, too far from the posterior for a valid result.{remedy}"
    )


class Outcome:
    """The chains that have draws."""

    def __init__(self, results: list[ChainResult], request: Request, program: Program) -> None:
        self._request, self._options, self._program = request, request.options, program
        self._whole = [result for result in results if result.values is not None]
        self._ledgers = [result.ledger for result in self._whole]
        self._interrupted = len(self._whole) < self._options.chains or any(chain.interrupted for chain in self._whole)
        draws = [result.values for result in results if result.values is not None]
        self._returned = min(map(len, draws))
        self._values = np.stack([part[: self._returned] for part in draws])
        self._statistics = stage_statistics(self._ledgers, request.problem.from_prior)

    @property
    def _terms(self) -> list[Term]:
        return getattr(self._program.density, "terms", [])

    def _circumstances(self) -> Circumstances:
        """Say what could be changed to get more from this call."""
        options, placement = self._options, self._request.placement
        crowded = options.chains > (1 if placement.ranks else placement.resources.cores)
        more = "a larger anytime_budget" + ", or fewer chains" * crowded if options.budget else "more moves"
        if options.particles or not options.budget:
            more = f"more {'particles' if options.particles else 'draws'} and {more}"
        remedies = ['raise n_particles or leave it to "auto"'] * any(term.fixed_size for term in self._terms)
        twistable = [not (term.witnesses or term.engine.dynamics.untwistable) for term in self._terms]
        remedies += ['try method="auto"'] * any(twistable)
        quieter = ", or ".join([*remedies, f"use {more}"]).capitalize()
        from_prior = self._request.problem.from_prior
        return Circumstances(dim=self._program.density.dim, from_prior=from_prior, more=more, quieter=quieter)

    def doubts(self) -> list[str]:
        """Return the warnings about these chains, and log a mere shortfall of draws."""
        options, returned, replay = self._options, self._returned, self._request.placement.replay
        circumstances = self._circumstances()
        messages = self._program.target.doubts + diagnose(self._ledgers, circumstances)
        if returned < options.draws and not self._interrupted and self._request.placement.leads:
            remedy = "more particles" if returned == options.particles else circumstances.more
            _log.info(
                "Each chain returns %d of the %d draws asked for. For more, use %s.", returned, options.draws, remedy
            )
        if self._interrupted:
            messages.append(
                f"The run was interrupted. The result holds {returned} draws from each of {len(self._whole)} of the "
                f"{options.chains} chains, which had fewer moves than planned."
            )
        if replay and not np.array_equal(replay.log_evidence, self._statistics["log_marginal_likelihood"]):
            changed = ", ".join(replay.recording.changed_versions())
            changed = changed or "the machine, or randomness that the seed does not reach"
            messages.append(f"The replay differs from the recorded run. Look for a change in: {changed}.")
        return messages

    def result(self, assembler: Assembler, recording: Recording, stopwatch: Stopwatch, messages: list[str]) -> Any:
        """Return what the user gets. It keeps the ``messages``."""
        placement, options, statistics = self._request.placement, self._options, self._statistics
        workers = [len(ledger.stages[-1]["busy_time"]) for ledger in self._ledgers]
        obstacle = "interrupted" if self._interrupted else recording.obstacle
        recording = replace(recording, workers=workers, witnesses=self._ledgers[0].witnesses, obstacle=obstacle)
        record = recording.dataset([chain.tape for chain in self._whole])
        result = assembler.idata(
            self._values, {"sample_stats": statistics, "replay": record}, quiet=not placement.leads
        )
        sampling, compiling = placement.from_leader((stopwatch.sampling_time, stopwatch.compile_time))
        attributes = {"sampling_time": sampling, "compile_time": compiling, "interrupted": int(self._interrupted)}
        attributes |= {"kernel": options.kernel, "threshold": options.threshold}
        if terms := [*zip(self._terms, recording.filters, strict=False)]:
            attributes["filters"] = json.dumps({term.name: term.engines[chosen].label for term, chosen in terms})
        annotate(result, attributes, messages)
        if not self._request.presentation.return_inferencedata:
            result = assembler.trace(self._values)
            vars(result.report).update({name: array.to_numpy() for name, array in statistics.items()} | attributes)
            vars(result.report).update(_n_draws=self._returned, _n_tune=0, _t_sampling=sampling)
        return result
