"""Metropolis moves for a density that evaluates a block of particles at once.

Particles that move in lockstep are one chain, so blocks take turns and a whole block is spare.
"""

import math

import numpy as np

from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.kernels.kernel import WALK_SCALE, Stage
from pymc_anytime.kernels.python_kernel import PythonKernel

# The acceptance that a walk aims at, which is low for a noisy likelihood, and the range of its scale.
_WALK_TARGET, _SCALES = 0.15, (0.01, 2.0)
# Each kind of proposal keeps this share, so that its acceptance stays known.
_LEAST_SHARE = 0.1


class LockstepKernel(PythonKernel):
    """Each particle proposes a draw of the fitted mixture, or a step of a random walk, as far as these are allowed."""

    def __init__(self, block: int, draws: bool, walks: bool) -> None:
        self.block = block
        self._shares = (_LEAST_SHARE, 1 - _LEAST_SHARE) if draws and walks else (float(draws), float(draws))

    def reset(self, timed: bool) -> None:
        """Forget all tuning."""
        self._scale, self._drawing = 1.0, sum(self._shares) / 2

    def start(self, rows: np.ndarray, folds: np.ndarray, stage: Stage, rng: np.random.Generator) -> PythonKernel:
        """Take charge of ``rows``."""
        stage.density.hold(rows)
        self._counts, self._infinite = np.zeros((2, 2)), None
        return super().start(rows, folds, stage, rng)

    def move(self, index: int) -> None:
        """Make one move of each particle of a block."""
        density, rng, own = self.stage.density, self.rng, slice(index * self.block, (index + 1) * self.block)
        rows, drawn = self.rows[own], rng.random(self.block) < self._drawing
        before, after = density.parts(rows), density.parts(proposals := density.successors(rows))
        ratios, length = np.zeros(self.block), self._scale * WALK_SCALE / math.sqrt(density.dim)
        for fold, fit in enumerate(self.stage.fits):
            drawing, walking = (self.folds[own] == fold) & drawn, (self.folds[own] == fold) & ~drawn
            after.positions[walking] += length * rng.standard_normal((walking.sum(), density.dim)) @ fit.pooled_root.T
            after.positions[drawing] = fit.draw(drawing.sum(), rng)
            ratios[drawing] = fit.log_density(before.positions[drawing]) - fit.log_density(after.positions[drawing])
        density.evaluate_block(proposals)
        if (infinite := after.likelihood == math.inf).any():
            self._infinite = after.positions[infinite][0]
        ratios += after.target(self.stage.beta) - before.target(self.stage.beta)
        accepted = after.alive & (ratios + rng.standard_exponential(self.block) > 0)
        rows[accepted] = proposals[accepted]
        np.add.at(self._counts, (drawn.astype(int), accepted.astype(int)), 1)
        self.tried, self.changed = self.tried + self.block, self.changed + int(accepted.sum())

    def infinite_at(self) -> np.ndarray | None:
        """Return the last position proposed since ``start`` whose likelihood was +inf, if there was one."""
        return self._infinite

    def tune(self, log: ReplayLog) -> float:
        """Favour the kind of proposal that goes further, and return the acceptance rate."""
        counts = log.share(*self._counts.ravel()).sum(axis=1).reshape(2, 2)
        walked, drew = (counts[:, 1] + 1) / (counts.sum(axis=1) + 2)
        # The square of a walk's step, in each coordinate, where that of a fresh draw is 2.
        reach = walked * min((self._scale * WALK_SCALE) ** 2 / self.stage.density.dim, 2) / 2
        self._drawing = float(np.clip(drew / (drew + reach), *self._shares))
        self._scale = float(np.clip(self._scale * math.exp(walked - _WALK_TARGET), *_SCALES))
        return float(counts[:, 1].sum() / max(counts.sum(), 1))
