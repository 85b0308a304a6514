"""How compiled code calls a density, or any other function of a particle's position."""

import numba
import numpy as np

from pymc_anytime.compiled.jit import cached, caller

# The arguments are (handle, row, gradient, beta). The handle tells the function where its own data lie. The gradient is
# that of the stage's target, and is empty when it is not wanted.
SIGNATURE = numba.void(numba.int64, numba.float64[::1], numba.float64[::1], numba.float64)
call_density = caller(SIGNATURE)


def _call_at(address: int, handle: int, row: np.ndarray, out: np.ndarray, beta: float = 1.0) -> None:
    call_density(address, (handle, row, out, beta))


def _call_for_each(address: int, handle: int, rows: np.ndarray, out: np.ndarray) -> None:
    for place in range(len(rows)):
        call_density(address, (handle, rows[place], out[place], 1.0))


# The same call from Python, for one row and for many.
call_at = cached(_call_at, nogil=False)
call_for_each = cached(_call_for_each, nogil=False)
