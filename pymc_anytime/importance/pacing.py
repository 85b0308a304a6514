"""Plans the iterations of adaptive importance sampling: their evaluations, and the arithmetic of their fits."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_anytime.fitted.mixture import parameters_of
from pymc_anytime.importance.cluster import Effort
from pymc_anytime.passes.budget import MOST_KEPT

# While the proposals learn, an iteration takes this share of the time, or if that is less, this many evaluations for
# each term of a quadratic and for this many more. Later it takes this share of the time so far.
_SHARE, _A_TERM, _MORE_TERMS, _GROWTH = 1 / 50, 2, 200, 1 / 6
# The first draws make up this many iterations, or this many for each term of a quadratic up to this share of all.
_FIRST_ITERATIONS, _FIRST_A_TERM, _MOST_FIRST = 1.5, 1.5, 0.1
# Arithmetic may take this share of an iteration.
_ARITHMETIC = 0.08
# One unit of effort takes about this many seconds, and this share more for each dimension. It buys this many centres
# and candidates, which grow as these powers of it, between the least and the most effort.
_UNIT, _UNIT_A_DIMENSION = 0.03, 0.1
_CENTRES, _CANDIDATES, _POWERS, _EFFORTS = 400, 3000, (0.3, 0.7), (0.2, 5.0)
# The surrogate has at least this many centres for each term of a quadratic.
_CENTRES_A_TERM = 2.5


@dataclass
class Planner:
    """Plans for a chain that has ``total`` seconds. A ``rate`` is the evaluations of all workers in a second."""

    total: float
    dim: int
    slowness: float = 1.0  # the time that arithmetic takes here, over what was expected
    free: bool = False  # whether it takes none, as on a virtual clock

    def evaluations(self, rate: float) -> float:
        """Return how many the whole chain affords."""
        return min(rate * self.total, MOST_KEPT)

    def first_draws(self, rate: float) -> float:
        """Return how many draws of a reference to make before the first fit."""
        for_terms = min(_FIRST_A_TERM * parameters_of(self.dim), _MOST_FIRST * self.evaluations(rate))
        return max(_FIRST_ITERATIONS * self.least_size(rate), for_terms)

    def least_size(self, rate: float) -> float:
        """Return the evaluations of an iteration while beta rises. Longer iterations take longer steps."""
        return max(
            min(_SHARE * self.evaluations(rate), _A_TERM * (parameters_of(self.dim) + _MORE_TERMS)), self.dim + 2
        )

    def plan(self, have: int, learning: bool, rate: float) -> tuple[float, Effort, float]:
        """Return the evaluations of the next iteration, the effort of its fit, and the seconds expected for that."""
        least, unit = self.least_size(rate), _UNIT * (1 + _UNIT_A_DIMENSION * self.dim) * self.slowness
        size = max(least, 0 if learning else _GROWTH * have)
        duration = max(size / rate, least * self.total / self.evaluations(rate))
        effort = max(float(np.clip(_ARITHMETIC * duration / unit, *_EFFORTS)), self.free)
        centres = max(_CENTRES * effort ** _POWERS[0], _CENTRES_A_TERM * parameters_of(self.dim))
        seconds = unit * max(effort, (centres / _CENTRES) ** 2 / 3)
        # Where even the least effort is too much, there are fewer iterations.
        if rate * self.total < MOST_KEPT and not self.free:
            size = max(size, min(rate * seconds / _ARITHMETIC, _MOST_FIRST * self.evaluations(rate)))
        return size, Effort(int(centres), int(_CANDIDATES * effort ** _POWERS[1])), seconds

    def fitted(self, expected: float, seconds: float) -> None:
        """Take note of the time that a fit took."""
        self.free = not seconds
        if seconds > expected * _EFFORTS[0] / 2:
            self.slowness *= math.sqrt(seconds / expected)
