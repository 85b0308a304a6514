"""The state of the compiled Metropolis-Hastings moves, and the small steps that they share.

Compiled moves may not allocate, so every array that they use is made beforehand, by ``packing``, and kept in one tuple.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.compiled import vector_math
from pymc_anytime.compiled.jit import inlined
from pymc_anytime.compiled.normals import LANES, fill_row
from pymc_anytime.compiled.simd import simd_product

# The kinds of move, which are the rows of the tally.
WALK = 0  # a step of a random walk
INDEPENDENT = 1  # a fresh draw of the fitted mixture
HAMILTONIAN = 2  # a short Hamiltonian path
SITE = 3  # a change of one coordinate
FUNNEL = 4  # a slide along a funnel
PARTIAL = 5  # a Crank-Nicolson step within one component of the mixture
KINDS = 6  # their number

# The columns of the tally.
TRIED = 0  # moves
ACCEPTED = 1  # moves
EVALUATED = 2  # calls of the density
SECONDS = 3  # on the chain's clock
JUMPS = 4  # the first of the sums of squared jumps, in variances: one for each coordinate, then the likelihood's

SIMD_WIDTH = 16  # entries of a product that are summed in registers at once; matrix rows are padded to a multiple of it
_simd_sum = simd_product(SIMD_WIDTH, adds=False)

NORMALS_A_STRETCH = 3  # draws for each gamma draw: one proposes it, and two make the exponential draw that tests it
_LEAST_BASE = 1e-50  # of a proposed gamma draw's cube root; a negative one gets a finite logarithm and is rejected


class MoveWorkspace(NamedTuple):
    """All that a move reads and writes. Each array that comes from a fit has the fold as its first axis."""

    # The particles and their target.
    rows: np.ndarray
    folds: np.ndarray
    address: int  # of the density
    handle: int
    beta: float
    dim: int
    discrete: int  # the number of discrete coordinates, which come first

    # The tuning.
    first_walked: int  # the first coordinate that the random walk moves
    thresholds: np.ndarray  # cumulative probabilities of the kinds of move
    scales: np.ndarray  # of each kind of move
    jitter: float  # the share by which the walk's scale varies to either side

    # The local shape of the target.
    metric: np.ndarray  # the lower-triangular root of its scale
    metric_transposed: np.ndarray
    spreads: np.ndarray  # of each coordinate
    precisions: np.ndarray  # of each coordinate and the likelihood, for both folds; they standardise the jumps

    # The fitted mixtures.
    components: np.ndarray  # their number
    component_thresholds: np.ndarray  # their cumulative weights
    means: np.ndarray
    roots_transposed: np.ndarray
    inverse_roots_transposed: np.ndarray
    log_tops: np.ndarray  # the greatest of the components' log heights
    height_factors: np.ndarray  # each component's height over the greatest, to the power -2 / (degrees + dim)
    degrees: np.ndarray  # of freedom; infinite for a normal

    # The fields of the funnels.
    funnel_drivers: np.ndarray
    funnel_centres: np.ndarray
    funnel_roots_transposed: np.ndarray
    funnel_inverse_roots_transposed: np.ndarray
    funnel_slopes: np.ndarray
    funnel_spreads: np.ndarray

    # What is remembered of each particle, to save computing it again.
    known_proposal_density: np.ndarray  # the mixture's log density, or NaN
    known_gradient: np.ndarray  # the target's, or NaN in the last place

    # Room for one move.
    proposal: np.ndarray  # a row
    infinite_at: np.ndarray  # the last proposal whose likelihood was +inf, or NaN
    gradient: np.ndarray  # at the proposal
    no_gradient: np.ndarray  # empty, which tells the density that none is wanted
    noise: np.ndarray  # normal draws, a momentum, or any other vector that is to be multiplied
    product: np.ndarray  # of the last multiplication
    distances: np.ndarray  # of the proposal from each component, squared
    shares: np.ndarray  # of each component in the mixture's density there, up to a factor

    # Random numbers, which are drawn ahead in whole vectors.
    normals: np.ndarray
    cursor: np.ndarray  # how many of the normals have been used
    stretches: np.ndarray  # in a row for each fold's independent draws, and then for each fold's partial ones
    stretches_left: np.ndarray  # in each row
    spare_normals: np.ndarray  # from which stretches are made
    streams: np.ndarray  # the state of their generators

    # The measurements.
    tally: np.ndarray
    timing: np.ndarray  # the clock's last reading, and the kind of the last move
    clock: np.ndarray

    # These two must come last, since they are passed to the compiled loop apart from the rest.
    abandon_at: float  # the time after which a path may give up, as its particle will be dropped
    rng: Any


@inlined
def multiply(work: MoveWorkspace, transposed: np.ndarray, vector: np.ndarray, first: int, factor: float) -> None:
    """Write ``factor * L[:, first:] @ vector[first:]`` to ``product``, given a lower-triangular L ``transposed``."""
    columns = len(work.product)
    for j in range(0, work.dim, SIMD_WIDTH):
        terms = min(j + SIMD_WIDTH, work.dim) - first
        _simd_sum(work.product, vector, transposed, (j, first, 1, first * columns + j, columns), terms, factor)


@inlined
def multiply_by_transpose(
    work: MoveWorkspace, lower: np.ndarray, vector: np.ndarray, first: int, factor: float
) -> None:
    """Write ``factor * lower[first:].T @ vector[first:]`` to ``product``, for a ``lower``-triangular matrix."""
    columns = len(work.product)
    for j in range(0, work.dim, SIMD_WIDTH):
        row = max(j, first)
        _simd_sum(work.product, vector, lower, (j, row, 1, row * columns + j, columns), work.dim - row, factor)


@inlined
def propose_no_change(work: MoveWorkspace, index: int) -> None:
    """Make the proposal a particle's own position."""
    for j in range(work.dim):
        work.proposal[j] = work.rows[index, j]


@inlined
def log_target_ratio(work: MoveWorkspace, index: int) -> float:
    """Return the rise in the target's log density from a particle to the evaluated proposal."""
    base = work.proposal[work.dim]
    likelihood = work.proposal[work.dim + 1]
    if not (abs(base) < math.inf and abs(likelihood) < math.inf):
        return -math.inf
    return (base - work.rows[index, work.dim]) + work.beta * (likelihood - work.rows[index, work.dim + 1])


@inlined
def draw_noise(work: MoveWorkspace) -> float:
    """Fill ``noise`` with standard normal draws, and return its squared length."""
    if work.cursor[0] + work.dim > len(work.normals):
        work.cursor[0] = 0
        for index in range(len(work.normals) // LANES):
            fill_row(work.normals, index, work.streams)
    first = work.cursor[0]
    work.cursor[0] += work.dim
    total = 0.0
    for j in range(work.dim):
        # An unsigned index spares the test for a negative one, which would keep the loop from being vectorised.
        draw = work.normals[np.uint64(first + j)]
        work.noise[j] = draw
        total += draw * draw
    return total


def _fill_stretches(out: np.ndarray, shape: float, normals: np.ndarray, streams: np.ndarray) -> int:
    """Write up to ``LANES`` inverse roots of gamma draws, and return their number. The ``shape`` is at least 1.

    This is Marsaglia and Tsang's rejection method on whole vectors. Two squared normals make each exponential draw.
    """
    for index in range(NORMALS_A_STRETCH):
        fill_row(normals, index, streams)
    # These are the method's d and c. It proposes d * (1 + c * normal) ** 3.
    centre = shape - 1 / 3
    slope = 1 / math.sqrt(9 * centre)
    for lane in range(LANES):
        draw = normals[lane]
        base = max(1 + slope * draw, _LEAST_BASE)
        cube = base * base * base
        squares = draw * draw + normals[LANES + lane] ** 2 + normals[2 * LANES + lane] ** 2
        accepted = 0.5 * squares + centre * (1 - cube + vector_math.log_of_normal(cube)) > 0
        normals[lane] = vector_math.select(accepted, 1 / math.sqrt(centre * cube), 0.0)
    count = 0
    for lane in range(LANES):
        # A rejected draw is zero, and the next one overwrites it. A branch here would often be mispredicted.
        out[count] = normals[lane]
        count += normals[lane] > 0
    return count


compiled_fill_stretches = inlined(_fill_stretches, forceinline=False)


@inlined
def draw_stretch(work: MoveWorkspace, row: int, shape: float) -> float:
    """Return the inverse root of a gamma draw, which stretches a normal draw into one of a Student-t.

    Each ``row`` of the ``stretches`` must always be asked for the same ``shape``.
    """
    while work.stretches_left[row] == 0:
        work.stretches_left[row] = compiled_fill_stretches(work.stretches[row], shape, work.spare_normals, work.streams)
    work.stretches_left[row] -= 1
    return work.stretches[row, np.uint64(work.stretches_left[row])]
