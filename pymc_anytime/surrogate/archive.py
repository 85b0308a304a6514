"""Every evaluation of a chain, as one importance sample.

A point is weighted by the target over the sum of all rounds' proposal densities, each times its number of draws (the
balance heuristic; Cornuet, Marin, Mira and Robert, 2012). Only real evaluations enter, so a bad surrogate costs
efficiency and not correctness, and an unbiased noisy likelihood may stand in for an exact one.
"""

import math

import numpy as np

from pymc_anytime.model.particles import Particles
from pymc_anytime.surrogate.proposal import Proposal


class Archive:
    """The ``rows`` of all evaluations, and the ``rounds`` that they were drawn in. Round 0 draws from the prior."""

    def __init__(self, dim: int) -> None:
        self.dim, self.rows, self.rounds = dim, np.empty((0, dim + 2)), np.empty(0, dtype=np.int64)
        self.proposals: list[Proposal] = []  # of the later rounds
        self._log_draws = np.empty(0)  # the density of all draws at each point

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def parts(self) -> Particles:
        """The evaluations' parts."""
        return Particles(self.rows, self.dim)

    def _density_of(self, parts: Particles, rounds: np.ndarray) -> np.ndarray:
        """Return the log density of the draws of these ``rounds`` at some points. A point without weight needs none."""
        total, alive = np.full(len(parts.base), -math.inf), parts.alive
        for which, count in zip(*np.unique(rounds, return_counts=True), strict=True):
            own = self.proposals[which - 1].log_density(parts.positions[alive]) if which else parts.base[alive]
            total[alive] = np.logaddexp(total[alive], math.log(count) + own)
        return total

    def add(self, rows: np.ndarray, rounds: np.ndarray) -> None:
        """Take in evaluations, each drawn in one of the rounds so far."""
        earlier = np.logaddexp(self._log_draws, self._density_of(self.parts, rounds))
        self.rows, self.rounds = np.concatenate([self.rows, rows]), np.append(self.rounds, rounds)
        self._log_draws = np.append(earlier, self._density_of(Particles(rows, self.dim), self.rounds))

    def forget(self) -> None:
        """Drop all evaluations. Those to come are an importance sample by themselves."""
        self.rows, self.rounds, self._log_draws = self.rows[:0], self.rounds[:0], self._log_draws[:0]

    def by_round(self) -> list[np.ndarray]:
        """Return the rows of each round."""
        return [self.rows[self.rounds == which] for which in np.unique(self.rounds)]

    def log_weights(self, beta: float) -> np.ndarray:
        """Return log weights, whose exponentials add up to an estimate of the tempered evidence."""
        parts, log_weights = self.parts, np.full(len(self), -math.inf)
        log_weights[parts.alive] = parts.target(beta)[parts.alive] - self._log_draws[parts.alive]
        return log_weights
