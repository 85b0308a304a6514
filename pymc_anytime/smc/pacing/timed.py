"""The pace of a budget (Algorithm 2): apportions the time that is left anew at each stage."""

import math

import numpy as np

from pymc_anytime.core.budget import stage_share
from pymc_anytime.model.density import Density
from pymc_anytime.smc.options import Options
from pymc_anytime.smc.pacing import sizes
from pymc_anytime.smc.pacing.pace import BYTES_A_WORKER, Outlook, Pace, Plan
from pymc_anytime.smc.pacing.timekeeper import Timekeeper

# No measured time is taken to be shorter than this, so that it can divide.
INSTANT = 1e-9
# The outputs of the draws may take this share of the time. Fewer draws are made if they would take more.
_OUTPUT_SHARE = 0.3
# The weight of earlier spells in the measured cost of a move. With slow moves, a worker's latest may hold none.
_MEMORY = 0.3
# However long the work between stages takes, a stage moves for this share of its time.
_LEAST_MOVING = 0.3
# Stages lengthen while that work takes this share of the time, until the threshold is raised to this power.
_MOST_OVERHEAD, _LONGEST_STRIDE = 0.25, 2.5
# Seconds for what follows the last moves: at all, for each coordinate that is thinned, and for each number in the rows.
_CLOSING, _THINNING, _COPYING = 2e-3, 4e-8, 1e-8
# Thinning looks at so many particles for each draw.
_THINNED = 16
# The moves that a stage wants are a geometric mean, with this weight on the last guess against one stage's noise.
_DAMPING = 0.5


class TimedPace(Pace):
    """Gives each stage its share of the time, and a population that fits the measured cost."""

    timed = True

    def __init__(
        self, options: Options, keeper: Timekeeper, memory: float, draws: int, times: tuple[float, float]
    ) -> None:
        """Plan with two ``times``: the seconds in all, and those for the move steps."""
        super().__init__(options, keeper, memory, draws)
        assert options.budget is not None
        self._budget = options.budget
        self._wall, self._moving_left = keeper.tape.least(*times)
        keeper.end = self._wall
        self.total = keeper.total = min(self._wall, self._moving_left)
        self._moves_wanted = 0.0  # for each particle, to decorrelate a stage
        self._overhead = 0.0  # seconds that the last stage took besides its moves
        self._stride = 1.0  # the power of the threshold
        self._mark = 0.0  # when the last plan was made, plus the time spent moving since
        self._recent = np.zeros((2, keeper.group.size))  # each worker's moves and seconds

    def note_output_cost(self, seconds: float) -> None:
        """Take note of the time that the Deterministics of one draw take."""
        self.output_cost = seconds
        self.draws = int(min(self.draws, max(2, _OUTPUT_SHARE * self._wall / max(seconds, INSTANT))))

    def left(self, now: float) -> float:
        """Return the seconds that the chain still has."""
        return float(self._wall - now)

    def wanted_draws(self, have: int, alive: int, density: Density, available: float) -> tuple[int, float]:
        """Return how many more prior draws to make now, and by when."""
        now = self._mark = self.keeper.now()
        given = self.options.particles if available == math.inf else int(available)
        if have == 0:
            # Nothing is known of the cost yet.
            return int(min(2 * self.keeper.group.size, given or math.inf)), math.inf
        until = sizes.first_share(0 if given else alive) * (self._wall if given else self.total)
        until = max(until, sizes.DIRECT * self.total) if self.direct else until
        affordable = (until - now) * have / max(now, INSTANT)
        if sizes.hopeless(have, alive, now) or affordable < 1:
            return 0, until
        # A batch is held in four copies while it is drawn and evaluated.
        room = BYTES_A_WORKER / (4 * 8 * density.width)
        most = given or self.largest(density.width)
        return int(min(most - have, (sizes.MOST_GROWTH - 1) * have, affordable, room)), until

    def _spare(self, now: float, size: int, owed: float) -> float:
        """Return the seconds for moves and further stages: those left, less what a result needs in any case."""
        outputs = min(self.draws, size) * self.output_cost
        weighting = (self.options.particles or min(size, sizes.SMALLEST)) * owed * self.move_cost
        return min(self._wall - now - (outputs + weighting), self._moving_left)

    def hurried(self, size: int, owed: float) -> bool:
        """Return whether the next stage must be the last, as two more would leave no move for a small population."""
        size = min(size, sizes.SMALLEST)
        overhead = self._overhead if self._budget.scope == "run" else 0
        return self._spare(self.keeper.now(), size, owed) < 2 * overhead + size * self.move_cost

    def threshold(self, wanted: float) -> float:
        """Return the share of effective particles that the next stage keeps.

        Where the work between stages would take most of the time, fewer and longer steps leave more for the moves.
        """
        return super().threshold(wanted) ** self._stride

    def _moving_time(self, now: float, share: float, outlook: Outlook, size: int, density: Density) -> float:
        """Return the seconds that a stage with this ``share`` can move a population for."""
        quota = max(self._spare(now, size, outlook.owed), 0) * share
        if self._budget.scope == "moves":
            return quota
        if len(outlook.costs) > 1:
            # It pays its share of the work between all stages to come.
            return max(quota - share * self._overhead * (len(outlook.costs) + 1), _LEAST_MOVING * quota)
        thinning = _THINNING * density.dim * min(size, _THINNED * self.draws)
        return max(quota - _CLOSING - thinning - _COPYING * size * density.width, 0)

    def plan(self, done: int, outlook: Outlook, size: int, density: Density) -> Plan:
        """Plan the stage that follows ``done`` others."""
        now = self.keeper.now()
        self._overhead, self._mark = max(now - self._mark, 0), now
        if self.options.unconstrained and done:
            burden = self._overhead * len(outlook.costs) / max(self.left(now), INSTANT)
            self._stride = float(np.clip(self._stride * math.sqrt(burden / _MOST_OVERHEAD), 1, _LONGEST_STRIDE))
        self._moves_wanted = self._moves_wanted or sizes.first_guess_of_moves(density.dim)
        share = stage_share(self._budget, done, outlook.costs)
        if not (new_size := self.options.particles or 0):
            moves = self._moving_time(now, share, outlook, size, density) / max(
                self.move_cost * outlook.costs[0], INSTANT
            )
            if len(outlook.costs) > 1:
                new_size = sizes.stage_size(moves, self._moves_wanted, size)
            else:
                new_size = sizes.final_size(moves, self._moves_wanted, size, self.draws)
                # Distinct draws of the posterior need no moves to part them.
                new_size = max(new_size, int(min(self.direct, _THINNED * self.draws)))
            new_size = max(min(new_size, self.largest(density.width)), 2, self.keeper.group.size)
        return Plan(new_size, now, now + self._moving_time(now, share, outlook, new_size, density), math.inf)

    def spent(self, moves: np.ndarray, seconds: np.ndarray, relative_cost: float) -> None:
        """Take note of each worker's moves or evaluations in one spell."""
        self._recent = _MEMORY * self._recent + [moves * relative_cost, seconds]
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

    def mixed(self, moves: float, correlation: float) -> None:
        """Take note of how well ``moves`` for each particle decorrelated a stage."""
        if moves >= 1:
            wanted = sizes.moves_to_decorrelate(moves, correlation, self.options.correlation)
            self._moves_wanted = max(sizes.FEWEST_MOVES, wanted * (self._moves_wanted / wanted) ** _DAMPING)
