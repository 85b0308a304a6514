"""Plans the paths of each pass, and gathers their log weights for the estimate of ``engines.annealing.estimate``."""

import numpy as np

from pymc_anytime.engines.annealing.paths import KNOTS, Paths, leaps_for
from pymc_anytime.kernels.nuts.transport import Transported
from pymc_anytime.passes.budget import INSTANT
from pymc_anytime.passes.evaluator import Evaluator

# A pass aims at this many pairs of paths, which show their own spread. Any more time does as much in longer paths.
_PAIRS = 64
# There is room for this multiple of the pairs that are planned.
_ROOM = 4
# This many pairs show where the steps should be short. That counts for this share of the next schedule.
_SHOWING, _LEARNT = 8, 0.7


class Annealer:
    """``weights`` has a row for each pair so far: its forward and reverse log weights, and the gradients of a path."""

    def __init__(self, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self._evaluator, self._rng, self.weights = evaluator, rng, np.empty((0, 3))
        # Beta at evenly spaced steps. At both ends the ratio has long tails, so the first steps there are short.
        self._schedule = np.sin(np.linspace(0, np.pi / 2, KNOTS + 1)) ** 2

    def begin(self, density: Transported, starts: np.ndarray, step: float, seconds: float) -> None:
        """Plan for these ``seconds``, with reverse paths from some of this worker's draws of the posterior."""
        evaluator, pairs = self._evaluator, -(-_PAIRS // self._evaluator.group.size)
        gradients = seconds / max(evaluator.cost, INSTANT) / (2 * pairs * evaluator.group.size)
        self._length, self._leaps = max(int(gradients / leaps_for(step)), 1), leaps_for(step)
        betas = np.interp(np.linspace(0, KNOTS, self._length + 1), np.arange(KNOTS + 1), self._schedule)
        chosen = starts[self._rng.permutation(len(starts))[: _ROOM * pairs]]
        self._paths = Paths(density, betas, density.coordinates(chosen), step, _ROOM * pairs, self._rng)
        self._earlier, self._steps, self._most = self.weights, 0, 2 * _ROOM * pairs * self._length

    def follow(self, until: float) -> bool:
        """Follow the paths until a time, and return whether they can go on."""
        evaluator, left = self._evaluator, self._most - self._steps
        spell = evaluator.run(self._paths, 1, 0, until, left)
        self._steps += int(spell.moves[evaluator.group.rank]) + spell.overran
        own, ratios = self._paths.pairs(self._steps)
        weights, self._ratios = map(np.concatenate, zip(*evaluator.group.gather((own, ratios)), strict=True))
        cost = np.full(len(weights), 1 + (self._length - 1) * self._leaps)
        self.weights = np.vstack([self._earlier, np.column_stack([weights, cost])])
        return not evaluator.group.count(spell.abandoned or self._steps >= self._most)

    def learn(self) -> None:
        """Make the steps equal in thermodynamic length (Syed, Bouchard-Côté, Chern and Doucet, 2024)."""
        ratios = self._ratios[np.isfinite(self._ratios).all(axis=1)]
        if len(ratios) < 2 * _SHOWING or self._length < KNOTS:
            return
        lengths = np.diff(self._schedule) * abs(ratios - np.median(ratios, axis=0)).mean(axis=0)
        if 0 < lengths.sum() < np.inf:
            shares = np.cumsum([0, *(_LEARNT * lengths / lengths.sum() + (1 - _LEARNT) / KNOTS)])
            self._schedule = np.interp(np.linspace(0, shares[-1], KNOTS + 1), shares, self._schedule)
