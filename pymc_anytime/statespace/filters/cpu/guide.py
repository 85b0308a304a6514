"""A most probable path that is kept, so that the search for a twist at nearby parameters can start from it.

A guide has a row for its state and its path's log density, and one for each step: the path, its scales and its noise.
"""

import numpy as np

from pymc_anytime.statespace.filters.cpu.block import outlined
from pymc_anytime.statespace.filters.cpu.steering import Twist

# There is no path, the next search is to leave its own, or there is one: of a model that is curved, or of one that
# a single pass of the Kalman filter could follow.
EMPTY, WANTED, CURVED, STRAIGHT = 0.0, 1.0, 2.0, 3.0


def new_guide(steps: int, dim: int, noises: int) -> np.ndarray:
    """Return an empty guide."""
    return np.zeros((1 + steps, 2 * dim + noises))


@outlined
def exchange(guide: np.ndarray, twist: Twist, noise: np.ndarray, keeping: bool) -> None:
    """Copy a search's path into the guide if ``keeping``, and otherwise out of it."""
    column = 0
    for part in (twist.path, twist.scales, noise):
        for j in range(part.shape[1]):
            for step in range(len(part)):
                if keeping:
                    guide[1 + step, column] = part[step, j]
                else:
                    part[step, j] = guide[1 + step, column]
            column += 1
