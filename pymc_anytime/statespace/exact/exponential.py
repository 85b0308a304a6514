"""The exponential of a small matrix, by scaling, a Taylor series and squaring (Moler and Van Loan, 2003)."""

import math

import numpy as np

from pymc_anytime.compiled.jit import cached

# At this norm, this many terms reach double precision. A matrix that needs more squarings than this has overflowed.
_NORM, _TERMS, _MOST_SQUARINGS = 0.25, 12, 200


@cached
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply two matrices. Of ``left``, only as many columns count as ``right`` has rows."""
    out = np.zeros((len(left), right.shape[1]))
    for i in range(len(left)):
        for k in range(len(right)):
            for j in range(right.shape[1] if left[i, k] != 0 else 0):
                out[i, j] += left[i, k] * right[k, j]
    return out


@cached
def exponential(rows: np.ndarray, factor: float) -> np.ndarray:
    """Return the exponential of a multiple of the square matrix that has these first ``rows``, and then zeros."""
    size, norm, squarings = rows.shape[1], 0.0, 0
    for value in rows.flat:
        norm += abs(value * factor)
    while norm > _NORM and squarings < _MOST_SQUARINGS:
        norm, factor, squarings = norm / 2, factor / 2, squarings + 1
    # This holds the exponential less the identity, which keeps the precision of a slow part beside a fast one.
    excess = np.zeros((size, size))
    for term in range(_TERMS, 0, -1):
        higher = product(rows, excess)
        for i in range(len(rows)):
            for j in range(size):
                excess[i, j] = (rows[i, j] + higher[i, j]) * factor / term if norm <= _NORM else math.nan
    for _ in range(squarings):
        square = product(excess, excess)
        for place in range(excess.size):
            excess.flat[place] = 2 * excess.flat[place] + square.flat[place]
    for i in range(size):
        excess[i, i] += 1
    return excess
