"""A guide: a most probable path that is kept, so that the search for a twist at nearby parameters can start from it.

A guide is one matrix, so that compiled code can change it in place. Its first row is a header. Each further row belongs
to a step, and holds the path, its scales and its noise.
"""

import numpy as np

from pymc_anytime.statespace.filters.cpu.block import outlined
from pymc_anytime.statespace.filters.cpu.steering import Twist

# The cells of the header.
STATUS = (0, 0)  # one of the four values below
LOG_DENSITY = (0, 1)  # the log density of the path, at the parameters where it was found

EMPTY = 0.0  # There is no path.
WANTED = 1.0  # The next search is to leave its path here.
CURVED = 2.0  # There is a path, for which the Kalman filter had to go back over earlier times.
STRAIGHT = 3.0  # There is a path, which a single pass of the Kalman filter could follow.


def new_guide(steps: int, dim: int, noises: int) -> np.ndarray:
    """Return an empty guide. One without steps never holds a path."""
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
