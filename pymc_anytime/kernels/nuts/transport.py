"""The posterior in coordinates in which it is nearly a standard normal.

A transport map (Parno and Marzouk, 2018) takes them to the model's own: first a ``Whitening``, and then each ``Level``.
The standard normal is the reference, so ``base`` is its log density, and ``likelihood`` is the rest of the posterior's.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, address_of, cached, inlined, use_widest_vectors
from pymc_anytime.compiled.pointers import TuplePointer, loader
from pymc_anytime.fitted.low_rank import Whitening
from pymc_anytime.kernels.nuts.levels import Level, load_level, pull_back, to_scores, to_values
from pymc_anytime.model.density import Density
from pymc_anytime.model.signature import SIGNATURE, call_density, call_for_each
from pymc_anytime.model.wrapper import Wrapper

# What a call does, besides evaluating: it maps a row to the model's coordinates, or undoes the levels.
_EVALUATE, _TO_POSITION, _TO_SCORES = range(3)


class _Workspace(NamedTuple):
    task: np.ndarray
    model: tuple[int, int]
    levels: np.ndarray  # their addresses
    centre: np.ndarray
    outer: np.ndarray
    directions: np.ndarray
    excesses: np.ndarray  # of the stretches over one
    inner: np.ndarray
    log_volume: float
    row: np.ndarray
    gradient: np.ndarray
    components: np.ndarray


_WHOLE, _REAL = np.empty(0, dtype=np.int64), np.empty(0)
_load = loader(_Workspace(_WHOLE, (0, 0), _WHOLE, _REAL, _REAL, np.empty((0, 0)), _REAL, _REAL, 0.0, *[_REAL] * 3))


@inlined
def _stretch(w: _Workspace, vector: np.ndarray) -> None:
    count, dim = w.directions.shape
    for k in range(count):
        total = 0.0
        for j in range(dim):
            total += w.directions[k, j] * vector[j]
        w.components[k] = total * w.excesses[k]
    for k in range(count):
        component = w.components[k]
        for j in range(dim):
            vector[j] += component * w.directions[k, j]


def _call(handle: int, row: np.ndarray, out: np.ndarray, beta: float) -> None:
    use_widest_vectors()
    w = _load(handle)
    dim, position, gradient, square = len(w.centre), w.row, w.gradient, 0.0
    if w.task[0] == _TO_SCORES:
        for place in range(len(w.levels) - 1, -1, -1):
            to_scores(load_level(w.levels[place]), out)
        return
    for j in range(dim):
        position[j] = w.inner[j] * row[j]
        square += row[j] * row[j]
    _stretch(w, position)
    for j in range(dim):
        position[j] = w.centre[j] + w.outer[j] * position[j]
    log_volume = w.log_volume
    for address in w.levels:
        log_volume += to_values(load_level(address), position)
    if w.task[0] == _TO_POSITION:
        for j in range(dim):
            out[j] = position[j]
        out[dim] = log_volume
        return
    row[dim], row[dim + 1] = -(square + dim * math.log(2 * math.pi)) / 2, -math.inf
    if not math.isfinite(log_volume + square):
        return
    call_density(w.model[0], (w.model[1], position, gradient, 1.0))
    total = position[dim] + position[dim + 1]
    if abs(total) < math.inf:
        row[dim + 1] = total + log_volume - row[dim]
    for place in range(len(w.levels) - 1, -1, -1):
        pull_back(load_level(w.levels[place]), gradient)
    for j in range(dim):
        gradient[j] *= w.outer[j]
    _stretch(w, gradient)
    for j in range(len(out)):
        out[j] = beta * w.inner[j] * gradient[j] - (1 - beta) * row[j]


compiled_transport = cached(_call, nogil=False, fastmath=FAST_MATH, _nrt=False, no_cpython_wrapper=True)


class Transported(Wrapper):
    """A linked and differentiable density, behind a map. Without a ``whitening`` its coordinates are the scores."""

    def __init__(self, inner: Density, levels: Sequence[Level] = (), whitening: Whitening | None = None) -> None:
        super().__init__(inner)
        self.whitening = fit = whitening or Whitening.diagonal(np.zeros(self.dim), np.ones(self.dim))
        self.levels = levels
        self._levels, self._task = [TuplePointer(level) for level in levels], np.array([_EVALUATE], dtype=np.int64)
        addresses = np.array([level.address for level in self._levels], dtype=np.int64)
        arrays = fit.centre.copy(), fit.outer.copy(), fit.directions.copy(), fit.stretches - 1, fit.inner.copy()
        room = np.zeros(inner.width), np.zeros(self.dim), np.zeros(len(fit.stretches))
        model = inner.address, inner.handle
        self._pointer = TuplePointer(_Workspace(self._task, model, addresses, *arrays, fit.log_volume, *room))
        self.address = address_of(compiled_transport, SIGNATURE)

    @property
    def handle(self) -> int:
        """What identifies this density to compiled code."""
        return self._pointer.address

    def _for_each(self, task: int, rows: np.ndarray, out: np.ndarray) -> np.ndarray:
        self._task[0] = task
        try:
            call_for_each(self.address, self.handle, np.ascontiguousarray(rows), out)
        finally:
            self._task[0] = _EVALUATE
        return out

    def positions(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the model's positions at some coordinates, and the log of the map's determinant at each."""
        out = self._for_each(_TO_POSITION, coordinates, np.empty((len(coordinates), self.dim + 1)))
        return out[:, :-1], out[:, -1]

    def coordinates(self, positions: np.ndarray) -> np.ndarray:
        """Undo ``positions``."""
        scores = self._for_each(_TO_SCORES, positions, np.array(positions, order="C"))
        return self.whitening.whitened(scores - self.whitening.centre)
