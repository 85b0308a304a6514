"""One event of a jump process, by Gillespie's direct method.

Rates that follow the time are thinned (Lewis and Shedler, 1979): an event is proposed at a rate that bounds them over
the rest of a short step, and happens with the ratio of the true rate to that.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from pymc_anytime.statespace.tracing.scalars import VARYING, Scalar, apply, maximum, minimum, select

# Where rates follow the time, a gap is cut into this many steps. Within one, the rates must stay below this multiple of
# the larger of their totals at its two ends.
STEPS_A_GAP, _HEADROOM = 16, 1.25
# The end of a step belongs to the next, so rates are read no later than this share of it.
LAST_MOMENT = 1 - 1e-7


def jump(
    rates_at: Callable[[Any], np.ndarray], timed: bool, changes: np.ndarray, x: np.ndarray, began: Any, length: Any
) -> list[Any]:
    """Return the state after the next event within a step, if there is one, and then the time elapsed in the step.

    A rate that is negative or not finite gives NaN.
    """
    elapsed = Scalar("elapsed", VARYING)

    def after(time: Any) -> np.ndarray:
        return rates_at(began + apply("wide", minimum(time, LAST_MOMENT * length)))

    rates = after(elapsed)
    bound = _HEADROOM * maximum(sum(rates), sum(after(length))) if timed else sum(rates)
    valid = reduce(lambda first, second: first & second, [rate >= 0 for rate in rates], apply("<", bound, math.inf))
    arrival = elapsed + apply("/", -apply("log1p", -apply("uniform")), abs(bound))
    edges = np.cumsum(after(arrival) if timed else rates)
    pick, moved = apply("uniform") * maximum(bound, edges[-1]), x
    for low, high, change in zip([0.0, *edges], edges, changes, strict=False):
        moved = moved + change * select((arrival < length) & (pick >= low) & (pick < high), 1.0, 0.0)
    # A lane that has arrived is left as it is, whatever its rates have become.
    valid = valid | (elapsed >= length)
    return [*(select(valid, value, math.nan) for value in moved), select(valid & (arrival < length), arrival, length)]
