"""One chain's only access to the clock. Whatever it returns is the same on all workers, and is on the tape."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.core.clock import Abandoned, current_clock
from pymc_anytime.core.schedule import ARRIVAL, COMPLETED, DEPARTURE, new_rota
from pymc_anytime.core.tape import Tape
from pymc_anytime.moves.kernel import Chains
from pymc_anytime.workers.worker import Worker

# Compiled loops return this often, so that Python can handle signals and report progress.
_SLICE = 0.1
# An evaluation is slow if it takes so many times the usual, and so many seconds. Past a stage's end, it is waited for
# as long as that or for this share of the pass.
_SLOW, _NOTICEABLE, _PATIENCE = 10, 0.25, 0.02
# Seconds that it is waited for past the end of the pass, and in any case.
_LATE, _LEAST = 0.03, 0.1


class Round(NamedTuple):
    """One spell on the serial schedule: the moves and seconds of each worker, and this worker's active chain."""

    moves: np.ndarray
    seconds: np.ndarray
    active: int


class Timekeeper:
    """Counts seconds from the start of a pass. Each worker reads its own clock, so hosts need not agree."""

    def __init__(self, worker: Worker, chain: int, recorded: np.ndarray | None, interruptible: bool = False) -> None:
        self.group = worker.group
        self.tape = Tape(worker.group, recorded)
        self.clock = current_clock()
        self.status = {"done": 0.0, "beta": 0.0, "moves": 0.0, "acceptance": 0.0}
        # This worker's evaluations that were abandoned for being slow: the seconds of each, and then its position.
        self.slow: list[list[float]] = []
        self.usual = 0.0  # the seconds of a move or an evaluation, lately
        self._worker, self._chain, self._interruptible = worker, chain, interruptible and recorded is None
        self.restart()

    def restart(self) -> None:
        """Begin a pass. ``total`` is the seconds that it may plan with, and ``end`` those after which it is late."""
        # The run was `cancelled` by a signal. A pass is also `stopping` once it abandons what it cannot do without.
        self.stopping = self.cancelled = bool(self.group.max(self._worker.should_stop())[0])
        self.total = self.end = math.inf
        self._origin = self._lap = self._reported = self.clock.now()
        self._waited, self._expired = self.group.wait_time, False

    def local(self, seconds: float) -> float:
        """Return what this worker's clock shows at a time of the chain. In a replay no time ever comes."""
        return math.inf if self.tape.replaying else self._origin + seconds

    def now(self) -> float:
        """Return the seconds since the start."""
        latest = self.group.max(self.clock.now() - self._origin, self._expired, self._worker.should_stop())
        seconds, expired = self.tape.note(latest[:2])
        self.cancelled = self.cancelled or bool(latest[2])
        self.stopping = self.stopping or self.cancelled or bool(expired)
        self.report()
        return float(seconds)

    def elapsed(self, tick: bool = True) -> float:
        """Return the seconds since the start by this worker's clock alone. What it decides must go on the tape."""
        return (self.clock.now() if tick else self.clock.glance()) - self._origin

    def signalled(self) -> bool:
        """Return, without waiting for the others, whether the run was asked to stop."""
        return self._worker.should_stop()

    def lap(self) -> tuple[list[float], list[float]]:
        """Return each worker's busy and waiting time since the last lap."""
        self.group.max()
        now, waited = self.clock.now(), self.group.wait_time
        busy, waiting = self.tape.share(now - self._lap - (waited - self._waited), waited - self._waited)
        self._lap, self._waited = now, waited
        return busy.tolist(), waiting.tolist()

    def report(self, **status: float) -> None:
        """Tell the progress bar. It hears of the end at once, and of the rest now and then."""
        self.status.update(status)
        now = self.clock.glance()
        if self.group.rank == 0 and (now > self._reported + _SLICE or "done" in status):
            self._reported = now
            self._worker.report(self._chain, self.status | {"done": max(self.status["done"], self.share_used())})

    def report_evidence(self, estimate: float, error: float) -> None:
        """Tell it of an estimate of the log evidence, unless it knows a better one."""
        if error <= self.status.get("error", math.inf):
            self.report(evidence=estimate, error=error)

    def share_used(self) -> float:
        """Return how far the chain is. It is not on the tape, so it must decide nothing in this run."""
        timed = 0 < self.total < math.inf
        return min(self.elapsed(tick=False) / self.total, 1) if timed else self.status["beta"]

    def attempt(self, work: Callable[[], Any], until: float = math.inf, slack: float = 0.0) -> bool:
        """Do work that is of no use after a time, and return False if it had to be abandoned.

        Its last evaluation begins within ``slack`` seconds. Within a pass it gets ample time to finish, since an
        exception at any point may harm the user's code.
        """
        patience = max(_PATIENCE * self.total, _SLOW * self.usual, _NOTICEABLE)
        moment = max(self.local(min(until + patience, self.end + _LATE)), self.clock.glance() + slack + _LEAST)
        try:
            self._worker.work(work, moment, self._interruptible)
        except Abandoned:
            return False
        return True

    def note_abandoned(self, began: float) -> None:
        """Keep the position of the evaluation that ``began`` then, unless it merely spanned the deadline."""
        seconds, position = self.clock.glance() - began, self._worker.slate[1:]
        # On a busy host the time can pass before any evaluation has begun.
        if seconds > max(_SLOW * self.usual, _NOTICEABLE) and not (self.signalled() or np.isnan(position).all()):
            self.slow.append([seconds, *position.tolist()])

    def run(self, chains: Chains, size: int, active: int, until: float, limit: float = math.inf) -> Round:
        """Let ``size`` chains take turns, from ``active`` on, until a time or for ``limit`` moves."""
        began = self.clock.now()
        rota = np.array(new_rota(began, active))
        deadline = self.local(until)
        if self.tape.replaying:
            limit = self.tape.peek(3)[:2, self.group.rank].sum()
        elif began > deadline:
            limit = 0
        while rota[COMPLETED] < limit:
            # Each return is a query like any other, so the run may as well end there.
            query = min(deadline, (now := self.clock.now()) + _SLICE)
            if not self.attempt(partial(chains.rotate, rota, query, float(limit)), until, max(query - now, 0)):
                self.note_abandoned(rota[DEPARTURE])
                self._expired = until == math.inf and not self.signalled()
                break
            if rota[ARRIVAL] > deadline or self._worker.should_stop():
                break
            self.report()
        if self.tape.replaying and self._worker.should_stop():
            raise KeyboardInterrupt
        overran = not math.isnan(rota[ARRIVAL])
        self.usual = (rota[DEPARTURE] - began) / rota[COMPLETED] if rota[COMPLETED] else self.usual
        moves, _, seconds = self.tape.share(rota[COMPLETED], overran, self.clock.now() - began)
        return Round(moves, seconds, int(active + moves[self.group.rank]) % size)
