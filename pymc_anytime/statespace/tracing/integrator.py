"""One attempt of the embedded Runge-Kutta pair RK4(3)5[2R+]C (Kennedy, Carpenter and Lewis, 2000).

The pair needs only two copies of the state. The difference between its results of orders 4 and 3 estimates the error,
from which a backend chooses the size of its next step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymc_anytime.statespace.tracing.scalars import apply, each, maximum

# For each stage: the weight A of its slope in the next stage, its weight B in the result, and its weight in the error,
# which is B less the weight of third order.
STAGES = (
    (0.225022458725713, 0.0512293066403392, -0.0859880154628801),
    (0.544043312951405, 0.380954825726402, 0.189074063397015),
    (0.144568243493995, -0.373352596392383, -0.144145875232852),
    (0.786664342198357, 0.592501285026362, -0.0317933915175331),
    (0.0, 0.34866717899928, 0.0728532188162504),
)
# A step may err by the sum of these two in each component. Smaller ones cost more steps.
ABSOLUTE_TOLERANCE = 1e-4  # in the state's own unit
RELATIVE_TOLERANCE = 1e-6  # as a share of the component's size

# The control of the step size, which both backends share.
SAFETY = 0.9  # the share of the largest allowed step that is tried, so that few attempts are rejected
LEAST_FACTOR = 0.2  # by which a step shrinks at once, since the error's estimate says little far from the tolerance
MOST_FACTOR = 5.0  # by which a step grows at once, for the same reason
# A particle that breaks one of these limits is lost, so that it does not stall the others.
MOST_ATTEMPTS = 2000  # within one dt
SHORTEST_STEP = 1e-9  # as a share of dt

LAST_STAGE = 0.85  # the share of a step beyond which the drift is never evaluated, so covariates need not reach further


def attempt(
    drift: Callable[[np.ndarray, Any], np.ndarray], x: np.ndarray, began: Any, elapsed: Any, h: Any
) -> list[Any]:
    """Return the state a time ``h`` after ``began + elapsed``, then the mean squared error over the tolerance."""
    stage = x
    result = x
    error = np.zeros(len(x), dtype=object)
    # The shares of the step at which the stage and the result stand.
    stage_share = 0.0
    result_share = 0.0
    for stage_weight, result_weight, error_weight in STAGES:
        slope = drift(stage, began + apply("wide", elapsed + stage_share * h))
        error = error + error_weight * slope
        stage = result + slope * (stage_weight * h)
        result = result + slope * (result_weight * h)
        stage_share = result_share + stage_weight
        result_share = result_share + result_weight
    tolerance = ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * each(maximum, abs(result), abs(x))
    scaled = error / tolerance
    return [*result, (scaled @ scaled) * (h * h / len(x))]
