"""The density of a model whose filters run on a device, a block of parameter particles at a time.

What the filters carry stays in a pool on the device. A row that is held there has its slot in its first carried cell,
and +inf, which no log weight can be, in its last. Each row owns two neighbouring slots: a proposal fills the other
one, so that accepting it is a copy of the row on the host.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pymc_anytime.statespace.density import FilteredDensity
from pymc_anytime.statespace.filters.device.engine import BLOCK, JaxEngine

_NO_SLOT = 2**30  # A write beyond the pool is dropped.


@partial(jax.jit, static_argnums=(2, 3))
def _read(pool: Any, slots: Any, first: int, last: int) -> Any:
    return pool[:, first:last].at[slots].get(mode="clip")


@partial(jax.jit, static_argnums=2, donate_argnums=0)
def _write(pool: Any, slots: Any, first: int, values: Any) -> Any:
    return pool.at[slots, first : first + values.shape[1]].set(values, mode="drop")


class DeviceDensity(FilteredDensity):
    """Rows that it does not hold carry their filters on the host, as under Numba."""

    block, kind, obstacle = BLOCK, JaxEngine, "the filters run under JAX"
    _pool: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_pool": None}

    def _held(self, rows: np.ndarray) -> np.ndarray:
        return (rows[:, -1] == math.inf) & bool(self.carried)

    def _slots(self, rows: np.ndarray, length: int) -> np.ndarray:
        slots = np.where(self._held(rows), rows[:, -self.carried], _NO_SLOT).astype(np.int32)
        return np.pad(slots, (0, length - len(rows)), constant_values=_NO_SLOT)

    def hold(self, rows: np.ndarray) -> None:
        """Give each of these rows its slots. Any other row that was held is void."""
        if not self.carried or not len(rows):
            return
        # Each shape of the pool costs a compilation.
        capacity = 1 << (len(rows) - 1).bit_length()
        if self._held(rows).all():
            self._pool = _read(self._pool, self._slots(rows, capacity).repeat(2), 0, self.carried)
        else:
            self.release(rows)
            padded = np.pad(rows[:, -self.carried :], ((0, capacity - len(rows)), (0, 0)))
            self._pool = jnp.asarray(padded.repeat(2, axis=0))
        rows[:, -self.carried], rows[:, -1] = 2 * np.arange(len(rows)), math.inf

    def release(self, rows: np.ndarray) -> None:
        """Bring what these rows carry back to the host."""
        if (held := self._held(rows)).any():
            rows[held, -self.carried :] = np.array(self._pool)[self._slots(rows, len(rows))[held]]

    def successors(self, rows: np.ndarray) -> np.ndarray:
        """Return copies of rows that can be evaluated anew without harm to them."""
        copies, held = rows.copy(), self._held(rows)
        if held.any():
            copies[held, -self.carried] = self._slots(rows, len(rows))[held] ^ 1
        return copies

    def evaluate_all(self, rows: list[np.ndarray]) -> None:
        """Fill several rows from their positions."""
        self.evaluate_block(filled := np.reshape(rows, (len(rows), self.width)))
        for row, own in zip(rows, filled, strict=True):
            row[:] = own

    def evaluate_block(self, rows: np.ndarray) -> None:
        """Fill rows from their positions, as ``statespace.density`` does for one."""
        parts, fresh = self.parts(rows), not self.extending
        if fresh:
            parts.densities[:] = self.parts(self.static.rows_at(parts.positions)).densities
        thetas = np.zeros((len(rows), self.terms[-1].theta.stop))
        for place in np.flatnonzero(parts.alive):
            thetas[place] = self.theta(parts.positions[place])
        if fresh:
            self._add_filters(rows, thetas, parts.likelihood, carrying=False, latest=True)
        if self.arrived:
            finite = np.isfinite(parts.likelihood)
            parts.base[finite] += parts.likelihood[finite]
            parts.likelihood[finite] = 0.0
            if fresh:
                self._add_filters(rows, thetas, parts.base, carrying=True, latest=False)
            self._add_filters(rows, thetas, parts.likelihood, carrying=True, latest=True)

    def _add_filters(
        self, rows: np.ndarray, thetas: np.ndarray, total: np.ndarray, carrying: bool, latest: bool
    ) -> None:
        every = self._slots(rows, len(rows))
        for term, arrival, cells in self.latest():
            times, engine = arrival if latest else range(arrival.start), term.engine
            assert isinstance(engine, JaxEngine)
            alive, lanes = np.flatnonzero(self.parts(rows).alive), engine.lanes(term.size)
            first, last = cells.start - self.dim - 2, cells.stop - self.dim - 2
            for start in range(0, len(alive) if times and carrying == term.carried else 0, lanes):
                own = alive[start : start + lanes]
                slots = np.append(every[own], np.full(lanes - len(own), _NO_SLOT, np.int32))
                held, given = slots[0] != _NO_SLOT, None
                if times.start:
                    given = _read(self._pool, slots, first, last) if held else rows[np.resize(own, lanes), cells]
                run = thetas[own, term.theta], term.data, term.size, times, given, self.abandon_at, self.rng
                values, states = engine.run_block(*run)
                total[own] += values
                if carrying and held:
                    self._pool = _write(self._pool, slots, first, states)
                elif carrying:
                    rows[own, cells] = np.asarray(states)[: len(own)]
