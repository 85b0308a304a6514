"""A twist, and how it steers the normal draws of a block of particles.

A step is x = M(previous, z) for standard normal z. The twisted filter draws z from another normal
distribution, whose mean follows where the particle would go without noise, and weights by the ratio of
the densities. Its estimate is thus unbiased whatever the twist is.
"""

from typing import NamedTuple

import numba
import numpy as np

from pymc_anytime.compiled.jit import inlined
from pymc_anytime.statespace.filters.cpu.block import (
    ParticleBlock,
    ProcessPlan,
    allocating,
    noise_start,
    outlined,
    row,
    run,
)
from pymc_anytime.statespace.tracing.pieces import CENTRE

# A running product of scales is moved into the log weights once it falls below this, long before it could underflow.
_SMALLEST_VOLUME = 1e-100


class Twist(NamedTuple):
    """A Gaussian approximation of the states given all the data.

    Step k draws z = gains[k] @ (M(previous, 0) - centres[k], 1) + roots[k] @ noise. With d = (x - path[k], 1) at the
    j-th time, later data have the log density -d @ futures[j] @ d / 2, up to a constant.
    """

    path: np.ndarray  # the most probable state after each step
    scales: np.ndarray  # the standard deviations of the state, given the data so far
    centres: np.ndarray  # where each step leads from the path without noise
    gains: np.ndarray
    roots: np.ndarray  # upper-triangular
    futures: np.ndarray


_MATRIX = np.empty((0, 0))
_MATRICES = np.empty((0, 0, 0))
TWIST = numba.typeof(Twist(_MATRIX, _MATRIX, _MATRIX, _MATRICES, _MATRICES, _MATRICES))


@allocating
def new_twist(plan: ProcessPlan, steps: int, times: int) -> Twist:
    """Return a twist of zeros."""
    dim = plan.dim
    path = np.zeros((steps, dim))
    scales = np.zeros((steps, dim))
    centres = np.zeros((steps, dim))
    gains = np.zeros((steps, plan.noises, dim + 1))
    roots = np.zeros((steps, plan.noises, plan.noises))
    futures = np.zeros((times, dim + 1, dim + 1))
    return Twist(path, scales, centres, gains, roots, futures)


@inlined
def _add_rows(
    target: np.ndarray, block: ParticleBlock, first: int, factors: np.ndarray, start: int, stop: int, count: int
) -> None:
    """Add the block's rows ``first + j``, times ``factors[j]``, for j from ``start`` up to ``stop``."""
    # Four at once, since storing the sum is what takes the time.
    for j in range(start, stop - 3, 4):
        row_0 = row(block, first + j)
        row_1 = row(block, first + j + 1)
        row_2 = row(block, first + j + 2)
        row_3 = row(block, first + j + 3)
        times_0 = factors[j]
        times_1 = factors[j + 1]
        times_2 = factors[j + 2]
        times_3 = factors[j + 3]
        for lane in range(count):
            target[lane] += (
                times_0 * row_0[lane] + times_1 * row_1[lane] + times_2 * row_2[lane] + times_3 * row_3[lane]
            )
    left_over = (stop - start) % 4
    for j in range(stop - left_over, stop):
        values = row(block, first + j)
        factor = factors[j]
        for lane in range(count):
            target[lane] += factor * values[lane]


@inlined
def _add_squares(log_weights: np.ndarray, values: np.ndarray, factor: float, count: int) -> None:
    for lane in range(count):
        log_weights[lane] += factor * values[lane] * values[lane]


@outlined
def spread(block: ParticleBlock, twist: Twist, count: int, step: int, log_weights: np.ndarray) -> None:
    """Give the block's normal draws the twist's covariance, and divide the weights by their density."""
    noises = block.plan.noises
    first = noise_start(block)
    # The determinant of the root is kept as a product, which spares a logarithm for each row.
    volume = 1.0
    for i in range(noises):
        draws = row(block, first + i)
        scale = twist.roots[step, i, i]
        _add_squares(log_weights, draws, 0.5, count)
        # The root is upper-triangular, so this row needs only later ones, which are still as they were drawn.
        for lane in range(count):
            draws[lane] *= scale
        _add_rows(draws, block, first, twist.roots[step, i], i + 1, noises, count)
        volume *= scale
        if volume < _SMALLEST_VOLUME or i == noises - 1:
            log_volume = np.log(volume)
            for lane in range(count):
                log_weights[lane] += log_volume
            volume = 1.0


@outlined
def steer(block: ParticleBlock, twist: Twist, count: int, step: int, log_weights: np.ndarray) -> None:
    """Add the twist's mean to the block's normal draws, and multiply the weights by their standard density.

    The second state is left holding M(previous, 0) less the twist's centre.
    """
    dim = block.plan.dim
    # The initial state follows no previous one, so the mean of its draws is a constant.
    followed = dim if step > 0 else 0
    if step > 0:
        run(block, CENTRE, count, step, block.theta)
    for j in range(followed):
        offsets = row(block, dim + j)
        centre = twist.centres[step, j]
        for lane in range(count):
            offsets[lane] -= centre
    for i in range(block.plan.noises):
        draws = row(block, noise_start(block) + i)
        shift = twist.gains[step, i, dim]
        for lane in range(count):
            draws[lane] += shift
        _add_rows(draws, block, dim, twist.gains[step, i], 0, followed, count)
        _add_squares(log_weights, draws, -0.5, count)


@outlined
def look_ahead(block: ParticleBlock, twist: Twist, count: int, time: int, out: np.ndarray) -> None:
    """Write the twist's log density of the data after a time, for each particle."""
    dim = block.plan.dim
    future = twist.futures[time]
    for j in range(dim):
        offsets = row(block, dim + j)
        state = row(block, j)
        centre = twist.path[block.plan.ends[time], j]
        for lane in range(count):
            offsets[lane] = state[lane] - centre
    for lane in range(count):
        out[lane] = 0.0
    # The matrix is symmetric, so each row is taken only up to the diagonal.
    for i in range(dim):
        offsets = row(block, dim + i)
        for lane in range(count):
            block.out[lane] = future[i, dim] + 0.5 * future[i, i] * offsets[lane]
        _add_rows(block.out, block, dim, future[i], 0, i, count)
        for lane in range(count):
            out[lane] -= block.out[lane] * offsets[lane]
