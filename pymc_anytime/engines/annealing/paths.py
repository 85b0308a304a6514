"""Annealed importance sampling (Neal, 2001) between a standard normal and the posterior, forward and in reverse.

Paths come in pairs: one from a draw of the normal, and one from a draw of the posterior. Each step adds to the path's
log weight, changes beta, and makes a Hamiltonian move. All paths take the same number of gradients, so the one that the
deadline cuts off is no different from the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, cached, inlined, use_widest_vectors
from pymc_anytime.compiled.waiting import Loop
from pymc_anytime.core.clock import read
from pymc_anytime.core.schedule import new_rota, serial_schedule
from pymc_anytime.kernels.nuts.leapfrog import Phases, copy, draw_normals, evaluate, leap, new_phases, uniform
from pymc_anytime.model.density import Density

KNOTS = 17  # evenly spaced steps of a path at which its log ratio is noted, so that the schedule can be adapted
_MOST_LEAPS = 64  # leapfrog steps of one move, so that a tiny step size does not spend the time on a few moves
_STEP_JITTER = 0.2  # the share by which the step size varies at random, so that no trajectory is periodic
_CURRENT = 0  # the place of a path's state among the phase points
_PROPOSAL = 1  # the place of its proposal
_PATHS_ENDED = 0  # the place, in ``progress``, of the number of paths that have ended
_STEPS_MADE = 1  # the place of the number of steps that the next path has made


class _PathArrays(NamedTuple):
    """All that the compiled loop reads and writes. Paths with an even number go forward, and the others in reverse."""

    phases: Phases
    betas: np.ndarray
    starts: np.ndarray  # of the reverse paths
    step: float
    leaps: int
    progress: np.ndarray
    log_weights: np.ndarray  # of each path
    log_ratios: np.ndarray  # of the posterior to the normal, for each path and knot


@inlined
def _begin_path(arrays: _PathArrays, path: int) -> None:
    """Put a forward path at a draw of the normal, and a reverse one at a draw of the posterior."""
    position = arrays.phases.rows[_CURRENT][: arrays.starts.shape[1]]
    if path % 2 == 1:
        copy(arrays.starts[path // 2 % len(arrays.starts)], position)
    else:
        draw_normals(arrays.phases, position)
    evaluate(arrays.phases, _CURRENT)


@inlined
def _hamiltonian_move(arrays: _PathArrays, beta: float) -> None:
    phases = arrays.phases
    dim = arrays.starts.shape[1]
    row = phases.rows[_CURRENT]
    step = arrays.step * (1 + _STEP_JITTER * (2 * uniform(phases) - 1))
    kinetic_energy = draw_normals(phases, phases.momenta[_CURRENT])
    energy_before = kinetic_energy - row[dim] - beta * row[dim + 1]
    energy_after = energy_before
    for count in range(arrays.leaps):
        source = _CURRENT if count == 0 else _PROPOSAL
        energy_after = leap(phases, source, _PROPOSAL, step, beta)
    if uniform(phases) < math.exp(energy_before - energy_after):
        copy(phases.rows[_PROPOSAL], row)
        copy(phases.forces[_PROPOSAL], phases.forces[_CURRENT])


@inlined
def _advance(arrays: _PathArrays, _: int) -> None:
    """Make one step of the current path."""
    path = arrays.progress[_PATHS_ENDED]
    if path == len(arrays.log_weights):
        return
    made = arrays.progress[_STEPS_MADE]
    steps = len(arrays.betas) - 1
    reverse = path % 2 == 1
    if made == 0:
        _begin_path(arrays, path)
    else:
        _hamiltonian_move(arrays, arrays.betas[steps - made if reverse else made])

    # The path now crosses the interval between two betas, in its own direction.
    lower = steps - made - 1 if reverse else made
    log_ratio = arrays.phases.rows[_CURRENT, arrays.starts.shape[1] + 1]
    arrays.log_weights[path] += (arrays.betas[lower + 1] - arrays.betas[lower]) * log_ratio
    for knot in range(lower * KNOTS // steps, (lower + 1) * KNOTS // steps):
        arrays.log_ratios[path, knot] = log_ratio

    if made + 1 == steps:
        arrays.progress[_PATHS_ENDED] = path + 1
        arrays.progress[_STEPS_MADE] = 0
    else:
        arrays.progress[_STEPS_MADE] = made + 1


@inlined
def _now(arrays: _PathArrays) -> float:
    return read(arrays.phases.clock)


_rotate = inlined(serial_schedule(_advance, _now))


def _follow_paths(arrays: _PathArrays, rota: np.ndarray, deadline: float, limit: float) -> None:
    use_widest_vectors()
    _rotate(arrays, rota, 1, deadline, limit)


_compiled_follow_paths = cached(_follow_paths, fastmath=FAST_MATH, _nrt=False)


def leaps_for(step: float) -> int:
    """Return the leapfrog steps of one move. In a standard normal they make a quarter of a turn, which decorrelates."""
    return min(math.ceil(math.pi / 2 / step), _MOST_LEAPS)


class Paths:
    """Up to ``most`` pairs of paths through some ``betas``. The reverse ones begin at the ``starts``, in turn."""

    def __init__(
        self, density: Density, betas: np.ndarray, starts: np.ndarray, step: float, most: int, rng: np.random.Generator
    ) -> None:
        self._arrays = _PathArrays(
            phases=new_phases(density, 2, rng),
            betas=betas,
            starts=np.ascontiguousarray(starts),
            step=float(step),
            leaps=leaps_for(step),
            progress=np.zeros(2, dtype=np.int64),
            log_weights=np.zeros(2 * most),
            log_ratios=np.zeros((2 * most, KNOTS)),
        )

    def rotate(self, rota: np.ndarray, deadline: float, limit: float) -> None:
        """Make one step after another, until the ``deadline`` or for ``limit`` steps."""
        _compiled_follow_paths(self._arrays, rota, deadline, limit)

    def pairs(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the log weights of the pairs that end within the first ``steps``, and their paths' log ratios."""
        steps_a_pair = 2 * (len(self._arrays.betas) - 1)
        paths = 2 * (steps // steps_a_pair)
        return self._arrays.log_weights[:paths].reshape(-1, 2), self._arrays.log_ratios[:paths]


def _compile_paths() -> None:
    blank = Density()
    blank.dim = 1
    paths = Paths(blank, np.arange(2.0), np.zeros((1, 1)), 1.0, 1, np.random.default_rng(0))
    paths.rotate(np.array(new_rota(0.0)), 0.0, 0.0)


PATHS = Loop("the estimate of the evidence", _compiled_follow_paths, _compile_paths)
