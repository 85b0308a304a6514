"""One attempt of the embedded Runge-Kutta pair RK4(3)5[2R+]C (Kennedy, Carpenter and Lewis, 2000)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_anytime.statespace.tracing.scalars import apply, each, maximum

# For each stage: A, B, and B less the third-order weights.
STAGES = (
    (0.225022458725713, 0.0512293066403392, -0.0859880154628801),
    (0.544043312951405, 0.380954825726402, 0.189074063397015),
    (0.144568243493995, -0.373352596392383, -0.144145875232852),
    (0.786664342198357, 0.592501285026362, -0.0317933915175331),
    (0.0, 0.34866717899928, 0.0728532188162504),
)
ABSOLUTE_TOLERANCE, RELATIVE_TOLERANCE = 1e-4, 1e-6

# The control of the step size, which both backends share. A particle that breaks a limit is lost.
SAFETY, LEAST_FACTOR, MOST_FACTOR = 0.9, 0.2, 5.0
MOST_ATTEMPTS = 2000
SHORTEST_STEP = 1e-9  # as a share of dt
LAST_STAGE = 0.85  # The drift is never evaluated later within a step than this share of it.


def attempt(
    drift: Callable[[np.ndarray, Any], np.ndarray], x: np.ndarray, began: Any, elapsed: Any, h: Any
) -> list[Any]:
    """Return the state a time ``h`` after ``began + elapsed``, then the mean squared error over the tolerance."""
    stage = result = x
    error = np.zeros(len(x), dtype=object)
    reached = ahead = 0.0
    for a, b, e in STAGES:
        slope = drift(stage, began + apply("wide", elapsed + ahead * h))
        error = error + e * slope
        stage, result = result + slope * (a * h), result + slope * (b * h)
        ahead, reached = reached + a, reached + b
    scaled = error / (ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * each(maximum, abs(result), abs(x)))
    return [*result, (scaled @ scaled) * (h * h / len(x))]
