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
from pymc_anytime.kernels.nuts.dynamics import Phases, copy, draw_normals, evaluate, leap, new_phases, uniform
from pymc_anytime.model.density import Density

# The log ratio of the posterior to the normal is noted at this many evenly spaced steps of each path.
KNOTS = 17
# A move makes about a quarter of a turn, in no more leaps than this. Its step varies by this share, against resonance.
_MOST_LEAPS, _JITTER = 64, 0.2
_CURRENT, _PROPOSAL = range(2)


class _Workspace(NamedTuple):
    phases: Phases
    betas: np.ndarray
    starts: np.ndarray
    step: float
    leaps: int
    progress: np.ndarray  # the paths that have ended, and the steps of the next
    log_weights: np.ndarray
    ratios: np.ndarray


@inlined
def _advance(w: _Workspace, _: int) -> None:
    phases, dim, last = w.phases, w.starts.shape[1], len(w.betas) - 1
    path, made = w.progress[0], w.progress[1]
    if path == len(w.log_weights):
        return
    row, reverse = phases.rows[_CURRENT], path % 2
    if made == 0:
        if reverse:
            copy(w.starts[path // 2 % len(w.starts)], row[:dim])
        else:
            draw_normals(phases, row[:dim])
        evaluate(phases, _CURRENT)
    else:
        beta, step = w.betas[last - made if reverse else made], w.step * (1 + _JITTER * (2 * uniform(phases) - 1))
        before = after = draw_normals(phases, phases.momenta[_CURRENT]) - row[dim] - beta * row[dim + 1]
        for count in range(w.leaps):
            after = leap(phases, min(count, _PROPOSAL), _PROPOSAL, step, beta)
        if uniform(phases) < math.exp(before - after):
            copy(phases.rows[_PROPOSAL], row)
            copy(phases.forces[_PROPOSAL], phases.forces[_CURRENT])
    lower = last - made - 1 if reverse else made
    w.log_weights[path] += (w.betas[lower + 1] - w.betas[lower]) * row[dim + 1]
    for knot in range(lower * KNOTS // last, (lower + 1) * KNOTS // last):
        w.ratios[path, knot] = row[dim + 1]
    w.progress[0], w.progress[1] = path + (made + 1) // last, (made + 1) % last


@inlined
def _now(w: _Workspace) -> float:
    return read(w.phases.clock)


_rotate = inlined(serial_schedule(_advance, _now))


def _follow_paths(w: _Workspace, rota: np.ndarray, deadline: float, limit: float) -> None:
    use_widest_vectors()
    _rotate(w, rota, 1, deadline, limit)


_compiled_follow_paths = cached(_follow_paths, fastmath=FAST_MATH, _nrt=False)


def leaps_for(step: float) -> int:
    """Return the gradients of one move."""
    return min(math.ceil(math.pi / 2 / step), _MOST_LEAPS)


class Paths:
    """Up to ``most`` pairs of paths through some ``betas``. The reverse ones begin at the ``starts``, in turn."""

    def __init__(
        self, density: Density, betas: np.ndarray, starts: np.ndarray, step: float, most: int, rng: np.random.Generator
    ) -> None:
        results = np.zeros(2, dtype=np.int64), np.zeros(2 * most), np.zeros((2 * most, KNOTS))
        phases, starts = new_phases(density, 2, rng), np.ascontiguousarray(starts)
        self._workspace = _Workspace(phases, betas, starts, float(step), leaps_for(step), *results)

    def rotate(self, rota: np.ndarray, deadline: float, limit: float) -> None:
        """Make one step after another."""
        _compiled_follow_paths(self._workspace, rota, deadline, limit)

    def pairs(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the log weights of the pairs that end within the first ``steps``, and their ratios at the knots."""
        count = 2 * (steps // (2 * (len(self._workspace.betas) - 1)))
        return self._workspace.log_weights[:count].reshape(-1, 2), self._workspace.ratios[:count]


def _compile_paths() -> None:
    blank = Density()
    blank.dim = 1
    paths = Paths(blank, np.arange(2.0), np.zeros((1, 1)), 1.0, 1, np.random.default_rng(0))
    paths.rotate(np.array(new_rota(0.0)), 0.0, 0.0)


PATHS = Loop("the paths of the evidence", _compiled_follow_paths, _compile_paths)
