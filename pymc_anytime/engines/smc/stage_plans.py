"""Plans each stage of a pass: its population, and the time or the number of its moves.

The time that is left is apportioned anew at each stage (section 3.2 of the paper). More particles cut the error only
while each makes enough moves to forget its parent, so a stage holds as many as it can decorrelate.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.core.budget import stage_share
from pymc_anytime.model.density import Density
from pymc_anytime.passes.budget import INSTANT
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.options import Options

# A population is never shrunk below this size: fewer particles cannot choose a temperature.
SMALLEST = 20
# A population or a batch of draws grows by no more than this factor, lest a wrong cost overrun the deadline.
MOST_GROWTH = 8
_FEWEST_MOVES = 2.0
# Where mixing is out of reach, a stage still holds this multiple of the root of its moves, to fit a proposal to.
_FITTABLE = 3
# The last stage gives this share of its time to moves, and each particle this multiple of the usual moves.
_FINAL_MOVING, _FINAL_MOVES = 0.75, 2.0
# Correlations are read and aimed at only within these ranges, outside which their logarithm says little.
_HIGHEST_SEEN, _AIMS = 0.97, (1e-4, 0.9)
# However long the work between stages takes, a stage moves for this share of its time.
_LEAST_MOVING = 0.3
# Stages lengthen while that work takes this share of the time, until the threshold is raised to this power.
_MOST_OVERHEAD, _LONGEST_STRIDE = 0.25, 2.5
# Seconds for what follows the last moves: at all, for each coordinate that is thinned, and for each number in the rows.
_CLOSING, _THINNING, _COPYING = 3e-3, 4e-8, 1e-8
# Thinning looks at this many particles for each draw.
_THINNED = 16


class Outlook(NamedTuple):
    """What a sequence of targets expects of the rest of the pass."""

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


def moves_to_decorrelate(moves: float, correlation: float, aim: float) -> float:
    """Return the moves that would have left the correlation ``aim``, if it falls exponentially."""
    log_aim = math.log(np.clip(aim, *_AIMS))
    return moves * log_aim / math.log(np.clip(correlation, math.exp(2 * log_aim), _HIGHEST_SEEN))


def stage_size(moves: float, wanted: float, size: int) -> int:
    """Return the population of a stage that affords ``moves`` in all, where each particle needs ``wanted``."""
    fittable = min(moves / _FEWEST_MOVES, _FITTABLE * math.sqrt(moves))
    return int(min(max(moves / wanted, fittable, min(size, SMALLEST)), MOST_GROWTH * size))


def final_size(moves: float, wanted: float, size: int, draws: int) -> int:
    """Return the population of the last stage, which makes the ``draws``."""
    thorough = _FINAL_MOVING * moves / (_FINAL_MOVES * wanted)
    if thorough >= draws:
        return int(min(thorough, max(draws, MOST_GROWTH * size)))
    # To come nearer to the draws that were asked for, the particles make only the usual moves.
    return int(min(draws, max(_FINAL_MOVES * thorough, min(size, moves / 3), min(size, SMALLEST))))


class Planner:
    """Learns from each stage of one pass how long the work between stages takes, and how well the moves mix."""

    def __init__(self, options: Options, evaluator: Evaluator, dim: int) -> None:
        self._options, self._evaluator, self._allowance = options, evaluator, evaluator.allowance
        self._moving_left = self._allowance.moving
        # For each particle, to decorrelate a stage. The first guess is a few, and one more for five dimensions.
        self._moves_wanted = 4 + dim / 5
        self._overhead = 0.0  # seconds that the last stage took besides its moves
        self._stride = 1.0  # the power of the threshold
        self._mark = math.inf  # when the last plan was made, plus the time spent moving since

    def shares(self) -> np.ndarray:
        """Return each worker's share of the population."""
        partition, speeds = self._options.partition, self._evaluator.speeds
        return speeds if partition == "auto" else np.array(partition or np.ones(len(speeds)))

    def threshold(self, wanted: float) -> float:
        """Return the share of effective particles that the next stage keeps.

        Where the work between stages would take most of the time, fewer and longer steps leave more for the moves.
        """
        return float(wanted**self._stride)

    def _spare(self, now: float, size: int, owed: float) -> float:
        """Return the seconds for moves and further stages: those left, less what the weights need in any case."""
        weighting = (self._options.particles or min(size, SMALLEST)) * owed * self._evaluator.cost
        return min(self._allowance.end - now - weighting, self._moving_left)

    def hurried(self, size: int, owed: float) -> bool:
        """Return whether the next stage must be the last, as two more would leave no move for a small population."""
        if (budget := self._options.budget) is None:
            return False
        size, overhead = min(size, SMALLEST), self._overhead * (budget.scope == "run")
        return self._spare(self._evaluator.now(), size, owed) < 2 * overhead + size * self._evaluator.cost

    def _moving_time(self, now: float, share: float, outlook: Outlook, size: int, density: Density) -> float:
        """Return the seconds that a stage with this ``share`` can move a population for."""
        quota = max(self._spare(now, size, outlook.owed), 0) * share
        if self._moving_left < math.inf:
            return quota
        if len(outlook.costs) > 1:
            # It pays its share of the work between all stages to come.
            return max(quota - share * self._overhead * (len(outlook.costs) + 1), _LEAST_MOVING * quota)
        thinning = _THINNING * density.dim * min(size, _THINNED * self._allowance.draws)
        return max(quota - _CLOSING - thinning - _COPYING * size * density.width, 0)

    def plan(self, done: int, outlook: Outlook, size: int, ess: float, density: Density) -> Plan:
        """Plan the stage that follows ``done`` others, for particles of this effective sample size."""
        options, evaluator, draws = self._options, self._evaluator, self._allowance.draws
        if options.budget is None:
            return Plan(options.particles or max(draws, 2), 0, math.inf, options.moves or 0)
        now = evaluator.now()
        self._overhead, self._mark = max(now - self._mark, 0), now
        if options.unconstrained and done:
            burden = self._overhead * len(outlook.costs) / max(self._allowance.end - now, INSTANT)
            self._stride = float(np.clip(self._stride * math.sqrt(burden / _MOST_OVERHEAD), 1, _LONGEST_STRIDE))
        share = stage_share(options.budget, done, outlook.costs)
        if not (new_size := options.particles or 0):
            seconds = self._moving_time(now, share, outlook, size, density)
            moves = seconds / max(evaluator.cost * outlook.costs[0], INSTANT)
            if len(outlook.costs) > 1:
                new_size = stage_size(moves, self._moves_wanted, size)
            else:
                # Independent draws that were weighted straight to the posterior need no moves to part them.
                new_size = max(final_size(moves, self._moves_wanted, size, draws), int(min(ess, draws)) * (not done))
            workers = evaluator.group.size
            new_size = max(min(new_size, self._allowance.most_particles(density.width, workers)), 2, workers)
        return Plan(new_size, now, now + self._moving_time(now, share, outlook, new_size, density), math.inf)

    def charge(self, seconds: float, moving: float) -> None:
        """Count ``seconds`` as spent on a move step. The part that was not spent ``moving`` is overhead."""
        self._moving_left -= seconds
        self._mark += min(moving, seconds)

    def mixed(self, moves: float, correlation: float) -> None:
        """Learn how well ``moves`` for each particle decorrelated a stage. A geometric mean damps its noise."""
        if moves >= 1:
            wanted = moves_to_decorrelate(moves, correlation, self._options.correlation)
            self._moves_wanted = max(_FEWEST_MOVES, math.sqrt(wanted * self._moves_wanted))
