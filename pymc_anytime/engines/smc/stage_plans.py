"""Plans each stage of a pass: its population, and the time or the number of its moves.

The time that is left is apportioned anew at each stage (section 3.2 of the paper). More particles cut the error only
while each makes enough moves to forget its parent, so a stage holds as many as it can decorrelate. The work between
the move steps, such as fitting and resampling, is called overhead here.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.core.budget import stage_share
from pymc_anytime.model.density import Density
from pymc_anytime.passes.allowance import INSTANT
from pymc_anytime.passes.evaluator import Evaluator
from pymc_anytime.passes.options import Options

SMALLEST_POPULATION = 20  # particles; fewer cannot choose a temperature
MOST_GROWTH = 8  # the factor by which a population may grow at once, lest a wrong cost overrun the deadline
_FEWEST_MOVES = 2.0  # for each particle and stage, however well the kernel seems to mix
_FIRST_MOVES = 4  # for each particle; the guess at what decorrelates a stage, before that has been measured
_DIMENSIONS_A_FIRST_MOVE = 5  # that guess is one move more for this many dimensions
# Where mixing is out of reach, a stage still holds this multiple of the root of its moves, to fit a proposal to.
_PARTICLES_A_ROOT_MOVE = 3
_FINAL_MOVING_SHARE = 0.75  # of the last stage's time; the rest goes to the bridge estimate of the evidence
_FINAL_MOVES_FACTOR = 2.0  # on the usual moves of each particle in the last stage, whose particles become the draws
_FEWEST_FINAL_MOVES = 3  # for each particle; the last stage keeps its population if it can afford this many
_HIGHEST_CORRELATION = 0.97  # a measured one counts as no higher, since its logarithm would be mostly noise
_LOWEST_AIM = 1e-4  # a correlation; aiming at zero would ask for endless moves
_HIGHEST_AIM = 0.9  # a correlation; aiming at one would ask for no moves
_LEAST_MOVING_SHARE = 0.3  # of a stage's time that goes to moves, however large the overhead is
_MOST_OVERHEAD_SHARE = 0.25  # of the time left; while the overhead would take more, the steps of beta grow
_HIGHEST_THRESHOLD_POWER = 2.5  # the steps grow by raising the threshold to a power; more would leave too few particles
_CLOSING_SECONDS = 3e-3  # kept after the last moves, for the work that does not depend on the population
_THINNING_SECONDS = 4e-8  # kept as well for each coordinate of each particle that thinning looks at
_COPYING_SECONDS = 1e-8  # kept as well for each number in the particles' rows
_THINNED_A_DRAW = 16  # the most particles that thinning looks at for each draw


class Outlook(NamedTuple):
    """What a sequence of targets expects of the rest of the pass."""

    costs: np.ndarray  # of a move in this stage and each later one, where the posterior's is 1
    weighting_cost: float  # evaluations of the posterior's density that each particle needs for its remaining weights

    @property
    def is_last_stage(self) -> bool:
        """Whether no stage follows this one."""
        return len(self.costs) == 1


class StagePlan(NamedTuple):
    """A stage's population, and when its moves begin and end, or how many each particle makes."""

    size: int  # K in the paper
    start: float
    end: float  # the start plus t_v of Algorithms 2 and 3, or infinity
    moves: float  # n_v of Algorithm 1, or infinity

    def first_part(self, share: float) -> "StagePlan":
        """Return the plan for the first ``share`` of the time."""
        return self._replace(end=self.start + share * (self.end - self.start))

    def put_off_until(self, start: float, latest_end: float) -> "StagePlan":
        """Return the plan for as much time from a later ``start``, as far as there is time."""
        return self._replace(start=start, end=min(start + self.end - self.start, latest_end))


def moves_to_decorrelate(moves: float, correlation: float, aim: float) -> float:
    """Return the moves that would have left the correlation ``aim``, if it falls exponentially."""
    log_aim = math.log(np.clip(aim, _LOWEST_AIM, _HIGHEST_AIM))
    # A correlation far below the aim is mostly chance, so it can no more than halve the moves.
    lowest = math.exp(2 * log_aim)
    return moves * log_aim / math.log(np.clip(correlation, lowest, _HIGHEST_CORRELATION))


def stage_size(moves: float, moves_each: float, size: int) -> int:
    """Return the population of a stage that affords ``moves`` in all, after one of this ``size``."""
    decorrelated = moves / moves_each
    enough_to_fit = min(moves / _FEWEST_MOVES, _PARTICLES_A_ROOT_MOVE * math.sqrt(moves))
    wanted = max(decorrelated, enough_to_fit, min(size, SMALLEST_POPULATION))
    return int(min(wanted, MOST_GROWTH * size))


def final_size(moves: float, moves_each: float, size: int, draws: int) -> int:
    """Return the population of the last stage, which makes the ``draws``."""
    well_mixed = _FINAL_MOVING_SHARE * moves / (_FINAL_MOVES_FACTOR * moves_each)
    if well_mixed >= draws:
        return int(min(well_mixed, max(draws, MOST_GROWTH * size)))
    # To come nearer to the draws that were asked for, the particles make only the usual moves.
    decorrelated = _FINAL_MOVES_FACTOR * well_mixed
    kept = min(size, max(moves / _FEWEST_FINAL_MOVES, SMALLEST_POPULATION))
    return int(min(draws, max(decorrelated, kept)))


class StagePlanner:
    """Plans the stages of one pass. It learns from each how large the overhead is, and how well the moves mix."""

    def __init__(self, options: Options, evaluator: Evaluator, dim: int) -> None:
        self._options = options
        self._evaluator = evaluator
        self._allowance = evaluator.allowance
        self._moving_left = self._allowance.moving  # seconds, where the budget counts only the move steps
        self._moves_each = _FIRST_MOVES + dim / _DIMENSIONS_A_FIRST_MOVE  # that decorrelate a stage
        self._kept_share = 1.0  # of the last stage's moves; the others went to the extra blocks
        self._overhead = 0.0  # the seconds of overhead in the last stage
        self._threshold_power = 1.0
        self._time_without_overhead = math.inf  # when the last plan was made, plus the time spent moving since

    def shares(self) -> np.ndarray:
        """Return each worker's share of the population."""
        speeds = self._evaluator.speeds
        if self._options.partition == "auto":
            return speeds
        return np.array(self._options.partition or np.ones(len(speeds)))

    def threshold(self, wanted: float) -> float:
        """Return the share of effective particles that the next stage keeps.

        Where the overhead would take most of the time, fewer and longer steps leave more for the moves.
        """
        return float(wanted**self._threshold_power)

    def must_finish(self, size: int, weighting_cost: float) -> bool:
        """Return whether the next stage must be the last, as two more would leave no move for a small population."""
        budget = self._options.budget
        if budget is None:
            return False
        size = min(size, SMALLEST_POPULATION)
        overhead = self._overhead if budget.scope == "run" else 0.0
        needed = 2 * overhead + size * self._evaluator.cost
        return self._seconds_left(self._evaluator.now(), size, weighting_cost) < needed

    def plan(self, done: int, outlook: Outlook, size: int, ess: float, density: Density) -> StagePlan:
        """Plan the stage that follows ``done`` others, for ``size`` particles of this effective sample size."""
        options = self._options
        if options.budget is None:
            size = options.particles or max(self._allowance.draws, 2)
            return StagePlan(size, start=0, end=math.inf, moves=options.moves or 0)

        now = self._evaluator.now()
        self._overhead = max(now - self._time_without_overhead, 0)
        self._time_without_overhead = now
        if options.unconstrained and done:
            self._adapt_threshold(now, outlook)
        share = stage_share(options.budget, done, outlook.costs)
        if options.particles:
            size = options.particles
        else:
            seconds = self._moving_seconds(now, share, outlook, size, density)
            independent = ess if done == 0 else 0.0
            size = self._affordable_size(seconds, outlook, size, independent, density)
        seconds = self._moving_seconds(now, share, outlook, size, density)
        return StagePlan(size, start=now, end=now + seconds, moves=math.inf)

    def charge(self, seconds: float, moving: float) -> None:
        """Count ``seconds`` as spent on a move step. The part that was not spent ``moving`` is overhead."""
        self._moving_left -= seconds
        self._time_without_overhead += min(moving, seconds)

    def note_blocks(self, size: int, block: int) -> None:
        """Note the share of the moves that ``size`` particles get, if each worker has a whole extra ``block``."""
        if block > 1:
            self._kept_share = size / (size + block * self._evaluator.group.size)

    def learn_mixing(self, moves: float, correlation: float) -> None:
        """Learn how well ``moves`` for each particle decorrelated a stage. A geometric mean damps the noise."""
        if moves >= 1:
            wanted = moves_to_decorrelate(moves, correlation, self._options.correlation)
            self._moves_each = max(_FEWEST_MOVES, math.sqrt(wanted * self._moves_each))

    def _adapt_threshold(self, now: float, outlook: Outlook) -> None:
        """Lengthen the steps of beta if the overhead of the stages to come is too large, and otherwise shorten them."""
        overhead_share = self._overhead * len(outlook.costs) / max(self._allowance.end - now, INSTANT)
        power = self._threshold_power * math.sqrt(overhead_share / _MOST_OVERHEAD_SHARE)
        self._threshold_power = float(np.clip(power, 1, _HIGHEST_THRESHOLD_POWER))

    def _seconds_left(self, now: float, size: int, weighting_cost: float) -> float:
        """Return the seconds for moves and further stages: those left, less what the weights need in any case."""
        fewest = self._options.particles or min(size, SMALLEST_POPULATION)
        weighting = fewest * weighting_cost * self._evaluator.cost
        return min(self._allowance.end - now - weighting, self._moving_left)

    def _moving_seconds(self, now: float, share: float, outlook: Outlook, size: int, density: Density) -> float:
        """Return the seconds for which a stage with this ``share`` of the time left can move ``size`` particles."""
        quota = max(self._seconds_left(now, size, outlook.weighting_cost), 0) * share
        if self._moving_left < math.inf:
            # The budget counts only the move steps, so nothing is kept back.
            return quota
        if outlook.is_last_stage:
            thinning = _THINNING_SECONDS * density.dim * min(size, _THINNED_A_DRAW * self._allowance.draws)
            copying = _COPYING_SECONDS * size * density.width
            return max(quota - _CLOSING_SECONDS - thinning - copying, 0)
        # The stage pays its share of the overhead of all stages to come.
        overhead = share * self._overhead * (len(outlook.costs) + 1)
        return max(quota - overhead, _LEAST_MOVING_SHARE * quota)

    def _affordable_size(
        self, seconds: float, outlook: Outlook, size: int, independent: float, density: Density
    ) -> int:
        """Return the population for a stage of these ``seconds``. ``independent`` particles need no moves."""
        moves = self._kept_share * seconds / max(self._evaluator.cost * outlook.costs[0], INSTANT)
        if outlook.is_last_stage:
            draws = self._allowance.draws
            # Independent draws that were weighted straight to the posterior need no moves to part them.
            wanted = max(final_size(moves, self._moves_each, size, draws), int(min(independent, draws)))
        else:
            wanted = stage_size(moves, self._moves_each, size)
        workers = self._evaluator.group.size
        most = self._allowance.most_particles(density.width, workers)
        # A device takes no less time for a launch that is not full.
        wanted = max(wanted, workers * density.launch_sizes[0])
        return max(min(wanted, most), 2, workers)
