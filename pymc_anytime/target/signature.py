"""How compiled code calls a density, or any other function of a particle's position."""

import numba
import numpy as np

from pymc_anytime.compiled.jit import cached, caller

# (handle, row, gradient, beta). The gradient is of the stage's target, and is empty when not wanted.
SIGNATURE = numba.void(numba.int64, numba.float64[::1], numba.float64[::1], numba.float64)
call_density = caller(SIGNATURE)


def _call_at(address: int, handle: int, row: np.ndarray, out: np.ndarray, beta: float = 1.0) -> None:
    call_density(address, (handle, row, out, beta))


# The same call from Python.
call_at = cached(_call_at, nogil=False)
