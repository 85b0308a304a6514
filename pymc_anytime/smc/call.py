"""The course of one call of ``sample_smc``: compile, resume, run the chains, and return."""

import logging
import math
from contextlib import ExitStack
from hashlib import sha256
from typing import Any

import numpy as np

from pymc_anytime.compiled.garbage import seldom_collecting
from pymc_anytime.results.assemble import Assembler, warn
from pymc_anytime.results.progress import Display, Stopwatch
from pymc_anytime.smc.chain import ChainResult, SMCJob
from pymc_anytime.smc.compilation import Program, compile_program
from pymc_anytime.smc.outcome import Outcome, require_draws
from pymc_anytime.smc.request import Request
from pymc_anytime.smc.teams import form_teams
from pymc_anytime.storage.fingerprint import model_digest
from pymc_anytime.storage.replay import Recording
from pymc_anytime.target.target import read_start
from pymc_anytime.trust.ledger import Ledger
from pymc_anytime.workers.local import run_locally
from pymc_anytime.workers.mpi import launched_processes, run_on_ranks
from pymc_anytime.workers.worker import StopFlag

_log = logging.getLogger("pymc.anytime")

_COLUMNS = {"beta": "beta {:.3g}", "moves": "{:.3g} moves", "acceptance": "{:.0%} accepted"}
# A run killed at its very end still needs a moment to make its draws: this share of its budget, or so many seconds.
_LAST_SHARE, _LAST_SECONDS = 0.05, 5.0


def execute(request: Request, stopwatch: Stopwatch) -> Any:
    """Return the result of a checked call."""
    problem, options, placement, presentation = (
        request.problem,
        request.options,
        request.placement,
        request.presentation,
    )
    ranks, replay, checkpoint = placement.ranks, placement.replay, placement.checkpoint
    early = _launcher_doubts(request)
    warn(early)
    digest = model_digest(problem.model)
    arrays = [np.asarray(start[name]).tobytes() for start in problem.starts if start for name in sorted(start)]
    start_digest = sha256(b"".join(arrays)).hexdigest()
    facts = {"model or data": digest, "start": start_digest} | options.plain()
    if ranks:
        paths = {"checkpoint": checkpoint and checkpoint.path.name, "replay": replay is None}
        ranks.require_same(
            facts | paths | {"random_seed": problem.seeds, "idata_kwargs": sorted(presentation.idata_kwargs)}
        )
    if replay and (replay.recording.model, replay.recording.start) != (digest, start_digest):
        raise ValueError("The result to replay is of another model, other data or another start.")
    form_teams(list(range(options.chains)), options, placement)
    with ExitStack() as stack:
        saved = {}
        if checkpoint and placement.leads:
            stack.enter_context(
                checkpoint.claimed({name: facts[name] for name in facts.keys() - {"partition", "budget"}})
            )
            saved = {chain: state for chain in range(options.chains) if (state := checkpoint.state(chain))}
            if saved:
                _log.info("Resuming from %s.", checkpoint.path)
        saved = placement.from_leader(saved)
        with seldom_collecting():
            program = (
                ranks.in_turn(lambda: compile_program(request, digest)) if ranks else compile_program(request, digest)
            )
            starts = [None if start is None else read_start(start, program.target.layout) for start in problem.starts]
            assembler = Assembler(
                problem.model, program.target.outputs, presentation.idata_kwargs, presentation.convergence_checks
            )
            reserve = assembler.rehearse(options.chains, options.draws, request.seconds)
        results = {chain: _finished(state, program, request) for chain, state in saved.items() if state["finished"]}
        assigned, teams = form_teams(
            [chain for chain in range(options.chains) if chain not in results], options, placement
        )
        spent = max((state["spent"] for state in saved.values()), default=0.0)
        job = SMCJob(
            program, options, problem.seeds, assigned, starts, replay and replay.tapes, checkpoint, saved, spent
        )
        stop = StopFlag(watch_termination=checkpoint is not None)
        seconds = max(request.seconds - spent, min(_LAST_SHARE * request.seconds, _LAST_SECONDS))
        threads = replay.recording.threads if replay else placement.resources.threads(max(sum(teams), 1))
        shown = presentation.progressbar and placement.leads
        with Display(stopwatch, seconds, reserve, _COLUMNS, shown, presentation.theme) as display:
            if not assigned:
                stopwatch.begin(math.inf)
            elif ranks:
                results |= run_on_ranks(job, ranks, display, stop, threads)[0]
            else:
                for part in run_locally(job, teams, display, stop, placement.resources.context, threads):
                    results |= part
    chains = [results[chain] for chain in sorted(results)]
    require_draws(chains, request, stop.signal)
    resumed = any(state["lives"] or not state["finished"] for state in saved.values())
    recording = Recording(
        options.plain(), problem.seeds, [], digest, start_digest, threads, "resumed from a checkpoint" * resumed
    )
    outcome = Outcome(chains, request)
    messages = outcome.doubts(program.density.dim)
    result = outcome.result(assembler, recording, stopwatch, early + messages)
    warn(messages if placement.leads else [])
    return result


def _launcher_doubts(request: Request) -> list[str]:
    if request.placement.ranks or launched_processes() == 1:
        return []
    return [
        f"This is one of {launched_processes()} processes of an MPI launcher, and each runs the whole fit by "
        "itself. Pass comm=MPI.COMM_WORLD to share the work, or comm=MPI.COMM_SELF if that is meant."
    ]


def _finished(state: dict[str, Any], program: Program, request: Request) -> ChainResult:
    checkpoint = request.placement.checkpoint
    assert checkpoint is not None
    if state["outputs"] != list(program.target.outputs.layout.slots):
        raise ValueError(f"The checkpoint {checkpoint.path} holds draws made with other idata_kwargs. Pass the same.")
    return ChainResult(Ledger(**state["ledger"]), checkpoint.rows(state), np.array(state["tape"]))
