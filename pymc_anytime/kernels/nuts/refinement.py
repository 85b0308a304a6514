"""Steps that adapt within a trajectory (WALNUTS; Bou-Rabee and others, 2025).

Where the curvature is too high for a step, the same angle is covered by 2, 4, 8 or more shorter ones. The first
division along which the energy stays within a tolerance is taken. That is *reversible* if the way back would take the
same division. A trajectory ends before a step that is not, and so each of its points would build the same trajectory.
"""

import math
from typing import NamedTuple

from pymc_anytime.compiled.jit import inlined
from pymc_anytime.core.clock import read
from pymc_anytime.kernels.nuts.leapfrog import Phases, copy, leap

_TOLERANCE = 3.0  # nats between the highest and the lowest energy; a tuned step seldom exceeds it on a smooth density
_MOST_HALVINGS = 5  # of a step; each doubles the gradients that are wasted at a hard boundary
DIVERGENT_ERROR = 1000.0  # nats of energy, beyond which a trajectory has diverged, as in Stan and PyMC


class RefinedStep(NamedTuple):
    """The outcome of one step of a trajectory."""

    energy: float  # at its end, which is infinite if even the shortest steps diverged
    divided: bool
    reversible: bool
    gradients: int  # that it took, with those of the divisions that were only tried
    now: float  # the clock's reading after the last of them


@inlined
def _turn_around(phases: Phases, source: int, target: int) -> None:
    copy(phases.rows[source], phases.rows[target])
    copy(phases.forces[source], phases.forces[target])
    for j in range(phases.momenta.shape[1]):
        phases.momenta[target, j] = -phases.momenta[source, j]


@inlined
def _try_division(
    phases: Phases, source: int, target: int, angle: float, halvings: int, energy: float, abandon_at: float
) -> tuple[float, int, float]:
    """Cover an angle in ``2 ** halvings`` steps from a point with this ``energy``.

    Return the last energy, or infinity as soon as the tolerance or the time is exceeded. Also return the number of
    gradients, and the clock's reading.
    """
    # The finest division may have any error short of a divergence, so that a chain can cross a jump in the density.
    tolerance = _TOLERANCE if halvings < _MOST_HALVINGS else DIVERGENT_ERROR
    steps = 1 << halvings
    lowest = energy
    highest = energy
    now = 0.0
    for step in range(steps):
        energy = leap(phases, target if step else source, target, angle / steps, 1.0)
        now = read(phases.clock)
        lowest = min(lowest, energy)
        highest = max(highest, energy)
        if not math.isfinite(energy) or highest - lowest > tolerance or now > abandon_at:
            return math.inf, step + 1, now
    return energy, steps, now


@inlined
def refined_step(
    phases: Phases, source: int, target: int, spare: int, angle: float, source_energy: float, abandon_at: float
) -> RefinedStep:
    """Go on by an ``angle`` from one slot to another. The ``spare`` slot is overwritten."""
    gradients = 0
    halvings = 0
    while True:
        energy, count, now = _try_division(phases, source, target, angle, halvings, source_energy, abandon_at)
        gradients += count
        if energy < math.inf:
            break
        if halvings == _MOST_HALVINGS or now > abandon_at:
            return RefinedStep(math.inf, True, True, gradients, now)
        halvings += 1

    for fewer_halvings in range(halvings):
        _turn_around(phases, target, spare)
        energy_back, count, now = _try_division(phases, spare, spare, angle, fewer_halvings, energy, abandon_at)
        gradients += count
        if energy_back < math.inf or now > abandon_at:
            return RefinedStep(energy, True, False, gradients, now)
    return RefinedStep(energy, halvings > 0, True, gradients, now)
