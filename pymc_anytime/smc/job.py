"""What each worker does in an SMC run: its chains one after another, with their checkpoints."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pymc_anytime.core.clock import Clock, current_clock
from pymc_anytime.core.resampling import split_evenly
from pymc_anytime.core.weights import effective_size
from pymc_anytime.results.checkpoint import Checkpoint
from pymc_anytime.results.record import ChainResult, Ledger
from pymc_anytime.smc.ends import Positions, final_draws, first_population, resumed_population, time_outputs
from pymc_anytime.smc.loop import Sampler
from pymc_anytime.smc.options import Options
from pymc_anytime.smc.pace import Pace, TimedPace
from pymc_anytime.smc.program import Program
from pymc_anytime.smc.tempering import Interrupted
from pymc_anytime.smc.timekeeper import Timekeeper
from pymc_anytime.workers.worker import Worker

# The most seconds of moves that a kill can lose, unless saving is itself slow.
_SAVE_INTERVAL = 20.0
# From one save to the next, the run takes at least this multiple of the time of a save.
_TIME_PER_SAVE = 10
_FEWEST_RESCUED = 50


class _Saver:
    """Saves one chain when that is due."""

    def __init__(self, checkpoint: Checkpoint, chain: int, keeper: Timekeeper, spent: Callable[[], float]) -> None:
        self._checkpoint, self._chain, self._keeper, self._spent = checkpoint, chain, keeper, spent
        self._due = 0.0

    def save(self, state: dict[str, Any], ledger: Ledger, rows: np.ndarray, forced: bool) -> None:
        began, group = Clock().now(), self._keeper.group
        if forced or group.gather(began >= self._due)[0]:
            state = {**state, "ledger": asdict(ledger), "spent": self._spent()}
            ledger.save_failure = self._checkpoint.save(self._chain, state, rows, group) or ledger.save_failure
            self._due = began + _TIME_PER_SAVE * (Clock().now() - began)


@dataclass
class SMCJob:
    """Runs the chains ``assigned`` to each team."""

    program: Program
    options: Options
    seeds: list[int]
    assigned: list[list[int]]
    starts: list[np.ndarray | None]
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
        to_do = [max(1 - self.saved.get(chain, {}).get("done", 0.0), 0.05) for chain in chains]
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

    def _run_chain(self, chain: int, pace: Pace, spent: Callable[[], float]) -> ChainResult:
        keeper, program, saved = pace.keeper, self.program, self.saved.get(chain)
        group, outputs = keeper.group, program.target.outputs
        lives = saved["lives"] + 1 if saved else 0
        shared_rng, rng = (np.random.default_rng([self.seeds[chain], lives, stream]) for stream in (0, 1 + group.rank))
        sequence = program.new_sequence(self.options.threshold)
        program.kernel.reset(pace.timed)
        if saved and self.checkpoint:
            ledger = Ledger(**saved["ledger"] | {"save_failure": ""})
            sequence.restore(saved["sequence"])
            population = resumed_population(sequence, self.checkpoint.rows(saved, group.rank, group.size), pace)
        else:
            ledger = Ledger()
            sequence.prepare(self._positions(chain, group.rank, rng)[0], pace, rng)
            population = first_population(sequence, *self._positions(chain, group.rank, rng), pace, ledger, rng)
        if keeper.stopping:
            return ChainResult(ledger, None, keeper.tape.contents(), interrupted=True)
        if pace.timed:
            time_outputs(population, outputs, pace)

        sampler = Sampler(population, sequence, program.kernel, pace, ledger, (shared_rng, rng))
        sampler.bridged = program.target.normalised or self.starts[chain] is not None
        saver = _Saver(self.checkpoint, chain, keeper, spent) if self.checkpoint else None
        sampler.longest_round = keeper.tape.share(_SAVE_INTERVAL if saver else math.inf).min()
        earlier = saved["done"] if saved else 0.0

        def save() -> None:
            if saver:
                done = earlier + (1 - earlier) * keeper.share_used()
                state = {"finished": False, "lives": lives, "done": done, "sequence": sequence.state()}
                saver.save(state, ledger, population.rows, forced=keeper.stopping)

        sampler.after_round = save
        sampler.run(resumed=saved is not None)
        if keeper.stopping and not (sequence.finished or self._rescue(sampler, pace, shared_rng)):
            return ChainResult(ledger, None, keeper.tape.contents(), interrupted=True)
        values = final_draws(population, outputs, pace, rng)
        result = ChainResult(ledger, values, keeper.tape.contents(), keeper.stopping)
        if saver and not keeper.stopping:
            state = {"finished": True, "lives": lives, "done": 1.0, "outputs": list(outputs.layout.slots)}
            saver.save(
                state | {"tape": result.tape.tolist()},
                ledger,
                np.array_split(values, group.size)[group.rank],
                forced=True,
            )
        keeper.report(done=1.0)
        return result

    def _rescue(self, sampler: Sampler, pace: Pace, shared_rng: np.random.Generator) -> bool:
        """Weight an interrupted population straight to the posterior, if enough particles survive that."""
        population, sequence = sampler.population, sampler.sequence
        worth = effective_size((1 - sequence.beta) * population.pooled(population.likelihood))
        if sequence.owed or worth < _FEWEST_RESCUED:
            return False
        sampler.weight(hurried=True)
        sampler.ledger.hurried_from = None
        population.resample(split_evenly(int(worth), pace.shares(), least=0), self.options, shared_rng)
        return True
