"""Plans the iterations of adaptive importance sampling: their evaluations, and the arithmetic of their fits."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_anytime.engines.importance.network import weights_in
from pymc_anytime.engines.importance.surrogate import Effort
from pymc_anytime.fitted.mixture import parameters_of

MOST_KEPT = 250_000  # evaluations; every iteration weighs all of them anew, which would then outweigh making them

# While the proposals learn, an iteration takes this share of the time, or if that is less, this many evaluations for
# each term of a quadratic and for this many more. Later it takes this share of the time so far.
_SHARE, _A_TERM, _MORE_TERMS, _GROWTH = 1 / 50, 2, 200, 1 / 6
# Under noise the share is this, as larger filters will need the time. A regression needs this many for each term.
_NOISY_SHARE, _NOISY_A_TERM = 1 / 200, 3
# The first draws make up this many iterations, or this many for each term of a quadratic up to this share of all.
_FIRST_ITERATIONS, _FIRST_A_TERM, _MOST_FIRST = 1.5, 1.5, 0.1
# Arithmetic may take this share of an iteration. Where evaluations are quick, it may take these seconds for each, up
# to this share of the time. They then get at least this multiple of its seconds.
_ARITHMETIC, _AN_EVALUATION, _MOST_ARITHMETIC, _LEAST_EVALUATING = 0.07, 7e-4, 0.6, 0.3
# One unit of effort takes about this many seconds, and this share more for each dimension. It buys this many centres
# and candidates, which grow as these powers of it, between the least and the most effort.
_UNIT, _UNIT_A_DIMENSION = 0.03, 0.1
_CENTRES, _CANDIDATES, _POWERS, _EFFORTS = 400, 3000, (0.3, 0.7, 1.0), (0.2, 5.0)
# The surrogate has at least this many centres for each term of a quadratic.
_CENTRES_A_TERM = 2.5
# One unit of effort buys this many steps of training for a network with this many weights. Fewer than this teach it
# too little.
_STEPS, _WEIGHTS, _FEWEST_STEPS = 9, 400, 2


@dataclass
class Planner:
    """Plans for a chain that has ``total`` seconds. A ``rate`` is the evaluations of all workers in a second."""

    total: float
    dim: int
    workers: int
    slowness: float = 1.0  # the time that arithmetic takes here, over what was expected

    def evaluations(self, rate: float) -> float:
        """Return how many the whole chain affords."""
        return min(rate * self.total, MOST_KEPT)

    def first_draws(self, rate: float) -> float:
        """Return how many draws of a reference to make before the first fit."""
        for_terms = min(_FIRST_A_TERM * parameters_of(self.dim), _MOST_FIRST * self.evaluations(rate))
        return max(_FIRST_ITERATIONS * self.least_size(rate), for_terms)

    def least_size(self, rate: float, noisy: bool = False) -> float:
        """Return the evaluations of an iteration while beta rises. Longer iterations take longer steps."""
        terms, total = parameters_of(self.dim), self.evaluations(rate)
        usual = min((_NOISY_SHARE if noisy else _SHARE) * total, _A_TERM * (terms + _MORE_TERMS))
        return max(usual, min(_NOISY_A_TERM * terms, _MOST_FIRST * total) * noisy, self.dim + 2)

    def plan(self, have: int, learning: bool, noisy: bool, rate: float) -> tuple[float, Effort, float]:
        """Return the evaluations of the next iteration, the effort of its fit, and the seconds expected for that."""
        unit = _UNIT * (1 + _UNIT_A_DIMENSION * self.dim) * self.slowness
        size = max(self.least_size(rate, noisy), 0 if learning else _GROWTH * have)
        for_quick = min(_AN_EVALUATION * size / self.workers, _MOST_ARITHMETIC * _SHARE * self.total)
        # Under noise, a finer surrogate gains little.
        allowed = max(_ARITHMETIC * size / rate, for_quick * (not noisy))
        effort = float(np.clip(allowed / unit, *_EFFORTS))
        centres = max(_CENTRES * effort ** _POWERS[0], _CENTRES_A_TERM * parameters_of(self.dim))
        seconds = unit * max(effort, (centres / _CENTRES) ** 2 / 3)
        # Where even the least effort is too much, there are fewer iterations. Nor do quick evaluations wait on fits.
        size = max(size * max(seconds / allowed, 1), rate * seconds * _LEAST_EVALUATING)
        size = min(size, max(_MOST_FIRST * self.evaluations(rate), _GROWTH * have, self.least_size(rate, noisy)))
        steps = int(_STEPS * effort ** _POWERS[1] * (_WEIGHTS / weights_in(self.dim)) ** _POWERS[2])
        return (
            size,
            Effort(
                int(centres), steps * (steps >= _FEWEST_STEPS and not noisy), int(_CANDIDATES * effort ** _POWERS[1])
            ),
            seconds,
        )

    def fitted(self, expected: float, seconds: float) -> None:
        """Take note of the time that a fit took."""
        if seconds > expected * _EFFORTS[0] / 2:
            self.slowness *= math.sqrt(seconds / expected)
