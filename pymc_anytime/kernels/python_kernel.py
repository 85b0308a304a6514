"""The serial schedule for kernels that move in Python."""

import numpy as np

from pymc_anytime.core.schedule import serial_schedule
from pymc_anytime.kernels.kernel import Kernel, Stage


class PythonKernel(Kernel):
    """A kernel whose ``move`` is a Python method."""

    most_components = 3

    def start(self, rows: np.ndarray, folds: np.ndarray, stage: Stage, rng: np.random.Generator) -> "PythonKernel":
        """Take charge of ``rows``."""
        self.rows, self.folds, self.stage, self.rng = rows, folds, stage, rng
        self.tried = self.changed = 0
        return self

    def move(self, index: int) -> None:
        """Move one particle, or one block, in place."""
        raise NotImplementedError

    def rotate(self, rota: np.ndarray, deadline: float, limit: float) -> None:
        """Move the particles in turn."""
        rotate = serial_schedule(type(self).move, lambda kernel: kernel.stage.clock.now())
        rotate(self, rota, len(self.rows) // self.block, deadline, limit)

    def acceptance(self) -> float:
        """Return the share of moves since ``start`` that changed their particle."""
        return self.changed / max(self.tried, 1)
