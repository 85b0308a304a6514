"""Elementary functions without branches or library calls, so that loops over them vectorise.

They are accurate to a few units in the last place. None may be reassociated: the range reductions
rely on the order of their roundings.
"""

import math
from functools import partial
from itertools import zip_longest
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from pymc_anytime.compiled.jit import inlined

exact = partial(inlined, fastmath=False)


def _reinterpreter(source: Any, result: Any) -> Any:
    """Return a compiled function that reads the bits of one type as another."""

    def typer(_context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            return builder.bitcast(values[0], context.get_value_type(result))

        return result(source), generate

    return intrinsic(typer)


def _type_fused(_context: Any, a: Any, b: Any, c: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.fadd(builder.fmul(*values[:2], flags=["contract"]), values[2], flags=["contract"])

    return a(a, a, a), generate


def _type_select(_context: Any, condition: Any, a: Any, b: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.select(*values)

    kind = _context.unify_types(a, b)
    return kind(numba.boolean, kind, kind), generate


bits_of = _reinterpreter(numba.float64, numba.int64)
float_of = _reinterpreter(numba.int64, numba.float64)
fused = intrinsic(_type_fused)
select = intrinsic(_type_select)


def _polynomial(coefficients: list[float]) -> Any:
    """Return a compiled polynomial, for coefficients from the constant term up.

    Estrin's scheme keeps the chain of dependent operations short, which is what limits these loops.
    """
    terms, power = [repr(float(value)) for value in coefficients], "x"
    while len(terms) > 1:
        pairs = zip_longest(terms[::2], terms[1::2])
        terms = [f"fused({high}, {power}, {low})" if high else low for low, high in pairs]
        power = f"({power} * {power})"
    return exact(eval(f"lambda x: {terms[0]}", {"fused": fused}))


def economised(taylor: list[float], low: float, high: float, terms: int) -> list[float]:
    """Shorten a Taylor series to ``terms`` coefficients with nearly the least error on an interval."""
    series = np.polynomial.Polynomial(taylor).convert(domain=[low, high], kind=np.polynomial.Chebyshev)
    return list(series.truncate(terms).convert(kind=np.polynomial.Polynomial).coef)


_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_exp_tail = _polynomial(economised([1 / math.factorial(k + 1) for k in range(18)], -0.35, 0.35, 11))
_atanh_tail = _polynomial(economised([2 / (2 * k + 3) for k in range(14)], 0, 0.03, 7))


@exact
def exp(x: float) -> float:
    """Return e to the power x."""
    x = select(x > 710.0, 710.0, select(x < -746.0, -746.0, x))
    shifted = fused(x, 1 / math.log(2), _ROUNDER)
    power = shifted - _ROUNDER
    rest = fused(power, -_LN2_LOW, fused(power, -_LN2_HIGH, x))
    # Two factors, since the power of a result near either end of the range is no float itself.
    biased = np.uint64(bits_of(shifted) - _ROUNDER_BITS + 2046)
    half = biased >> np.uint64(1)
    first, second = float_of(np.int64(half) << 52), float_of(np.int64(biased - half) << 52)
    return fused(rest, _exp_tail(rest), 1.0) * first * second


@exact
def expm1(x: float) -> float:
    """Return exp(x) - 1."""
    return select(abs(x) < 0.35, x * _exp_tail(x), exp(x) - 1.0)


@exact
def log_of_normal(x: float) -> float:
    """Return the logarithm of a number that is positive, finite and not subnormal."""
    moved = np.uint64(bits_of(x) + ((1023 << 52) - _ROOT_HALF_BITS))
    power = float_of(np.int64(moved >> np.uint64(52)) + _ROUNDER_BITS) - (_ROUNDER + 1023)
    fraction = float_of((np.int64(moved) & ((1 << 52) - 1)) + _ROOT_HALF_BITS) - 1.0
    ratio = fraction / (2.0 + fraction)
    square = ratio * ratio
    return fused(power, math.log(2), fused(ratio * square, _atanh_tail(square), 2.0 * ratio))


@exact
def log(x: float) -> float:
    """Return the natural logarithm."""
    tiny = x < 1e-300
    value = log_of_normal(select(tiny, x * 2.0**64, x)) - select(tiny, 64 * math.log(2), 0.0)
    return select(x > 0, select(x < math.inf, value, x), select(x == 0, -math.inf, math.nan))


@exact
def log1p(x: float) -> float:
    """Return log(1 + x)."""
    total = 1.0 + x
    return log(total) + select((total > 0) & (total < 4), (x - (total - 1.0)) / total, 0.0)


@exact
def log1p_of_fraction(x: float) -> float:
    """Return log(1 + x) for x from 0 to 1."""
    # log(1 + x) = 2 atanh(x / (2 + x)), expanded about 2 in place of 1 where x is large.
    large = x > math.sqrt(2) - 1
    ratio = select(large, x - 1.0, x) / (x + select(large, 3.0, 2.0))
    square = ratio * ratio
    return fused(ratio * square, _atanh_tail(square), 2.0 * ratio) + select(large, math.log(2), 0.0)


@exact
def softplus(x: float) -> float:
    """Return log(1 + exp(x))."""
    return select(x > 0, x, 0.0) + log1p_of_fraction(exp(-abs(x)))


@exact
def sigmoid(x: float) -> float:
    """Return 1 / (1 + exp(-x))."""
    return 1.0 / (1.0 + exp(-x))


@exact
def integer_power(x: float, n: int) -> float:
    """Return x to the whole power n. Numba's own raises an exception where this is infinite."""
    magnitude = x ** np.uint64(abs(n))
    return select(n < 0, 1.0 / magnitude, magnitude)
