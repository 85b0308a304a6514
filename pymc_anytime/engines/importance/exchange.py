"""One worker's evaluations between two exchanges with the others.

The evaluation that a deadline cuts off is more often a slow one, so none is cut off: each that is begun is finished and
counted, in this exchange or the next. A worker then stops by what it has seen so far, and by Wald's identity its draws
add up without bias. Nor does it wait for the others: it goes on with its old proposal until their news has come.
Only at the end of the run is an evaluation abandoned.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymc_anytime.model.density import Density
from pymc_anytime.passes.evaluator import Evaluator

# Positions are drawn this many at a time, however many are used, so that their stream does not depend on the clock.
_DRAWN_AT_ONCE = 256
# A vectorised likelihood gets this share of what should fit in the time, and at most this many times its last batch.
_BATCH_SHARE, _BATCH_GROWTH = 0.7, 8
# Quick evaluations are made in batches of these seconds, so that little goes to the work around each. On a
# virtual clock that work is free.
_BRIEF = 2e-3


class News(NamedTuple):
    """What all workers have done since the last exchange."""

    rows: np.ndarray
    iterations: np.ndarray
    now: float
    signalled: bool
    rates: np.ndarray  # each worker's evaluations in a second
    arithmetic: float  # the seconds of the slowest worker's last fit
    busy: list[float]
    waiting: list[float]


class Exchanger:
    """Evaluates draws of the current proposal."""

    def __init__(self, density: Density, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self._density, self._evaluator, self._rng = density, evaluator, rng
        self._rows: list[np.ndarray] = []
        self._iterations: list[int] = []
        self._batched = density.vectorized or density.block > 1
        self._cost = evaluator.cost * evaluator.group.size  # the seconds of one evaluation
        self._batch = 1  # the most points in one call so far
        self._counts = np.zeros(2)  # evaluations made during the last exchange, and since
        self._seconds = self._waited = 0.0
        self.ready = self._begun = False  # whether it has a proposal, and whether it has begun an evaluation
        self._early = np.zeros((1, evaluator.group.size))
        self._lap = evaluator.elapsed(tick=True)

    def switch(self, which: int, draw: Callable[[int, np.random.Generator], np.ndarray]) -> None:
        """Take the proposal of an iteration."""
        self._which, self._draw, self._pool = which, draw, np.empty((0, self._density.dim))
        self._stream = np.random.default_rng(self._rng.integers(2**63))
        self._density.reseed(self._rng)
        self.ready = True

    def _evaluate(self, count: int, early: bool) -> None:
        while len(self._pool) < count:
            self._pool = np.concatenate([self._pool, self._draw(_DRAWN_AT_ONCE, self._stream)])
        positions, self._pool = self._pool[:count], self._pool[count:]
        began, self._begun = self._evaluator.elapsed(), True
        if (rows := self._evaluator.evaluate_alone(self._density, positions)) is not None:
            self._rows.append(rows)
            self._iterations += [self._which] * count
            self._seconds += self._evaluator.elapsed(tick=True) - began
            self._counts[0 if early else 1] += count

    def work(self, until: float, most: float, least: int = 0) -> None:
        """Evaluate until a time, or ``most`` points. If it has yet to begin, it makes ``least`` whatever the time."""
        evaluator = self._evaluator
        if evaluator.log.replaying:
            if count := int(evaluator.log.peek(len(self._counts))[1, evaluator.group.rank]):
                self._evaluate(count, early=False)
            return
        if least and not (self._begun or evaluator.signalled()):
            self._evaluate(least, early=False)
        while (left := until - evaluator.elapsed()) > 0 and self._counts[1] < most and not evaluator.signalled():
            cost = self._seconds / self._counts.sum() if self._seconds else self._cost
            seconds = _BATCH_SHARE * (left if self._batched else min(left, _BRIEF) * (not evaluator.clock.virtual))
            fitting = min(seconds / cost + 1 if cost else 1, _BATCH_GROWTH * self._batch, most - self._counts[1] + 1)
            self._batch = max(self._batch, int(fitting))
            self._evaluate(int(fitting), early=False)
            evaluator.report()

    def exchange(self, arithmetic: float, last_start: float) -> News:
        """Share this worker's evaluations, and evaluate on until those of all others are here."""
        evaluator, now = self._evaluator, self._evaluator.elapsed()
        rows = np.concatenate([np.empty((0, self._density.width)), *self._rows])
        of_prior = np.equal(self._iterations, 0)
        for part in (of_prior, ~of_prior):
            evaluator.tally.screen(own := rows[part], part is of_prior)
            rows[part] = own
        self._cost = self._seconds / len(rows) if self._seconds else self._cost
        numbers = [*self._counts, now, 1 / self._cost, arithmetic, now - self._lap - self._waited, self._waited]
        parcel = rows, self._iterations, numbers, evaluator.signalled()
        self._rows, self._iterations, self._counts, self._seconds, self._lap = [], [], np.zeros(2), 0.0, now
        pending = evaluator.group.post(parcel)
        # Nobody waits on a virtual clock, so there is nothing to do meanwhile.
        while not (evaluator.log.replaying or evaluator.clock.virtual or pending.done() or evaluator.signalled()):
            if evaluator.elapsed(tick=True) >= last_start:
                break
            self._evaluate(1, early=True)
        began = evaluator.elapsed()
        parts, iterations, table, stops = zip(*pending.result(), strict=True)
        self._waited = evaluator.elapsed() - began
        early, _, times, rates, fits, busy, waiting = evaluator.log.note(np.array(table).T)
        # How many each worker made meanwhile is known only at the next exchange, but a replay needs it now.
        if not evaluator.log.replaying:
            self._early[:] = early
        self._early = evaluator.log.note(np.zeros((1, evaluator.group.size)))
        if evaluator.log.replaying and (count := int(self._early[0, evaluator.group.rank])):
            self._evaluate(count, early=True)
        which = np.concatenate([np.array(own, dtype=np.int64) for own in iterations])
        rows = np.concatenate(parts)
        return News(rows, which, times.max(), any(stops), rates, fits.max(), busy.tolist(), waiting.tolist())
