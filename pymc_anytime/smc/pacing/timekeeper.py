"""One chain's only access to the clock. Whatever it returns is the same on all workers, and is on the tape."""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.core.clock import current_clock
from pymc_anytime.core.schedule import ARRIVAL, COMPLETED, new_rota
from pymc_anytime.core.tape import Tape
from pymc_anytime.moves.kernel import Chains
from pymc_anytime.workers.worker import Worker

# Compiled loops return this often, so that Python can handle signals and report progress.
_SLICE = 0.1


class Round(NamedTuple):
    """One spell on the serial schedule: the moves and seconds of each worker, and this worker's active chain."""

    moves: np.ndarray
    seconds: np.ndarray
    active: int


class Timekeeper:
    """Counts seconds from the chain's start. Each worker reads its own clock, so hosts need not agree."""

    def __init__(self, worker: Worker, chain: int, recorded: np.ndarray | None) -> None:
        self.group = worker.group
        self.tape = Tape(worker.group, recorded)
        self.clock = current_clock()
        self.stopping = False
        self.status = {"done": 0.0, "beta": 0.0, "moves": 0.0, "acceptance": 0.0}
        self.total = math.inf
        self._worker, self._chain = worker, chain
        self.group.gather(None)
        self._origin = self._lap = self._reported = self.clock.now()
        self._waited = self.group.wait_time

    def local(self, seconds: float) -> float:
        """Return what this worker's clock shows at a time of the chain. In a replay no time ever comes."""
        return math.inf if self.tape.replaying else self._origin + seconds

    def now(self) -> float:
        """Return the seconds since the start."""
        seconds = self.tape.share(self.clock.now() - self._origin).max()
        self.stopping = self.stopping or any(self.group.gather(self._worker.should_stop()))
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
        self.group.gather(None)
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

    def share_used(self) -> float:
        """Return how far the chain is. It is not on the tape, so it must decide nothing in this run."""
        timed = 0 < self.total < math.inf
        return min(self.elapsed(tick=False) / self.total, 1) if timed else self.status["beta"]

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
            query = min(deadline, self.clock.now() + _SLICE)
            chains.rotate(rota, query, float(limit))
            if rota[ARRIVAL] > deadline or self._worker.should_stop():
                break
            self.report()
        if self.tape.replaying and self._worker.should_stop():
            raise KeyboardInterrupt
        overran = not math.isnan(rota[ARRIVAL])
        moves, _, seconds = self.tape.share(rota[COMPLETED], overran, self.clock.now() - began)
        return Round(moves, seconds, int(active + moves[self.group.rank]) % size)
