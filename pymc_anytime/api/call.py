"""The course of one call of ``sample_smc``: compile, resume, run the chains, and return."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pymc_anytime.api.collector import Collector
from pymc_anytime.api.compilation import Program, compile_program, first_calls
from pymc_anytime.api.outcome import Judge, Outcome
from pymc_anytime.api.request import Request
from pymc_anytime.api.resumption import Past
from pymc_anytime.api.teams import form_teams
from pymc_anytime.api.warm_start import FEWEST_DRAWS, WARM_DRAWS
from pymc_anytime.chain.answer import Answer, Assignment, Settings
from pymc_anytime.chain.job import SMCJob
from pymc_anytime.compiled.garbage import seldom_collecting
from pymc_anytime.core.alarm import abandonable
from pymc_anytime.core.checks import warn
from pymc_anytime.core.clock import Abandoned, current_clock
from pymc_anytime.fitted.fitting import fit_draws
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.model.particles import within_cells
from pymc_anytime.model.target import read_start
from pymc_anytime.results.assemble import Assembler
from pymc_anytime.results.progress import Display, Stopwatch
from pymc_anytime.statespace.pilot import PILOT_DRAWS, run_pilot
from pymc_anytime.workers.local import run_locally
from pymc_anytime.workers.losses import Loss, report_losses
from pymc_anytime.workers.mpi import launched_processes, run_on_ranks
from pymc_anytime.workers.resources import memory_for_each
from pymc_anytime.workers.sizes import draws_that_fit, fitted_to_model
from pymc_anytime.workers.turns import taking_turns
from pymc_anytime.workers.worker import StopFlag

_log = logging.getLogger("pymc.anytime")

_COLUMNS = {
    "beta": "beta {beta:.3g}",
    "evidence": "log evidence {evidence:.2f} ± {error:.2g}",
    "moves": "{moves:.3g} moves",
    "acceptance": "{acceptance:.0%} accepted",
}
# A run killed at its very end still needs a moment to make its draws: this share of its budget, or this many seconds.
_LAST_SHARE, _LAST_SECONDS = 0.05, 5.0
# The share of the time in which a pilot chooses the filters, and after which it is abandoned.
_PILOT_SHARE, _PILOT_AT_MOST = 0.04, 0.5


def execute(request: Request, stopwatch: Stopwatch) -> Any:
    """Return the result of a checked call."""
    early = _launcher_warnings(request)
    warn(early)
    with taking_turns(stopwatch.to_deadline):
        result, messages = _run(_within_memory(request), stopwatch, early)
    warn(messages if request.placement.leads else [])
    return result


def _within_memory(request: Request) -> Request:
    placement = request.placement
    resources = fitted_to_model(placement.resources, request.problem.model, placement.ranks_on_host)
    return replace(request, placement=replace(placement, resources=resources))


def _run(request: Request, stopwatch: Stopwatch, early: list[str]) -> tuple[Any, list[str]]:
    """Return the result, and its warnings besides the ``early`` ones."""
    options, placement, presentation = request.options, request.placement, request.presentation
    past, stop = Past(request), StopFlag(watch_termination=placement.checkpoint is not None)
    form_teams(list(range(options.chains)), options, placement)
    with past.held():
        seconds = max(request.seconds - past.spent, min(_LAST_SHARE * request.seconds, _LAST_SECONDS))
        with seldom_collecting():
            program = _compile(request, stopwatch, past)
            layout, warm = program.target.layout, _usable_positions(program)
            starts = [None if start is None else read_start(start, layout) for start in request.problem.starts]
            past.recognise(program, starts[0] if warm is None else warm)
            assembler = Assembler(
                request.problem.model,
                program.target.outputs,
                presentation.idata_kwargs,
                presentation.convergence_checks,
            )
            draws = draws_that_fit(options.draws, options.chains, program.target.outputs.width)
            cost = assembler.rehearse(options.chains, draws, min(seconds, stopwatch.to_deadline))
            reserve = cost.prepaid_seconds + program.target.comparing_time
        judge = Judge(request, program, cost.most_draws)
        collector = Collector(past.answers(program), options.chains, judge.suffice, stop)
        with stopwatch.charging():
            fit = _warm_start(request, program, warm)
            to_do = {} if collector.satisfied else _assignments(request, past, program, starts, fit, collector)
            filters = past.filters or (_choose_filters(request, program, to_do, stopwatch) if to_do else [])
        assigned, teams = form_teams(list(to_do), options, placement)
        replay = placement.replay
        threads = replay.recording.threads if replay else placement.resources.threads(max(sum(teams), 1))
        settings = Settings(
            program=program,
            options=options,
            filters=filters,
            memory=memory_for_each(placement.ranks.size_on_host if placement.ranks else max(sum(teams), 1)),
            result=cost,
            budget=min(request.seconds, past.spent + stopwatch.to_deadline) if request.seconds < math.inf else None,
        )
        job = SMCJob(
            settings=settings,
            assigned=[{chain: to_do[chain] for chain in chains} for chains in assigned],
            checkpoint=placement.checkpoint,
            spent=past.spent,
        )
        shown = presentation.progressbar and placement.leads
        with Display(stopwatch, seconds, reserve, _COLUMNS, shown, presentation.theme) as collector.display:
            if assigned:
                losses = _launch(job, teams, request, collector, stop, threads)
            else:
                losses = []
                stopwatch.begin(math.inf)
    outcome = Outcome(collector, judge, stop.signal)
    result, messages = outcome.result(assembler, past.recording(threads, filters, fit), stopwatch, early + losses)
    return result, losses + messages


def _compile(request: Request, stopwatch: Stopwatch, past: Past) -> Program:
    def compile_all() -> Program:
        program = stopwatch.compiling(lambda: compile_program(request, past.free, past.format_3))
        first_calls(program, request, stopwatch.to_deadline)
        return program

    return request.placement.ranks.in_turn(compile_all) if request.placement.ranks else compile_all()


def _usable_positions(program: Program) -> np.ndarray | None:
    """Return the positions of the warm start that the prior allows, if they are enough."""
    if (positions := program.warm_positions) is None:
        return None
    program.warm_positions, positions = None, positions[np.isfinite(positions).all(axis=1)]
    positions = positions[program.target.density.bases(positions) > -math.inf]
    if len(positions) >= FEWEST_DRAWS:
        discrete = program.density.discrete
        positions[:, :discrete] += within_cells((len(positions), discrete), np.random.default_rng(0))
        return positions
    if not program.target.has_prior:
        raise ValueError("The draws of warm_start are impossible under this model's prior, which has no draws either.")
    _log.warning("The draws of warm_start are impossible under this model's prior, so the run starts from that.")
    return None


def _warm_start(request: Request, program: Program, positions: np.ndarray | None) -> Mixture | np.ndarray | None:
    """Return a fit to the positions of a warm start, or for NUTS a few of them."""
    if replay := request.placement.replay:
        read: Any = np.array if program.hierarchy else Mixture.from_plain
        return read(replay.recording.warm_start) if replay.recording.warm_start else None
    if program.hierarchy and positions is not None:
        return positions[:: -(-len(positions) // WARM_DRAWS)]
    fitted = fit_draws(positions) if request.placement.leads and positions is not None else None
    return request.placement.from_leader(fitted)


def _assignments(
    request: Request,
    past: Past,
    program: Program,
    starts: list[np.ndarray | None],
    warm: Mixture | np.ndarray | None,
    collector: Collector,
) -> dict[int, Assignment]:
    """Return what each chain that is not finished has to do."""
    replay, to_do = request.placement.replay, {}
    for chain, (seed, start) in enumerate(zip(request.problem.seeds, starts, strict=True)):
        log, answer = replay.logs[chain] if replay else None, collector.answers.get(chain, Answer())
        start = None if start is None else np.random.default_rng(seed).permutation(start)
        given = Assignment(seed=seed, start=start, log=log, answer=answer)
        given = replace(given, warm_draws=warm) if isinstance(warm, np.ndarray) else replace(given, warm=warm)
        if assignment := past.assignment(chain, given, program):
            to_do[chain] = assignment
    return to_do


def _launcher_warnings(request: Request) -> list[str]:
    if request.placement.ranks or launched_processes() == 1:
        return []
    return [
        f"This is one of {launched_processes()} processes of an MPI launcher, and each runs the whole fit by "
        "itself. Pass comm=MPI.COMM_WORLD to share the work, or comm=MPI.COMM_SELF if that is meant."
    ]


def _choose_filters(
    request: Request, program: Program, to_do: dict[int, Assignment], stopwatch: Stopwatch
) -> list[int]:
    """Choose the filters once for all chains, within the budget."""
    density: Any = program.density
    if not density.filtered:
        return [0] * len(getattr(density, "terms", []))
    budget, first, chosen = request.options.budget, next(iter(to_do.values())), [0] * len(density.terms)
    if request.placement.leads:
        rng, clock = np.random.default_rng(request.problem.seeds), current_clock()
        positions = Reference(program.target, first.warm, 0.0, start=first.start).draw(PILOT_DRAWS, rng)
        total = budget.total if budget and budget.scope == "moves" else min(request.seconds, stopwatch.to_deadline)
        pilot = partial(run_pilot, density, positions, rng, _PILOT_SHARE * total)
        with suppress(Abandoned):
            moment = clock.glance() + _PILOT_AT_MOST * total
            chosen = abandonable(pilot, clock, moment) if density.interruptible else pilot()
    return list(request.placement.from_leader(chosen))


def _launch(
    job: SMCJob, teams: list[int], request: Request, collector: Collector, stop: StopFlag, threads: int
) -> list[str]:
    """Run the job, and return a warning for each accident that the run has outlived."""
    placement = request.placement
    if placement.ranks:
        results = run_on_ranks(job, placement.ranks, collector, stop, threads)
    else:
        results = run_locally(job, teams, collector, stop, placement.resources.context(job.uses_jax), threads)
    if any(isinstance(result, Loss) for result in results):
        # An accident may have found some ranks before they had their latest answer, and some after.
        collector.answers = placement.from_leader(collector.answers)
    return report_losses(results, any(answer.draws is not None for answer in collector.answers.values()))
