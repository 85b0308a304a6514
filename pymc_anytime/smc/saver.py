"""Saves one pass of a chain to its checkpoint when that is due."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pymc_anytime.core.clock import Clock
from pymc_anytime.core.group import Group
from pymc_anytime.smc.setting import Setting
from pymc_anytime.storage.checkpoint import ARCHIVE, Checkpoint

# The most seconds of moves that a kill can lose, unless saving is itself slow.
_SAVE_INTERVAL = 20.0
# From one save to the next, the run takes at least this multiple of the time of a save.
_TIME_PER_SAVE = 10


@dataclass
class Shelf:
    """A chain's place in a checkpoint, if there is one. ``spent()`` gives the seconds of the budget that are gone."""

    checkpoint: Checkpoint | None
    chain: int
    lives: int  # how often the chain has been resumed
    passes: int  # how many it has finished
    spent: Callable[[], float]

    def save(self, part: str, state: dict[str, Any], rows: np.ndarray, group: Group) -> str:
        """Save one of the chain's states. Return why that failed, or nothing."""
        state = state | {"lives": self.lives, "passes": self.passes, "spent": self.spent()}
        return self.checkpoint.save(f"{self.chain}{part}", state, rows, group) if self.checkpoint else ""


class Saver:
    """Does nothing without a checkpoint. The pass is the chain's ``last`` or not, and this share of it was ``done``."""

    def __init__(self, shelf: Shelf, setting: Setting, last: bool, done: float) -> None:
        self._shelf, self._checkpoint, self._setting = shelf, shelf.checkpoint, setting
        self._keeper, self._last, self._done_before = setting.pace.keeper, last, done
        self._due = 0.0
        self.interval = float(self._keeper.tape.least(_SAVE_INTERVAL if shelf.checkpoint else math.inf)[0])

    def save_progress(self) -> None:
        """Save the population, unless the last save is too recent."""
        if self._checkpoint:
            self._save(self._progress(), self._setting.population.rows, forced=self._keeper.stopping)

    def save_archive(self, rows: np.ndarray, plain: Callable[[], dict[str, Any]], whole: bool = False) -> None:
        """Save a chain's archive. Every worker holds all of it, so the first saves alone and none waits.

        The ``whole`` archive of a last pass is kept apart, for a call with a larger budget.
        """
        kept = whole and self._last and not self._keeper.stopping
        if (
            self._checkpoint
            and self._keeper.group.rank == 0
            and (whole or self._keeper.stopping or Clock().now() >= self._due)
        ):
            self._save(self._progress() | {"archive": plain()}, rows, True, Group(), ARCHIVE * kept)

    def _progress(self) -> dict[str, Any]:
        done = self._done_before + (1 - self._done_before) * self._keeper.share_used()
        return {"finished": False, "last": self._last, "done": done, "sequence": self._setting.sequence.state()}

    def _save(
        self, state: dict[str, Any], rows: np.ndarray, forced: bool, group: Group | None = None, part: str = ""
    ) -> None:
        began, group, ledger = Clock().now(), group or self._keeper.group, self._setting.ledger
        if forced or group.broadcast(began >= self._due):
            self._setting.sequence.density.release(rows)
            # Where one worker saves alone, its own evaluations stand for those of the others.
            made = group.count(self._setting.sequence.density.evaluations) * self._keeper.group.size / group.size
            plain = asdict(ledger) | {"evaluations": ledger.evaluations + made}
            ledger.save_failure = self._shelf.save(part, state | {"ledger": plain}, rows, group) or ledger.save_failure
            self._due = began + _TIME_PER_SAVE * (Clock().now() - began)
