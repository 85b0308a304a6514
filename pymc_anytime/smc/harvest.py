"""One worker's evaluations between the exchanges of a chain that keeps an archive.

The evaluation that a deadline cuts off is more often a slow one, so none is cut off: each that is begun is finished and
counted, in this exchange or the next. A worker then stops by what it has seen so far, and by Wald's identity its draws
add up without bias. Nor does it wait for the others: it goes on with its old proposal until their news has come.
Only at the end of the pass is an evaluation abandoned.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.model.density import Density
from pymc_anytime.smc.pacing.timekeeper import Timekeeper

# Positions are drawn so many at a time, however many are used, so that their stream does not depend on the clock.
_DRAWN_AT_ONCE = 64
# A vectorised likelihood gets this share of what should fit in the time, and at most so many times its last batch.
_BATCH_SHARE, _BATCH_GROWTH = 0.7, 8


class News(NamedTuple):
    """What all workers have done since the last exchange."""

    rows: np.ndarray
    rounds: np.ndarray
    notes: list[Any]
    now: float
    rate: float  # evaluations a second, of all workers
    arithmetic: float  # the seconds of the slowest worker's last fit
    busy: list[float]
    waiting: list[float]


class Harvester:
    """Evaluates draws of the current proposal."""

    def __init__(self, density: Density, keeper: Timekeeper, rng: np.random.Generator, cost: float) -> None:
        self._density, self._keeper, self._rng = density, keeper, rng
        self._rows: list[np.ndarray] = []
        self._rounds: list[int] = []
        self._batched = density.vectorized or density.block > 1
        self._cost, self._batch = cost, 1  # seconds for one evaluation; points in one call
        self._counts = np.zeros(3)  # evaluations made early and in the round itself, and the steps of a chore
        self._seconds = self._waited = 0.0
        self._early = np.zeros((1, keeper.group.size))
        self._lap = keeper.elapsed()

    def switch(self, which: int, draw: Callable[[int, np.random.Generator], np.ndarray]) -> None:
        """Take the proposal of a round."""
        self._which, self._draw, self._pool = which, draw, np.empty((0, self._density.dim))
        self._stream = np.random.default_rng(self._rng.integers(2**63))
        self._density.reseed(self._rng)

    def _evaluate(self, count: int, early: bool) -> None:
        while len(self._pool) < count:
            self._pool = np.concatenate([self._pool, self._draw(_DRAWN_AT_ONCE, self._stream)])
        positions, self._pool = self._pool[:count], self._pool[count:]
        keeper, made = self._keeper, list[np.ndarray]()
        began, keeper.usual = keeper.clock.glance(), self._cost * count
        if not keeper.attempt(lambda: made.append(self._density.rows_at(positions))):
            keeper.note_abandoned(began)
            return
        self._rows += made
        self._rounds += [self._which] * count
        self._seconds += keeper.clock.now() - began
        self._counts[0 if early else 1] += count

    def _step(self, chore: Callable[[], bool]) -> bool:
        began, busy = self._keeper.clock.glance(), list[bool]()
        self._keeper.usual = self._cost * (1 + self._density.dim)
        if done := self._keeper.attempt(lambda: busy.append(chore())):
            return busy[0]
        self._keeper.note_abandoned(began)
        return done

    def _replayed(self, part: int) -> int:
        return int(self._keeper.tape.peek(len(self._counts))[part, self._keeper.group.rank])

    def work(self, until: float, most: float, last_start: float, chore: Callable[[], bool]) -> None:
        """Evaluate until a time, or ``most`` points. ``chore()`` comes first, as long as it has work."""
        keeper = self._keeper
        if keeper.tape.replaying:
            for _ in range(self._replayed(2)):
                chore()
            if count := self._replayed(1):
                self._evaluate(count, early=False)
            return
        until = min(until, last_start)
        while keeper.elapsed(tick=False) < until and not keeper.signalled() and self._step(chore):
            self._counts[2] += 1
        while (left := until - keeper.elapsed(tick=False)) > 0 and self._counts[1] < most and not keeper.signalled():
            if self._batched:
                cost = self._seconds / self._counts[:2].sum() if self._seconds else self._cost
                fitting = min(_BATCH_SHARE * left / cost + 1, _BATCH_GROWTH * self._batch, most - self._counts[1] + 1)
                self._batch = max(self._batch, int(fitting))
            self._evaluate(int(fitting) if self._batched else 1, early=False)
            keeper.report()

    def exchange(self, note: Any, arithmetic: float, last_start: float) -> News:
        """Share this worker's evaluations and a ``note``, and evaluate on until those of all others are here."""
        keeper, now = self._keeper, self._keeper.elapsed(tick=False)
        rows = np.concatenate([np.empty((0, self._density.width)), *self._rows])
        self._cost = self._seconds / len(rows) if self._seconds else self._cost
        numbers = [*self._counts, now, 1 / self._cost, arithmetic, now - self._lap - self._waited, self._waited]
        parcel = rows, self._rounds, note, numbers, keeper.signalled()
        self._rows, self._rounds, self._counts, self._seconds, self._lap = [], [], np.zeros(3), 0.0, now
        pending = keeper.group.post(parcel)
        # Nobody waits on a virtual clock, so there is nothing to do meanwhile.
        while not (keeper.tape.replaying or keeper.clock.virtual or pending.done() or keeper.signalled()):
            if keeper.elapsed() >= last_start:
                break
            self._evaluate(1, early=True)
        began = keeper.elapsed(tick=False)
        parts, rounds, notes, table, stops = zip(*pending.result(), strict=True)
        self._waited = keeper.elapsed(tick=False) - began
        keeper.stopping = keeper.stopping or any(stops)
        early, _, _, times, rates, fits, busy, waiting = keeper.tape.note(np.array(table).T)
        # How many each worker made meanwhile is known only at the next exchange, but a replay needs it now.
        if not keeper.tape.replaying:
            self._early[:] = early
        self._early = keeper.tape.note(np.zeros((1, keeper.group.size)))
        if keeper.tape.replaying and (count := int(self._early[0, keeper.group.rank])):
            self._evaluate(count, early=True)
        which = np.concatenate([np.array(own, dtype=np.int64) for own in rounds])
        return News(
            np.concatenate(parts),
            which,
            list(notes),
            times.max(),
            rates.sum(),
            fits.max(),
            busy.tolist(),
            waiting.tolist(),
        )
