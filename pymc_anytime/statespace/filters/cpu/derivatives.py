"""Derivatives of a step and of an observation's density, by finite differences across the lanes of a block."""

import math

import numpy as np

from pymc_anytime.compiled.jit import inlined
from pymc_anytime.compiled.normals import LANES
from pymc_anytime.statespace.filters.cpu.block import (
    Block,
    add_noise,
    follow_drift,
    noise_start,
    outlined,
    padded,
    row,
    run,
)
from pymc_anytime.statespace.filters.cpu.matrices import clear, factorise
from pymc_anytime.statespace.tracing.pieces import CENTRE, OBSERVE

_NOISE_NUDGE = 1e-3


@outlined
def broadcast(block: Block, first: int, values: np.ndarray, count: int) -> None:
    """Give all lanes the same ``values``, in the rows from ``first`` on."""
    for j in range(len(values)):
        lanes = row(block, first + j)
        for lane in range(count):
            lanes[lane] = values[j]


@inlined
def _nudge(value: float, scale: float) -> float:
    size = 1e-3 * scale + 1e-7 * abs(value)
    return size if 0 < size < math.inf else 1e-6


@outlined
def linearise(
    block: Block,
    step: int,
    previous: np.ndarray,
    scales: np.ndarray,
    noise: np.ndarray,
    centre: np.ndarray,
    flow: np.ndarray,
    loading: np.ndarray,
) -> None:
    """Write M(previous, 0) as ``centre``, and its Jacobian in ``flow``.

    Write the Jacobian of M(previous, z) at z = ``noise`` in ``loading``. Its value is left in lane 0.
    """
    dim, noises = block.plan.dim, block.plan.noises
    for start in range(0, dim if step else 0, LANES - 1):
        size = min(dim - start, LANES - 1)
        broadcast(block, 0, previous, padded(size + 1))
        for j in range(start, start + size):
            row(block, j)[1 + j - start] += _nudge(previous[j], scales[j])
        follow_drift(block, padded(size + 1), step, True)
        run(block, CENTRE, padded(size + 1), step, block.theta)
        for j in range(start, start + size):
            inverse = 1 / _nudge(previous[j], scales[j])
            for i in range(dim):
                flow[i, j] = (row(block, dim + i)[1 + j - start] - row(block, dim + i)[0]) * inverse
    for i in range(dim):
        centre[i] = row(block, dim + i)[0]
        # What follows the drift is kept in the second state, which the noise does not touch.
        row(block, dim + i)[0] = row(block, i)[0]
    for start in range(0, noises, LANES - 1):
        size = min(noises - start, LANES - 1)
        for i in range(dim):
            broadcast(block, i, row(block, dim + i)[:1], padded(size + 1))
        broadcast(block, noise_start(block), noise, padded(size + 1))
        for j in range(start, start + size):
            row(block, noise_start(block) + j)[1 + j - start] += _NOISE_NUDGE
        add_noise(block, padded(size + 1), step)
        for i in range(dim):
            for j in range(start, start + size):
                loading[i, j] = (row(block, i)[1 + j - start] - row(block, i)[0]) / _NOISE_NUDGE


@outlined
def expand_observation(
    block: Block, step: int, y: np.ndarray, x: np.ndarray, scales: np.ndarray, out: np.ndarray
) -> None:
    """Write the matrix for which the log density of ``y`` is about -d @ out @ d / 2, with d = (state - x, 1).

    Any part of the curvature that has the wrong sign is left out.
    """
    dim, watched = block.plan.dim, block.plan.watched
    clear(out, 0.0)
    # One row at a time. The lanes hold x; x less and plus the nudge of i; and that plus each earlier nudge.
    for place, i in enumerate(watched):
        nudge = _nudge(x[i], scales[i])
        for start in range(0, max(place, 1), LANES - 3):
            others = watched[start : min(place, start + LANES - 3)]
            count = padded(3 + len(others))
            broadcast(block, 0, x, count)
            for lane in range(1, count):
                row(block, i)[lane] += -nudge if lane == 1 else nudge
            for lane, j in enumerate(others):
                row(block, j)[3 + lane] += _nudge(x[j], scales[j])
            run(block, OBSERVE, count, step, y)
            middle, below, above = block.out[0], block.out[1], block.out[2]
            out[i, dim], out[i, i] = (below - above) / (2 * nudge), (2 * middle - above - below) / nudge**2
            for lane, j in enumerate(others):
                other = _nudge(x[j], scales[j])
                rise = -other * (out[j, dim] + 0.5 * other * out[j, j])
                out[j, i] = (above + rise - block.out[3 + lane]) / (nudge * other)
    for i in range(dim):
        out[dim, i] = out[i, dim] if abs(out[i, dim]) < math.inf else 0.0
    factorise(out[:dim])
    # U.T @ U in place, from the last row up.
    for i in range(dim - 1, -1, -1):
        for j in range(dim - 1, i - 1, -1):
            total = 0.0
            for k in range(i + 1):
                total += out[k, i] * out[k, j]
            out[i, j] = total
    for i in range(dim):
        out[i, dim] = out[dim, i]
        for j in range(i):
            out[i, j] = out[j, i]
