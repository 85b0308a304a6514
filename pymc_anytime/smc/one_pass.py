"""One pass of a chain, from its source to the posterior: by the paper's algorithm, or by rounds of an archive."""

from contextlib import suppress
from typing import Any

import numpy as np

from pymc_anytime.core.resampling import split_evenly
from pymc_anytime.smc.algorithm import Sampler
from pymc_anytime.smc.answer import Answer
from pymc_anytime.smc.audits import check_overflow, note_final_particles
from pymc_anytime.smc.compilation import Program
from pymc_anytime.smc.draws import final_draws, time_outputs
from pymc_anytime.smc.first_population import first_population, resumed_population
from pymc_anytime.smc.mover import Mover
from pymc_anytime.smc.pacing.pace import Pace
from pymc_anytime.smc.pacing.rounds import keeps_archive
from pymc_anytime.smc.population import Population
from pymc_anytime.smc.rounds import Rounds
from pymc_anytime.smc.saver import Saver, Shelf
from pymc_anytime.smc.setting import Setting
from pymc_anytime.smc.source import Source
from pymc_anytime.smc.targets.tempering import Interrupted
from pymc_anytime.trust.ledger import Ledger

# An interrupted population that is worth fewer particles at the posterior gives no result.
_FEWEST_RESCUED = 50


class Pass:
    """It leaves a ``trail`` of its particles, for the scouts of a warm start."""

    def __init__(self, program: Program, source: Source, pace: Pace, ledger: Ledger, shelf: Shelf, seed: int) -> None:
        self._program, self._source, self._pace, self._ledger, self._shelf = program, source, pace, ledger, shelf
        self._seed, self._keeper = seed, pace.keeper
        streams = ([seed, shelf.lives, stream, shelf.passes] for stream in (0, 1 + pace.keeper.group.rank))
        self._shared_rng, self._rng = map(np.random.default_rng, streams)
        self._sequence = program.new_sequence(pace.options.threshold, source.anchor)
        self._archived = False
        self.trail: list[np.ndarray] = []

    def run(self, filters: list[int], saved: dict[str, Any] | None, last: bool) -> Answer:
        """Sample with these ``filters``, or go on from a ``saved`` state."""
        self._program.kernel.reset(self._pace.timed)
        draws = None
        with suppress(Interrupted):
            draws = self._sample(self._resume(saved) if saved else self._begin(filters), saved, last)
        return Answer(self._ledger, draws, self._keeper.stopping or draws is None)

    def _resume(self, saved: dict[str, Any]) -> Population:
        assert self._shelf.checkpoint is not None
        group, self._archived = self._keeper.group, "archive" in saved
        self._sequence.restore(saved["sequence"])
        return resumed_population(
            self._sequence, self._shelf.checkpoint.rows(saved, group.rank, group.size), self._pace
        )

    def _begin(self, filters: list[int]) -> Population:
        sequence, source, pace, rng = self._sequence, self._source, self._pace, self._rng
        trial, draw = (source.positions(self._seed, self._keeper.group.rank, rng) for _ in range(2))
        sequence.prepare(trial, filters, pace, rng)
        return first_population(sequence, source, draw, pace, self._ledger, rng, self._is_dear)

    def _is_dear(self, have: int) -> bool:
        """Decide, after so many evaluations, whether to keep an archive."""
        pace, workers = self._pace, self._keeper.group.size
        self._archived = bool(
            pace.options.unconstrained
            and self._source.normalised
            and pace.move_cost
            and keeps_archive(
                self._sequence.density, pace.move_cost * workers, self._keeper.total / pace.move_cost, have // workers
            )
        )
        return self._archived

    def _sample(self, population: Population, saved: dict[str, Any] | None, last: bool) -> np.ndarray | None:
        sequence, pace, ledger, keeper = self._sequence, self._pace, self._ledger, self._keeper
        outputs = self._program.target.outputs
        if keeper.stopping:
            return None
        if pace.timed:
            time_outputs(population, outputs, pace)
        setting = Setting(population, sequence, pace, ledger, self._rng, self._shared_rng)
        saver = Saver(self._shelf, setting, last, saved["done"] if saved else 0.0)
        mover = Mover(setting, self._program.kernel, self._source, saver)
        sampler, self.trail, complete = Sampler(setting, mover), mover.scouts.trail, False
        if self._archived:
            pace.direct, rounds = 0.0, Rounds(setting, self._source, saver, saved and saved["archive"])
            complete = rounds.run()
            self.trail += rounds.archive.by_round()
        if (saved or self._archived) and not (complete or keeper.stopping):
            # It first moves where it is.
            population.weigh(np.zeros(len(population.rows)))
            sampler.resample_and_move()
        sampler.run()
        if complete and keeper.stopping and 1 / ledger.mean_variance < _FEWEST_RESCUED:
            ledger.stages[-1]["beta"] = (ledger.archive or {})["beta"]
            return None
        if keeper.stopping and not (sequence.finished or _rescue(sampler, setting)):
            return None
        note_final_particles(setting)
        check_overflow(setting, self._program.target)
        return final_draws(population, outputs, pace, self._rng)


def _rescue(sampler: Sampler, setting: Setting) -> bool:
    """Weight an interrupted population straight to the posterior, if enough particles survive that."""
    population, sequence, pace, ledger, _, shared_rng = setting
    worth = population.worth((1 - sequence.beta) * population.likelihood)
    if sequence.owed or worth < _FEWEST_RESCUED:
        return False
    sampler.weight(hurried=True)
    ledger.hurried_from = None
    population.resample(split_evenly(int(worth), pace.shares(), least=0), pace.options, shared_rng)
    return True
