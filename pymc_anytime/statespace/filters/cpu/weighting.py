"""The weights of a filter's particles: their normalisation and systematic resampling, in loops without branches."""

import math

import numpy as np

from pymc_anytime.compiled import vector_math
from pymc_anytime.compiled.jit import inlined, use_widest_vectors
from pymc_anytime.compiled.vector_math import bits_of, float_of, select
from pymc_anytime.statespace.filters.cpu.block import outlined

# The effective share of its particles below which a filter resamples. Resampling sooner only adds noise.
RESAMPLE_BELOW = 0.5
# Nats below the largest weight from which a weight counts as zero. The square of a much smaller one would be
# subnormal, which makes a processor stall.
_DEEPEST = -300.0
_SIGN_PLACE = 63  # the place of the sign among the bits of a double
_ALL_BUT_THE_SIGN = 0x7FFFFFFFFFFFFFFF  # a mask of its other bits


@inlined
def _ordered(bits: int) -> int:
    """Map the bits of floats to integers in the same order, and back. A maximum of integers can be vectorised."""
    return bits ^ ((bits >> _SIGN_PLACE) & _ALL_BUT_THE_SIGN)


@outlined
def normalise(log_weights: np.ndarray, weights: np.ndarray, size: int) -> tuple[float, float]:
    """Scale the log weights to a mean weight of one, and write the weights.

    Return the log of their mean before that, and the effective share of the particles.
    """
    use_widest_vectors()
    largest = _ordered(bits_of(-math.inf))
    for i in range(size):
        largest = max(largest, _ordered(bits_of(log_weights[i])))
    top = float_of(_ordered(largest))
    if not abs(top) < math.inf:
        return top, 0.0

    total = 0.0
    squares = 0.0
    for i in range(size):
        depth = log_weights[i] - top
        counts = depth > _DEEPEST
        # A branch in place of this product would keep the loop from being vectorised.
        weight = vector_math.exp(select(counts, depth, 0.0)) * counts
        weights[i] = weight
        total += weight
        squares += weight * weight

    log_mean = top + math.log(total / size)
    scale = size / total
    for i in range(size):
        log_weights[i] -= log_mean
        weights[i] *= scale
    return log_mean, total * total / (squares * size)


@outlined
def resample(weights: np.ndarray, ancestors: np.ndarray, size: int, offset: float) -> None:
    """Write the ancestors of systematic resampling, for weights with a mean of one and a uniform ``offset``.

    Each particle marks the place where its offspring begin, and is overwritten there if it has none. A running maximum
    then fills the places between. ``ancestors`` needs one place more than ``size``, for the marks beyond the end.
    """
    # Rounding must not give offspring to particles of zero weight at the end.
    last = size - 1
    while last > 0 and weights[last] == 0:
        last -= 1
    for i in range(len(ancestors)):
        ancestors[i] = 0
    edge = offset
    for i in range(last + 1):
        # An unsigned index spares the test for a negative one.
        ancestors[min(np.uint64(int(edge)), np.uint64(size))] = i
        edge += weights[i]
    latest = ancestors[0]
    for i in range(len(ancestors)):
        latest = max(latest, ancestors[i])
        ancestors[i] = latest
