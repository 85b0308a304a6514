"""Fills rows from their positions, on the serial schedule.

Independent draws have a length bias too: the one that is being evaluated at the deadline is dropped.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import cached, inlined
from pymc_anytime.core.clock import Clock, read
from pymc_anytime.core.schedule import ACTIVE, COMPLETED, serial_schedule
from pymc_anytime.model.density import Density
from pymc_anytime.model.signature import call_density


class _Workspace(NamedTuple):
    rows: np.ndarray
    dim: int
    address: int
    handle: int
    gradients: np.ndarray
    beta: float
    clock: np.ndarray


@inlined
def _evaluate(w: _Workspace, index: int) -> None:
    for j in range(w.dim):
        if not abs(w.rows[index, j]) < math.inf:
            w.rows[index, w.dim] = w.rows[index, w.dim + 1] = math.nan
            return
    call_density(w.address, (w.handle, w.rows[index], w.gradients[index], w.beta))


@inlined
def _now(w: _Workspace) -> float:
    return read(w.clock)


_rotate = inlined(serial_schedule(_evaluate, _now))


def _evaluate_rows(w: _Workspace, rota: np.ndarray, deadline: float, limit: float) -> None:
    _rotate(w, rota, len(w.rows), deadline, limit)


_compiled_evaluate_rows = cached(_evaluate_rows, _nrt=False)


class Evaluation:
    """Chains whose one move is to be evaluated. Limit their moves to the number of rows.

    ``positions`` may be whole rows, which are then evaluated in place. With ``beta``, ``gradients``
    receives those of base + beta * likelihood.
    """

    def __init__(self, density: Density, positions: np.ndarray, clock: Clock, beta: float | None = None) -> None:
        self.rows, self._density, self._clock = positions, density, clock
        if positions.shape[1] == density.dim:
            self.rows = np.zeros((len(positions), density.width))
            self.rows[:, : density.dim] = positions
        self.parts = density.parts(self.rows)
        self.gradients = np.full((len(positions), 0 if beta is None else density.dim), np.nan)
        self._workspace = _Workspace(
            self.rows, density.dim, density.address, density.handle, self.gradients, float(beta or 1), clock.state
        )

    def rotate(self, rota: np.ndarray, deadline: float, limit: float) -> None:
        """Evaluate one row after another, or one block. The rota counts rows."""
        block, size = self._density.block, len(self.rows)
        if block == 1:
            _compiled_evaluate_rows(self._workspace, rota, deadline, limit)
            return
        blocks = rota.copy()
        blocks[[ACTIVE, COMPLETED]] = np.ceil(rota[[ACTIVE, COMPLETED]] / block)
        rotate = serial_schedule(Evaluation._evaluate_block, lambda _: self._clock.now())
        rotate(self, blocks, -(-size // block), deadline, min(limit, size) / block)
        rota[:] = blocks
        rota[[ACTIVE, COMPLETED]] = blocks[ACTIVE] * block, min(blocks[COMPLETED] * block, size)

    def _evaluate_block(self, index: int) -> None:
        self._density.evaluate_block(self.rows[index * self._density.block : (index + 1) * self._density.block])
