"""Exact uniform, gamma, Poisson and binomial draws for a row of lanes, each with its own parameters.

Small counts come from inversion, with all lanes in step. All else is rejection: Hörmann's transformed rejection (1993)
for counts, and Marsaglia and Tsang's (2000) for gamma draws. Every waiting lane makes an attempt without a branch, and
those that fail are packed together for the next. The ratios of probabilities are written in differences from the mode,
so they keep their digits at any count. Parameters out of range give NaN.
"""

import math
from typing import Any

import numba
import numpy as np

from pymc_anytime.compiled.jit import cached, caller, inlined, use_widest_vectors
from pymc_anytime.compiled.normals import LANES, fill_row, fill_uniforms
from pymc_anytime.compiled.vector_math import exact, exp, log_of_normal, select

UNIFORM, GAMMA, POISSON, BINOMIAL = range(4)
# The first rows of the array `work` are the sampler's own: two parameters, two draws, a result and a lane's place.
OWN_ROWS = 6
_A, _B, _U, _V, _K, _PLACE = (row * LANES for row in range(OWN_ROWS))
# (kind, lanes in use, work, the starts of the rows of the two parameters and of the result, streams).
SAMPLER = numba.void(numba.int64, numba.int64, numba.float64[::1], *[numba.int64] * 3, numba.uint32[::1])
call_sampler = caller(SAMPLER)

# Rejection needs a mean of at least the first number. Inversion is quicker if all means are below the second, and has
# then run out of digits after this many terms.
_SMALL, _MODERATE, _MOST_TERMS = 10.0, 50.0, 200
_LARGEST = 1e18
_REJECTED = -1.0
# Beyond this, the rounding of 1 + x is too small a part of x to correct.
_TINY = 0.5
# Stirling's series is too short for the first two factorials.
_FIRST_REMAINDERS = tuple(math.lgamma(j) - (j - 0.5) * math.log(j) + j - math.log(2 * math.pi) / 2 for j in (1, 2))


@exact
def _log1p(x: float) -> float:
    """Return log(1 + x) where that is finite, without the division and the checks of the general function."""
    return log_of_normal(1 + x) + select(abs(x) < _TINY, x - ((1 + x) - 1), 0.0)


@inlined
def _remainder(inverse: float) -> float:
    """Return log((j - 1)!) less Stirling's approximation, given the inverse of j."""
    square = inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680))))
    return select(inverse > 0.75, _FIRST_REMAINDERS[0], select(inverse > 0.4, _FIRST_REMAINDERS[1], series))


# Divisions take most of the time, so the attempts share them.
@exact
def _try_poisson(rate: float, u: float, v: float) -> float:
    b, side = 0.931 + 2.53 * math.sqrt(rate), 0.5 - abs(u - 0.5)
    a = -0.059 + 0.02483 * b
    k = np.floor((2 * a / side + b) * (u - 0.5) + rate + 0.43)
    hat = v * (1.1239 * (b - 3.4) + 1.1328) * side * side / ((b - 3.4) * (a + b * side * side))
    excess, inverse = (k - rate) + 1, 1 / (rate * (k + 1))
    ratio = excess - k * _log1p(excess * inverse * (k + 1)) - _remainder(inverse * rate)
    return select((k >= 0) & (log_of_normal(hat * hat * (2 * math.pi) * (k + 1)) <= 2 * ratio), k, _REJECTED)


@exact
def _try_binomial(n: float, p: float, u: float, v: float) -> float:
    spread, mode, side = math.sqrt(n * p * (1 - p)), np.floor((n + 1) * p), 0.5 - abs(u - 0.5)
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    k = np.floor((2 * a / side + b) * (u - 0.5) + n * p + 0.5)
    hat = v * (2.83 * b + 5.1) * spread * side * side / (b * (a + b * side * side))
    gap, low, high, below, above = k - mode, mode + 1, n - mode + 1, k + 1, n - k + 1
    of_mode, of_draw = 1 / (low * high * (1 - p)), 1 / (below * above)
    over_low, over_high = of_mode * high * (1 - p), of_mode * low * (1 - p)
    ratio = gap * log_of_normal(p * high * high * of_mode)
    ratio -= (k + 0.5) * _log1p(gap * over_low) + (n - k + 0.5) * _log1p(-gap * over_high)
    ratio += _remainder(over_low) + _remainder(over_high) - _remainder(of_draw * above) - _remainder(of_draw * below)
    return select((k >= 0) & (k <= n) & (log_of_normal(hat) <= ratio), k, _REJECTED)


@exact
def _try_gamma(shape: float, normal: float, v: float) -> float:
    mode = shape - 1 / 3
    step = normal / math.sqrt(9 * mode)
    accepted = log_of_normal(v) < 0.5 * normal * normal + mode * (3 * _log1p(step) - step * (3 + step * (3 + step)))
    return select(accepted & (step > -1), mode * (1 + step) * (1 + step) * (1 + step), _REJECTED)


@exact
def _uniforms(work: np.ndarray, start: int, count: int, streams: np.ndarray) -> None:
    for half in range(0, count, LANES // 2):
        fill_uniforms(work, start + half, streams)


@exact
def _term(state: tuple[float, float, float], ratio: float) -> tuple[float, float, float]:
    """Take one probability from what is left of a uniform draw. Return the rest, the next one, and the count."""
    left, following = state[0] - state[1], state[1] * ratio
    return left, following, state[2] + select((left > 0) & (following > 0), 1.0, 0.0)


@exact
def _invert(work: np.ndarray, count: int, streams: np.ndarray) -> None:
    """Count in ``_K`` how far a uniform draw lies in a distribution.

    Its first probability is in ``_V``, and the k-th is (A - B (k - 1)) / k times the one before.
    """
    _uniforms(work, _U, count, streams)
    for k in range(1, _MOST_TERMS, 4):
        going, inverses = 0, (1 / k, 1 / (k + 1), 1 / (k + 2), 1 / (k + 3))
        for lane in range(count):
            a, b = work[_A + lane] - work[_B + lane] * (k - 1), work[_B + lane]
            state = _term((work[_U + lane], work[_V + lane], work[_K + lane]), a * inverses[0])
            state = _term(_term(state, (a - b) * inverses[1]), (a - 2 * b) * inverses[2])
            work[_U + lane], work[_V + lane], work[_K + lane] = state = _term(state, (a - 3 * b) * inverses[3])
            going += (state[0] > state[1]) & (state[1] > 0)
        if not going:
            break


@exact
def _pack(work: np.ndarray, lane: Any, a: float, b: float, place: float) -> None:
    work[np.uint64(_A) + lane], work[np.uint64(_B) + lane], work[np.uint64(_PLACE) + lane] = a, b, place


@exact
def _reject(kind: int, work: np.ndarray, waiting: int, result: np.ndarray, streams: np.ndarray) -> None:
    """Draw for the lanes whose parameters and places are packed in the own rows."""
    while waiting:
        count = min((waiting + 7) // 8 * 8, LANES)
        _uniforms(work, _V, count, streams)
        if kind == GAMMA:
            fill_row(work, _U // LANES, streams)
            for lane in range(count):
                work[_K + lane] = _try_gamma(work[_A + lane], work[_U + lane], work[_V + lane])
        else:
            _uniforms(work, _U, count, streams)
        for lane in range(count if kind == POISSON else 0):
            work[_K + lane] = _try_poisson(work[_A + lane], work[_U + lane], work[_V + lane])
        for lane in range(count if kind == BINOMIAL else 0):
            work[_K + lane] = _try_binomial(work[_A + lane], work[_B + lane], work[_U + lane], work[_V + lane])
        still = np.uint64(0)
        for lane in range(waiting):
            result[np.uint64(np.int64(work[_PLACE + lane]))] = work[_K + lane]
            _pack(work, still, work[_A + lane], work[_B + lane], work[_PLACE + lane])
            still += np.uint64(work[_K + lane] < 0)
        waiting = np.int64(still)  # type: ignore[assignment]


@exact
def _parameters(kind: int, first: float, second: float) -> tuple[bool, float, float]:
    """Return whether parameters are in range, and those to draw with: a shape from 1 on, or a chance up to a half."""
    if kind == GAMMA:
        return (first > 0) & (first < math.inf), select(first < 1, first + 1, first), 1.0
    if kind == POISSON:
        return (first >= 0) & (first < _LARGEST), first, 1.0
    return (first >= 0) & (first < _LARGEST) & (second >= 0) & (second <= 1), np.floor(first), min(second, 1 - second)


def _draw(kind: int, count: int, work: np.ndarray, first: int, second: int, target: int, streams: np.ndarray) -> None:
    use_widest_vectors()
    if kind == UNIFORM:
        _uniforms(work, target, count, streams)
        return
    count, firsts, seconds, result = min(count, LANES), work[first:], work[second:], work[target:]
    small = waiting = large = 0
    for lane in range(count):
        _, a, b = _parameters(kind, firsts[lane], seconds[lane])
        large += a * b >= _MODERATE
    limit = _SMALL if large else _MODERATE
    for lane in range(count):
        valid, a, b = _parameters(kind, firsts[lane], seconds[lane])
        inverted = valid & (a * b < limit) & (kind != GAMMA)
        small += inverted
        waiting += valid & ~inverted
        work[_A + lane], work[_B + lane] = select(inverted, a, 0.0), select(inverted, b, 0.0)
        work[_K + lane] = select(inverted, 0.0, select(valid, _REJECTED, math.nan))
    for lane in range(count if small and kind == POISSON else 0):
        work[_V + lane], work[_B + lane] = exp(-work[_A + lane]), 0.0
    for lane in range(count if small and kind == BINOMIAL else 0):
        n, p = work[_A + lane], work[_B + lane]
        odds = p / (1 - p)
        work[_V + lane], work[_A + lane], work[_B + lane] = exp(n * _log1p(-p)), n * odds, odds
    if small:
        _invert(work, count, streams)
    for lane in range(count):
        result[lane] = work[_K + lane]
    packed = np.uint64(0)
    for lane in range(count if waiting else 0):
        _, a, b = _parameters(kind, firsts[lane], seconds[lane])
        work[_A + lane], work[_B + lane], work[_PLACE + lane] = a, b, lane
    for lane in range(count if 0 < waiting < count else 0):
        _pack(work, packed, work[_A + lane], work[_B + lane], lane)
        packed += np.uint64(result[lane] < 0)
    _reject(kind, work, waiting, result, streams)
    for lane in range(count if kind == BINOMIAL else 0):
        result[lane] = select(seconds[lane] > 0.5, np.floor(firsts[lane]) - result[lane], result[lane])
    if kind == GAMMA:
        # A draw with a shape below 1 is one with a shape 1 larger, times a power of a uniform draw.
        _uniforms(work, _U, count, streams)
        for lane in range(count):
            result[lane] *= select(firsts[lane] < 1, exp(log_of_normal(work[_U + lane]) / firsts[lane]), 1.0)


draw_row = cached(_draw, _nrt=False)
