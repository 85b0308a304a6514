"""Saves one chain to its checkpoint when that is due."""

import math
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from pymc_anytime.core.clock import Clock
from pymc_anytime.core.group import Group
from pymc_anytime.smc.setting import Setting
from pymc_anytime.storage.checkpoint import Checkpoint

# The most seconds of moves that a kill can lose, unless saving is itself slow.
_SAVE_INTERVAL = 20.0
# From one save to the next, the run takes at least this multiple of the time of a save.
_TIME_PER_SAVE = 10


def lives_after(saved: dict[str, Any] | None) -> int:
    """Return how often a chain has been resumed, if it goes on from this state."""
    return saved["lives"] + 1 if saved else 0


class Saver:
    """Does nothing without a checkpoint. ``spent()`` gives the seconds of the budget that are gone."""

    def __init__(
        self,
        checkpoint: Checkpoint | None,
        chain: int,
        setting: Setting,
        saved: dict[str, Any] | None,
        spent: Callable[[], float],
    ) -> None:
        self._checkpoint, self._chain, self._setting, self._spent = checkpoint, chain, setting, spent
        self._keeper = setting.pace.keeper
        self._lives, self._done_before = lives_after(saved), saved["done"] if saved else 0.0
        self._due = 0.0
        self.interval = float(self._keeper.tape.share(_SAVE_INTERVAL if checkpoint else math.inf).min())

    def save_progress(self) -> None:
        """Save the population, unless the last save is too recent."""
        if self._checkpoint:
            self._save(self._progress(), self._setting.population.rows, forced=self._keeper.stopping)

    def save_archive(self, rows: np.ndarray, plain: Callable[[], dict[str, Any]]) -> None:
        """Save a chain's archive. Every worker holds all of it, so the first saves alone and none waits."""
        if self._checkpoint and self._keeper.group.rank == 0 and (self._keeper.stopping or Clock().now() >= self._due):
            self._save(self._progress() | {"archive": plain()}, rows, forced=True, group=Group())

    def _progress(self) -> dict[str, Any]:
        done = self._done_before + (1 - self._done_before) * self._keeper.share_used()
        return {"finished": False, "done": done, "sequence": self._setting.sequence.state()}

    def save_draws(self, values: np.ndarray, names: list[str]) -> None:
        """Save the outputs of a finished chain's draws."""
        if self._checkpoint:
            group = self._keeper.group
            state = {"finished": True, "done": 1.0, "outputs": names, "tape": self._keeper.tape.contents().tolist()}
            self._save(
                state | {"sequence": self._setting.sequence.state()},
                np.array_split(values, group.size)[group.rank],
                forced=True,
            )

    def _save(self, state: dict[str, Any], rows: np.ndarray, forced: bool, group: Group | None = None) -> None:
        assert self._checkpoint is not None
        began, group, ledger = Clock().now(), group or self._keeper.group, self._setting.ledger
        if forced or group.gather(began >= self._due)[0]:
            # Where one worker saves alone, its own evaluations stand for those of the others.
            made = sum(group.gather(self._setting.sequence.density.evaluations)) * self._keeper.group.size / group.size
            plain = asdict(ledger) | {"evaluations": ledger.evaluations + made}
            state = {**state, "lives": self._lives, "ledger": plain, "spent": self._spent()}
            ledger.save_failure = self._checkpoint.save(self._chain, state, rows, group) or ledger.save_failure
            self._due = began + _TIME_PER_SAVE * (Clock().now() - began)
