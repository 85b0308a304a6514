"""What the SMC loop asks of a stopping rule, and the answers for a count of moves (Algorithm 1)."""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.model.density import Density
from pymc_anytime.smc.options import Options
from pymc_anytime.smc.pacing.timekeeper import Timekeeper

# Unless the draws need more, a worker's population stays within these. Beyond them, copying outweighs moving.
BYTES_A_WORKER, _MOST_PARTICLES = 2**28, 2**21
# Filters may grow only as far as leaves memory for so many particles under a budget.
_LEAST_HELD = 200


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
    output_cost = 0.0  # seconds for the outputs of one draw
    # Where the first draws are a good importance sample of the posterior, their effective number.
    direct = 0.0

    def __init__(self, options: Options, keeper: Timekeeper, memory: float, draws: int) -> None:
        self.options, self.keeper = options, keeper
        # Each worker may plan on so many bytes of `memory`, and the result has room for so many `draws`.
        memory, self.draws = (int(value) for value in keeper.tape.least(memory, draws))
        self.speeds = np.ones(keeper.group.size)
        # The floats that the population may take. Resampling holds three copies of it.
        self._room = memory * keeper.group.size / (3 * 8)

    def shares(self) -> np.ndarray:
        """Return each worker's share of the population."""
        partition = self.options.partition
        return self.speeds if partition == "auto" else np.array(partition or np.ones(len(self.speeds)))

    def wanted_draws(self, have: int, alive: int, density: Density, available: float) -> tuple[int, float]:
        """Return how many more prior draws to make now, and by when."""
        size = available if available < math.inf else self.options.particles or max(self.draws, 2)
        return int(size) - have, math.inf

    def left(self, now: float) -> float:
        """Return the seconds that the chain still has."""
        return math.inf

    def largest(self, width: int) -> int:
        """Return the most particles of this width that it is wise to hold."""
        usual = min(_MOST_PARTICLES, BYTES_A_WORKER // (8 * width)) * self.keeper.group.size
        return int(min(max(self.draws, usual), self._room / width))

    def most_width(self) -> float:
        """Return the longest rows for which there is memory."""
        return float(self._room / (self.options.particles or (_LEAST_HELD if self.timed else self.draws)))

    def hurried(self, size: int, owed: float) -> bool:
        """Return whether the next stage must be the last."""
        return False

    def threshold(self, wanted: float) -> float:
        """Return the share of effective particles that the next stage keeps."""
        return 0.0 if self.direct else wanted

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

    def mixed(self, moves: float, correlation: float) -> None:
        """Take note of how well ``moves`` for each particle decorrelated a stage."""
