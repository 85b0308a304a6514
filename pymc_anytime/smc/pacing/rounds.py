"""The pace of a chain whose evaluations are dear: whether it keeps an archive, and how long its rounds are."""

import math
from dataclasses import dataclass

import numpy as np

from pymc_anytime.model.density import Density
from pymc_anytime.moves.quadratic import terms_in
from pymc_anytime.surrogate.island import Effort

# From so many seconds an evaluation, a surrogate repays its arithmetic. One measurement that is so many times more
# settles it; a smaller one may be a cold cache or a pause of the host.
DEAR, _CLEARLY = 7e-4, 10
# An archive serves up to so many dimensions, or so many where Hamiltonian moves are possible.
_MOST_DIMENSIONS, _MOST_WITH_GRADIENTS = 32, 12
# It needs so many evaluations for each term of a quadratic, and weighs no more than so many.
_EVALUATIONS_A_TERM, MOST_EVALUATIONS = 6, 250_000
# While the proposals learn, a round takes this share of the time, or if that is less so many evaluations for each term
# of a quadratic and for so many more: beyond that, more fits help more. Later it takes this share of the time so far.
_ROUND_SHARE, _ROUND_A_TERM, _MORE_TERMS, _GROWTH = 1 / 50, 2, 200, 1 / 6
# The first draws of the prior make up so many rounds, or so many for each term of a quadratic up to this share of all.
_FIRST_ROUNDS, _FIRST_A_TERM, _MOST_FIRST = 1.5, 1.5, 0.1
# Arithmetic may take this share of a round.
_ARITHMETIC = 0.08
# One unit of effort takes about so many seconds, and this share more for each dimension. It buys so many centres and
# candidates, which grow as these powers of it, between the least and the most effort.
_UNIT, _UNIT_A_DIMENSION = 0.03, 0.1
_CENTRES, _CANDIDATES, _POWERS, _EFFORTS = 400, 3000, (0.3, 0.7), (0.2, 5.0)
# The surrogate has at least so many centres for each term of a quadratic.
_CENTRES_A_TERM = 2.5


def suits_an_archive(dim: int, cost: float, evaluations: float) -> bool:
    """Return whether evaluations without a gradient are so dear, and so few, that an archive could keep them all."""
    return dim <= _MOST_DIMENSIONS and cost >= DEAR and evaluations < MOST_EVALUATIONS


def keeps_archive(density: Density, cost: float, evaluations: float, measured: int) -> bool:
    """Return whether a chain that affords so many evaluations should keep them all, as far as is known yet.

    The ``cost`` of one is the mean of so many ``measured`` on each worker.
    """
    most = _MOST_WITH_GRADIENTS if density.differentiable else _MOST_DIMENSIONS
    if density.discrete or density.carried or density.dim > most:
        return False
    if density.vectorized:
        return True
    if not suits_an_archive(density.dim, cost, evaluations) or evaluations <= _EVALUATIONS_A_TERM * terms_in(
        density.dim
    ):
        return False
    return measured > 2 or cost > _CLEARLY * DEAR


@dataclass
class RoundPlanner:
    """Plans the rounds of a chain that has ``total`` seconds. All workers plan alike."""

    total: float
    dim: int
    rate: float  # evaluations a second, of all workers
    slowness: float = 1.0  # the time that arithmetic takes here, over what was expected
    free: bool = False  # whether it takes none, as on a virtual clock

    @property
    def evaluations(self) -> float:
        """How many the whole chain affords."""
        return min(self.rate * self.total, MOST_EVALUATIONS)

    @property
    def first_draws(self) -> float:
        """How many draws of the prior to make before the first fit."""
        for_terms = min(_FIRST_A_TERM * terms_in(self.dim), _MOST_FIRST * self.evaluations)
        return max(_FIRST_ROUNDS * _ROUND_SHARE * self.evaluations, for_terms)

    @property
    def least_round(self) -> float:
        """The evaluations of a round while beta rises, if arithmetic allows. Longer rounds take longer steps."""
        return max(
            min(_ROUND_SHARE * self.evaluations, _ROUND_A_TERM * (terms_in(self.dim) + _MORE_TERMS)), self.dim + 2
        )

    def _unit(self) -> float:
        return _UNIT * (1 + _UNIT_A_DIMENSION * self.dim) * self.slowness

    def plan(self, have: int, learning: bool) -> tuple[float, Effort, float]:
        """Return the evaluations of the next round, the effort of its fit, and the seconds expected for that."""
        size = max(self.least_round, 0 if learning else _GROWTH * have)
        effort = float(
            np.clip(
                _ARITHMETIC
                * max(size, self.least_round * self.rate * self.total / self.evaluations)
                / self.rate
                / self._unit(),
                *_EFFORTS,
            )
        )
        effort = max(effort, 1.0) if self.free else effort
        centres = max(_CENTRES * effort ** _POWERS[0], _CENTRES_A_TERM * terms_in(self.dim))
        seconds = self._unit() * max(effort, (centres / _CENTRES) ** 2 / 3)
        # Where even the least effort is too much, there are fewer rounds.
        if self.rate * self.total < MOST_EVALUATIONS and not self.free:
            size = max(size, min(self.rate * seconds / _ARITHMETIC, _MOST_FIRST * self.evaluations))
        return size, Effort(int(centres), int(_CANDIDATES * effort ** _POWERS[1])), seconds

    def fitted(self, expected: float, seconds: float) -> None:
        """Take note of the time that a fit took."""
        self.free = not seconds
        if seconds > expected * _EFFORTS[0] / 2:
            self.slowness *= math.sqrt(seconds / expected)
