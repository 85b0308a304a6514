"""Derivatives of a step and of an observation's density, by finite differences across the lanes of a block.

Lane 0 holds a point, and each other lane the same point with a small *nudge* of one component. One run of the process's
code then gives a whole Jacobian, or as many of its columns as there are lanes.
"""

import math

import numpy as np

from pymc_anytime.compiled.jit import inlined
from pymc_anytime.compiled.normals import LANES
from pymc_anytime.statespace.filters.cpu.block import ParticleBlock, add_noise, noise_start, outlined, padded, row, run
from pymc_anytime.statespace.filters.cpu.drift import follow_drift
from pymc_anytime.statespace.filters.cpu.small_matrices import clear, factorise
from pymc_anytime.statespace.tracing.pieces import CENTRE, OBSERVE

# A nudge, in standard deviations of what is nudged. A larger one would feel the curvature, a smaller one the rounding.
_NUDGE = 1e-3
# This share of a component's value is added to its nudge, which could otherwise be lost in the rounding of that value.
_RELATIVE_NUDGE = 1e-7
# The nudge, in the state's own units, of a component that has neither a value nor a scale to go by.
_BLIND_NUDGE = 1e-6

# The lanes with which one row of an observation's curvature is found.
_MIDDLE = 0  # the state itself
_BELOW = 1  # the state, less the nudge of that row's component
_ABOVE = 2  # the state, plus that nudge
_PAIRS = 3  # the first of the lanes that add the nudge of an earlier component to that as well


@outlined
def broadcast(block: ParticleBlock, first: int, values: np.ndarray, count: int) -> None:
    """Give all lanes the same ``values``, in the rows from ``first`` on."""
    for j in range(len(values)):
        lanes = row(block, first + j)
        for lane in range(count):
            lanes[lane] = values[j]


@inlined
def _nudge(value: float, scale: float) -> float:
    """Return the nudge for a component with this value and standard deviation."""
    size = _NUDGE * scale + _RELATIVE_NUDGE * abs(value)
    return size if 0 < size < math.inf else _BLIND_NUDGE


@outlined
def linearise(
    block: ParticleBlock,
    step: int,
    previous: np.ndarray,
    scales: np.ndarray,
    noise: np.ndarray,
    centre: np.ndarray,
    flow: np.ndarray,
    loading: np.ndarray,
) -> None:
    """Linearise a step x = M(previous, z), for a previous state with the standard deviations ``scales``.

    Write M(previous, 0) in ``centre``, and its Jacobian by the previous state in ``flow``. Write the Jacobian by z, at
    z = ``noise``, in ``loading``. The value there is left in lane 0.
    """
    dim = block.plan.dim
    noises = block.plan.noises
    if step > 0:
        for start in range(0, dim, LANES - 1):
            stop = min(start + LANES - 1, dim)
            count = padded(1 + stop - start)
            broadcast(block, 0, previous, count)
            for j in range(start, stop):
                row(block, j)[1 + j - start] += _nudge(previous[j], scales[j])
            follow_drift(block, count, step, True)
            run(block, CENTRE, count, step, block.theta)
            for j in range(start, stop):
                inverse = 1 / _nudge(previous[j], scales[j])
                for i in range(dim):
                    reached = row(block, dim + i)
                    flow[i, j] = (reached[1 + j - start] - reached[0]) * inverse

    for i in range(dim):
        centre[i] = row(block, dim + i)[0]
        # The state after the drift is kept in the second state, which the noise does not touch.
        row(block, dim + i)[0] = row(block, i)[0]

    for start in range(0, noises, LANES - 1):
        stop = min(start + LANES - 1, noises)
        count = padded(1 + stop - start)
        for i in range(dim):
            broadcast(block, i, row(block, dim + i)[:1], count)
        broadcast(block, noise_start(block), noise, count)
        for j in range(start, stop):
            row(block, noise_start(block) + j)[1 + j - start] += _NUDGE
        add_noise(block, count, step)
        for i in range(dim):
            reached = row(block, i)
            for j in range(start, stop):
                loading[i, j] = (reached[1 + j - start] - reached[0]) / _NUDGE


@inlined
def _keep_the_positive_part(density: np.ndarray, dim: int) -> None:
    """Complete a log density's matrix from its upper triangle.

    Slopes that are not finite become zero, and the curvature is cut down to a positive semi-definite one.
    """
    # The slopes wait in the last row, as the factorisation may overwrite the last column.
    for i in range(dim):
        density[dim, i] = density[i, dim] if abs(density[i, dim]) < math.inf else 0.0
    factorise(density[:dim])
    # The factor U becomes U.T @ U in place, from the last row up.
    for i in range(dim - 1, -1, -1):
        for j in range(dim - 1, i - 1, -1):
            total = 0.0
            for k in range(i + 1):
                total += density[k, i] * density[k, j]
            density[i, j] = total
    for i in range(dim):
        density[i, dim] = density[dim, i]
        for j in range(i):
            density[i, j] = density[j, i]


@outlined
def expand_observation(
    block: ParticleBlock, step: int, y: np.ndarray, x: np.ndarray, scales: np.ndarray, out: np.ndarray
) -> None:
    """Write the matrix for which the log density of ``y`` is about -d @ out @ d / 2, with d = (state - x, 1).

    Any part of the curvature that has the wrong sign is left out.
    """
    dim = block.plan.dim
    watched = block.plan.watched
    clear(out, 0.0)
    for place, i in enumerate(watched):
        nudge = _nudge(x[i], scales[i])
        for start in range(0, max(place, 1), LANES - _PAIRS):
            earlier = watched[start : min(place, start + LANES - _PAIRS)]
            count = padded(_PAIRS + len(earlier))
            broadcast(block, 0, x, count)
            row(block, i)[_BELOW] -= nudge
            for lane in range(_ABOVE, count):
                row(block, i)[lane] += nudge
            for pair, j in enumerate(earlier):
                row(block, j)[_PAIRS + pair] += _nudge(x[j], scales[j])
            run(block, OBSERVE, count, step, y)

            middle = block.out[_MIDDLE]
            below = block.out[_BELOW]
            above = block.out[_ABOVE]
            out[i, dim] = (below - above) / (2 * nudge)
            out[i, i] = (2 * middle - above - below) / nudge**2
            for pair, j in enumerate(earlier):
                # What the two nudges do together, beyond what each does alone, is the mixed derivative.
                other_nudge = _nudge(x[j], scales[j])
                other_rise = -other_nudge * (out[j, dim] + 0.5 * other_nudge * out[j, j])
                out[j, i] = (above + other_rise - block.out[_PAIRS + pair]) / (nudge * other_nudge)
    _keep_the_positive_part(out, dim)
