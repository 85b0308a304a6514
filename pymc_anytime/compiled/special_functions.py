"""Special functions in the manner of ``vector_math``: without branches or library calls, so that loops vectorise."""

import math

from pymc_anytime.compiled.vector_math import exact, exp, expm1, log, log1p, polynomial, select

_SHIFT = 10  # Stirling's series below is exact to rounding from this argument on, so smaller ones are raised by as much
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # the numbers B_2, B_4, ..., B_14
_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2

# The tails of the asymptotic series, as polynomials in 1 / x ** 2.
_log_gamma_tail = polynomial([number / (2 * k * (2 * k - 1)) for k, number in enumerate(_BERNOULLI, start=1)])
_digamma_tail = polynomial([number / (2 * k) for k, number in enumerate(_BERNOULLI, start=1)])


@exact
def _rising_product(x: float) -> tuple[float, float]:
    """Return x (x + 1) ... (x + _SHIFT - 1), and its derivative."""
    product = x
    slope = 1.0
    for k in range(1, _SHIFT):
        slope = slope * (x + k) + product
        product = product * (x + k)
    return product, slope


@exact
def log_gamma(x: float) -> float:
    """Return the log of the gamma function for a finite x above zero, to about 1e-14 near its zeros."""
    small = x < _SHIFT
    product, _ = _rising_product(x)
    large = select(small, x + _SHIFT, x)
    inverse = 1.0 / large
    stirling = (large - 0.5) * log(large) - large + _HALF_LOG_TWO_PI + inverse * _log_gamma_tail(inverse * inverse)
    return stirling - log(select(small, product, 1.0))


@exact
def digamma(x: float) -> float:
    """Return the derivative of ``log_gamma``, for a finite x above zero."""
    small = x < _SHIFT
    product, slope = _rising_product(x)
    large = select(small, x + _SHIFT, x)
    inverse = 1.0 / large
    square = inverse * inverse
    return log(large) - inverse / 2 - square * _digamma_tail(square) - select(small, slope / product, 0.0)


@exact
def log1mexp(x: float) -> float:
    """Return log(1 - exp(x)), in the form that does not cancel (Mächler, 2012)."""
    return select(x < -math.log(2), log1p(-exp(x)), log(-expm1(x)))


@exact
def tanh(x: float) -> float:
    """Return the hyperbolic tangent."""
    decay = expm1(-2 * abs(x))
    return math.copysign(decay / (2 + decay), x)


@exact
def power(x: float, y: float) -> float:
    """Return x to the power y, for a finite x above zero and a finite y."""
    return exp(y * log(x))
