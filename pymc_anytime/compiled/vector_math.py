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

# Like `inlined`, but with the arithmetic in the order written.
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
        first, second, addend = values
        return builder.fadd(builder.fmul(first, second, flags=["contract"]), addend, flags=["contract"])

    return a(a, a, a), generate


def _type_select(_context: Any, condition: Any, a: Any, b: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.select(*values)

    kind = _context.unify_types(a, b)
    return kind(numba.boolean, kind, kind), generate


bits_of = _reinterpreter(numba.float64, numba.int64)
float_of = _reinterpreter(numba.int64, numba.float64)
# fused(a, b, c) is a * b + c, as one instruction where the processor has it.
fused = intrinsic(_type_fused)
# select(condition, a, b) is `a if condition else b`, with both computed and no branch.
select = intrinsic(_type_select)


def polynomial(coefficients: list[float]) -> Any:
    """Return a compiled polynomial, for coefficients from the constant term up.

    Estrin's scheme keeps the chain of dependent operations short, which is what limits these loops.
    """
    terms = [repr(float(value)) for value in coefficients]
    power = "x"
    while len(terms) > 1:
        pairs = zip_longest(terms[::2], terms[1::2])
        terms = [f"fused({high}, {power}, {low})" if high else low for low, high in pairs]
        power = f"({power} * {power})"
    return exact(eval(f"lambda x: {terms[0]}", {"fused": fused}))


def economised(taylor: list[float], low: float, high: float, terms: int) -> list[float]:
    """Shorten a Taylor series to ``terms`` coefficients with nearly the least error on an interval."""
    series = np.polynomial.Polynomial(taylor).convert(domain=[low, high], kind=np.polynomial.Chebyshev)
    return list(series.truncate(terms).convert(kind=np.polynomial.Polynomial).coef)


_FRACTION_BITS = 52  # of a double
_EXPONENT_BIAS = 1023  # of a double
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

_LN2_HIGH = 6.93147180369123816490e-01  # the leading bits of log(2), whose multiples by an exponent are exact
_LN2_LOW = 1.90821492927058770002e-10  # the rest of log(2)
_ROUNDER = 1.5 * 2.0**52  # adding this rounds a number to an integer, which the sum's last bits then hold
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))

_OVERFLOW = 710.0  # an argument of exp whose result is infinite, as is that of any larger one
_UNDERFLOW = -746.0  # an argument of exp whose result is zero, as is that of any smaller one
_EXP_RANGE = 0.35  # of the argument of exp's polynomial; a little over half of log(2)
_ATANH_RANGE = 0.03  # of the squared argument of atanh's polynomial; a little over that for the root of two
_NEARLY_SUBNORMAL = 1e-300  # below which an argument of log is first scaled up
_SCALING_BITS = 64  # by which it is scaled, which makes any subnormal number normal

# (exp(x) - 1) / x.
_exp_tail = polynomial(economised([1 / math.factorial(k + 1) for k in range(18)], -_EXP_RANGE, _EXP_RANGE, terms=11))
# (2 atanh(x) - 2 x) / x ** 3, as a polynomial in the square of x.
_atanh_tail = polynomial(economised([2 / (2 * k + 3) for k in range(14)], 0, _ATANH_RANGE, terms=7))


@exact
def exp(x: float) -> float:
    """Return e to the power x, as 2 ** power * exp(rest) with a whole power."""
    x = select(x > _OVERFLOW, _OVERFLOW, select(x < _UNDERFLOW, _UNDERFLOW, x))
    shifted = fused(x, 1 / math.log(2), _ROUNDER)
    power = shifted - _ROUNDER
    rest = fused(power, -_LN2_LOW, fused(power, -_LN2_HIGH, x))
    # Two factors, since the power of a result near either end of the range is no float itself.
    both_exponents = np.uint64(bits_of(shifted) - _ROUNDER_BITS + 2 * _EXPONENT_BIAS)
    first_exponent = both_exponents >> np.uint64(1)
    first = float_of(np.int64(first_exponent) << _FRACTION_BITS)
    second = float_of(np.int64(both_exponents - first_exponent) << _FRACTION_BITS)
    return fused(rest, _exp_tail(rest), 1.0) * first * second


@exact
def expm1(x: float) -> float:
    """Return exp(x) - 1."""
    return select(abs(x) < _EXP_RANGE, x * _exp_tail(x), exp(x) - 1.0)


@exact
def log_of_normal(x: float) -> float:
    """Return the logarithm of a number that is positive, finite and not subnormal."""
    # x = 2 ** power * (1 + rest), with 1 + rest between the roots of a half and of two.
    moved = np.uint64(bits_of(x) + ((_EXPONENT_BIAS << _FRACTION_BITS) - _ROOT_HALF_BITS))
    biased_power = np.int64(moved >> np.uint64(_FRACTION_BITS))
    power = float_of(biased_power + _ROUNDER_BITS) - (_ROUNDER + _EXPONENT_BIAS)
    fraction = np.int64(moved) & ((1 << _FRACTION_BITS) - 1)
    rest = float_of(fraction + _ROOT_HALF_BITS) - 1.0
    # log(1 + rest) = 2 atanh(ratio).
    ratio = rest / (2.0 + rest)
    square = ratio * ratio
    return fused(power, math.log(2), fused(ratio * square, _atanh_tail(square), 2.0 * ratio))


@exact
def log(x: float) -> float:
    """Return the natural logarithm."""
    tiny = x < _NEARLY_SUBNORMAL
    scaled = select(tiny, x * 2.0**_SCALING_BITS, x)
    value = log_of_normal(scaled) - select(tiny, _SCALING_BITS * math.log(2), 0.0)
    return select(x > 0, select(x < math.inf, value, x), select(x == 0, -math.inf, math.nan))


@exact
def log1p(x: float) -> float:
    """Return log(1 + x)."""
    total = 1.0 + x
    # The part of x that the sum has lost matters only where the logarithm is small.
    correction = (x - (total - 1.0)) / total
    return log(total) + select((total > 0) & (total < 4), correction, 0.0)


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
