"""Linear algebra on matrices so small that a call of BLAS would cost more than the work.

Indices are unsigned in the inner loops, which spares Numba's test for a negative one.
"""

import math

import numpy as np

from pymc_anytime.compiled.simd import simd_product
from pymc_anytime.statespace.filters.cpu.block import outlined

_WIDTH = 4  # columns of a product that are summed at once: the doubles in a vector of AVX2
# A pivot below this share of its diagonal entry is what rounding has left of zero.
_NEGLIGIBLE_PIVOT = 1e-13

_add_strip = simd_product(_WIDTH, adds=True)


@outlined
def add_product(out: np.ndarray, left: np.ndarray, right: np.ndarray, transposed: bool, sign: float) -> None:
    """Add ``sign * left @ right`` to ``out``, with ``left`` first ``transposed`` if asked. All are contiguous."""
    columns = out.shape[1]
    terms = len(right)
    width = left.shape[1]
    in_strips = columns - columns % _WIDTH
    for i in range(len(out)):
        # Where the terms of this row begin in the flat ``left``, and how far apart they lie.
        first = i if transposed else i * width
        stride = width if transposed else 1
        for j in range(0, in_strips, _WIDTH):
            _add_strip(out, left, right, (i * columns + j, first, stride, j, columns), terms, sign)
        for j in range(in_strips, columns):
            total = 0.0
            for k in range(terms):
                total += left.flat[np.uint64(first + k * stride)] * right[k, np.uint64(j)]
            out[i, np.uint64(j)] += sign * total


@outlined
def clear(matrix: np.ndarray, diagonal: float) -> None:
    """Make a matrix a multiple of the identity."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] = 0.0
        if i < matrix.shape[1]:
            matrix[i, i] = diagonal


@outlined
def product(out: np.ndarray, left: np.ndarray, right: np.ndarray, transposed: bool) -> None:
    """Write ``left @ right`` to ``out``, with ``left`` first ``transposed`` if asked."""
    clear(out, 0.0)
    add_product(out, left, right, transposed, 1.0)


@outlined
def transpose(out: np.ndarray, matrix: np.ndarray) -> None:
    """Write the transpose of a matrix to ``out``."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = matrix[j, i]


@outlined
def factorise(matrix: np.ndarray) -> None:
    """Turn a symmetric matrix into the upper U with U.T @ U equal to it, less any part that is not positive."""
    size = len(matrix)
    for i in range(size):
        diagonal = matrix[i, i]
        for k in range(i):
            factor = matrix[k, i]
            matrix[i, k] = 0.0
            for j in range(np.uint64(i), np.uint64(size)):
                matrix[i, j] -= factor * matrix[k, j]
        pivot = matrix[i, i]
        usable = _NEGLIGIBLE_PIVOT * abs(diagonal) < pivot < math.inf
        scale = 1 / math.sqrt(pivot) if usable else 0.0
        for j in range(np.uint64(i), np.uint64(size)):
            matrix[i, j] = matrix[i, j] * scale if usable else 0.0


@outlined
def invert_upper(out: np.ndarray, upper: np.ndarray) -> None:
    """Write the inverse of an upper-triangular matrix to ``out``."""
    clear(out, 1.0)
    size = len(upper)
    for i in range(size - 1, -1, -1):
        for k in range(i + 1, size):
            factor = upper[i, k]
            for j in range(np.uint64(k), np.uint64(size)):
                out[i, j] -= factor * out[k, j]
        scale = 1 / upper[i, i]
        for j in range(np.uint64(i), np.uint64(size)):
            out[i, j] *= scale
