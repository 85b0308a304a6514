"""Saves one chain to its checkpoint when that is due, and hands saved rows back."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_anytime.chain.answer import Answer, Settings
from pymc_anytime.core.clock import Clock
from pymc_anytime.core.group import Group
from pymc_anytime.fitted.reference import Region
from pymc_anytime.model.density import Density
from pymc_anytime.passes.contract import Progress
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.storage.chain_state import SavedAnswer, SavedChain, SavedProgress, plain
from pymc_anytime.storage.checkpoint import ANSWER, Checkpoint
from pymc_anytime.storage.identity import agree

# The most seconds of moves that a kill can lose, unless saving is itself slow.
_SAVE_INTERVAL = 20.0
# From one save to the next, the run takes at least this multiple of the time of a save.
_TIME_PER_SAVE = 10
# This many saved rows are evaluated again, if that takes no more than this share of the pass.
_CHECKED, _CHECKING = 8, 0.01
# Noisy densities may differ by this many nats on average, and this multiple of their variance and deviation more.
_NOISY_SLACK, _CHANCE = 1.0, 5


def _agree_within_noise(gaps: np.ndarray) -> bool:
    """Moves favour estimates that came out high, so the stored ones exceed fresh ones by about their variance."""
    if len(gaps) < _CHECKED or not np.isfinite(gaps).all():
        return True
    return bool(abs(gaps.mean()) < _NOISY_SLACK + _CHANCE * (gaps.var() + gaps.std()))


class ChainSaver:
    """Does nothing without a checkpoint. ``times()`` gives the seconds that the run and the chain have used."""

    def __init__(
        self,
        place: tuple[Checkpoint | None, int],
        saved: SavedChain,
        settings: Settings,
        evaluator: Evaluator,
        times: Callable[[], tuple[float, float]],
    ) -> None:
        (self._checkpoint, self._chain), self._saved, self._settings = place, saved, settings
        self._evaluator, self._times, self._due = evaluator, times, 0.0
        self.lives = max((state.lives + 1 for state in saved.states), default=0)
        self.passes = max((state.passes for state in saved.states), default=0)
        self.interval = float(evaluator.log.least(_SAVE_INTERVAL if self._checkpoint else math.inf)[0])
        self.failure = ""  # why a save has failed

    def rows(self, density: Density, relative_cost: float = 1.0) -> np.ndarray:
        """Return this worker's part of the saved rows, after checking on a few that they still have their density."""
        assert self._checkpoint and self._saved.progress
        evaluator = self._evaluator
        rows = self._checkpoint.rows(self._saved.progress.shards, evaluator.group.rank, evaluator.group.size)
        same = rows.shape[1] == density.width
        for size in (1, _CHECKED):
            if same and (size == 1 or size * evaluator.cost < _CHECKING * evaluator.allowance.seconds):
                stored = density.parts(rows[density.parts(rows).alive][:: max(len(rows) // size, 1)][:size])
                fresh, spell = evaluator.evaluate(density, stored.positions, evaluator.allowance.end)
                evaluator.learn(spell.moves * relative_cost, spell.seconds)
                before, now = stored.target()[: len(fresh)], density.parts(fresh).target()
                own = _agree_within_noise(before - now) if density.noisy else agree(now, before).all()
                same = not evaluator.group.count(not own)
        if not same:
            raise ValueError(
                "The checkpoint is of another model or other data: its particles now have other densities. "
                "It was left as it is; use another path to start afresh."
            )
        return rows

    def _common(self) -> dict[str, Any]:
        (spent, used), filters = self._times(), getattr(self._settings.program.density, "setup", [])
        return {"lives": self.lives, "passes": self.passes, "spent": spent, "used": used, "filters": filters}

    def save(self, progress: Callable[[], Progress], forced: bool = False, alone: bool = False) -> None:
        """Save unless the last save is too recent. If the rows are the same on all workers, one saves ``alone``."""
        began, evaluator = Clock().now(), self._evaluator
        if not self._checkpoint or (alone and evaluator.group.rank):
            return
        group = Group() if alone else evaluator.group
        if forced or group.broadcast(began >= self._due):
            (engine, rows), counts = progress(), evaluator.tally.counts
            # Where one worker saves alone, its own evaluations stand for those of the others.
            made = group.count(self._settings.program.density.evaluations) * evaluator.group.size / group.size
            counts = replace(counts, evaluations=counts.evaluations + made)
            state = SavedProgress(**self._common(), seconds=evaluator.allowance.seconds, counts=counts, engine=engine)
            self.failure = self._checkpoint.save(self._chain, plain(state), rows, group) or self.failure
            self._due = began + _TIME_PER_SAVE * (Clock().now() - began)

    def save_answer(self, answer: Answer, regions: list[Region], budget: float | None) -> None:
        """Save an answer, which is final within a ``budget``."""
        if not self._checkpoint or answer.draws is None:
            return
        group, slots = self._evaluator.group, self._settings.program.target.outputs.layout.slots
        state = SavedAnswer(
            **self._common(),
            finished=answer.final,
            budget=budget,
            record=replace(answer.record, save_failure=""),
            regions=[region.plain() for region in regions],
            outputs={name: slot.stop - slot.start for name, slot in slots.items()},
            log=answer.log.tolist(),
            cut=answer.cut,
        )
        own = np.array_split(answer.draws, group.size)[group.rank]
        self.failure = self._checkpoint.save(f"{self._chain}{ANSWER}", plain(state), own, group) or self.failure

    def discard_progress(self) -> None:
        """Free the room of particles that no later call will need."""
        if self._checkpoint and not self.failure and not self._evaluator.group.rank:
            self._checkpoint.discard(self._chain)
