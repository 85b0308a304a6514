"""The parts of a particle, by name.

A particle is one row of floats: its position; the log density ``base``; the log density ``likelihood``; and whatever
else it carries, such as a filter. A stage's target is base + beta * likelihood.
"""

import math
from typing import Any

import numpy as np

# A discrete value's coordinate is uniform on its unit cell. This width keeps it off the edges, where it could round up.
CELL_WIDTH = 0.999999


def within_cells(shape: Any, rng: np.random.Generator) -> np.ndarray:
    """Return the offsets of discrete coordinates from their whole numbers."""
    return CELL_WIDTH * (rng.random(shape) - 0.5)


class Particles:
    """Views of the parts of one row, or of many. Writing to a part writes to the rows."""

    def __init__(self, rows: np.ndarray, dim: int) -> None:
        self.positions = rows[..., :dim]
        self.base = rows[..., dim]
        self.likelihood = rows[..., dim + 1]
        self.densities = rows[..., dim : dim + 2]
        self.bare = rows[..., : dim + 2]  # without what they carry

    def target(self, beta: float = 1.0) -> np.ndarray:
        """Return the log density of a stage's target, which is -inf where it is undefined."""
        total = self.base + beta * self.likelihood
        return np.where(np.isfinite(total), total, -math.inf)

    @property
    def alive(self) -> np.ndarray:
        """Whether each particle has a finite density."""
        return np.isfinite(self.base + self.likelihood)
