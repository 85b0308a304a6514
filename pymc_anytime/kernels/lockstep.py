"""Metropolis moves for a density that evaluates a block of particles at once.

Particles that move in lockstep are one chain, so blocks take turns and a whole block is spare.
"""

import math

import numpy as np

from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.kernels.draws_and_walks import LEAST_SHARE, DrawsAndWalks, acceptance_rate, no_counts
from pymc_anytime.kernels.kernel import StageTarget
from pymc_anytime.kernels.python_kernel import PythonKernel
from pymc_anytime.model.density import Density


class LockstepKernel(PythonKernel):
    """Each particle proposes a draw of the fitted mixture, or a step of a random walk, as far as these are allowed."""

    def __init__(self, block: int, draws: bool, walks: bool) -> None:
        self.block = block
        if not draws:
            self._draw_share_limits = (0.0, 0.0)
        elif not walks:
            self._draw_share_limits = (1.0, 1.0)
        else:
            self._draw_share_limits = (LEAST_SHARE, 1 - LEAST_SHARE)

    def reset(self, timed: bool) -> None:
        """Forget all tuning."""
        least, most = self._draw_share_limits
        self._proposer = DrawsAndWalks(least, most, draw_share=(least + most) / 2)

    def fit_block(self, density: Density, particles: int) -> None:
        """Let the density choose the block, as it knows what fills its device."""
        self.block = density.block_for(particles)

    def start(self, rows: np.ndarray, folds: np.ndarray, stage: StageTarget, rng: np.random.Generator) -> PythonKernel:
        """Begin a spell."""
        stage.density.hold(rows)
        self._counts = no_counts()
        self._infinite_at: np.ndarray | None = None
        return super().start(rows, folds, stage, rng)

    def move(self, index: int) -> None:
        """Make one move of each particle of a block."""
        density = self.stage.density
        own = slice(index * self.block, (index + 1) * self.block)
        rows = self.rows[own]
        new_rows = density.successors(rows)
        current = density.parts(rows)
        new = density.parts(new_rows)

        proposed = self._proposer.propose(current.positions, self.folds[own], self.stage.fits, self.rng)
        new.positions[:] = proposed.positions
        density.evaluate_block(new_rows)
        infinite = new.likelihood == math.inf
        if infinite.any():
            self._infinite_at = new.positions[infinite][0]

        log_ratios = proposed.log_corrections + (new.target(self.stage.beta) - current.target(self.stage.beta))
        accepted = new.alive & (log_ratios + self.rng.standard_exponential(self.block) > 0)
        density.accept(rows, new_rows, accepted)
        self._counts += proposed.tally(accepted)
        self.tried += self.block
        self.changed += int(accepted.sum())

    def infinite_at(self) -> np.ndarray | None:
        """Return a position proposed in this spell whose likelihood was +inf, if there was one."""
        return self._infinite_at

    def tune(self, log: ReplayLog) -> float:
        """Favour the kind of proposal that goes further, and return the acceptance rate of all workers."""
        counts = log.share(*self._counts.ravel()).sum(axis=1).reshape(self._counts.shape)
        self._proposer.tune(counts, self.stage.density.dim)
        return acceptance_rate(counts)
