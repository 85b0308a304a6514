"""One move of the No-U-Turn sampler (Hoffman and Gelman, 2014), with multinomial draws (Betancourt, 2017).

A trajectory doubles, forward or backward in time, until it turns back on itself. Each doubling adds a *subtree*, whose
points are its *leaves*. A leaf's *error* is its energy less that at the start, and its weight is ``exp(-error)``.

A trajectory's time depends on its state, so the chains take turns on the serial schedule. The tree is built without
recursion: leaf n ends one smaller subtree for each trailing 1 of its binary form.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, cached, inlined, use_widest_vectors
from pymc_anytime.core.clock import read
from pymc_anytime.core.schedule import serial_schedule
from pymc_anytime.kernels.nuts.leapfrog import Phases, copy, draw_normals, energy_at, evaluate, uniform
from pymc_anytime.kernels.nuts.refinement import DIVERGENT_ERROR, RefinedStep, refined_step

_LONGEST_STEP = math.pi / 3  # radians; a quarter of a turn already gives an independent draw of the reference

# The slots of phase space. The momentum at each end of the trajectory faces outward.
_BACKWARD_END = 0  # the earliest point of the trajectory
_FORWARD_END = 1  # the latest
_CANDIDATE = 2  # the point that has been drawn from the subtree under way
_CHOSEN = 3  # the point that has been drawn from the whole trajectory
_SPARE = 4  # for the way back from a divided step
_FIRST_LEAF = 5  # of the subtree under way
_LATER_LEAVES = 6  # the first of the slots that its other leaves share


class _Statistics(NamedTuple):
    """What is recorded of each move, after its row. All but the first have PyMC's names and meanings."""

    chain: float
    tree_depth: float
    n_steps: float
    index_in_trajectory: float
    reached_max_treedepth: float
    diverging: float
    step_size: float
    acceptance_rate: float
    energy: float
    energy_error: float
    max_energy_error: float
    perf_counter_start: float
    perf_counter_diff: float


STATISTICS = _Statistics._fields


class NUTSWorkspace(NamedTuple):
    """All that the moves of some chains read and write."""

    phases: Phases
    rows: np.ndarray  # of each chain
    forces: np.ndarray  # at each chain, with NaN in the first place until it has been evaluated
    steps: np.ndarray  # of each chain
    gain: float  # the change in the log of a step for each unit of error in acceptance; zero once tuning is over
    target_accept: float
    max_treedepth: int
    abandon_at: float  # the time after which a trajectory gives up, as its chain will be dropped
    records: np.ndarray  # of each whole move: its row, and then its statistics
    records_made: np.ndarray  # their count


class _LeafTotals(NamedTuple):
    """What all leaves of a trajectory have shown so far, with those of a subtree that failed."""

    leaves: int
    gradients: int  # more than the leaves where steps were divided
    acceptance: float  # the sum of their Metropolis acceptance probabilities, with zero for a divided step
    largest_error: float  # in size; it keeps its sign
    now: float  # the clock's reading after the last


class _Subtree(NamedTuple):
    """The outcome of one doubling."""

    failed: bool  # whether it diverged, turned or was not reversible, so that none of its leaves may be chosen
    diverged: bool
    last_slot: int  # of its outermost leaf
    log_weight: float  # of all its leaves
    candidate_leaf: int  # the number of the leaf that is in the candidate's slot
    candidate_error: float


def slots_needed(depth: int) -> int:
    """Return the number of slots for trees of up to this depth."""
    return _LATER_LEAVES + 2 * depth + 2


@inlined
def _slot(leaf: int) -> int:
    """Return a leaf's slot, which depends on its last bit and on how often that repeats at the end of its number.

    By the time that a later leaf overwrites it, all the subtrees that need it have been checked.
    """
    if leaf == 0:
        return _FIRST_LEAF
    last_bit = leaf & 1
    repeats = 0
    while (leaf >> repeats) & 1 == last_bit:
        repeats += 1
    return _LATER_LEAVES + 2 * (repeats - 1) + last_bit


@inlined
def _log_add_exp(first: float, second: float) -> float:
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))


@inlined
def _copy_point(phases: Phases, source: int, target: int) -> None:
    """Copy a slot's row and force, without its momentum."""
    copy(phases.rows[source], phases.rows[target])
    copy(phases.forces[source], phases.forces[target])


@inlined
def _turns(phases: Phases, earlier: int, later: int, sign: float) -> bool:
    """Return whether either of the points in two slots moves back toward the other.

    The ``sign`` is -1 if the momentum of the ``earlier`` is stored facing away from the subtree, and otherwise 1.
    """
    along_earlier = 0.0
    along_later = 0.0
    for j in range(phases.momenta.shape[1]):
        gap = phases.rows[later, j] - phases.rows[earlier, j]
        along_earlier += gap * phases.momenta[earlier, j]
        along_later += gap * phases.momenta[later, j]
    return sign * along_earlier < 0 or along_later < 0


@inlined
def _subtrees_turn(phases: Phases, leaf: int) -> bool:
    """Return whether any of the subtrees that end at a leaf turns."""
    last = _slot(leaf)
    half = 1
    while leaf & half:
        first = _slot(leaf + 1 - 2 * half)
        if _turns(phases, first, last, 1.0):
            return True
        # As in Stan, each half is also checked with the nearest leaf of the other.
        if half > 1:
            end_of_first_half = _slot(leaf - half)
            start_of_second_half = _slot(leaf - half + 1)
            if _turns(phases, end_of_first_half, last, 1.0) or _turns(phases, first, start_of_second_half, 1.0):
                return True
        half *= 2
    return False


@inlined
def _trajectory_turns(phases: Phases, end: int, last_slot: int, depth: int) -> bool:
    """Return whether the trajectory turns once a subtree of this ``depth`` is joined to an ``end``."""
    far_end = _BACKWARD_END if end == _FORWARD_END else _FORWARD_END
    if _turns(phases, far_end, last_slot, -1.0):
        return True
    if depth == 0:
        return False
    # As within a subtree, each half is also checked with the nearest point of the other.
    return _turns(phases, end, last_slot, 1.0) or _turns(phases, far_end, _FIRST_LEAF, -1.0)


@inlined
def _begin(work: NUTSWorkspace, chain: int) -> float:
    """Put a chain at both ends of a trajectory, with a fresh momentum, and return its energy."""
    phases = work.phases
    dim = work.forces.shape[1]
    copy(work.rows[chain], phases.rows[_CHOSEN])
    copy(work.forces[chain], phases.forces[_CHOSEN])
    if math.isnan(work.forces[chain, 0]):
        evaluate(phases, _CHOSEN)
    kinetic_energy = draw_normals(phases, phases.momenta[_FORWARD_END])
    for j in range(dim):
        phases.momenta[_BACKWARD_END, j] = -phases.momenta[_FORWARD_END, j]
    _copy_point(phases, _CHOSEN, _BACKWARD_END)
    _copy_point(phases, _CHOSEN, _FORWARD_END)
    return kinetic_energy - phases.rows[_CHOSEN, dim] - phases.rows[_CHOSEN, dim + 1]


@inlined
def _with_leaf(totals: _LeafTotals, error: float, step: RefinedStep) -> _LeafTotals:
    # Tuning must see that a step was too long, although its division has hidden the error.
    acceptance = 0.0 if step.divided else math.exp(min(-error, 0.0))
    largest_error = error if abs(error) > abs(totals.largest_error) else totals.largest_error
    return _LeafTotals(
        totals.leaves + 1, totals.gradients + step.gradients, totals.acceptance + acceptance, largest_error, step.now
    )


@inlined
def _build_subtree(
    work: NUTSWorkspace, end: int, depth: int, angle: float, first_energy: float, totals: _LeafTotals
) -> tuple[_Subtree, _LeafTotals]:
    """Go on from an ``end`` for up to ``2 ** depth`` steps, and draw a candidate among the leaves by their weights."""
    phases = work.phases
    failed = False
    diverged = False
    last_slot = end
    log_weight = -math.inf
    candidate_leaf = 0
    candidate_error = 0.0
    energy = energy_at(phases, end)
    for leaf in range(1 << depth):
        slot = _slot(leaf)
        step = refined_step(phases, last_slot, slot, _SPARE, angle, energy, work.abandon_at)
        last_slot = slot
        energy = step.energy
        error = energy - first_energy
        totals = _with_leaf(totals, error, step)
        diverged = error > DIVERGENT_ERROR
        failed = diverged or not step.reversible or _subtrees_turn(phases, leaf)
        if failed:
            break
        log_weight = _log_add_exp(log_weight, -error)
        if uniform(phases) < math.exp(-error - log_weight):
            _copy_point(phases, slot, _CANDIDATE)
            candidate_leaf = leaf
            candidate_error = error
    return _Subtree(failed, diverged, last_slot, log_weight, candidate_leaf, candidate_error), totals


@inlined
def _finish(work: NUTSWorkspace, chain: int, statistics: _Statistics) -> None:
    """Put a chain at the chosen point, with its next step, and record the move."""
    copy(work.phases.rows[_CHOSEN], work.rows[chain])
    copy(work.phases.forces[_CHOSEN], work.forces[chain])
    work.steps[chain] = statistics.step_size
    record = work.records[work.records_made[0]]
    width = work.rows.shape[1]
    copy(work.rows[chain], record[:width])
    for place, value in enumerate(statistics):
        record[width + place] = value
    work.records_made[0] += 1


@inlined
def _move(work: NUTSWorkspace, chain: int) -> None:
    """Make one move of a chain. If it is abandoned, the chain stays as it was, and nothing is recorded."""
    phases = work.phases
    step = work.steps[chain]
    began = read(phases.clock)
    first_energy = _begin(work, chain)
    totals = _LeafTotals(leaves=0, gradients=0, acceptance=0.0, largest_error=0.0, now=began)
    log_weight = 0.0  # of the whole trajectory
    forward_steps = 0
    chosen_index = 0  # the steps from the start to the chosen point, which are negative backward in time
    chosen_error = 0.0
    depth = 0
    diverged = False
    stopped = False
    while depth < work.max_treedepth and not stopped:
        forward = uniform(phases) < 1 / 2
        end = _FORWARD_END if forward else _BACKWARD_END
        steps_to_end = forward_steps if forward else totals.leaves - forward_steps
        subtree, totals = _build_subtree(work, end, depth, step, first_energy, totals)
        if totals.now > work.abandon_at:
            return
        diverged = subtree.diverged
        stopped = subtree.failed
        if not subtree.failed:
            # The new half is favoured, which keeps the target and moves further.
            if uniform(phases) < math.exp(min(subtree.log_weight - log_weight, 0.0)):
                _copy_point(phases, _CANDIDATE, _CHOSEN)
                distance = steps_to_end + subtree.candidate_leaf + 1
                chosen_index = distance if forward else -distance
                chosen_error = subtree.candidate_error
            log_weight = _log_add_exp(log_weight, subtree.log_weight)
            stopped = _trajectory_turns(phases, end, subtree.last_slot, depth)
            _copy_point(phases, subtree.last_slot, end)
            copy(phases.momenta[subtree.last_slot], phases.momenta[end])
            if forward:
                forward_steps += 1 << depth
        depth += 1

    acceptance_rate = totals.acceptance / totals.leaves
    statistics = _Statistics(
        chain=float(chain),
        tree_depth=float(depth),
        n_steps=float(totals.gradients),
        index_in_trajectory=float(chosen_index),
        reached_max_treedepth=0.0 if stopped else 1.0,
        diverging=1.0 if diverged else 0.0,
        step_size=min(step * math.exp(work.gain * (acceptance_rate - work.target_accept)), _LONGEST_STEP),
        acceptance_rate=acceptance_rate,
        energy=first_energy + chosen_error,
        energy_error=chosen_error,
        max_energy_error=totals.largest_error,
        perf_counter_start=began,
        perf_counter_diff=totals.now - began,
    )
    _finish(work, chain, statistics)


@inlined
def _now(work: NUTSWorkspace) -> float:
    return read(work.phases.clock)


_rotate = inlined(serial_schedule(_move, _now))


def _rotate_chains(work: NUTSWorkspace, rota: np.ndarray, deadline: float, limit: float) -> None:
    use_widest_vectors()
    _rotate(work, rota, len(work.rows), deadline, limit)


rotate_chains = cached(_rotate_chains, fastmath=FAST_MATH, _nrt=False)
