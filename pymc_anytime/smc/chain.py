"""What each worker does in an SMC run: its chains one after another, with their checkpoints."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.core.clock import current_clock
from pymc_anytime.core.resampling import split_evenly
from pymc_anytime.core.weights import effective_size
from pymc_anytime.smc.algorithm import Sampler
from pymc_anytime.smc.audits import note_final_particles
from pymc_anytime.smc.compilation import Program
from pymc_anytime.smc.draws import final_draws, time_outputs
from pymc_anytime.smc.first_population import Positions, first_population, resumed_population
from pymc_anytime.smc.mover import Mover
from pymc_anytime.smc.options import Options
from pymc_anytime.smc.pacing.pace import Pace
from pymc_anytime.smc.pacing.rounds import keeps_archive
from pymc_anytime.smc.pacing.timed import TimedPace
from pymc_anytime.smc.pacing.timekeeper import Timekeeper
from pymc_anytime.smc.rounds import Rounds
from pymc_anytime.smc.saver import Saver, lives_after
from pymc_anytime.smc.setting import Setting
from pymc_anytime.smc.targets.tempering import Interrupted
from pymc_anytime.storage.checkpoint import Checkpoint
from pymc_anytime.target.density import Density
from pymc_anytime.trust.ledger import Ledger
from pymc_anytime.workers.worker import Worker

# An interrupted population that is worth fewer particles at the posterior gives no result.
_FEWEST_RESCUED = 50
# However little a saved chain has left to do, it gets this share of a whole chain's time.
_LEAST_TO_DO = 0.05


class ChainResult(NamedTuple):
    """The end of one chain. ``values`` holds the outputs of its draws, or is None if it has none."""

    ledger: Ledger
    values: np.ndarray | None
    tape: np.ndarray
    interrupted: bool = False


@dataclass(kw_only=True)
class SMCJob:
    """Runs the chains ``assigned`` to each team."""

    program: Program
    options: Options
    seeds: list[int]
    assigned: list[list[int]]
    starts: list[np.ndarray | None]
    filters: list[int]
    tapes: list[np.ndarray] | None = None
    checkpoint: Checkpoint | None = None
    saved: dict[int, dict[str, Any]] = field(default_factory=dict)
    # Seconds of the budget that earlier calls used.
    spent: float = 0.0

    def link(self) -> None:
        """Finish compiling in this process."""
        self.program.link()

    def run(self, worker: Worker, end: float) -> dict[int, ChainResult]:
        """Run this team's chains, sharing the time by how much of each is still to do."""
        clock, budget = current_clock(), self.options.budget
        began = clock.now()
        chains = self.assigned[worker.team]
        to_do = [max(1 - self.saved.get(chain, {}).get("done", 0.0), _LEAST_TO_DO) for chain in chains]
        results = {}
        for place, chain in enumerate(chains):
            keeper = Timekeeper(worker, chain, self.tapes[chain] if self.tapes else None)
            pace = Pace(self.options, keeper)
            if budget is not None:
                seconds = (end - clock.now()) * to_do[place] / sum(to_do[place:])
                moving = max(budget.total - self.spent, 0) * to_do[place] / sum(to_do)
                pace = TimedPace(self.options, keeper, seconds, moving if budget.scope == "moves" else math.inf)
            try:
                with np.errstate(all="ignore"):
                    results[chain] = self._run_chain(chain, pace, lambda: self.spent + clock.now() - began)
            except Interrupted:
                results[chain] = ChainResult(Ledger(stages=[{"beta": keeper.status["beta"]}]), None, np.empty(0), True)
            if keeper.stopping:
                break
        return results

    def _positions(self, chain: int, rank: int, rng: np.random.Generator) -> tuple[Positions, float]:
        start = self.starts[chain]
        if start is None:
            return lambda sizes: self.program.target.draw_prior(sizes[rank], rng), math.inf
        order = np.random.default_rng(self.seeds[chain]).permutation(len(start))
        used = 0

        def take(sizes: np.ndarray) -> np.ndarray:
            nonlocal used
            first, used = used + sizes[:rank].sum(), used + sizes.sum()
            return start[order[np.arange(first, first + sizes[rank]) % len(start)]]

        return take, len(start)

    def _keeps_archive(self, density: Density, pace: Pace, have: int) -> bool:
        """Whether to leave the paper's algorithm, which a user who names any of its settings has asked for."""
        options, workers = self.options, pace.keeper.group.size
        usual = options.budget is not None and (options.budget.scope, options.budget.schedule) == ("run", "auto")
        if not (
            usual and options.kernel == "adaptive" and options.particles is None and self.program.target.normalised
        ):
            return False
        return bool(
            pace.move_cost
            and keeps_archive(density, pace.move_cost * workers, pace.keeper.total / pace.move_cost, have // workers)
        )

    def _run_chain(self, chain: int, pace: Pace, spent: Callable[[], float]) -> ChainResult:
        keeper, program, saved = pace.keeper, self.program, self.saved.get(chain)
        group, outputs = keeper.group, program.target.outputs
        lives = lives_after(saved)
        shared_rng, rng = (np.random.default_rng([self.seeds[chain], lives, stream]) for stream in (0, 1 + group.rank))
        sequence = program.new_sequence(self.options.threshold)
        program.kernel.reset(pace.timed)
        sequence.density.evaluations = 0
        archived = bool(saved and "archive" in saved)
        if saved and self.checkpoint:
            ledger = Ledger(**saved["ledger"] | {"save_failure": ""})
            sequence.restore(saved["sequence"])
            population = resumed_population(sequence, self.checkpoint.rows(saved, group.rank, group.size), pace)
        else:
            ledger, (draw, available) = Ledger(evaluations=0), self._positions(chain, group.rank, rng)
            sequence.prepare(self._positions(chain, group.rank, rng)[0], self.filters, pace, rng)

            def dear(have: int) -> bool:
                nonlocal archived
                archived = available == math.inf and self._keeps_archive(sequence.density, pace, have)
                return archived

            population = first_population(sequence, draw, available, program.target.informed, pace, ledger, rng, dear)
        if keeper.stopping:
            return ChainResult(ledger, None, keeper.tape.contents(), interrupted=True)
        if pace.timed:
            time_outputs(population, outputs, pace)

        setting = Setting(population, sequence, pace, ledger, rng, shared_rng)
        saver = Saver(self.checkpoint, chain, setting, saved, spent)
        sampler = Sampler(setting, Mover(setting, program, saver, from_prior=self.starts[chain] is None))
        complete = archived and Rounds(setting, program.target, saver, saved and saved["archive"]).run()
        if (saved or archived) and not (complete or keeper.stopping):
            # It first moves where it is.
            population.weigh(np.zeros(len(population.rows)))
            sampler.resample_and_move()
        sampler.run()
        if complete and keeper.stopping and 1 / ledger.mean_variance < _FEWEST_RESCUED:
            ledger.stages[-1]["beta"] = (ledger.archive or {})["beta"]
            return ChainResult(ledger, None, keeper.tape.contents(), interrupted=True)
        if keeper.stopping and not (sequence.finished or _rescue(sampler, setting)):
            return ChainResult(ledger, None, keeper.tape.contents(), interrupted=True)
        note_final_particles(setting)
        values = final_draws(population, outputs, pace, rng)
        ledger.evaluations += keeper.tape.share(sequence.density.evaluations).sum()
        sequence.density.evaluations = 0
        if not keeper.stopping:
            saver.save_draws(values, list(outputs.layout.slots))
        keeper.report(done=1.0)
        return ChainResult(ledger, values, keeper.tape.contents(), keeper.stopping)


def _rescue(sampler: Sampler, setting: Setting) -> bool:
    """Weight an interrupted population straight to the posterior, if enough particles survive that."""
    population, sequence, pace, ledger, _, shared_rng = setting
    worth = effective_size((1 - sequence.beta) * population.pooled(population.likelihood))
    if sequence.owed or worth < _FEWEST_RESCUED:
        return False
    sampler.weight(hurried=True)
    ledger.hurried_from = None
    population.resample(split_evenly(int(worth), pace.shares(), least=0), pace.options, shared_rng)
    return True
