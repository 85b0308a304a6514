"""A twist, and how it steers the normal draws of a block of particles.

A step is x = M(previous, z) for standard normal z. The twisted filter draws z from another normal
distribution, whose mean follows where the particle would go without noise, and weights by the ratio of
the densities. Its estimate is thus unbiased whatever the twist is.
"""

from typing import NamedTuple

import numba
import numpy as np

from pymc_anytime.compiled.jit import inlined
from pymc_anytime.statespace.filters.cpu.block import Block, Plan, allocating, noise_start, outlined, row, run
from pymc_anytime.statespace.tracing.pieces import CENTRE


class Twist(NamedTuple):
    """Step k draws z = gains[k] @ (M(previous, 0) - centres[k], 1) + roots[k] @ noise.

    With d = (x - path[k], 1) at the j-th time, later data have the log density -d @ futures[j] @ d / 2,
    up to a constant.
    """

    path: np.ndarray
    scales: np.ndarray  # the standard deviations of the state, given the data so far
    centres: np.ndarray
    gains: np.ndarray
    roots: np.ndarray  # upper-triangular
    futures: np.ndarray


TWIST = numba.typeof(Twist(*(np.empty((0,) * ndim) for ndim in (2, 2, 2, 3, 3, 3))))


@allocating
def new_twist(plan: Plan, steps: int, times: int) -> Twist:
    """Return a twist of zeros."""
    dim, noises = plan.dim, plan.noises
    path, scales, centres = np.zeros((steps, dim)), np.zeros((steps, dim)), np.zeros((steps, dim))
    gains, roots = np.zeros((steps, noises, dim + 1)), np.zeros((steps, noises, noises))
    return Twist(path, scales, centres, gains, roots, np.zeros((times, dim + 1, dim + 1)))


@inlined
def _add_rows(
    target: np.ndarray, block: Block, first: int, factors: np.ndarray, start: int, stop: int, count: int
) -> None:
    """Add the block's rows ``first + j``, times ``factors[j]``, for j from ``start`` to ``stop``."""
    # Four at once, since storing the sum is what takes the time.
    for j in range(start, stop - 3, 4):
        a, b, c, d = (
            row(block, first + j),
            row(block, first + j + 1),
            row(block, first + j + 2),
            row(block, first + j + 3),
        )
        p, q, r, s = factors[j], factors[j + 1], factors[j + 2], factors[j + 3]
        for lane in range(count):
            target[lane] += p * a[lane] + q * b[lane] + r * c[lane] + s * d[lane]
    for j in range(stop - (stop - start) % 4, stop):
        a, p = row(block, first + j), factors[j]
        for lane in range(count):
            target[lane] += p * a[lane]


@inlined
def _add_squares(log_weights: np.ndarray, values: np.ndarray, factor: float, count: int) -> None:
    for lane in range(count):
        log_weights[lane] += factor * values[lane] * values[lane]


@outlined
def spread(block: Block, twist: Twist, count: int, step: int, log_weights: np.ndarray) -> None:
    """Give the block's normal draws the twist's covariance, and divide the weights by their density."""
    noises, first = block.plan.noises, noise_start(block)
    volume = 1.0
    for i in range(noises):
        draws, scale = row(block, noise_start(block) + i), twist.roots[step, i, i]
        _add_squares(log_weights, draws, 0.5, count)
        for lane in range(count):
            draws[lane] *= scale
        _add_rows(draws, block, first, twist.roots[step, i], i + 1, noises, count)
        volume *= scale
        if volume < 1e-100 or i == noises - 1:
            change, volume = np.log(volume), 1.0
            for lane in range(count):
                log_weights[lane] += change


@outlined
def steer(block: Block, twist: Twist, count: int, step: int, log_weights: np.ndarray) -> None:
    """Add the twist's mean to the block's normal draws, and multiply the weights by their standard density.

    The second state is left holding M(previous, 0) less the twist's centre.
    """
    dim = block.plan.dim
    if step:
        run(block, CENTRE, count, step, block.theta)
    for j in range(dim if step else 0):
        offsets, centre = row(block, dim + j), twist.centres[step, j]
        for lane in range(count):
            offsets[lane] -= centre
    for i in range(block.plan.noises):
        draws, shift = row(block, noise_start(block) + i), twist.gains[step, i, dim]
        for lane in range(count):
            draws[lane] += shift
        _add_rows(draws, block, dim, twist.gains[step, i], 0, dim if step else 0, count)
        _add_squares(log_weights, draws, -0.5, count)


@outlined
def look_ahead(block: Block, twist: Twist, count: int, time: int, out: np.ndarray) -> None:
    """Write the twist's log density of the data after a time, for each particle."""
    dim, future = block.plan.dim, twist.futures[time]
    for j in range(dim):
        offsets, state, centre = row(block, dim + j), row(block, j), twist.path[block.plan.ends[time], j]
        for lane in range(count):
            offsets[lane] = state[lane] - centre
    for lane in range(count):
        out[lane] = 0.0
    for i in range(dim):
        offsets = row(block, dim + i)
        for lane in range(count):
            block.out[lane] = future[i, dim] + 0.5 * future[i, i] * offsets[lane]
        _add_rows(block.out, block, dim, future[i], 0, i, count)
        for lane in range(count):
            out[lane] -= block.out[lane] * offsets[lane]
