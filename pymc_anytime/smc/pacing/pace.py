"""The two stopping rules of the SMC loop: a count of moves (Algorithm 1), and a budget (Algorithm 2)."""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.core.budget import stage_share
from pymc_anytime.smc.options import Options
from pymc_anytime.smc.pacing.timekeeper import Timekeeper
from pymc_anytime.target.density import Density
from pymc_anytime.workers.resources import memory_for_a_worker

_BYTES_A_WORKER = 2**28
_MOST_PARTICLES = 2**21
# Of the moves that decorrelate an intermediate stage, the last stage makes this multiple.
_FINAL_MOVES = 2.0


class Outlook(NamedTuple):
    """What a sequence of targets expects of the rest of the run."""

    costs: np.ndarray  # of a move in this stage and each later one, where the posterior's is 1
    owed: float  # evaluations of the posterior's density that each particle still needs to be weighted


class Plan(NamedTuple):
    """A stage's population, and when its moves begin and end, or how many each particle makes."""

    size: int
    start: float
    end: float
    moves: float

    def until(self, share: float) -> "Plan":
        """Return the plan for the first ``share`` of the time."""
        return self._replace(end=self.start + share * (self.end - self.start))


class Pace:
    """A fixed population makes a fixed number of moves. Nothing depends on the clock."""

    timed = False
    move_cost = 0.0  # seconds for one move on the posterior, with all workers busy

    def __init__(self, options: Options, keeper: Timekeeper) -> None:
        self.options, self.keeper = options, keeper
        self.draws = options.draws
        self.speeds = np.ones(keeper.group.size)
        # The floats that the population may take. Resampling holds three copies of it.
        self._room = keeper.tape.share(memory_for_a_worker()).min() * keeper.group.size / 24

    def shares(self) -> np.ndarray:
        """Return each worker's share of the population."""
        partition = self.options.partition
        return self.speeds if partition == "auto" else np.array(partition or np.ones(len(self.speeds)))

    def wanted_draws(self, have: int, alive: int, dim: int, width: int, available: float) -> tuple[int, float]:
        """Return how many more prior draws to make now, and by when."""
        size = available if available < math.inf else self.options.particles or max(self.draws, 2)
        return int(size) - have, math.inf

    def left(self, now: float) -> float:
        """Return the seconds that the chain still has."""
        return math.inf

    def largest(self, width: int) -> int:
        """Return the most particles of this width that it is wise to hold."""
        usual = min(_MOST_PARTICLES, _BYTES_A_WORKER // (8 * width)) * self.keeper.group.size
        return int(min(max(self.draws, usual), self._room / width))

    def most_width(self) -> float:
        """Return the longest rows for which there is memory."""
        return float(self._room / (self.options.particles or (200 if self.timed else self.draws)))

    def hurried(self, size: int, owed: float) -> bool:
        """Return whether the next stage must be the last."""
        return False

    def plan(self, done: int, outlook: Outlook, size: int, density: Density) -> Plan:
        """Plan the stage that follows ``done`` others."""
        return Plan(self.options.particles or max(self.draws, 2), 0, math.inf, self.options.moves or 0)

    def spent(self, moves: np.ndarray, seconds: np.ndarray, relative_cost: float) -> None:
        """Take note of each worker's moves or evaluations in one spell."""

    def forget_costs(self) -> None:
        """Let the next spell alone say what a move costs."""

    def charge(self, seconds: float, moving: float) -> None:
        """Count ``seconds`` as spent on a move step. The part that was not spent ``moving`` is overhead."""

    def note_output_cost(self, seconds: float) -> None:
        """Take note of the time that the Deterministics of one draw take."""

    def mixed(self, moves: float, correlation: float, mixing_time: float) -> None:
        """Take note of how well ``moves`` for each particle decorrelated a stage."""


class TimedPace(Pace):
    """Apportions the time that is left anew at each stage, and fits the population to the measured cost."""

    timed = True

    def __init__(self, options: Options, keeper: Timekeeper, seconds: float, moving_seconds: float) -> None:
        super().__init__(options, keeper)
        assert options.budget is not None
        self._budget = options.budget
        self._wall, self._moving_left = keeper.tape.share(seconds, moving_seconds).min(axis=1)
        self.total = keeper.total = min(self._wall, self._moving_left)
        self._moves_wanted = 0.0
        self._overhead = 0.0  # seconds that a stage took besides its moves
        self._output_cost = 0.0
        self._mark = 0.0  # when the last plan was made, plus the time spent moving since
        self._recent = np.zeros((2, keeper.group.size))

    def note_output_cost(self, seconds: float) -> None:
        """Take note of the time that the Deterministics of one draw take."""
        self._output_cost = seconds
        self.draws = int(min(self.draws, max(2, 0.3 * self._wall / max(seconds, 1e-12))))

    def left(self, now: float) -> float:
        """Return the seconds that the chain still has."""
        return float(self._wall - now)

    def wanted_draws(self, have: int, alive: int, dim: int, width: int, available: float) -> tuple[int, float]:
        """Return how many more prior draws to make now, and by when."""
        now = self._mark = self.keeper.now()
        if have == 0:
            return int(min(2 * self.keeper.group.size, self.options.particles or math.inf, available)), math.inf
        if given := self.options.particles if available == math.inf else int(available):
            share, most = 0.5, given
        else:
            share, most = 0.5 if alive < 20 else 0.15 if alive < 100 + 10 * dim else 0.03, self.largest(width)
        until = share * (self._wall if given else self.total)
        hopeless = alive == 0 and (have > 100_000 or (have > 1000 and now > 10))
        affordable = (until - now) * have / max(now, 1e-9)
        if hopeless or affordable < max(1, 0 if given else 0.1 * have):
            return 0, until
        return int(min(most - have, 7 * have, affordable, _BYTES_A_WORKER / (32 * width))), until

    def _left(self, now: float, size: int, owed: float) -> float:
        """Return the seconds for moves and further stages."""
        reserved = (
            min(self.draws, size) * self._output_cost
            + (self.options.particles or min(size, 20)) * owed * self.move_cost
        )
        return min(self._wall - now - reserved, self._moving_left)

    def hurried(self, size: int, owed: float) -> bool:
        """Return whether the next stage must be the last."""
        size = min(size, 20)
        overhead = self._overhead if self._budget.scope == "run" else 0
        return self._left(self.keeper.now(), size, owed) < 2 * overhead + size * self.move_cost

    def plan(self, done: int, outlook: Outlook, size: int, density: Density) -> Plan:
        """Plan the stage that follows ``done`` others."""
        now, dim, width = self.keeper.now(), density.dim, density.width
        self._overhead, self._mark = max(now - self._mark, 0), now
        self._moves_wanted = self._moves_wanted or 4 + dim / 5
        share = stage_share(self._budget, done, outlook.costs)
        final = len(outlook.costs) == 1
        cost = max(self.move_cost * outlook.costs[0], 1e-9)

        def seconds_for(particles: int) -> float:
            quota = max(self._left(now, particles, outlook.owed), 0) * share
            if self._budget.scope == "moves":
                return quota
            if final:
                # What follows the last moves: thinning, and a look at the particles.
                return max(quota - 0.002 - 4e-8 * dim * min(particles, 16 * self.draws) - 1e-8 * particles * width, 0)
            return max(quota - share * self._overhead * (len(outlook.costs) + 1), 0.3 * quota)

        new_size = self.options.particles or 0
        if not new_size:
            moves = seconds_for(self.draws if final and self._output_cost < cost else size) / cost
            new_size = self._final_size(moves, size) if final else self._size(moves, size, dim)
            new_size = max(min(new_size, self.largest(width)), 2, self.keeper.group.size)
        return Plan(new_size, now, now + seconds_for(new_size), math.inf)

    def _size(self, moves: float, size: int, dim: int) -> int:
        # Where mixing is out of reach, a population too small to fit a proposal to is the worse evil.
        least = min(moves / 2, max(3 * math.sqrt(moves), 30 + 8 * dim))
        return int(min(max(moves / self._moves_wanted, least, min(size, 20)), 8 * size))

    def _final_size(self, moves: float, size: int) -> int:
        affordable = 0.75 * moves / (_FINAL_MOVES * self._moves_wanted)
        if affordable >= self.draws:
            return int(min(affordable, max(self.draws, 8 * size)))
        return int(min(self.draws, max(2 * affordable, min(size, moves / 3), min(size, 20))))

    def spent(self, moves: np.ndarray, seconds: np.ndarray, relative_cost: float) -> None:
        """Take note of each worker's moves or evaluations in one spell."""
        self._recent = 0.3 * self._recent + [moves * relative_cost, seconds]
        if (self._recent > 0).all():
            self.speeds = self._recent[0] / self._recent[1]
            self.move_cost = 1 / self.speeds.sum()

    def forget_costs(self) -> None:
        """Let the next spell alone say what a move costs."""
        self._recent[:] = 0

    def charge(self, seconds: float, moving: float) -> None:
        """Count ``seconds`` as spent on a move step. The part that was not spent ``moving`` is overhead."""
        self._moving_left -= seconds
        self._mark += min(moving, seconds)

    def mixed(self, moves: float, correlation: float, mixing_time: float) -> None:
        """Take note of how well ``moves`` for each particle decorrelated a stage."""
        if moves >= 1:
            aim = math.log(np.clip(self.options.correlation, 1e-4, 0.9))
            wanted = moves * aim / math.log(np.clip(correlation, math.exp(2 * aim), 0.97))
            # Separate modes keep the correlation high however many moves are made.
            wanted = min(wanted, -4 * aim * mixing_time)
            self._moves_wanted = max(2.0, math.sqrt(wanted * self._moves_wanted))
