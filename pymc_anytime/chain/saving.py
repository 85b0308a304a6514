"""Saves one chain to its checkpoint when that is due, and hands saved rows back."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_anytime.chain.answer import Answer, Assignment, RunSettings
from pymc_anytime.core.clock import Clock
from pymc_anytime.core.group import Group
from pymc_anytime.engines.contract import Engine
from pymc_anytime.fitted.regions import Region
from pymc_anytime.model.density import Density
from pymc_anytime.passes.draws import packed
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.products import Progress
from pymc_anytime.storage.chain_state import SavedAnswer, SavedProgress, plain
from pymc_anytime.storage.checkpoint import ANSWER
from pymc_anytime.storage.identity import agree

_SAVE_INTERVAL = 20.0  # seconds of moves that a kill can lose, unless saving is itself slow
_TIME_PER_SAVE = 10  # the least time between saves, in durations of a save; saving then takes a tenth at most
_CHECKED_ROWS = 8  # saved rows that are evaluated again; fewer would not show a shift in a noisy density
_CHECKING_SHARE = 0.01  # of the pass; if they would take longer, one row is checked
_NOISY_SLACK = 1.0  # nats by which noisy densities may differ on average, whatever their variance
_CHANCE = 5  # times their variance and their standard deviation, by which they may differ besides


def _agree_within_noise(gaps: np.ndarray) -> bool:
    """Return whether noise can explain the ``gaps`` between stored log densities and fresh ones.

    Moves favour estimates that came out high, so the stored ones exceed fresh ones by about their variance.
    """
    if len(gaps) < _CHECKED_ROWS or not np.isfinite(gaps).all():
        return True
    return bool(abs(gaps.mean()) < _NOISY_SLACK + _CHANCE * (gaps.var() + gaps.std()))


class ChainSaver:
    """Writes one chain's progress and answers to the checkpoint, and does nothing if there is none.

    ``times()`` gives the seconds that the run and the chain have used. ``lives`` counts its resumptions.
    """

    engine: Engine  # that of the current pass

    def __init__(
        self, settings: RunSettings, given: Assignment, evaluator: Evaluator, times: Callable[[], tuple[float, float]]
    ) -> None:
        self._settings = settings
        self._checkpoint = settings.checkpoint
        self._chain = given.number
        self._saved = given.saved
        self._evaluator = evaluator
        self._times = times
        self._due = 0.0  # the time of the next save, by the real clock
        self._passes = max((state.passes for state in given.saved.states), default=0)
        self.lives = max((state.lives + 1 for state in given.saved.states), default=0)
        self.interval = float(evaluator.log.least(_SAVE_INTERVAL if self._checkpoint else math.inf)[0])
        self.failure = ""  # why a save has failed

    def table(self) -> np.ndarray:
        """Return all rows that were saved, as they are."""
        assert self._checkpoint and self._saved.progress
        return self._checkpoint.rows(self._saved.progress.shards)

    def rows(self, density: Density, relative_cost: float = 1.0, further_columns: int = 0) -> np.ndarray:
        """Return this worker's part of the saved rows, after checking on a few that they still have their density."""
        assert self._checkpoint and self._saved.progress
        evaluator = self._evaluator
        rows = self._checkpoint.rows(self._saved.progress.shards, evaluator.group.rank, evaluator.group.size)
        particles = rows[:, : density.width]
        same = rows.shape[1] == density.width + further_columns
        # The first check also measures what the second would cost.
        same = same and self._have_same_density(particles, 1, density, relative_cost)
        if same and _CHECKED_ROWS * evaluator.cost < _CHECKING_SHARE * evaluator.allowance.seconds:
            same = self._have_same_density(particles, _CHECKED_ROWS, density, relative_cost)
        if not same:
            raise ValueError(
                "The checkpoint is of another model or other data: its particles now have other densities. "
                "It was left as it is; use another path to start afresh."
            )
        return rows

    def _have_same_density(self, rows: np.ndarray, count: int, density: Density, relative_cost: float) -> bool:
        evaluator = self._evaluator
        alive = rows[density.parts(rows).alive]
        stored = density.parts(alive[:: max(len(rows) // count, 1)][:count])
        fresh, spell = evaluator.evaluate(density, stored.positions, evaluator.allowance.end)
        evaluator.learn(spell.moves * relative_cost, spell.seconds)
        before = stored.target()[: len(fresh)]
        now = density.parts(fresh).target()
        same = _agree_within_noise(before - now) if density.noisy else agree(now, before).all()
        return not evaluator.group.count(not same)

    def _shared_fields(self) -> dict[str, Any]:
        spent, used = self._times()
        filters = self._settings.program.filter_setup
        return {"lives": self.lives, "passes": self._passes, "spent": spent, "used": used, "filters": filters}

    def save(self, progress: Callable[[], Progress], forced: bool = False, alone: bool = False) -> None:
        """Save unless the last save is too recent. If the rows are the same on all workers, one saves ``alone``."""
        evaluator = self._evaluator
        if not self._checkpoint or (alone and evaluator.group.rank):
            return
        began = Clock().now()
        group = Group() if alone else evaluator.group
        if not (forced or group.broadcast(began >= self._due)):
            return
        of_the_engine, rows = progress()
        # Where one worker saves alone, its own evaluations stand for those of the others.
        made = group.count(self._settings.program.density.evaluations) * evaluator.group.size / group.size
        counts = evaluator.tally.counts
        state = SavedProgress(
            **self._shared_fields(),
            seconds=evaluator.allowance.seconds,
            counts=replace(counts, evaluations=counts.evaluations + made),
            engine=of_the_engine | {"engine": self.engine.name},
            cumulative=self.engine.cumulative,
        )
        self.failure = self._checkpoint.save(self._chain, plain(state), rows, group) or self.failure
        self._due = began + _TIME_PER_SAVE * (Clock().now() - began)

    def end_pass(self, answer: Answer, regions: list[Region]) -> None:
        """Count a pass, and save the answer that stands after it."""
        self._passes += 1
        if answer.interrupted or answer.draws is None:
            return
        self.save_answer(answer, regions, self._settings.budget)
        # No later call will need the particles of a pass that has ended.
        obsolete = answer.final and not self.engine.cumulative
        if self._checkpoint and obsolete and not self.failure and not self._evaluator.group.rank:
            self._checkpoint.discard(self._chain)

    def save_answer(self, answer: Answer, regions: list[Region], budget: float | None) -> None:
        """Save an answer with the run's ``budget``, so that a later call can tell whether it has more time."""
        if not self._checkpoint or answer.draws is None:
            return
        group = self._evaluator.group
        slots = self._settings.program.target.outputs.layout.slots
        table, contents = packed(answer.groups)
        state = SavedAnswer(
            **self._shared_fields(),
            finished=answer.final,
            budget=budget,
            record=replace(answer.record, save_failure=""),
            regions=[region.plain() for region in regions],
            outputs={name: slot.stop - slot.start for name, slot in slots.items()},
            contents=contents,
            log=answer.log.tolist(),
            cut=answer.cut,
        )
        own = np.array_split(table, group.size)[group.rank]
        self.failure = self._checkpoint.save(f"{self._chain}{ANSWER}", plain(state), own, group) or self.failure
