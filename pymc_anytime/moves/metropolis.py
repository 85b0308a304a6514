"""The compiled Metropolis-Hastings moves, on the serial schedule.

A move is one of five proposals, chosen at random with fixed probabilities. Nothing here allocates or
calls Python, unless the density does.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.core.clock import read
from pymc_anytime.core.jit import FAST_MATH, cached, inlined
from pymc_anytime.core.normals import LANES, fill_row
from pymc_anytime.core.schedule import serial_schedule
from pymc_anytime.core.strips import strip_product
from pymc_anytime.target.density import call_density

WALK, INDEPENDENT, HAMILTONIAN, SITE, FUNNEL = range(5)
# Columns of the tally. JUMPS starts a run with one entry for each coordinate, then the likelihood's.
TRIED, ACCEPTED, EVALUATED, SECONDS, JUMPS = range(5)
_LAST_READING, _LAST_KIND = range(2)
_MOST_LEAPS = 48
# The rows of matrices are padded to a multiple of this.
STRIP = 16
_strip = strip_product(STRIP, adds=False)

INFINITE_LIKELIHOOD = (
    "The log-likelihood is +inf at some parameter values, so the posterior cannot be normalised. "
    "Look for a scale that can reach zero, or a Potential that is unbounded, and bound it."
)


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
    log_heights: np.ndarray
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
    gradient: np.ndarray
    no_gradient: np.ndarray
    noise: np.ndarray
    product: np.ndarray
    normals: np.ndarray  # drawn ahead, and used up to the cursor
    cursor: np.ndarray
    streams: np.ndarray
    tally: np.ndarray
    timing: np.ndarray
    clock: np.ndarray
    abandon_at: float
    rng: Any


@inlined
def _multiply(w: Workspace, transposed: np.ndarray, vector: np.ndarray, first: int, factor: float) -> None:
    """Write ``factor`` times a lower-triangular matrix times ``vector[first:]`` to ``w.product``."""
    columns = len(w.product)
    for j in range(0, w.dim, STRIP):
        _strip(
            w.product,
            vector,
            transposed,
            (j, first, 1, first * columns + j, columns),
            min(j + STRIP, w.dim) - first,
            factor,
        )


@inlined
def _draw_normals(w: Workspace) -> float:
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
def _gain(w: Workspace, index: int) -> float:
    """Return the rise in the target's log density from a particle to the evaluated proposal."""
    base, likelihood = w.proposal[w.dim], w.proposal[w.dim + 1]
    if not (abs(base) < math.inf and abs(likelihood) < math.inf):
        return -math.inf
    return (base - w.rows[index, w.dim]) + w.beta * (likelihood - w.rows[index, w.dim + 1])


@inlined
def _stay(w: Workspace, index: int) -> None:
    for j in range(w.dim):
        w.proposal[j] = w.rows[index, j]


@inlined
def _walk(w: Workspace, index: int, fold: int) -> None:
    _draw_normals(w)
    _multiply(
        w,
        w.metric_transposed[fold],
        w.noise,
        w.first_walked,
        w.scales[WALK] * (1 + w.jitter * (2 * w.rng.random() - 1)),
    )
    for j in range(w.dim):
        w.proposal[j] = w.rows[index, j] + w.product[j]


@inlined
def _site(w: Workspace, index: int, fold: int) -> None:
    """Change one coordinate, on a random scale. It suits discrete variables and awkward shapes."""
    j = int(w.rng.random() * (w.discrete if w.discrete and w.rng.random() < 0.8 else w.dim))
    step = w.spreads[fold, j] * w.rng.standard_normal()
    if j < w.discrete:
        # The place within a unit cell is free, so it is drawn afresh first.
        cell = math.floor(w.rows[index, j] + 0.5)
        offset = 0.999999 * (w.rng.random() - 0.5)
        w.tally[SITE, JUMPS + j] += (cell + offset - w.rows[index, j]) ** 2 * w.precisions[j]
        w.rows[index, j] = cell + offset
        w.known_proposal_density[index] = math.nan
        step = math.copysign(1 + math.floor(abs(1.5 * step)), step)
    else:
        step *= math.exp(1.5 - 4 * w.rng.random() ** 2)
    _stay(w, index)
    w.proposal[j] += step


@inlined
def _funnel(w: Workspace, index: int, fold: int) -> float:
    """Slide along the funnel, and return the log of the Jacobian. The opposite shift undoes it."""
    shift = w.funnel_spreads[fold] * w.rng.standard_normal() * (6.0 if w.rng.random() < 0.4 else 2.0)
    for j in range(w.dim):
        w.noise[j] = w.rows[index, j] - w.funnel_centres[fold, j]
    _multiply(w, w.funnel_inverse_roots_transposed[fold], w.noise, 0, 1.0)
    volume = 0.0
    for j in range(w.dim):
        volume += w.funnel_slopes[fold, j] * shift
        w.noise[j] = w.product[j] * (math.exp(w.funnel_slopes[fold, j] * shift) - 1)
    _multiply(w, w.funnel_roots_transposed[fold], w.noise, 0, 1.0)
    for j in range(w.dim):
        w.proposal[j] = w.rows[index, j] + w.product[j]
    w.proposal[w.funnel_drivers[fold]] += shift
    return volume


@inlined
def _proposal_density(w: Workspace, fold: int, skip: int, skipped_distance: float) -> float:
    """Return the mixture's log density at ``w.proposal``, whose distance from one component may be known."""
    top, total = -math.inf, 0.0
    degrees = w.degrees[fold]
    for k in range(w.components[fold]):
        distance = skipped_distance
        if k != skip:
            for j in range(w.dim):
                w.noise[j] = w.proposal[j] - w.means[fold, k, j]
            _multiply(w, w.inverse_roots_transposed[fold, k], w.noise, 0, 1.0)
            distance = 0.0
            for j in range(w.dim):
                distance += w.product[j] ** 2
        fall = (degrees + w.dim) * math.log(1 + distance / degrees) if degrees < math.inf else distance
        term = w.log_heights[fold, k] - 0.5 * fall
        if k == 0:
            top, total = term, 1.0
        elif term > top:
            top, total = term, 1 + total * math.exp(top - term)
        else:
            total += math.exp(term - top)
    return top if total == 1 else top + math.log(total)


@inlined
def _independent(w: Workspace, index: int, fold: int) -> float:
    """Propose from the mixture, and return its log density there."""
    if math.isnan(w.known_proposal_density[index]):
        _stay(w, index)
        w.known_proposal_density[index] = _proposal_density(w, fold, -1, 0.0)
    k = 0
    if w.components[fold] > 1:
        pick = w.rng.random()
        while k + 1 < w.components[fold] and pick > w.component_thresholds[fold, k]:
            k += 1
    half = w.degrees[fold] / 2
    stretch = math.sqrt(half / w.rng.standard_gamma(half)) if half < math.inf else 1.0
    distance = stretch**2 * _draw_normals(w)
    _multiply(w, w.roots_transposed[fold, k], w.noise, 0, stretch)
    for j in range(w.dim):
        w.proposal[j] = w.means[fold, k, j] + w.product[j]
    return _proposal_density(w, fold, k, distance)


@inlined
def _differentiate(w: Workspace) -> None:
    call_density(w.address, (w.handle, w.proposal, w.gradient, w.beta))
    w.tally[HAMILTONIAN, EVALUATED] += 1


@inlined
def _kick(w: Workspace, fold: int, length: float) -> None:
    columns = len(w.product)
    for j in range(0, w.dim, STRIP):
        first = max(j, w.discrete)
        _strip(
            w.product, w.gradient, w.metric[fold], (j, first, 1, first * columns + j, columns), w.dim - first, length
        )
    for j in range(w.dim):
        w.noise[j] += w.product[j]


@inlined
def _kinetic_energy(w: Workspace) -> float:
    energy = 0.0
    for j in range(np.uint64(w.discrete), np.uint64(w.dim)):
        energy += 0.5 * w.noise[j] ** 2
    return energy


@inlined
def _hamiltonian(w: Workspace, index: int, fold: int) -> float:
    """Follow about a quarter of a period in the whitened space, and return the fall in kinetic energy."""
    _stay(w, index)
    if math.isnan(w.known_gradient[index, w.dim - 1]):
        _differentiate(w)
        for j in range(w.dim):
            w.known_gradient[index, j] = w.gradient[j]
    for j in range(w.dim):
        w.gradient[j] = w.known_gradient[index, j]
    _draw_normals(w)
    before = _kinetic_energy(w)
    step = w.scales[HAMILTONIAN] * (0.75 + 0.5 * w.rng.random())
    leaps = int(min(1.6 / step + w.rng.random(), _MOST_LEAPS))
    for leap in range(max(leaps, 1)):
        _kick(w, fold, step if leap else step / 2)
        _multiply(w, w.metric_transposed[fold], w.noise, w.discrete, step)
        for j in range(w.dim):
            w.proposal[j] += w.product[j]
        # A diverging path is cut off before the density sees absurd values.
        if not _kinetic_energy(w) < 1e8 or (leap and read(w.clock) > w.abandon_at):
            return -math.inf
        _differentiate(w)
        if _gain(w, index) == -math.inf:
            return -math.inf
    _kick(w, fold, step / 2)
    return before - _kinetic_energy(w)


@inlined
def _move(w: Workspace, index: int) -> None:
    pick = w.rng.random()
    kind = 0
    for passed in range(FUNNEL):
        kind += pick >= w.thresholds[passed]
    fold = w.folds[index]
    w.timing[_LAST_KIND] = kind
    w.tally[kind, TRIED] += 1
    correction, proposal_density = 0.0, math.nan
    if kind == HAMILTONIAN:
        correction = _hamiltonian(w, index, fold)
    else:
        if kind == INDEPENDENT:
            proposal_density = _independent(w, index, fold)
            correction = w.known_proposal_density[index] - proposal_density
        elif kind == WALK:
            _walk(w, index, fold)
        elif kind == FUNNEL:
            correction = _funnel(w, index, fold)
        else:
            _site(w, index, fold)
        call_density(w.address, (w.handle, w.proposal, w.no_gradient, w.beta))
        w.tally[kind, EVALUATED] += 1
        if w.proposal[w.dim + 1] == math.inf:
            raise ValueError(INFINITE_LIKELIHOOD)
    log_ratio = _gain(w, index) + correction
    if not (log_ratio >= 0 or -w.rng.standard_exponential() < log_ratio):
        return

    w.tally[kind, ACCEPTED] += 1
    for j in range(w.dim):
        w.tally[kind, JUMPS + j] += min((w.proposal[j] - w.rows[index, j]) ** 2 * w.precisions[j], 8.0)
    rise = w.proposal[w.dim + 1] - w.rows[index, w.dim + 1]
    w.tally[kind, JUMPS + w.dim] += min(rise**2 * w.precisions[w.dim], 8.0)
    for j in range(len(w.proposal)):
        w.rows[index, j] = w.proposal[j]
    w.known_proposal_density[index] = proposal_density
    if kind == HAMILTONIAN:
        for j in range(w.dim):
            w.known_gradient[index, j] = w.gradient[j]
    elif len(w.known_gradient):
        w.known_gradient[index, w.dim - 1] = math.nan


@inlined
def _now(w: Workspace) -> float:
    now = read(w.clock)
    w.tally[int(w.timing[_LAST_KIND]), SECONDS] += now - w.timing[_LAST_READING]
    w.timing[_LAST_READING] = now
    return now


_rotate = inlined(serial_schedule(_move, _now))


def _rotate_particles(w: Workspace, rota: np.ndarray, deadline: float, limit: float) -> None:
    w.timing[_LAST_READING] = read(w.clock)
    _rotate(w, rota, len(w.rows), deadline, limit)


rotate_particles = cached(_rotate_particles, fastmath=FAST_MATH, _nrt=False)
