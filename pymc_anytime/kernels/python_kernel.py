"""The base of kernels that move in Python. It keeps the serial schedule, so that a subclass writes only one move."""

import numpy as np

from pymc_anytime.core.schedule import serial_schedule
from pymc_anytime.kernels.kernel import Kernel, StageTarget


class PythonKernel(Kernel):
    """A kernel whose ``move`` is a Python method. ``Kernel`` has the rules, and ``StageTarget`` says what a row is.

    Attributes
    ----------
    rows, folds, stage, rng
        The arguments of ``start``, for ``move`` to use.
    tried, changed : int
        The moves of this spell, and those that changed their particle. ``move`` adds to them, and they give the
        acceptance rate.

    Examples
    --------
    A random walk, for ``sample_smc(kernel=RandomWalk)``:

    >>> class RandomWalk(PythonKernel):
    ...     def move(self, index):
    ...         density = self.stage.density
    ...         current = density.parts(self.rows[index])
    ...         fit = self.stage.fits[self.folds[index]]
    ...         step = fit.pooled_root @ self.rng.standard_normal(density.dim)
    ...         proposal = density.blank(current.positions + 2.4 / density.dim**0.5 * step)
    ...         density.evaluate(proposal)
    ...         log_ratio = density.parts(proposal).target(self.stage.beta) - current.target(self.stage.beta)
    ...         self.tried += 1
    ...         if log_ratio > -self.rng.standard_exponential():
    ...             self.rows[index] = proposal
    ...             self.changed += 1
    """

    most_components = 3  # most such kernels take only a scale from the fit, so a finer one would waste time

    def start(
        self, rows: np.ndarray, folds: np.ndarray, stage: StageTarget, rng: np.random.Generator
    ) -> "PythonKernel":
        """Begin a spell. An override must return the result of ``super().start``."""
        self.rows = rows
        self.folds = folds
        self.stage = stage
        self.rng = rng
        self.tried = 0
        self.changed = 0
        return self

    def move(self, index: int) -> None:
        """Move the particle ``rows[index]`` in place. If particles move in blocks, ``index`` counts those."""
        raise NotImplementedError(f"{type(self).__name__} must define move.")

    def rotate(self, rota: np.ndarray, deadline: float, limit: float) -> None:
        """Move the particles in turn."""
        rotate = serial_schedule(type(self).move, lambda kernel: kernel.stage.clock.now())
        rotate(self, rota, len(self.rows) // self.block, deadline, limit)

    def acceptance(self) -> float:
        """Return the share of this spell's moves that changed their particle."""
        return self.changed / max(self.tried, 1)
