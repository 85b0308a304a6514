"""The compiled Metropolis-Hastings moves, on the serial schedule.

A move is one of six proposals, chosen at random with fixed probabilities. Nothing here allocates or
calls Python, unless the density does.
"""

import math
from typing import Any

import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, cached, inlined
from pymc_anytime.compiled.pointers import refer
from pymc_anytime.core.clock import read
from pymc_anytime.core.schedule import serial_schedule
from pymc_anytime.kernels.mixture_moves import independent, partial
from pymc_anytime.kernels.workspace import (
    ACCEPTED,
    EVALUATED,
    FUNNEL,
    HAMILTONIAN,
    INDEPENDENT,
    JUMPS,
    KINDS,
    PARTIAL,
    SECONDS,
    SIMD_WIDTH,
    SITE,
    TRIED,
    WALK,
    Workspace,
    draw_normals,
    multiply,
    simd_sum,
    stay,
)
from pymc_anytime.model.particles import CELL_WIDTH
from pymc_anytime.model.signature import call_density

_LAST_READING, _LAST_KIND = range(2)
# A Hamiltonian path is about a quarter of a normal's period long, in at most this many leaps. It has diverged at this
# kinetic energy.
_PATH, _MOST_LEAPS, _DIVERGED = 1.6, 48, 1e8
# Its leaps are from this multiple of their scale down by this many e-folds, since only short ones enter a narrow tail.
_WIDEST_LEAP, _LEAP_FOLDS = 1.4, 1.5
# The share of one-coordinate moves kept for discrete variables, and their step in spreads.
_DISCRETE_SHARE, _DISCRETE_STEP = 0.8, 1.5
# The log of a continuous one's step, in spreads, is at most this, and ranges over this.
_LOG_LONGEST, _LOG_RANGE = 1.5, 4
# A slide along a funnel is this many spreads long, or, at this rate, this many.
_SLIDE, _LONG_SLIDES, _LONG_SLIDE = 2.0, 0.4, 6.0

INFINITE_LIKELIHOOD = (
    "The log-likelihood is +inf at some parameter values, so the posterior cannot be normalised. "
    "Look for a scale that can reach zero, or a Potential that is unbounded, and bound it."
)


@inlined
def _gain(w: Workspace, index: int) -> float:
    """Return the rise in the target's log density from a particle to the evaluated proposal."""
    base, likelihood = w.proposal[w.dim], w.proposal[w.dim + 1]
    if not (abs(base) < math.inf and abs(likelihood) < math.inf):
        return -math.inf
    return (base - w.rows[index, w.dim]) + w.beta * (likelihood - w.rows[index, w.dim + 1])


@inlined
def _walk(w: Workspace, index: int, fold: int) -> None:
    draw_normals(w)
    multiply(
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
    j = int(w.rng.random() * (w.discrete if w.discrete and w.rng.random() < _DISCRETE_SHARE else w.dim))
    step = w.spreads[fold, j] * w.rng.standard_normal()
    if j < w.discrete:
        # The place within a unit cell is free, so it is drawn afresh first.
        cell = math.floor(w.rows[index, j] + 0.5)
        offset = CELL_WIDTH * (w.rng.random() - 0.5)
        w.tally[SITE, JUMPS + j] += (cell + offset - w.rows[index, j]) ** 2 * w.precisions[j]
        w.rows[index, j] = cell + offset
        w.known_proposal_density[index] = math.nan
        step = math.copysign(1 + math.floor(abs(_DISCRETE_STEP * step)), step)
    else:
        step *= math.exp(_LOG_LONGEST - _LOG_RANGE * w.rng.random() ** 2)
    stay(w, index)
    w.proposal[j] += step


@inlined
def _funnel(w: Workspace, index: int, fold: int) -> float:
    """Slide along the funnel, and return the log of the Jacobian. The opposite shift undoes it."""
    shift = (
        w.funnel_spreads[fold] * w.rng.standard_normal() * (_LONG_SLIDE if w.rng.random() < _LONG_SLIDES else _SLIDE)
    )
    for j in range(w.dim):
        w.noise[j] = w.rows[index, j] - w.funnel_centres[fold, j]
    multiply(w, w.funnel_inverse_roots_transposed[fold], w.noise, 0, 1.0)
    volume = 0.0
    for j in range(w.dim):
        volume += w.funnel_slopes[fold, j] * shift
        w.noise[j] = w.product[j] * (math.exp(w.funnel_slopes[fold, j] * shift) - 1)
    multiply(w, w.funnel_roots_transposed[fold], w.noise, 0, 1.0)
    for j in range(w.dim):
        w.proposal[j] = w.rows[index, j] + w.product[j]
    w.proposal[w.funnel_drivers[fold]] += shift
    return volume


@inlined
def _differentiate(w: Workspace) -> None:
    call_density(w.address, (w.handle, w.proposal, w.gradient, w.beta))
    w.tally[HAMILTONIAN, EVALUATED] += 1


@inlined
def _kick(w: Workspace, fold: int, length: float) -> None:
    columns = len(w.product)
    for j in range(0, w.dim, SIMD_WIDTH):
        first = max(j, w.discrete)
        simd_sum(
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
    stay(w, index)
    if math.isnan(w.known_gradient[index, w.dim - 1]):
        _differentiate(w)
        for j in range(w.dim):
            w.known_gradient[index, j] = w.gradient[j]
    for j in range(w.dim):
        w.gradient[j] = w.known_gradient[index, j]
    draw_normals(w)
    before = _kinetic_energy(w)
    step = w.scales[HAMILTONIAN] * _WIDEST_LEAP * math.exp(-_LEAP_FOLDS * w.rng.random())
    leaps = int(min(_PATH / step + w.rng.random(), _MOST_LEAPS))
    for leap in range(max(leaps, 1)):
        _kick(w, fold, step if leap else step / 2)
        multiply(w, w.metric_transposed[fold], w.noise, w.discrete, step)
        for j in range(w.dim):
            w.proposal[j] += w.product[j]
        # A diverging path is cut off before the density sees absurd values.
        if not _kinetic_energy(w) < _DIVERGED or (leap and read(w.clock) > w.abandon_at):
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
    for passed in range(KINDS - 1):
        kind += pick >= w.thresholds[passed]
    fold = w.folds[index]
    w.timing[_LAST_KIND] = kind
    w.tally[kind, TRIED] += 1
    correction, proposal_density = 0.0, math.nan
    if kind == HAMILTONIAN:
        correction = _hamiltonian(w, index, fold)
    else:
        if kind in (INDEPENDENT, PARTIAL):
            proposal_density = independent(w, index, fold) if kind == INDEPENDENT else partial(w, index, fold)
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
            for j in range(w.dim):
                w.infinite_at[j] = w.proposal[j]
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


def _rotate_particles(
    fields: tuple[Any, ...], abandon_at: float, rng: Any, rota: np.ndarray, deadline: float, limit: float
) -> None:
    # Numba takes half a millisecond to find the type of a tuple that holds a generator, so that comes apart.
    w = refer(Workspace(*(fields + (abandon_at, rng))))  # noqa: RUF005
    w.timing[_LAST_READING] = read(w.clock)
    _rotate(w, rota, len(w.rows), deadline, limit)


rotate_particles = cached(_rotate_particles, fastmath=FAST_MATH, _nrt=False)
