"""The programs that take a launch of filters through their data, on a CPU and on a wide device."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pymc_anytime.core.clock import current_clock
from pymc_anytime.statespace.filters.device import jax_rounds
from pymc_anytime.statespace.filters.device.jax_rounds import Cursor, Lane, over_lanes
from pymc_anytime.statespace.filters.device.jax_steps import Steps
from pymc_anytime.statespace.filters.device.jax_sweep import SweepState, sweep
from pymc_anytime.statespace.filters.device.jax_twist import JaxTwist
from pymc_anytime.statespace.filters.device.jax_variates import key_from
from pymc_anytime.statespace.filters.device.launches import compiler_options
from pymc_anytime.statespace.tracing.dynamics import Dynamics

_STEPS_ON_A_CPU = 2**19  # over all particles, after which the host looks at the clock; they take a fraction of a second
_TICKS_BETWEEN_WAITS = 128  # the most that the host queues for a wide device before it looks at the clock again


class Launch(NamedTuple):
    """What the filters of a launch are given. All but the data have a row for each lane."""

    thetas: Any
    twists: JaxTwist | None
    keys: Any  # as ``key_from`` takes them
    data: Any


class Programs(ABC):
    """The compiled programs of one filter."""

    def __init__(self, dynamics: Dynamics, dtype: str) -> None:
        self._dynamics = dynamics
        self._steps = partial(Steps, dynamics, dtype)

    @abstractmethod
    def map(self, function: Callable[..., Any], count: Any, *arrays: Any) -> Any:
        """Map a function over lanes, of which the first ``count`` are in use. JAX traces this."""

    @abstractmethod
    def whole_filter(self, steps: Steps, twist: JaxTwist | None, data: Any, size: int, key: Any) -> Any:
        """Return one filter's log-likelihood of all times. JAX traces this."""

    @abstractmethod
    def run(self, given: Launch, count: int, size: int, times: range, carried: Any, until: float) -> tuple[Any, Any]:
        """Return the log-likelihood of each lane, and what the lanes now carry, as ``JaxFilter.launch`` describes."""


class _FilterBlock(NamedTuple):
    """Filters on a CPU, with a row of each array for each."""

    carried: Any
    ahead: Any  # the twist's guess at the log density of later data, for each particle
    log_likelihoods: Any


class InTurn(Programs):
    """A CPU takes one filter after another. Loops and conditionals cost it nothing, so it does only what is due."""

    def __init__(self, dynamics: Dynamics, dtype: str) -> None:
        super().__init__(dynamics, dtype)
        self._compiled_advance = jax.jit(self._advance, compiler_options=compiler_options())
        self._blanks: dict[int, _FilterBlock] = {}  # for the latest size only, as each takes memory

    def map(self, function: Callable[..., Any], count: Any, *arrays: Any) -> Any:
        """Map a function over the first ``count`` lanes. The others get zeros."""
        lanes = len(arrays[0])
        function = jax.jit(function)

        def arguments(lane: Any) -> Any:
            return jax.tree.map(lambda array: array[lane], arrays)

        def one_lane(lane: Any, results: Any) -> Any:
            return jax.tree.map(lambda whole, own: whole.at[lane].set(own), results, function(*arguments(lane)))

        shapes = jax.eval_shape(function, *arguments(0))
        zeros = jax.tree.map(lambda own: jnp.zeros((lanes, *own.shape), own.dtype), shapes)
        return jax.lax.fori_loop(0, count, one_lane, zeros)

    def whole_filter(self, steps: Steps, twist: JaxTwist | None, data: Any, size: int, key: Any) -> Any:
        """Sweep over all times."""
        return sweep(steps, twist, data, SweepState.unborn(steps, size), 0, len(data), key).log_likelihood

    def _advance(self, given: Launch, block: _FilterBlock, span: Any) -> Any:
        """Take a block on by a ``span``, which is the first time, the stop, and the lanes in use."""
        start, stop, count = span

        def one_filter(theta: Any, twist: Any, own: _FilterBlock, key: Any) -> _FilterBlock:
            steps = self._steps(theta)
            state = SweepState.unpacked(steps, own.carried)._replace(
                ahead=own.ahead, log_likelihood=own.log_likelihoods
            )
            state = sweep(steps, twist, given.data, state, start, stop, key_from(key))
            return _FilterBlock(state.packed(), state.ahead, state.log_likelihood)

        return self.map(one_filter, count, given.thetas, given.twists, block, given.keys)

    def _blank(self, lanes: int, size: int) -> _FilterBlock:
        """Return a block before its first time."""
        if size not in self._blanks:
            carried = np.zeros((lanes, (self._dynamics.dim + 1) * size))
            self._blanks = {size: jax.device_put(_FilterBlock(carried, np.zeros((lanes, size)), np.zeros(lanes)))}
        return self._blanks[size]

    def run(self, given: Launch, count: int, size: int, times: range, carried: Any, until: float) -> tuple[Any, Any]:
        """Sweep over some times after another, and look at the clock between them."""
        grid = self._dynamics.grid
        block = self._blank(len(given.keys), size)
        if times.start > 0:
            block = block._replace(carried=carried)
        steps_a_time = count * size * len(grid.times) / len(grid.ends)
        stride = max(1, int(_STEPS_ON_A_CPU / steps_a_time))
        for first in times[::stride]:
            jax.block_until_ready(block)
            if current_clock().now() > until:
                return np.full(count, -math.inf), block.carried
            block = self._compiled_advance(given, block, np.array([first, min(first + stride, times.stop), count]))
        return np.asarray(block.log_likelihoods), block.carried


class InLockstep(Programs):
    """A wide device takes all lanes at once. The host queues rounds for it, and waits only once for many."""

    def __init__(self, dynamics: Dynamics, dtype: str) -> None:
        super().__init__(dynamics, dtype)
        compiled = partial(jax.jit, compiler_options=compiler_options())
        self._compiled_begin = compiled(self.begin, static_argnames="size")
        self._compiled_resume = compiled(self.resume)
        self._compiled_one_round = compiled(self.one_round, donate_argnames="lanes")
        self._compiled_packing = compiled(jax.vmap(SweepState.packed))
        self._least_rounds = jax_rounds.least_rounds(dynamics)
        self._rounds_between_waits = _TICKS_BETWEEN_WAITS // jax_rounds.ticks_a_round(dynamics)

    def map(self, function: Callable[..., Any], count: Any, *arrays: Any) -> Any:
        """Map a function over all lanes at once."""
        return jax.vmap(function)(*arrays)

    def whole_filter(self, steps: Steps, twist: JaxTwist | None, data: Any, size: int, key: Any) -> Any:
        """Make all rounds."""
        return jax_rounds.whole_filter(steps, twist, data, size, key)

    def begin(self, given: Launch, size: int) -> tuple[Lane, Cursor]:
        """Return all lanes after their initial draws. JAX traces this."""

        def one_filter(theta: Any, twist: Any, key: Any) -> tuple[Lane, Cursor]:
            return jax_rounds.begin(self._steps(theta), twist, size, key_from(key))

        return over_lanes(one_filter, given.thetas, given.twists, given.keys)

    def resume(self, given: Launch, carried: Any, time: Any) -> tuple[Lane, Cursor]:
        """Return all lanes from what they have carried up to a time. JAX traces this."""

        def one_filter(theta: Any, own: Any) -> tuple[Lane, Cursor]:
            steps = self._steps(theta)
            return jax_rounds.resume(steps, SweepState.unpacked(steps, own), time)

        return over_lanes(one_filter, given.thetas, carried)

    def one_round(self, given: Launch, lanes: Lane, cursor: Cursor, stop: Any) -> tuple[Lane, Cursor]:
        """Return all lanes a round later. JAX traces this."""

        def one_filter(theta: Any, twist: Any, lane: Lane, key: Any) -> tuple[Lane, Cursor]:
            return jax_rounds.one_round(self._steps(theta), twist, given.data, lane, cursor, stop, key_from(key))

        return over_lanes(one_filter, given.thetas, given.twists, lanes, given.keys)

    def run(self, given: Launch, count: int, size: int, times: range, carried: Any, until: float) -> tuple[Any, Any]:
        """Queue the rounds that are sure to be needed, see how far they have come, and so on."""
        given, stop = jax.device_put((given, times.stop))
        if times.start > 0:
            lanes, cursor = self._compiled_resume(given, carried, times.start)
        else:
            lanes, cursor = self._compiled_begin(given, size)
        time = times.start
        while time < times.stop:
            if current_clock().now() > until:
                return np.full(count, -math.inf), self._compiled_packing(lanes.state)
            surely_needed = self._least_rounds[time : times.stop].sum()
            for _ in range(min(surely_needed, self._rounds_between_waits)):
                lanes, cursor = self._compiled_one_round(given, lanes, cursor, stop)
            # Only here does the host wait for the device.
            time = int(cursor.time)
        return np.asarray(lanes.state.log_likelihood), self._compiled_packing(lanes.state)
