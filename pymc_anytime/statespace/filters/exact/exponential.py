"""The exponential of a small matrix, by scaling, a Taylor series and squaring (Moler and Van Loan, 2003)."""

import math

import numpy as np

from pymc_anytime.compiled.jit import cached

_NORM = 0.25  # the matrix is halved until the sum of its magnitudes is below this
_TERMS = 12  # terms of the Taylor series, which reach double precision at that norm
_MOST_SQUARINGS = 200  # a matrix that needs more has overflowed


@cached
def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply two matrices. Of ``left``, only as many columns count as ``right`` has rows."""
    out = np.zeros((len(left), right.shape[1]))
    for i in range(len(left)):
        for k in range(len(right)):
            if left[i, k] == 0:
                continue
            for j in range(right.shape[1]):
                out[i, j] += left[i, k] * right[k, j]
    return out


@cached
def exponential(rows: np.ndarray, factor: float, out: np.ndarray) -> None:
    """Write the exponential of a multiple of the square matrix that has these first ``rows``, and then zeros."""
    size = rows.shape[1]
    norm = 0.0
    for value in rows.flat:
        norm += abs(value * factor)
    squarings = 0
    while norm > _NORM and squarings < _MOST_SQUARINGS:
        norm /= 2
        factor /= 2
        squarings += 1
    if not norm <= _NORM:
        factor = math.nan

    # The exponential is held as diag(base) + excess. A base of one keeps the digits of a part that hardly moves, and a
    # base of zero those of a part that has all but decayed.
    base = np.ones(size)
    excess = np.zeros((size, size))
    for term in range(_TERMS, 0, -1):
        higher = product(rows, excess)
        for i in range(len(rows)):
            for j in range(size):
                excess[i, j] = (rows[i, j] + higher[i, j]) * factor / term
    for _ in range(squarings):
        square = product(excess, excess)
        for i in range(size):
            for j in range(size):
                excess[i, j] = (base[i] + base[j]) * excess[i, j] + square[i, j]
        for i in range(size):
            if abs(base[i] + excess[i, i]) < abs(excess[i, i]):
                excess[i, i] += base[i]
                base[i] = 0.0
    for i in range(size):
        for j in range(size):
            out[i, j] = excess[i, j]
        out[i, i] += base[i]
