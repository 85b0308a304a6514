"""The transition probabilities of a chain that jumps at constant rates, by uniformisation (Jensen, 1953) and squaring.

The chain is seen as making attempts at one rate, of which some leave it where it is. No term is then negative, so even
the least probability has all its digits, which a general matrix exponential would lose.
"""

import math

import numpy as np

from pymc_anytime.compiled.jit import cached
from pymc_anytime.statespace.filters.exact.probabilities import add, multiply, normalise, propagate

_ATTEMPTS = 0.25  # the time is halved until fewer attempts than this are expected in it
# The series has a term for each state, so that every state can be reached, and this many more for double precision.
_SPARE_TERMS = 12


@cached
def _product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(left)):
        propagate(left[i], right, out[i])


@cached
def _normalise_rows(matrix: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            out[i, j] = matrix[i, j]
        normalise(out[i])


@cached
def transition_after(rates: np.ndarray, length: float, out: np.ndarray) -> None:
    """Write the stored probabilities from each state to each. They are all zero if a rate is invalid.

    The diagonal of ``rates`` is ignored.
    """
    count = len(rates)
    out.fill(0.0)
    leaving = np.zeros(count)
    fastest = 0.0
    for i in range(count):
        for j in range(count):
            if j != i:
                leaving[i] += rates[i, j]
        if not math.isfinite(leaving[i] * length):
            return
        fastest = max(fastest, leaving[i])
    squarings = 0
    while fastest * length > _ATTEMPTS:
        length /= 2
        squarings += 1

    attempt = np.empty((count, count))
    for i in range(count):
        for j in range(count):
            attempt[i, j] = multiply(fastest - leaving[i] if j == i else rates[i, j], length)

    # Horner's rule for the exponential series of the attempts.
    work = np.empty((count, count))
    for term in range(count + _SPARE_TERMS, 0, -1):
        _product(attempt, out, work)
        for i in range(count):
            for j in range(count):
                out[i, j] = multiply(work[i, j], 1 / term)
            out[i, i] = add(out[i, i], 1.0)

    # Normalising supplies the Poisson factor of the series, and keeps each squaring from doubling the rounding error.
    _normalise_rows(out, out)
    for _ in range(squarings):
        _product(out, out, work)
        _normalise_rows(work, out)
