"""One call of ``sample_smc`` from its checked arguments to its result."""

import logging
import math
import signal
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import numpy as np
import pymc as pm

from pymc_anytime.core.garbage import seldom_collecting
from pymc_anytime.core.resampling import split_evenly
from pymc_anytime.results.assemble import Assembler, annotate, stage_statistics, warn
from pymc_anytime.results.checkpoint import Checkpoint
from pymc_anytime.results.diagnostics import diagnose
from pymc_anytime.results.progress import Display, Stopwatch
from pymc_anytime.results.record import ChainResult, Ledger
from pymc_anytime.smc.job import SMCJob
from pymc_anytime.smc.kernels import KernelChoice
from pymc_anytime.smc.options import Options
from pymc_anytime.smc.program import Program, compile_program
from pymc_anytime.smc.replay import Recording
from pymc_anytime.target.fingerprint import model_digest
from pymc_anytime.target.target import read_start
from pymc_anytime.workers.local import run_locally
from pymc_anytime.workers.mpi import MPIGroup, launched_processes, run_on_ranks
from pymc_anytime.workers.resources import Resources
from pymc_anytime.workers.worker import StopFlag

_log = logging.getLogger("pymc.anytime")

_COLUMNS = {"beta": "beta {:.3g}", "moves": "{:.3g} moves", "acceptance": "{:.0%} accepted"}


@dataclass(frozen=True)
class Presentation:
    """The arguments that say how to show and return a run."""

    convergence_checks: bool
    return_inferencedata: bool
    idata_kwargs: Mapping[str, Any]
    progressbar: bool
    theme: Any


@dataclass
class Run:
    """A checked call. ``seconds`` is its budget for the whole run, which may be infinite."""

    model: pm.Model
    options: Options
    choice: KernelChoice
    seeds: list[int]
    starts: list[Any]
    seconds: float
    stopwatch: Stopwatch
    resources: Resources
    presentation: Presentation
    ranks: MPIGroup | None
    checkpoint: Checkpoint | None
    replayed: tuple[Recording, list[np.ndarray], np.ndarray] | None

    def __post_init__(self) -> None:
        self._digest = model_digest(self.model)
        arrays = [np.asarray(start[name]).tobytes() for start in self.starts if start for name in sorted(start)]
        self._start_digest = sha256(b"".join(arrays)).hexdigest()
        self._leads = self.ranks is None or self.ranks.rank == 0
        self._messages = []
        if self.ranks is None and launched_processes() > 1:
            self._messages.append(
                f"This is one of {launched_processes()} processes of an MPI launcher, and each runs the whole fit by "
                "itself. Pass comm=MPI.COMM_WORLD to share the work, or comm=MPI.COMM_SELF if that is meant."
            )
            warn(self._messages)

    def execute(self) -> Any:
        """Compile, sample and return the result."""
        options, presentation = self.options, self.presentation
        facts = {"model or data": self._digest, "start": self._start_digest} | options.plain()
        if self.ranks:
            paths = {"checkpoint": self.checkpoint and self.checkpoint.path.name, "replay": self.replayed is None}
            self.ranks.require_same(
                facts | paths | {"random_seed": self.seeds, "idata_kwargs": sorted(presentation.idata_kwargs)}
            )
        if self.replayed and (self.replayed[0].model, self.replayed[0].start) != (self._digest, self._start_digest):
            raise ValueError("The result to replay is of another model, other data or another start.")
        self._teams(list(range(options.chains)))
        with ExitStack() as stack:
            saved = self._open_checkpoint(stack, facts)
            with seldom_collecting():
                program = self.ranks.in_turn(self._compile) if self.ranks else self._compile()
                starts = [None if start is None else read_start(start, program.target.layout) for start in self.starts]
                assembler = Assembler(
                    self.model, program.target.outputs, presentation.idata_kwargs, presentation.convergence_checks
                )
                reserve = assembler.rehearse(options.chains, options.draws, self.seconds)
            results = {chain: self._finished(state, program) for chain, state in saved.items() if state["finished"]}
            assigned, teams = self._teams([chain for chain in range(options.chains) if chain not in results])
            spent = max((state["spent"] for state in saved.values()), default=0.0)
            tapes = self.replayed[1] if self.replayed else None
            job = SMCJob(program, options, self.seeds, assigned, starts, tapes, self.checkpoint, saved, spent)
            stop = StopFlag(watch_termination=self.checkpoint is not None)
            # A run killed at its very end still needs a moment to make its draws.
            seconds = max(self.seconds - spent, min(0.05 * self.seconds, 5.0))
            threads = self.replayed[0].threads if self.replayed else self.resources.threads(max(sum(teams), 1))
            shown = presentation.progressbar and self._leads
            with Display(self.stopwatch, seconds, reserve, _COLUMNS, shown, presentation.theme) as display:
                if not assigned:
                    self.stopwatch.begin(math.inf)
                elif self.ranks:
                    results |= run_on_ranks(job, self.ranks, display, stop, threads)[0]
                else:
                    for part in run_locally(job, teams, display, stop, self.resources.context, threads):
                        results |= part
        resumed = any(state["lives"] or not state["finished"] for state in saved.values())
        return self._result(results, program.density.dim, assembler, stop, threads, resumed)

    def _compile(self) -> Program:
        resources = self.resources
        if self.ranks and resources.uses_jax:
            from pymc_anytime.statespace.device.steps import use_device

            use_device(self.ranks.rank_on_host)
        drawn = any(start is None for start in self.starts)
        options = self.options
        sharing = self.ranks.size if self.ranks else 1
        particles = math.ceil((options.particles or (options.draws if options.moves else 20)) / sharing)
        return compile_program(
            self.model,
            self._digest,
            self.choice,
            drawn,
            particles,
            self.presentation.idata_kwargs,
            resources.compile_kwargs,
        )

    def _teams(self, chains: list[int]) -> tuple[list[list[int]], list[int]]:
        """Return the chains of each team, and its number of workers."""
        cores = self.resources.cores
        if not chains:
            return [], []
        if self.ranks:
            assigned, teams = [chains], [self.ranks.size]
            if self.replayed and set(self.replayed[0].workers) != {self.ranks.size}:
                raise ValueError(
                    f"The result to replay needs {self.replayed[0].workers[0]} ranks, not {self.ranks.size}."
                )
        elif self.replayed and max(self.replayed[0].workers) > 1:
            assigned, teams = [[chain] for chain in chains], self.replayed[0].workers
        else:
            assigned = [chains[team::cores] for team in range(min(cores, len(chains)))]
            teams = split_evenly(cores, np.ones(len(assigned))).tolist()
            if self.replayed:
                teams = [1] * len(assigned)
            elif isinstance(self.options.partition, tuple) and len(chains) < self.options.chains:
                teams = [min(team, len(self.options.partition)) for team in teams]
        self.options.check_teams(teams)
        return assigned, teams

    def _open_checkpoint(self, stack: ExitStack, facts: dict[str, Any]) -> dict[int, dict[str, Any]]:
        """Claim the checkpoint, and return the saved state of each chain that has one."""
        saved = {}
        if self.checkpoint and self._leads:
            # A run may go on with other workers, or with more time.
            stack.enter_context(
                self.checkpoint.claimed({name: facts[name] for name in facts.keys() - {"partition", "budget"}})
            )
            saved = {chain: state for chain in range(self.options.chains) if (state := self.checkpoint.state(chain))}
            if saved:
                _log.info("Resuming from %s.", self.checkpoint.path)
        return self.ranks.gather(saved)[0] if self.ranks else saved

    def _finished(self, state: dict[str, Any], program: Program) -> ChainResult:
        assert self.checkpoint is not None
        if state["outputs"] != list(program.target.outputs.layout.slots):
            raise ValueError(
                f"The checkpoint {self.checkpoint.path} holds draws made with other idata_kwargs. Pass the same."
            )
        return ChainResult(Ledger(**state["ledger"]), self.checkpoint.rows(state), np.array(state["tape"]))

    def _stop_without_result(self, results: dict[int, ChainResult], stop: StopFlag) -> BaseException:
        betas = [result.ledger.stages[-1]["beta"] for result in results.values() if result.ledger.stages]
        failure = max((result.ledger.save_failure for result in results.values()), default="")
        remedy = f" The same call resumes from {self.checkpoint.path}." if self.checkpoint else ""
        remedy += f" The latest state could not be saved ({failure})." if failure else ""
        if stop.signal == signal.SIGTERM:
            _log.warning("Stopped by SIGTERM.%s", remedy)
            return SystemExit(128 + signal.SIGTERM)
        return KeyboardInterrupt(
            f"Interrupted at beta = {max(betas, default=0):.3g}, too far from the posterior for a valid result.{remedy}"
        )

    def _result(
        self,
        results: dict[int, ChainResult],
        dim: int,
        assembler: Assembler,
        stop: StopFlag,
        threads: int,
        resumed: bool,
    ) -> Any:
        options = self.options
        whole = [results[chain] for chain in sorted(results) if results[chain].values is not None]
        interrupted = len(whole) < options.chains or any(result.interrupted for result in whole)
        if not whole or stop.signal == signal.SIGTERM:
            raise self._stop_without_result(results, stop)
        draws = [result.values for result in whole if result.values is not None]
        returned = min(map(len, draws))
        values = np.stack([part[:returned] for part in draws])
        ledgers = [result.ledger for result in whole]
        from_prior = all(start is None for start in self.starts)
        statistics = stage_statistics(ledgers, from_prior)
        asked = min(options.draws, options.particles or options.draws)
        messages = diagnose(
            ledgers, dim, from_prior, returned, returned if interrupted else asked, options.budget is not None
        )
        if asked < options.draws:
            messages.append(
                f"particles={asked} gives only that many of the {options.draws} draws. Raise particles, or lower draws."
            )
        if interrupted:
            messages.append(
                f"The run was interrupted. The result holds {returned} draws from each of {len(whole)} of the "
                f"{options.chains} chains, which had fewer moves than planned."
            )
        if self.replayed and not np.array_equal(self.replayed[2], statistics["log_marginal_likelihood"]):
            changed = (
                ", ".join(self.replayed[0].changed_versions())
                or "the machine, or randomness that the seed does not reach"
            )
            messages.append(f"The replay differs from the recorded run. Look for a change in: {changed}.")

        workers = [len(ledger.stages[-1]["busy_time"]) for ledger in ledgers]
        obstacle = "interrupted" if interrupted else "resumed from a checkpoint" if resumed else ""
        recording = Recording(options.plain(), self.seeds, workers, self._digest, self._start_digest, threads, obstacle)
        groups = {"sample_stats": statistics, "replay": recording.dataset([result.tape for result in whole])}
        result = assembler.idata(values, groups, quiet=not self._leads)
        times = self.stopwatch.sampling_time, self.stopwatch.compile_time
        times = self.ranks.gather(times)[0] if self.ranks else times
        attributes = {"sampling_time": times[0], "compile_time": times[1], "interrupted": int(interrupted)}
        attributes |= {"kernel": options.kernel, "threshold": options.threshold}
        annotate(result, attributes, self._messages + messages)
        if not self.presentation.return_inferencedata:
            result = assembler.trace(values)
            vars(result.report).update({name: array.to_numpy() for name, array in statistics.items()} | attributes)
            vars(result.report).update(_n_draws=returned, _n_tune=0, _t_sampling=times[0])
        if self._leads:
            warn(messages)
        return result
