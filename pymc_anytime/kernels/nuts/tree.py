"""One move of the No-U-Turn sampler (Hoffman and Gelman, 2014), with multinomial draws (Betancourt, 2017).

A trajectory's time depends on its state, so the chains take turns on the serial schedule. The tree is built without
recursion: leaf n ends one subtree for each trailing 1 of its binary form.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, cached, inlined, use_widest_vectors
from pymc_anytime.core.clock import read
from pymc_anytime.core.schedule import serial_schedule
from pymc_anytime.kernels.nuts.dynamics import Phases, copy, draw_normals, evaluate, leap, uniform

# What is recorded of each move, after its row.
STATISTICS = (
    *("chain", "tree_depth", "n_steps", "index_in_trajectory", "reached_max_treedepth", "diverging", "step_size"),
    *("acceptance_rate", "energy", "energy_error", "max_energy_error", "perf_counter_start", "perf_counter_diff"),
)
# As in Stan and PyMC, a trajectory has diverged once its energy has risen by this much.
_DIVERGENT = 1000.0
# A quarter of a turn already gives an independent draw of the reference.
LONGEST_STEP = math.pi / 3
# The first slots hold the two ends of the trajectory, each facing outward, and the subtree's and the tree's choice.
_CANDIDATE, _CHOSEN, _FIRST_LEAF, _LEAVES = 2, 3, 4, 5


def slots_needed(depth: int) -> int:
    """Return the slots for trees of up to this depth."""
    return _LEAVES + 2 * depth + 2


class Forest(NamedTuple):
    """The state of some chains. A ``gain`` above zero tunes their steps toward an acceptance rate of ``target``."""

    phases: Phases
    rows: np.ndarray
    forces: np.ndarray  # NaN in the first place until a chain has been evaluated
    steps: np.ndarray
    gain: float
    target: float
    most_depth: int
    abandon_at: float
    records: np.ndarray
    made: np.ndarray  # how many of them


@inlined
def _slot(leaf: int) -> int:
    """A leaf is overwritten by the next with the same trailing bits, and is not needed by then."""
    if leaf == 0:
        return _FIRST_LEAF
    parity, run = leaf & 1, 0
    while (leaf >> run) & 1 == parity:
        run += 1
    return _LEAVES + 2 * (run - 1) + parity


@inlined
def _turns(phases: Phases, earlier: int, later: int, facing: float) -> bool:
    """Whether either point moves back toward the other. The ``earlier`` one's momentum has the sign ``facing``."""
    first = second = 0.0
    for j in range(phases.momenta.shape[1]):
        gap = phases.rows[later, j] - phases.rows[earlier, j]
        first += gap * phases.momenta[earlier, j]
        second += gap * phases.momenta[later, j]
    return facing * first < 0 or second < 0


@inlined
def _subtrees_turn(phases: Phases, leaf: int) -> bool:
    """Check each subtree that ends at a leaf. As in Stan, each half is also checked with one leaf of the other."""
    half = 1
    while leaf & half:
        first, middle = leaf + 1 - 2 * half, leaf - half
        for pair in range(1 if half == 1 else 3):
            earlier, later = middle if pair == 1 else first, middle + 1 if pair == 2 else leaf
            if _turns(phases, _slot(earlier), _slot(later), 1.0):
                return True
        half *= 2
    return False


@inlined
def _keep(phases: Phases, source: int, target: int) -> None:
    copy(phases.rows[source], phases.rows[target])
    copy(phases.forces[source], phases.forces[target])


@inlined
def _begin(w: Forest, chain: int) -> float:
    """Put a chain at both ends of a trajectory, and return its energy."""
    phases, dim = w.phases, w.forces.shape[1]
    copy(w.rows[chain], phases.rows[_CHOSEN])
    copy(w.forces[chain], phases.forces[_CHOSEN])
    if math.isnan(w.forces[chain, 0]):
        evaluate(phases, _CHOSEN)
    kinetic = draw_normals(phases, phases.momenta[1])
    for j in range(dim):
        phases.momenta[0, j] = -phases.momenta[1, j]
    for end in range(2):
        _keep(phases, _CHOSEN, end)
    return kinetic - phases.rows[_CHOSEN, dim] - phases.rows[_CHOSEN, dim + 1]


@inlined
def _move(w: Forest, chain: int) -> None:
    phases, step, began = w.phases, w.steps[chain], read(w.phases.clock)
    energy, now = _begin(w, chain), began
    depth = leaves = forward = index = candidate_index = 0
    total, acceptance, error, candidate_error, largest = 0.0, 0.0, 0.0, 0.0, 0.0  # the total is the log of the weights
    over = False
    diverging = False
    while depth < w.most_depth and not over:
        end, weight = int(uniform(phases) < 1 / 2), -math.inf
        previous, reach = end, forward if end else leaves - forward
        for leaf in range(1 << depth):
            slot = _slot(leaf)
            change, now = leap(phases, previous, slot, step, 1.0) - energy, read(phases.clock)
            if now > w.abandon_at:
                return
            change, previous, leaves = change if change == change else math.inf, slot, leaves + 1
            largest = change if abs(change) > abs(largest) else largest
            acceptance += math.exp(min(-change, 0.0))
            diverging = change > _DIVERGENT
            over = diverging or _subtrees_turn(phases, leaf)
            if over:
                break
            weight = max(weight, -change) + math.log1p(math.exp(-abs(weight + change)))
            if uniform(phases) < math.exp(-change - weight):
                _keep(phases, slot, _CANDIDATE)
                candidate_error, candidate_index = change, (reach + leaf + 1) * (2 * end - 1)
        else:
            # The new half is favoured, which keeps the target and moves further.
            if uniform(phases) < math.exp(min(weight - total, 0.0)):
                _keep(phases, _CANDIDATE, _CHOSEN)
                error, index = candidate_error, candidate_index
            total, forward = max(total, weight) + math.log1p(math.exp(-abs(total - weight))), forward + (end << depth)
            for pair in range(3 if depth else 1):
                earlier, later = end if pair == 1 else 1 - end, _FIRST_LEAF if pair == 2 else previous
                over = over or _turns(phases, earlier, later, 1.0 if pair == 1 else -1.0)
            _keep(phases, previous, end)
            copy(phases.momenta[previous], phases.momenta[end])
        depth += 1
    copy(phases.rows[_CHOSEN], w.rows[chain])
    copy(phases.forces[_CHOSEN], w.forces[chain])
    w.steps[chain] = min(step * math.exp(w.gain * (acceptance / leaves - w.target)), LONGEST_STEP)
    record, width = w.records[w.made[0]], w.rows.shape[1]
    copy(w.rows[chain], record[:width])
    counts = float(chain), float(depth), float(leaves), float(index), 1.0 - over, 1.0 if diverging else 0.0
    numbers = w.steps[chain], acceptance / leaves, energy + error, error, largest, began, now - began
    for place, value in enumerate(counts + numbers):
        record[width + place] = value
    w.made[0] += 1


@inlined
def _now(w: Forest) -> float:
    return read(w.phases.clock)


_rotate = inlined(serial_schedule(_move, _now))


def _rotate_chains(w: Forest, rota: np.ndarray, deadline: float, limit: float) -> None:
    use_widest_vectors()
    _rotate(w, rota, len(w.rows), deadline, limit)


rotate_chains = cached(_rotate_chains, fastmath=FAST_MATH, _nrt=False)
