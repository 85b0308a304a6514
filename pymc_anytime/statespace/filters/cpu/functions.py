"""What the statements of a process call under Numba."""

import math
import re
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.extending import get_cython_function_address
from scipy.special import cython_special

from pymc_anytime.compiled import vector_math
from pymc_anytime.statespace.tracing.scalars import ELEMENTARY, LIBRARY, SPECIAL

exact = vector_math.exact


def _from_scipy(name: str) -> Any:
    """Return one of SciPy's special functions. It is linked by name, so its callers can be cached."""
    count = {"betainc": 3, "gammainc": 2, "gammaincc": 2}.get(name, 1)
    (entry,) = (
        key
        for key, capsule in cython_special.__pyx_capi__.items()
        if re.fullmatch(rf"(__pyx_fuse_[\d_]+)?{name}", key) and f'"double ({"double, " * count}int' in str(capsule)
    )
    symbol = f"pymc_anytime_{name}"
    llvmlite.binding.add_symbol(symbol, get_cython_function_address(cython_special.__name__, entry))
    function = numba.types.ExternalFunction(symbol, numba.float64(*[numba.float64] * count, numba.intc))
    calls: list[Any] = [lambda a: function(a, 0), lambda a, b: function(a, b, 0), lambda a, b, c: function(a, b, c, 0)]
    return exact(calls[count - 1])


# Below this, the rounding error of a power is less than a half.
_WHOLE = 2.0**45


@exact
def _power(x: float, y: float) -> float:
    """Return x to the power y, without the call that would keep a loop from being vectorised."""
    size, whole, select = vector_math.exp(y * vector_math.log(abs(x))), y == np.floor(y), vector_math.select
    size = select(whole & (y > 0) & (x == np.floor(x)) & (size < _WHOLE), np.rint(size), size)
    signed = select(x < 0, select(whole, select(y / 2 == np.floor(y / 2), size, -size), math.nan), size)
    return select((y == 0) | (x == 1), 1.0, signed)


@exact
def _gather(theta: np.ndarray, place: float) -> float:
    return theta[np.uint64(place)] if place >= 0 else math.nan


@exact
def _search(theta: np.ndarray, start: float, stop: float, value: float, right: float) -> float:
    low, high = int(start), int(stop)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if theta[middle] < value or (right and theta[middle] == value) else (low, middle)
    return low - start


FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in ELEMENTARY},
    **{name: getattr(np, function) for name, function in LIBRARY.items()},
    **{name: _from_scipy(name) for name in SPECIAL},
    **{name: getattr(vector_math, name) for name in ("exp", "expm1", "log", "log1p", "sigmoid", "softplus", "select")},
    "power": _power,
    "gather": _gather,
    "search": _search,
    "inf": math.inf,
    "nan": math.nan,
    "wide": np.float64,
}
