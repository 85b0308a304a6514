"""The layout of a block of particles, and the type of the function that runs a process's code on one.

A block is a flat array of rows, one for each component, with a lane for each of 64 particles. All offsets
are constants, so the compiler sees that rows do not overlap, and vectorises across the lanes. The rows
are the state; a second state; the step size, elapsed time and error of the integrator; and normal draws.
"""

from typing import Any

import numba
import numpy as np

# Rows, counted from the end of the two states.
STEP, ELAPSED, ERROR, NOISE = range(4)

GENERATOR = numba.typeof(np.random.default_rng(0))
VECTOR = numba.float64[::1]


def lane_signature(real: Any) -> Any:
    """Return the type of (piece, lanes in use, block, out, theta, t, dt, y, work, streams, the sampler's address)."""
    block, whole, time = numba.from_dtype(np.dtype(real))[::1], numba.int64, numba.float64
    return numba.void(whole, whole, block, VECTOR, VECTOR, time, time, VECTOR, VECTOR, numba.uint32[::1], whole)
