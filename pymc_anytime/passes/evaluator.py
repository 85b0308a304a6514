"""Evaluates points and runs moves for a chain: it times them, logs them for replay, and abandons them at the deadline.

It is the chain's only access to the clock. Whatever it returns is the same on all workers and is in the replay log,
unless a method says otherwise.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.core.clock import Abandoned, current_clock
from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.core.schedule import ARRIVAL, COMPLETED, DEPARTURE, new_rota
from pymc_anytime.kernels.evaluation import Evaluation
from pymc_anytime.kernels.kernel import Chains
from pymc_anytime.model.density import Density
from pymc_anytime.passes.budget import Allowance
from pymc_anytime.passes.tally import Tally
from pymc_anytime.workers.worker import Worker

# Compiled loops return after this many seconds, so that Python can handle signals and report progress.
_SLICE = 0.1
# An evaluation is slow if it takes this multiple of the usual time, and this many seconds. Past a stage's end, it is
# waited for as long as that or for this share of the pass.
_SLOW, _NOTICEABLE, _PATIENCE = 10, 0.25, 0.02
# Seconds that it is waited for past the end of the last pass, and in any case.
_LATE, _LEAST = 0.03, 0.1
# The weight of earlier spells in the measured cost. With slow moves, a worker's latest spell may hold none.
_MEMORY = 0.3


class Spell(NamedTuple):
    """Some time on the serial schedule: the moves and seconds of each worker, and this worker's active chain.

    That chain's move ``overran`` the time and was made all the same, or was ``abandoned``, or was not begun.
    """

    moves: np.ndarray
    seconds: np.ndarray
    active: int
    overran: bool
    abandoned: bool


class Evaluator:
    """Counts seconds from its own making. Each worker reads its own clock, so hosts need not agree.

    ``cost`` is the seconds in which all workers together make one move or evaluation of the posterior, and ``speeds``
    are each worker's number of them in a second. The run was ``cancelled`` by a signal. A pass is also ``stopping``
    once it has abandoned what it cannot do without.
    """

    allowance: Allowance

    def __init__(
        self, worker: Worker, chain: int, log: ReplayLog, tally: Tally, interruptible: bool, horizon: float
    ) -> None:
        self.group, self.log, self.tally, self.clock = worker.group, log, tally, current_clock()
        self.status = {"done": 0.0, "beta": 0.0, "moves": 0.0, "acceptance": 0.0}
        self.cost, self.speeds = 0.0, np.ones(self.group.size)
        self.stopping = self.cancelled = self._expired = False
        self._worker, self._chain, self._horizon = worker, chain, horizon
        self._interruptible = interruptible and not log.replaying
        self._recent = np.zeros((2, self.group.size))  # each worker's moves and seconds
        self._usual = 0.0  # the seconds of one move or evaluation on this worker, lately
        self._origin = self._reported = self.clock.glance()

    def begin(self, allowance: Allowance) -> None:
        """Begin a pass, or other work with an allowance of its own."""
        self.allowance, self._expired = allowance, False
        self.stopping = self.cancelled = bool(self.group.max(self._worker.should_stop())[0])
        self._lap, self._waited = self.clock.now(), self.group.wait_time

    def local(self, seconds: float) -> float:
        """Return what this worker's clock shows at a time of the chain. In a replay no time ever comes."""
        return math.inf if self.log.replaying else self._origin + seconds

    def now(self) -> float:
        """Return the time."""
        latest = self.group.max(self.clock.now() - self._origin, self._expired, self._worker.should_stop())
        seconds, expired = self.log.note(latest[:2])
        self.cancelled = self.cancelled or bool(latest[2])
        self.stopping = self.stopping or self.cancelled or bool(expired)
        self.report()
        return float(seconds)

    def left(self) -> float:
        """Return the seconds that the pass still has."""
        return self.allowance.end - self.now()

    def elapsed(self, tick: bool = False) -> float:
        """Return the time by this worker's clock alone. Whatever that decides must be logged."""
        return (self.clock.now() if tick else self.clock.glance()) - self._origin

    @property
    def position(self) -> np.ndarray:
        """Where to write the position that is about to be evaluated, so that a warning can name it if that hangs."""
        return self._worker.position

    def signalled(self) -> bool:
        """Return, without waiting for the others, whether the run was asked to stop."""
        return self._worker.should_stop()

    def lap(self) -> tuple[list[float], list[float]]:
        """Return each worker's busy and waiting time since the last lap."""
        self.group.max()
        now, waited = self.clock.now(), self.group.wait_time
        busy, waiting = self.log.share(now - self._lap - (waited - self._waited), waited - self._waited)
        self._lap, self._waited = now, waited
        return busy.tolist(), waiting.tolist()

    def report(self, **status: float) -> None:
        """Tell the progress bar. It hears of the end at once, and of the rest now and then."""
        self.status.update(status)
        now = self.clock.glance()
        if self.group.rank == 0 and (now > self._reported + _SLICE or "done" in status):
            self._reported = now
            used = min(self.elapsed() / self._horizon, 1) if 0 < self._horizon < math.inf else self.status["beta"]
            self._worker.report(self._chain, self.status | {"done": max(self.status["done"], used)})

    def learn(self, moves: np.ndarray, seconds: np.ndarray, afresh: bool = False) -> None:
        """Measure the cost by each worker's moves on the posterior in some seconds, with or without earlier ones."""
        self._recent = _MEMORY * self._recent * (not afresh) + [moves, seconds]
        if (self._recent > 0).all():
            self.speeds = self._recent[0] / self._recent[1]
            self.cost = 1 / self.speeds.sum()

    def attempt(self, work: Callable[[], Any], until: float = math.inf, slack: float = 0.0) -> bool:
        """Do work on this worker that is of no use after a time, and return False if it had to be abandoned.

        Its last evaluation begins within ``slack`` seconds. Within a pass it gets ample time to finish, since an
        exception at any point may harm the user's code.
        """
        patience = max(_PATIENCE * self.allowance.seconds, _SLOW * self._usual, _NOTICEABLE)
        moment = self.local(min(until + patience, self.allowance.end + (_LATE if self.allowance.last else patience)))
        try:
            self._worker.work(work, max(moment, self.clock.glance() + slack + _LEAST), self._interruptible)
        except Abandoned:
            return False
        return True

    def _note_abandoned(self, began: float) -> None:
        """Keep the position of the evaluation that ``began`` then, unless it merely spanned the deadline."""
        seconds, position = self.clock.glance() - began, self._worker.position
        # On a busy host the time can pass before any evaluation has begun.
        if seconds > max(_SLOW * self._usual, _NOTICEABLE) and not (self.signalled() or np.isnan(position).all()):
            self.tally.note_slow(seconds, position)

    def run(self, chains: Chains, size: int, active: int, until: float, limit: float = math.inf) -> Spell:
        """Let ``size`` chains take turns, from ``active`` on, until a time or for ``limit`` moves."""
        began = self.clock.now()
        rota = np.array(new_rota(began, active))
        deadline, abandoned = self.local(until), False
        if self.log.replaying:
            limit = self.log.peek(4)[:2, self.group.rank].sum()
        elif began > deadline or (limit == math.inf and self.signalled()):
            limit = 0
        while rota[COMPLETED] < limit:
            # Each return is a query like any other, so the run may as well end there.
            query = min(deadline, (now := self.clock.now()) + _SLICE)
            if not self.attempt(partial(chains.rotate, rota, query, float(limit)), until, max(query - now, 0)):
                self._note_abandoned(rota[DEPARTURE])
                self._expired, abandoned = until == math.inf and not self.signalled(), True
                break
            if rota[ARRIVAL] > deadline or self._worker.should_stop():
                break
            self.report()
        if self.log.replaying and self._worker.should_stop():
            raise KeyboardInterrupt
        self._usual = (rota[DEPARTURE] - began) / rota[COMPLETED] if rota[COMPLETED] else self._usual
        overran, rank = not math.isnan(rota[ARRIVAL]), self.group.rank
        moves, late, seconds, lost = self.log.share(rota[COMPLETED], overran, self.clock.now() - began, abandoned)
        return Spell(moves, seconds, int(active + moves[rank]) % size, bool(late[rank]), bool(lost[rank]))

    def evaluate(self, density: Density, points: np.ndarray, until: float) -> tuple[np.ndarray, Spell]:
        """Return the rows of as many of this worker's points as there is time for. Whole rows are filled in place."""
        evaluation = Evaluation(density, np.ascontiguousarray(points), self.clock)
        spell = self.run(evaluation, max(len(points), 1), 0, until, len(points))
        return evaluation.rows[: int(spell.moves[self.group.rank])], spell

    def gradients(self, density: Density, points: np.ndarray, beta: float, until: float) -> tuple[np.ndarray, ...]:
        """Return a tempered density and its gradients at this worker's points. Both are NaN where the time ran out."""
        evaluation = Evaluation(density, np.ascontiguousarray(points), self.clock, beta)
        spell = self.run(evaluation, max(len(points), 1), 0, until, len(points))
        made = int(spell.moves[self.group.rank])
        evaluation.gradients[made:] = evaluation.parts.densities[made:] = np.nan
        return evaluation.parts.target(beta), evaluation.gradients

    def evaluate_alone(self, density: Density, points: np.ndarray) -> np.ndarray | None:
        """Return the rows of all these points, or None if that had to be abandoned. Nothing is shared or logged."""
        began, made = self.clock.glance(), list[np.ndarray]()
        self._usual = self.cost * self.group.size * len(points)
        if self.attempt(lambda: made.append(density.rows_at(points))):
            return made[0]
        self._note_abandoned(began)
        return None

    def surface(self, density: Density, points: np.ndarray, gradients: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the log density and any gradients at some points, within a step of ``repeat``."""
        if density.vectorized and not gradients:
            return density.parts(density.rows_at(points)).target(), points[:, :0]
        evaluation = Evaluation(density, np.ascontiguousarray(points), self.clock, 1.0 if gradients else None)
        self._rota = np.array(new_rota(self.clock.glance()))
        if len(points):
            evaluation.rotate(self._rota, self.local(self.allowance.end), float(len(points)))
        if self._rota[COMPLETED] < len(points):
            raise Abandoned
        return evaluation.parts.target(), evaluation.gradients

    def repeat(self, step: Callable[[], bool], until: float) -> bool:
        """Let each worker make steps of its own until a time, or until one returns False.

        Return False if this worker had to abandon a step. A replay leaves that step out.
        """
        if self.log.replaying:
            made, whole = self.log.share(0, 0)[:, self.group.rank]
            for _ in range(int(made)):
                step()
            return bool(whole)
        results, whole = list[bool](), True
        while whole and all(results[-1:]) and self.elapsed(tick=True) < until and not self.signalled():
            self._rota = np.array(new_rota(self.clock.glance()))
            if not (whole := self.attempt(lambda: results.append(step()))):
                self._note_abandoned(self._rota[DEPARTURE])
            self.report()
        self.log.share(len(results), whole)
        return bool(whole)
