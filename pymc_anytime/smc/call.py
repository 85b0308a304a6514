"""The course of one call of ``sample_smc``: compile, resume, run the chains, and return."""

import math
from typing import Any

import numpy as np

from pymc_anytime.compiled.garbage import seldom_collecting
from pymc_anytime.results.assemble import Assembler, warn
from pymc_anytime.results.progress import Display, Stopwatch
from pymc_anytime.smc.chain import ChainResult, SMCJob
from pymc_anytime.smc.compilation import Program, compile_program
from pymc_anytime.smc.outcome import Outcome, require_draws
from pymc_anytime.smc.request import Request
from pymc_anytime.smc.resumption import Past
from pymc_anytime.smc.teams import form_teams
from pymc_anytime.statespace.density import FilteredDensity
from pymc_anytime.statespace.pilot import PILOT_DRAWS, run_pilot
from pymc_anytime.target.target import read_start
from pymc_anytime.workers.local import run_locally
from pymc_anytime.workers.mpi import launched_processes, run_on_ranks
from pymc_anytime.workers.worker import StopFlag

_COLUMNS = {"beta": "beta {:.3g}", "moves": "{:.3g} moves", "acceptance": "{:.0%} accepted"}
# A run killed at its very end still needs a moment to make its draws: this share of its budget, or so many seconds.
_LAST_SHARE, _LAST_SECONDS = 0.05, 5.0
# The share of the time in which a pilot chooses the filters.
_PILOT_SHARE = 0.04


def execute(request: Request, stopwatch: Stopwatch) -> Any:
    """Return the result of a checked call."""
    options, placement, presentation = request.options, request.placement, request.presentation
    early = _launcher_doubts(request)
    warn(early)
    past, stop = Past(request), StopFlag(watch_termination=placement.checkpoint is not None)
    form_teams(list(range(options.chains)), options, placement)
    with past.held():
        with seldom_collecting():
            program = (
                placement.ranks.in_turn(lambda: compile_program(request))
                if placement.ranks
                else compile_program(request)
            )
            starts = [
                None if start is None else read_start(start, program.target.layout) for start in request.problem.starts
            ]
            past.recognise(program, starts[0])
            assembler = Assembler(
                request.problem.model,
                program.target.outputs,
                presentation.idata_kwargs,
                presentation.convergence_checks,
            )
            reserve = assembler.rehearse(options.chains, options.draws, request.seconds)
        results = past.finished(program)
        assigned, teams = form_teams(
            [chain for chain in range(options.chains) if chain not in results], options, placement
        )
        seconds = max(request.seconds - past.spent, min(_LAST_SHARE * request.seconds, _LAST_SECONDS))
        filters = past.filters or (_choose_filters(request, program, starts[0], stopwatch) if assigned else [])
        replay = placement.replay
        threads = replay.recording.threads if replay else placement.resources.threads(max(sum(teams), 1))
        job = SMCJob(
            program=program,
            options=options,
            seeds=request.problem.seeds,
            assigned=assigned,
            starts=starts,
            filters=filters,
            tapes=replay.tapes if replay else None,
            checkpoint=placement.checkpoint,
            saved=past.saved,
            spent=past.spent,
        )
        shown = presentation.progressbar and placement.leads
        with Display(stopwatch, seconds, reserve, _COLUMNS, shown, presentation.theme) as display:
            if assigned:
                results |= _launch(job, teams, request, display, stop, threads)
            else:
                stopwatch.begin(math.inf)
    chains = [results[chain] for chain in sorted(results)]
    require_draws(chains, request, stop.signal)
    outcome = Outcome(chains, request, program)
    messages = outcome.doubts()
    result = outcome.result(assembler, past.recording(threads, filters), stopwatch, early + messages)
    warn(messages if placement.leads else [])
    return result


def _launcher_doubts(request: Request) -> list[str]:
    if request.placement.ranks or launched_processes() == 1:
        return []
    return [
        f"This is one of {launched_processes()} processes of an MPI launcher, and each runs the whole fit by "
        "itself. Pass comm=MPI.COMM_WORLD to share the work, or comm=MPI.COMM_SELF if that is meant."
    ]


def _choose_filters(request: Request, program: Program, start: np.ndarray | None, stopwatch: Stopwatch) -> list[int]:
    """Choose the filters once for all chains, within the budget."""
    density, budget, chosen = program.density, request.options.budget, None
    if not isinstance(density, FilteredDensity):
        return []
    with stopwatch.charging():
        if request.placement.leads:
            rng = np.random.default_rng(request.problem.seeds)
            positions = program.target.draw_prior(PILOT_DRAWS, rng) if start is None else rng.permutation(start)
            total = budget.total if budget and budget.scope == "moves" else min(request.seconds, stopwatch.to_deadline)
            chosen = run_pilot(density, positions[:PILOT_DRAWS], rng, _PILOT_SHARE * total)
        return list(request.placement.from_leader(chosen))


def _launch(
    job: SMCJob, teams: list[int], request: Request, display: Display, stop: StopFlag, threads: int
) -> dict[int, ChainResult]:
    if ranks := request.placement.ranks:
        parts = run_on_ranks(job, ranks, display, stop, threads)
    else:
        parts = run_locally(
            job, teams, display, stop, request.placement.resources.context(job.program.uses_jax), threads
        )
    return {chain: result for part in parts for chain, result in part.items()}
