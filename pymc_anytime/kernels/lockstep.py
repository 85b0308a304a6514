"""Metropolis moves for a density that evaluates a block of particles at once.

Particles that move in lockstep are one chain, so blocks take turns and a whole block is spare.
"""

import math

import numpy as np

from pymc_anytime.core.replay_log import ReplayLog
from pymc_anytime.kernels.kernel import WALK_SCALE, StageTarget
from pymc_anytime.kernels.python_kernel import PythonKernel

_WALK_ACCEPTANCE = 0.15  # the rate that the walk aims at; it is low, since a noisy likelihood rejects good steps too
_LEAST_SCALE = 0.01  # of the walk's usual step; noise alone can keep the rate low, and must not shrink it to nothing
_MOST_SCALE = 2.0  # of the usual step; a walk that could go further would do no better than a fresh draw
_LEAST_SHARE = 0.1  # of the proposals, for each kind, so that its acceptance rate stays known
_JUMP_OF_A_DRAW = 2  # variances; the mean squared jump of an independent draw in each coordinate

_WALKS = 0  # the row of the counts for the random walk
_DRAWS = 1  # the row for draws of the fit
_REJECTED = 0  # the column for rejected proposals
_ACCEPTED = 1  # the column for accepted ones


class LockstepKernel(PythonKernel):
    """Each particle proposes a draw of the fitted mixture, or a step of a random walk, as far as these are allowed."""

    def __init__(self, block: int, draws: bool, walks: bool) -> None:
        self.block = block
        if not draws:
            self._draw_share_limits = (0.0, 0.0)
        elif not walks:
            self._draw_share_limits = (1.0, 1.0)
        else:
            self._draw_share_limits = (_LEAST_SHARE, 1 - _LEAST_SHARE)

    def reset(self, timed: bool) -> None:
        """Forget all tuning."""
        self._scale = 1.0
        self._draw_share = sum(self._draw_share_limits) / 2

    def start(self, rows: np.ndarray, folds: np.ndarray, stage: StageTarget, rng: np.random.Generator) -> PythonKernel:
        """Begin a spell."""
        stage.density.hold(rows)
        self._counts = np.zeros((2, 2))
        self._infinite_at: np.ndarray | None = None
        return super().start(rows, folds, stage, rng)

    def _propose(self, positions: np.ndarray, folds: np.ndarray, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a proposal for each position, and the log of Hastings' correction. ``draws`` says which kind."""
        dim = self.stage.density.dim
        length = self._scale * WALK_SCALE / math.sqrt(dim)
        proposals = positions.copy()
        log_corrections = np.zeros(len(positions))
        for fold, fit in enumerate(self.stage.fits):
            walking = (folds == fold) & ~draws
            proposals[walking] += length * self.rng.standard_normal((walking.sum(), dim)) @ fit.pooled_root.T
            drawing = (folds == fold) & draws
            proposals[drawing] = fit.draw(drawing.sum(), self.rng)
            log_corrections[drawing] = fit.log_density(positions[drawing]) - fit.log_density(proposals[drawing])
        return proposals, log_corrections

    def move(self, index: int) -> None:
        """Make one move of each particle of a block."""
        density = self.stage.density
        own = slice(index * self.block, (index + 1) * self.block)
        rows = self.rows[own]
        proposals = density.successors(rows)
        current = density.parts(rows)
        proposed = density.parts(proposals)

        draws = self.rng.random(self.block) < self._draw_share
        positions, log_corrections = self._propose(current.positions, self.folds[own], draws)
        proposed.positions[:] = positions
        density.evaluate_block(proposals)
        infinite = proposed.likelihood == math.inf
        if infinite.any():
            self._infinite_at = proposed.positions[infinite][0]

        log_ratios = log_corrections + (proposed.target(self.stage.beta) - current.target(self.stage.beta))
        accepted = proposed.alive & (log_ratios + self.rng.standard_exponential(self.block) > 0)
        rows[accepted] = proposals[accepted]
        np.add.at(self._counts, (np.where(draws, _DRAWS, _WALKS), np.where(accepted, _ACCEPTED, _REJECTED)), 1)
        self.tried += self.block
        self.changed += int(accepted.sum())

    def infinite_at(self) -> np.ndarray | None:
        """Return a position proposed in this spell whose likelihood was +inf, if there was one."""
        return self._infinite_at

    def tune(self, log: ReplayLog) -> float:
        """Favour the kind of proposal that goes further, and return the acceptance rate of all workers."""
        counts = log.share(*self._counts.ravel()).sum(axis=1).reshape(self._counts.shape)
        # Each kind also has one imagined success and one failure, so that a rate is never zero.
        rates = (counts[:, _ACCEPTED] + 1) / (counts.sum(axis=1) + 2)
        jump_of_a_step = min((self._scale * WALK_SCALE) ** 2 / self.stage.density.dim, _JUMP_OF_A_DRAW)
        by_walking = rates[_WALKS] * jump_of_a_step
        by_drawing = rates[_DRAWS] * _JUMP_OF_A_DRAW
        self._draw_share = float(np.clip(by_drawing / (by_drawing + by_walking), *self._draw_share_limits))
        scale = self._scale * math.exp(rates[_WALKS] - _WALK_ACCEPTANCE)
        self._scale = float(np.clip(scale, _LEAST_SCALE, _MOST_SCALE))
        return float(counts[:, _ACCEPTED].sum() / max(counts.sum(), 1))
