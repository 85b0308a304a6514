"""The state of the compiled moves, and the small steps that they share."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.compiled import vector_math
from pymc_anytime.compiled.jit import inlined
from pymc_anytime.compiled.normals import LANES, fill_row
from pymc_anytime.compiled.simd import simd_product

KINDS = 6
WALK, INDEPENDENT, HAMILTONIAN, SITE, FUNNEL, PARTIAL = range(KINDS)
# Columns of the tally. JUMPS starts a run with one entry for each coordinate, then the likelihood's.
TRIED, ACCEPTED, EVALUATED, SECONDS, JUMPS = range(5)
# The rows of matrices are padded to a multiple of this.
SIMD_WIDTH = 16
simd_sum = simd_product(SIMD_WIDTH, adds=False)


class Workspace(NamedTuple):
    """All that a move reads and writes. Fitted arrays have the fold as their first axis."""

    rows: np.ndarray
    folds: np.ndarray
    address: int
    handle: int
    beta: float
    dim: int
    discrete: int
    first_walked: int
    thresholds: np.ndarray  # cumulative probabilities of the kinds of move
    scales: np.ndarray  # of each kind of move
    jitter: float
    metric: np.ndarray  # lower-triangular root
    metric_transposed: np.ndarray
    spreads: np.ndarray  # of each coordinate
    precisions: np.ndarray  # by which jumps are measured
    components: np.ndarray
    component_thresholds: np.ndarray
    means: np.ndarray
    roots_transposed: np.ndarray
    inverse_roots_transposed: np.ndarray
    log_tops: np.ndarray  # the greatest of the components' log heights
    handicaps: np.ndarray  # of each component: its height over the greatest, to the power -2 / (degrees + dim)
    degrees: np.ndarray  # infinite for a normal
    funnel_drivers: np.ndarray
    funnel_centres: np.ndarray
    funnel_roots_transposed: np.ndarray
    funnel_inverse_roots_transposed: np.ndarray
    funnel_slopes: np.ndarray
    funnel_spreads: np.ndarray
    known_proposal_density: np.ndarray  # of each particle, or NaN
    known_gradient: np.ndarray  # of each particle, or NaN in the last place
    proposal: np.ndarray
    infinite_at: np.ndarray  # the last proposal whose likelihood was +inf, or NaN
    gradient: np.ndarray
    no_gradient: np.ndarray
    noise: np.ndarray
    product: np.ndarray
    distances: np.ndarray  # of the proposal from each component, squared
    shares: np.ndarray  # of each component in the mixture's density there, up to a factor
    normals: np.ndarray  # drawn ahead, and used up to the cursor
    cursor: np.ndarray
    stretches: np.ndarray  # drawn ahead, in rows for each fold and kind of move
    stretches_left: np.ndarray
    spare_normals: np.ndarray
    streams: np.ndarray
    tally: np.ndarray
    timing: np.ndarray
    clock: np.ndarray
    abandon_at: float
    rng: Any


@inlined
def multiply(w: Workspace, transposed: np.ndarray, vector: np.ndarray, first: int, factor: float) -> None:
    """Write ``factor`` times a lower-triangular matrix times ``vector[first:]`` to ``w.product``."""
    columns = len(w.product)
    for j in range(0, w.dim, SIMD_WIDTH):
        simd_sum(
            w.product,
            vector,
            transposed,
            (j, first, 1, first * columns + j, columns),
            min(j + SIMD_WIDTH, w.dim) - first,
            factor,
        )


@inlined
def draw_normals(w: Workspace) -> float:
    """Fill ``w.noise``, and return its squared length."""
    if w.cursor[0] + w.dim > len(w.normals):
        w.cursor[0] = 0
        for index in range(len(w.normals) // LANES):
            fill_row(w.normals, index, w.streams)
    first, total = w.cursor[0], 0.0
    w.cursor[0] += w.dim
    for j in range(w.dim):
        w.noise[j] = draw = w.normals[np.uint64(first + j)]
        total += draw * draw
    return total


@inlined
def stay(w: Workspace, index: int) -> None:
    """Make the proposal a particle's own position."""
    for j in range(w.dim):
        w.proposal[j] = w.rows[index, j]


def _fill_stretches(out: np.ndarray, shape: float, normals: np.ndarray, streams: np.ndarray) -> int:
    """Write up to ``LANES`` inverse roots of gamma draws, and return their number. The ``shape`` is at least 1.

    This is Marsaglia and Tsang's method on whole vectors. Two squared normals make each exponential draw.
    """
    for index in range(3):
        fill_row(normals, index, streams)
    mode = shape - 1 / 3
    slope = 1 / math.sqrt(9 * mode)
    for lane in range(LANES):
        draw = normals[lane]
        base = max(1 + slope * draw, 1e-50)
        cube = base * base * base
        squares = draw * draw + normals[LANES + lane] ** 2 + normals[2 * LANES + lane] ** 2
        accepted = 0.5 * squares + mode * (1 - cube + vector_math.log_of_normal(cube)) > 0
        normals[lane] = vector_math.select(accepted, 1 / math.sqrt(mode * cube), 0.0)
    count = 0
    for lane in range(LANES):
        out[count] = normals[lane]
        count += normals[lane] > 0
    return count


compiled_fill_stretches = inlined(_fill_stretches, forceinline=False)


@inlined
def draw_stretch(w: Workspace, row: int, shape: float) -> float:
    """Return the inverse root of a gamma draw. Each ``row`` must always have the same shape."""
    while w.stretches_left[row] == 0:
        w.stretches_left[row] = compiled_fill_stretches(w.stretches[row], shape, w.spare_normals, w.streams)
    w.stretches_left[row] -= 1
    return w.stretches[row, np.uint64(w.stretches_left[row])]
