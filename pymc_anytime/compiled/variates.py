"""Exact uniform, gamma, Poisson and binomial draws for a row of lanes, each with its own parameters.

Small counts come from inversion, with all lanes in step. All else is rejection: Hörmann's transformed rejection (1993)
for counts, and Marsaglia and Tsang's (2000) for gamma draws. Every waiting lane makes an attempt without a branch, and
those that fail are packed together for the next. The ratios of probabilities are written in differences from the mode,
so they keep their digits at any count. Parameters out of range give NaN.
"""

import math

import numba
import numpy as np

from pymc_anytime.compiled.jit import cached, caller, use_widest_vectors
from pymc_anytime.compiled.normals import LANES, fill_row, fill_uniforms
from pymc_anytime.compiled.vector_math import exact, exp, log, log1p, select

UNIFORM, GAMMA, POISSON, BINOMIAL = range(4)
# The first rows of the array `work` are the sampler's own: two parameters, two draws, a result and a lane's place.
OWN_ROWS = 6
_A, _B, _U, _V, _K, _PLACE = (row * LANES for row in range(OWN_ROWS))
# (kind, lanes in use, work, the starts of the rows of the two parameters and of the result, streams).
SAMPLER = numba.void(numba.int64, numba.int64, numba.float64[::1], *[numba.int64] * 3, numba.uint32[::1])
call_sampler = caller(SAMPLER)

# Below this mean a count is found by inversion, which has run out of digits after so many terms.
_SMALL, _MOST_TERMS = 20.0, 120
_LARGEST = 1e18
_REJECTED = -1.0
# Stirling's series is too short for the first two factorials.
_FIRST_REMAINDERS = tuple(math.lgamma(j) - (j - 0.5) * math.log(j) + j - math.log(2 * math.pi) / 2 for j in (1, 2))


@exact
def _remainder(j: float) -> float:
    """Return log((j - 1)!) less Stirling's approximation."""
    inverse = 1 / j
    square = inverse * inverse
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square / 1680)))
    return select(j == 1, _FIRST_REMAINDERS[0], select(j == 2, _FIRST_REMAINDERS[1], series))


@exact
def _try_poisson(rate: float, u: float, v: float) -> float:
    b = 0.931 + 2.53 * math.sqrt(rate)
    a, inverse = -0.059 + 0.02483 * b, 1 / (0.5 - abs(u - 0.5))
    k = np.floor((2 * a * inverse + b) * (u - 0.5) + rate + 0.43)
    height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a * inverse * inverse + b) * math.sqrt(2 * math.pi * (k + 1))
    excess = (k - rate) + 1
    return select((k >= 0) & (log(height) <= excess - k * log1p(excess / rate) - _remainder(k + 1)), k, _REJECTED)


@exact
def _try_binomial(n: float, p: float, u: float, v: float) -> float:
    spread, mode = math.sqrt(n * p * (1 - p)), np.floor((n + 1) * p)
    b = 1.15 + 2.53 * spread
    a, inverse = -0.0873 + 0.0248 * b + 0.01 * p, 1 / (0.5 - abs(u - 0.5))
    k = np.floor((2 * a * inverse + b) * (u - 0.5) + n * p + 0.5)
    height, gap, low, high = (
        v * (2.83 + 5.1 / b) * spread / (a * inverse * inverse + b),
        k - mode,
        mode + 1,
        n - mode + 1,
    )
    ratio = gap * log(p * high / ((1 - p) * low)) - (k + 0.5) * log1p(gap / low) - (n - k + 0.5) * log1p(-gap / high)
    ratio += _remainder(low) + _remainder(high) - _remainder(k + 1) - _remainder(n - k + 1)
    return select((k >= 0) & (k <= n) & (log(height) <= ratio), k, _REJECTED)


@exact
def _try_gamma(shape: float, normal: float, v: float) -> float:
    mode = shape - 1 / 3
    step = normal / math.sqrt(9 * mode)
    accepted = log(v) < 0.5 * normal * normal + mode * (3 * log1p(step) - step * (3 + step * (3 + step)))
    return select(accepted & (step > -1), mode * (1 + step) * (1 + step) * (1 + step), _REJECTED)


@exact
def _uniforms(work: np.ndarray, start: int, count: int, streams: np.ndarray) -> None:
    for half in range(0, count, LANES // 2):
        fill_uniforms(work, start + half, streams)


@exact
def _invert(work: np.ndarray, count: int, streams: np.ndarray) -> None:
    """Count in ``_K`` how far a uniform draw lies in a distribution.

    Its first probability is in ``_V``, and the k-th is (A - B (k - 1)) / k times the one before.
    """
    _uniforms(work, _U, count, streams)
    for k in range(1, _MOST_TERMS):
        going, inverse = 0, 1 / k
        for lane in range(count):
            left = work[_U + lane] - work[_V + lane]
            work[_U + lane], work[_V + lane] = (
                left,
                work[_V + lane] * (work[_A + lane] - work[_B + lane] * (k - 1)) * inverse,
            )
            further = (left > 0) & (work[_V + lane] > 0)
            work[_K + lane] += select(further, 1.0, 0.0)
            going += further
        if not going:
            break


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
            result[np.uint64(work[_PLACE + lane])] = work[_K + lane]
            for own in (_A, _B, _PLACE):
                work[np.uint64(own) + still] = work[own + lane]
            still += np.uint64(work[_K + lane] < 0)
        waiting = np.int64(still)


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
    small = waiting = 0
    for lane in range(count):
        valid, a, b = _parameters(kind, firsts[lane], seconds[lane])
        inverted = valid & (a * b < _SMALL) & (kind != GAMMA)
        small += inverted
        waiting += valid & ~inverted
        work[_A + lane], work[_B + lane] = select(inverted, a, 0.0), select(inverted, b, 0.0)
        work[_K + lane] = select(inverted, 0.0, select(valid, _REJECTED, math.nan))
    for lane in range(count if small and kind == POISSON else 0):
        work[_V + lane], work[_B + lane] = exp(-work[_A + lane]), 0.0
    for lane in range(count if small and kind == BINOMIAL else 0):
        n, p = work[_A + lane], work[_B + lane]
        work[_V + lane], work[_A + lane], work[_B + lane] = exp(n * log1p(-p)), n * (p / (1 - p)), p / (1 - p)
    if small:
        _invert(work, count, streams)
    for lane in range(count):
        result[lane] = work[_K + lane]
    packed = np.uint64(0)
    for lane in range(count if waiting else 0):
        _, a, b = _parameters(kind, firsts[lane], seconds[lane])
        work[np.uint64(_A) + packed], work[np.uint64(_B) + packed], work[np.uint64(_PLACE) + packed] = a, b, lane
        packed += np.uint64(result[lane] < 0)
    _reject(kind, work, waiting, result, streams)
    for lane in range(count if kind == BINOMIAL else 0):
        result[lane] = select(seconds[lane] > 0.5, np.floor(firsts[lane]) - result[lane], result[lane])
    if kind == GAMMA:
        # A draw with a shape below 1 is one with a shape 1 larger, times a power of a uniform draw.
        _uniforms(work, _U, count, streams)
        for lane in range(count):
            result[lane] *= select(firsts[lane] < 1, exp(log(work[_U + lane]) / firsts[lane]), 1.0)


draw_row = cached(_draw, _nrt=False)
