"""The compiled proposals that start from a particle and go a short way. Each writes the workspace's ``proposal``."""

import math

import numpy as np

from pymc_anytime.compiled.jit import inlined
from pymc_anytime.core.clock import read
from pymc_anytime.kernels.workspace import (
    EVALUATED,
    HAMILTONIAN,
    JUMPS,
    SITE,
    WALK,
    MoveWorkspace,
    draw_noise,
    log_target_ratio,
    multiply,
    multiply_by_transpose,
    propose_no_change,
)
from pymc_anytime.model.particles import CELL_WIDTH
from pymc_anytime.model.signature import call_density

_DISCRETE_SHARE = 0.8  # of the changes of one coordinate, kept for discrete ones, which few other proposals move
_DISCRETE_STEP = 1.5  # spreads; the standard deviation of a discrete coordinate's step, before it is rounded up
_LOG_LONGEST_STEP = 1.5  # the log of the largest scale of a continuous coordinate's step, in spreads
_LOG_STEP_RANGE = 4  # e-folds over which that scale varies, since a coordinate may be far narrower given the others

_SLIDE = 2.0  # spreads of a funnel's driver; the standard deviation of a usual slide, near the best of a random walk
_LONG_SLIDE = 6.0  # spreads, for a long slide, which can reach a neck that the particles have yet to fill
_LONG_SLIDE_SHARE = 0.4  # of the slides; long ones are rejected more often

_PATH_LENGTH = 1.6  # in whitened time; a quarter of a normal's period, after which the position is independent
_MOST_LEAPS = 48  # of one path, which bounds the time of a move when the leaps are short
_LONGEST_LEAP = 1.4  # times the tuned scale; the top of the range from which a path's leap is drawn
_LEAP_RANGE = 1.5  # e-folds that the range spans, since only short leaps enter a narrow tail
_DIVERGED = 1e8  # nats of kinetic energy; a path with more is cut off before the density sees absurd values


@inlined
def propose_walk(work: MoveWorkspace, index: int, fold: int) -> None:
    """Make a normal step that has the shape of the fit."""
    draw_noise(work)
    scale = work.scales[WALK] * (1 + work.jitter * (2 * work.rng.random() - 1))
    multiply(work, work.metric_transposed[fold], work.noise, work.first_walked, scale)
    for j in range(work.dim):
        work.proposal[j] = work.rows[index, j] + work.product[j]


@inlined
def _redraw_within_cell(work: MoveWorkspace, index: int, j: int) -> None:
    """Give a particle's discrete coordinate a new place in its unit cell. The density is the same all over that."""
    cell = math.floor(work.rows[index, j] + 0.5)
    offset = CELL_WIDTH * (work.rng.random() - 0.5)
    work.tally[SITE, JUMPS + j] += (cell + offset - work.rows[index, j]) ** 2 * work.precisions[j]
    work.rows[index, j] = cell + offset
    work.known_proposal_density[index] = math.nan


@inlined
def propose_site(work: MoveWorkspace, index: int, fold: int) -> None:
    """Change one coordinate, on a random scale. This suits discrete variables and awkward shapes."""
    pick = work.rng.random()
    only_discrete = work.discrete > 0 and work.rng.random() < _DISCRETE_SHARE
    j = int(pick * (work.discrete if only_discrete else work.dim))
    step = work.spreads[fold, j] * work.rng.standard_normal()
    if j < work.discrete:
        _redraw_within_cell(work, index, j)
        step = math.copysign(1 + math.floor(abs(_DISCRETE_STEP * step)), step)
    else:
        # The square favours the longer steps.
        step *= math.exp(_LOG_LONGEST_STEP - _LOG_STEP_RANGE * work.rng.random() ** 2)
    propose_no_change(work, index)
    work.proposal[j] += step


@inlined
def propose_slide(work: MoveWorkspace, index: int, fold: int) -> float:
    """Slide along the funnel, and return the log of the Jacobian. The opposite shift undoes the slide."""
    shift = work.funnel_spreads[fold] * work.rng.standard_normal()
    shift *= _LONG_SLIDE if work.rng.random() < _LONG_SLIDE_SHARE else _SLIDE

    # Find the particle's scores about the axis, and then by how much the shift changes them.
    for j in range(work.dim):
        work.noise[j] = work.rows[index, j] - work.funnel_centres[fold, j]
    multiply(work, work.funnel_inverse_roots_transposed[fold], work.noise, 0, 1.0)
    log_jacobian = 0.0
    for j in range(work.dim):
        log_stretch = work.funnel_slopes[fold, j] * shift
        log_jacobian += log_stretch
        work.noise[j] = work.product[j] * (math.exp(log_stretch) - 1)

    multiply(work, work.funnel_roots_transposed[fold], work.noise, 0, 1.0)
    for j in range(work.dim):
        work.proposal[j] = work.rows[index, j] + work.product[j]
    work.proposal[work.funnel_drivers[fold]] += shift
    return log_jacobian


@inlined
def _differentiate(work: MoveWorkspace) -> None:
    """Fill the proposal's densities, and the gradient there."""
    call_density(work.address, (work.handle, work.proposal, work.gradient, work.beta))
    work.tally[HAMILTONIAN, EVALUATED] += 1


@inlined
def _kick(work: MoveWorkspace, fold: int, duration: float) -> None:
    """Let the gradient act on the whitened momentum, which is kept in ``noise``."""
    multiply_by_transpose(work, work.metric[fold], work.gradient, work.discrete, duration)
    for j in range(work.dim):
        work.noise[j] += work.product[j]


@inlined
def _kinetic_energy(work: MoveWorkspace) -> float:
    energy = 0.0
    for j in range(np.uint64(work.discrete), np.uint64(work.dim)):
        energy += 0.5 * work.noise[j] ** 2
    return energy


@inlined
def propose_path(work: MoveWorkspace, index: int, fold: int) -> float:
    """Follow a Hamiltonian path by leapfrog steps, and return the fall in kinetic energy, or -inf if the path fails.

    Unlike the other proposals, this one is left evaluated. Discrete coordinates stay as they are.
    """
    propose_no_change(work, index)
    if math.isnan(work.known_gradient[index, work.dim - 1]):
        _differentiate(work)
        for j in range(work.dim):
            work.known_gradient[index, j] = work.gradient[j]
    for j in range(work.dim):
        work.gradient[j] = work.known_gradient[index, j]

    draw_noise(work)
    first_energy = _kinetic_energy(work)
    step = work.scales[HAMILTONIAN] * _LONGEST_LEAP * math.exp(-_LEAP_RANGE * work.rng.random())
    # The number of leaps is rounded at random.
    leaps = int(min(_PATH_LENGTH / step + work.rng.random(), _MOST_LEAPS))
    for leap in range(max(leaps, 1)):
        _kick(work, fold, step / 2 if leap == 0 else step)
        multiply(work, work.metric_transposed[fold], work.noise, work.discrete, step)
        for j in range(work.dim):
            work.proposal[j] += work.product[j]
        if not _kinetic_energy(work) < _DIVERGED:
            return -math.inf
        if leap > 0 and read(work.clock) > work.abandon_at:
            return -math.inf
        _differentiate(work)
        if log_target_ratio(work, index) == -math.inf:
            return -math.inf
    _kick(work, fold, step / 2)
    return first_energy - _kinetic_energy(work)
