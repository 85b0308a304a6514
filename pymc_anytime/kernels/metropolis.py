"""The compiled Metropolis-Hastings moves, on the serial schedule.

A move is one of six proposals, chosen at random with fixed probabilities. A tally records what each kind costs and how
far it takes the particles. Nothing here allocates or calls Python, unless the density does.
"""

import math
from typing import Any

import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, cached, inlined
from pymc_anytime.compiled.pointers import refer
from pymc_anytime.core.clock import read
from pymc_anytime.core.schedule import serial_schedule
from pymc_anytime.kernels.local_moves import propose_path, propose_site, propose_slide, propose_walk
from pymc_anytime.kernels.mixture_moves import propose_from_mixture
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
    TRIED,
    WALK,
    MoveWorkspace,
    log_target_ratio,
)
from pymc_anytime.model.signature import call_density

_LAST_READING = 0  # the place of the clock's last reading in the workspace's timing
_LAST_KIND = 1  # the place of the last move's kind there
_LONGEST_JUMP = 8.0  # variances that a squared jump counts for; an independent draw averages 2, and outliers mislead

INFINITE_LIKELIHOOD = (
    "The log-likelihood is +inf at some parameter values, so the posterior cannot be normalised. "
    "Look for a scale that can reach zero, or a Potential that is unbounded, and bound it."
)


@inlined
def _choose_kind(work: MoveWorkspace) -> int:
    pick = work.rng.random()
    kind = 0
    # Counting the thresholds that are passed needs no branch, which would be mispredicted.
    for other in range(KINDS - 1):
        kind += pick >= work.thresholds[other]
    return kind


@inlined
def _evaluate_proposal(work: MoveWorkspace, kind: int) -> None:
    call_density(work.address, (work.handle, work.proposal, work.no_gradient, work.beta))
    work.tally[kind, EVALUATED] += 1
    if work.proposal[work.dim + 1] == math.inf:
        for j in range(work.dim):
            work.infinite_at[j] = work.proposal[j]


@inlined
def _accept(work: MoveWorkspace, index: int, kind: int, proposal_density: float) -> None:
    """Count the jump to the proposal, and make it. ``proposal_density`` is the mixture's there, or NaN."""
    work.tally[kind, ACCEPTED] += 1
    for j in range(work.dim):
        jump = work.proposal[j] - work.rows[index, j]
        work.tally[kind, JUMPS + j] += min(jump**2 * work.precisions[j], _LONGEST_JUMP)
    likelihood_jump = work.proposal[work.dim + 1] - work.rows[index, work.dim + 1]
    work.tally[kind, JUMPS + work.dim] += min(likelihood_jump**2 * work.precisions[work.dim], _LONGEST_JUMP)

    for j in range(len(work.proposal)):
        work.rows[index, j] = work.proposal[j]
    work.known_proposal_density[index] = proposal_density
    if kind == HAMILTONIAN:
        for j in range(work.dim):
            work.known_gradient[index, j] = work.gradient[j]
    elif len(work.known_gradient):
        work.known_gradient[index, work.dim - 1] = math.nan


@inlined
def _move(work: MoveWorkspace, index: int) -> None:
    """Make one Metropolis-Hastings move of a particle."""
    kind = _choose_kind(work)
    fold = work.folds[index]
    work.timing[_LAST_KIND] = kind
    work.tally[kind, TRIED] += 1

    log_correction = 0.0  # Hastings', which is zero for a symmetric proposal
    proposal_density = math.nan
    if kind == HAMILTONIAN:
        log_correction = propose_path(work, index, fold)
    else:
        if kind == INDEPENDENT or kind == PARTIAL:  # noqa: SIM109, since `in` is slow to compile
            proposal_density = propose_from_mixture(work, index, fold, kind == PARTIAL)
            log_correction = work.known_proposal_density[index] - proposal_density
        elif kind == WALK:
            propose_walk(work, index, fold)
        elif kind == FUNNEL:
            log_correction = propose_slide(work, index, fold)
        else:
            propose_site(work, index, fold)
        _evaluate_proposal(work, kind)

    log_ratio = log_target_ratio(work, index) + log_correction
    if log_ratio >= 0 or -work.rng.standard_exponential() < log_ratio:
        _accept(work, index, kind, proposal_density)


@inlined
def _now(work: MoveWorkspace) -> float:
    """Read the clock after a move, and charge the time since the last reading to that move's kind."""
    now = read(work.clock)
    work.tally[int(work.timing[_LAST_KIND]), SECONDS] += now - work.timing[_LAST_READING]
    work.timing[_LAST_READING] = now
    return now


_rotate = inlined(serial_schedule(_move, _now))


def _rotate_particles(
    fields: tuple[Any, ...], abandon_at: float, rng: Any, rota: np.ndarray, deadline: float, limit: float
) -> None:
    """Move the particles in turn. The ``fields`` are those of a ``MoveWorkspace``, but for the last two."""
    # Numba takes half a millisecond to find the type of a tuple that holds a generator, so that comes apart.
    work = refer(MoveWorkspace(*(fields + (abandon_at, rng))))  # noqa: RUF005
    work.timing[_LAST_READING] = read(work.clock)
    _rotate(work, rota, len(work.rows), deadline, limit)


rotate_particles = cached(_rotate_particles, fastmath=FAST_MATH, _nrt=False)
