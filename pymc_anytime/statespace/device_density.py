"""The density of a model whose filters run on a device, a block of parameter particles at a time.

What the filters carry stays in a pool on the device. A row that is *held* there has its slot in its first carried cell,
and +inf, which no log weight can be, in its last. Each row owns two neighbouring slots: a proposal fills the other
one, so that accepting it is a copy of the row on the host.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pymc_anytime.model.graph_density import GraphDensity
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.statespace.filtered_density import FilteredDensity, Term
from pymc_anytime.statespace.filters.device import launches
from pymc_anytime.statespace.filters.device.jax_filters import JaxFilter, draw_keys

_NO_SLOT = 2**30  # stands for the slot of a row that is not held. It lies beyond any pool, so a write to it is dropped.
# Particles of a filter on a wide device, unless the user sizes it. Smaller ones would fill a launch only in such
# numbers that the host's work for each would leave the device idle.
_LEAST_WIDE_SIZE = 1024
_LEAST_BLOCK = 2  # rows; with a block of one, SMC would take a kernel that brings each filter back to the host
_POOL_SHARE = 0.5  # of a device's memory; the rest is for the launches
_COPIES_IN_POOLS = 8  # of a row at worst: two slots, twice for the padding, and twice while one pool replaces another


@partial(jax.jit, static_argnums=(2, 3))
def _read(pool: Any, slots: Any, start: int, stop: int) -> Any:
    """Return the columns from ``start`` up to ``stop`` of some slots."""
    return pool[:, start:stop].at[slots].get(mode="clip")


@partial(jax.jit, static_argnums=2, donate_argnums=0)
def _write(pool: Any, slots: Any, start: int, values: Any) -> Any:
    """Return the pool with new values in some slots, from the column ``start`` on. The old pool is used up."""
    return pool.at[slots, start : start + values.shape[1]].set(values, mode="drop", unique_indices=True)


def _padded_length(length: int) -> int:
    """Return the next power of two. Each shape of an array costs a compilation, so there must be few."""
    return 1 << (length - 1).bit_length()


def _widths(term: Term, size: int) -> list[int]:
    """Return how many of a term's filters a launch can have, at a number of particles."""
    assert isinstance(term.filter, JaxFilter)
    return term.filter.widths(size)


class _WideTerm(Term):
    """A term whose filters run on a wide device."""

    @property
    def first_size(self) -> int:
        """The number of particles with which a run starts."""
        return self.fixed_size or _LEAST_WIDE_SIZE

    def warm_up(self, theta: np.ndarray) -> None:
        """Compile the wider launches too."""
        super().warm_up(theta)
        for candidate in self.filters:
            assert isinstance(candidate, JaxFilter)
            for width in candidate.widths(self.first_size)[1:]:
                candidate.warm_up(theta, self.data, self.first_size, width)


class DeviceDensity(FilteredDensity):
    """A density with JAX's filters. Rows that it does not hold carry their filters on the host, as under Numba."""

    under_jax = True
    obstacle = "the filters run under JAX"
    _pool: Any = None

    def __init__(self, flat: FlatModel, static: GraphDensity, compile_kwargs: dict[str, Any]) -> None:
        super().__init__(flat, static, compile_kwargs)
        if launches.is_wide():
            self.terms = [_WideTerm(**vars(term)) for term in self.terms]
            self.reset()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_pool": None}

    @property
    def launch_sizes(self) -> list[int]:  # type: ignore[override]
        """The widths of the term that has most lanes, so that the launches of all are full."""
        if not launches.is_wide():
            return [1]
        return max((_widths(term, term.size) for term in self.terms), key=max)

    @property
    def block(self) -> int:  # type: ignore[override]
        """The rows of a full launch, for the filters' present sizes."""
        if not launches.is_wide():
            return launches.BLOCK
        return max(*self.launch_sizes, _LEAST_BLOCK)

    @property
    def device_bytes(self) -> float:  # type: ignore[override]
        """The bytes that a worker's rows may take, so that their pool leaves memory for the launches."""
        if not launches.is_wide():
            return math.inf
        return _POOL_SHARE * launches.memory() / _COPIES_IN_POOLS

    def agree_on_device(self, least: Callable[..., np.ndarray]) -> None:
        """Plan for the smallest of the workers' devices, or raise if only some have a wide one."""
        wide = launches.is_wide()
        memory, all_wide, none_wide = least(launches.memory(), wide, not wide)
        if not (all_wide or none_wide):
            raise ValueError("JAX runs on a GPU on some workers and on a CPU on others. Give all of them one kind.")
        launches.works_beside(memory)

    def block_for(self, particles: int) -> int:
        """Cut a worker's population into equal blocks, each of which fills a launch as far as it can."""
        if not launches.is_wide():
            return self.block
        blocks = math.ceil(particles / self.block)
        return math.ceil(particles / blocks)

    def _held(self, rows: np.ndarray) -> np.ndarray:
        """Return whether each row is held on the device."""
        if not self.carried:
            return np.zeros(len(rows), bool)
        return np.asarray(rows[:, -1] == math.inf)

    def _slots(self, rows: np.ndarray, length: int) -> np.ndarray:
        """Return the slot of each row, filled up to a length."""
        slots = np.where(self._held(rows), rows[:, -self.carried], _NO_SLOT).astype(np.int32)
        return np.pad(slots, (0, length - len(rows)), constant_values=_NO_SLOT)

    def hold(self, rows: np.ndarray) -> None:
        """Move what these rows carry to the device. A new pool replaces the old, so other held rows become invalid."""
        if not self.carried or not len(rows):
            return
        capacity = _padded_length(len(rows))
        if self._held(rows).all():
            self._pool = _read(self._pool, self._slots(rows, capacity).repeat(2), 0, self.carried)
        else:
            self.release(rows)
            padded = np.pad(rows[:, -self.carried :], ((0, capacity - len(rows)), (0, 0)))
            self._pool = jnp.asarray(padded.repeat(2, axis=0))
        rows[:, -self.carried] = 2 * np.arange(len(rows))
        rows[:, -1] = math.inf

    def release(self, rows: np.ndarray) -> None:
        """Bring what these rows carry back to the host."""
        held = self._held(rows)
        if held.any():
            slots = self._slots(rows, len(rows))[held]
            values = _read(self._pool, np.resize(slots, _padded_length(len(slots))), 0, self.carried)
            rows[held, -self.carried :] = np.asarray(values)[: len(slots)]

    def _cells_in_use(self, rows: np.ndarray) -> np.ndarray:
        """Return the columns that a copy of some rows needs. A held row has nothing between its slot and its mark."""
        if not self._held(rows).all():
            return np.arange(self.width)
        slot_column = self.width - self.carried
        return np.append(np.arange(slot_column + 1), self.width - 1)

    def successors(self, rows: np.ndarray) -> np.ndarray:
        """Return copies of rows that point to each row's spare slot, so that evaluating them leaves the rows intact."""
        copies = np.zeros(rows.shape)
        cells = self._cells_in_use(rows)
        copies[:, cells] = rows[:, cells]
        held = self._held(rows)
        if held.any():
            # The two slots of a row differ in their last bit.
            copies[held, -self.carried] = self._slots(rows, len(rows))[held] ^ 1
        return copies

    def accept(self, rows: np.ndarray, successors: np.ndarray, accepted: np.ndarray) -> None:
        """Replace the ``accepted`` rows by their successors."""
        cells = np.ix_(accepted, self._cells_in_use(successors))
        rows[cells] = successors[cells]

    def evaluate_all(self, rows: list[np.ndarray]) -> None:
        """Fill several rows from their positions."""
        filled = np.reshape(rows, (len(rows), self.width))
        self.evaluate_block(filled)
        for row, own in zip(rows, filled, strict=True):
            row[:] = own

    def evaluate_block(self, rows: np.ndarray) -> None:
        """Fill rows from their positions, as ``statespace.density_loop`` does for one."""
        parts = self.parts(rows)
        from_scratch = not self.extending
        if from_scratch:
            parts.densities[:] = self.parts(self.static.rows_at(parts.positions)).densities
        thetas = np.zeros((len(rows), self.terms[-1].theta.stop))
        for place in np.flatnonzero(parts.alive):
            thetas[place] = self.theta(parts.positions[place])
        # Each row has its own keys, so that a replay may evaluate the same rows in other blocks.
        earlier_keys, latest_keys = draw_keys(self.rng, len(rows), len(self.terms), 2).transpose(2, 1, 0, 3)
        if from_scratch:
            self._add_filters(rows, thetas, latest_keys, parts.likelihood, carrying=False, latest=True)
        if self.arrived:
            finite = np.isfinite(parts.likelihood)
            parts.base[finite] += parts.likelihood[finite]
            parts.likelihood[finite] = 0.0
            if from_scratch:
                self._add_filters(rows, thetas, earlier_keys, parts.base, carrying=True, latest=False)
            self._add_filters(rows, thetas, latest_keys, parts.likelihood, carrying=True, latest=True)

    def _add_filters(
        self, rows: np.ndarray, thetas: np.ndarray, keys: np.ndarray, totals: np.ndarray, carrying: bool, latest: bool
    ) -> None:
        """Add the log-likelihoods of some filters to ``totals``, as ``density_loop._add_filters`` does for one row."""
        # A filter may write over the cells that tell a row's slot, so all slots are read first.
        slots = self._slots(rows, len(rows))
        for (term, arrival, cells), own_keys in zip(self.latest(), keys, strict=True):
            times = arrival if latest else range(arrival.start)
            if times and term.carried == carrying:
                totals += self._filter_rows(term, times, cells, rows, thetas[:, term.theta], own_keys, slots)

    def _filter_rows(
        self,
        term: Term,
        times: range,
        cells: slice,
        rows: np.ndarray,
        thetas: np.ndarray,
        keys: np.ndarray,
        slots: np.ndarray,
    ) -> np.ndarray:
        """Run a term's filter for the rows that are alive, and renew what they carry. Return the log-likelihoods."""
        jax_filter = term.filter
        assert isinstance(jax_filter, JaxFilter)
        # The pool has only the carried cells of a row.
        first_column = cells.start - (self.width - self.carried)
        last_column = cells.stop - (self.width - self.carried)
        alive = np.flatnonzero(self.parts(rows).alive)
        log_likelihoods = np.zeros(len(rows))
        for part in launches.split(len(alive), jax_filter.widths(term.size)):
            own = alive[part]
            lanes = jax_filter.lanes(len(own), term.size)
            # `_write` promises XLA unique indices, so each lane of the padding has its own slot beyond the pool.
            own_slots = np.append(slots[own], _NO_SLOT + np.arange(lanes - len(own), dtype=np.int32))
            held = own_slots[0] != _NO_SLOT
            if times.start == 0:
                before = None
            elif held:
                before = _read(self._pool, np.resize(slots[own], lanes), first_column, last_column)
            else:
                before = rows[np.resize(own, lanes), cells]
            log_likelihoods[own], after = jax_filter.launch(
                thetas[own], keys[own], term.data, term.size, times, before, self.abandon_at
            )
            if term.carried and held:
                self._pool = _write(self._pool, own_slots, first_column, after)
            elif term.carried:
                rows[own, cells] = np.asarray(after)[: len(own)]
        return log_likelihoods
