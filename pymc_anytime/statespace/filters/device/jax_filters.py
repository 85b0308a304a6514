"""The kinds of filter that run under JAX: a block of filters, each with its own parameters, as one program.

JAX compiles a program for each shape of its arrays. So a program always has the same number of *lanes*, one filter in
each, and is told how many of them are in use.
"""

import math
import time
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pymc_anytime.core.clock import current_clock
from pymc_anytime.statespace.filters.calling_convention import FilterCall
from pymc_anytime.statespace.filters.device import jax_sweep
from pymc_anytime.statespace.filters.device.jax_steps import Steps
from pymc_anytime.statespace.filters.device.jax_sweep import SweepState, sweep
from pymc_anytime.statespace.filters.device.jax_twist import JaxTwist, find_twist
from pymc_anytime.statespace.filters.filter_contract import Filter
from pymc_anytime.statespace.filters.twisting import Twisted, twist_entries
from pymc_anytime.statespace.tracing.dynamics import Dynamics

# Parameter particles that move in lockstep. More would use a device better, but a deadline drops a whole block.
BLOCK = 32
# The most numbers that the filters of one program may hold. A *wide* device is any but a CPU, such as a GPU.
_NUMBERS_ON_A_CPU = 2**17  # a megabyte, which stays in the cache
_NUMBERS_WHEN_WIDE = 2**26  # half a gigabyte of the device's memory
# The steps, summed over all particles, after which the host looks at the clock.
_STEPS_ON_A_CPU = 2**19  # They take a CPU a fraction of a second.
_STEPS_WHEN_WIDE = 2**27  # They should take a wide device about as long.
_LONGEST_RESIZING = 5.0  # seconds. A longer compilation includes work that a second size would not repeat.


class FilterBlock(NamedTuple):
    """Filters on the device, with a row of each array for each."""

    carried: Any  # the states, and then the log weights
    ahead: Any  # the twist's guess at the log density of later data, for each particle
    log_likelihoods: Any


def _for_each(function: Callable[..., Any], count: Any, *arrays: Any) -> Any:
    """Map a function over lanes. A wide device takes all at once, and a CPU the first ``count`` in turn."""
    if jax_sweep.is_wide():
        return jax.vmap(function)(*arrays)
    lanes = len(arrays[0])
    function = jax.jit(function)

    def arguments(lane: Any) -> Any:
        return jax.tree.map(lambda array: array[lane], arrays)

    def one_lane(lane: Any, results: Any) -> Any:
        return jax.tree.map(lambda whole, own: whole.at[lane].set(own), results, function(*arguments(lane)))

    shapes = jax.eval_shape(function, *arguments(0))
    zeros = jax.tree.map(lambda own: jnp.zeros((lanes, *own.shape), own.dtype), shapes)
    return jax.lax.fori_loop(0, count, one_lane, zeros)


class JaxFilter(Filter):
    """A particle filter on JAX's default device. Besides the contract, it can run a block, or join a larger program."""

    def __init__(self, dynamics: Dynamics, dtype: str) -> None:
        super().__init__(dynamics, dtype)
        self._blank: dict[int, FilterBlock] = {}  # for the latest size only, as each takes the device's memory

    def _twist(self, steps: Steps, data: Any) -> JaxTwist | None:
        """Return one filter's twist, if this kind has one. JAX traces this."""
        return None

    def _twists(self, thetas: np.ndarray, data: np.ndarray, count: int) -> JaxTwist | None:
        """Return the twists of a block, if this kind has any."""
        return None

    def _numbers(self, size: int) -> int:
        """Return about how many numbers one filter holds on the device."""
        return self.carried_width(size)

    def lanes(self, size: int) -> int:
        """Return how many filters of this size one program runs. It is a power of two, and so divides a block."""
        room = _NUMBERS_WHEN_WIDE if jax_sweep.is_wide() else _NUMBERS_ON_A_CPU
        fitting = np.clip(room / self._numbers(size), 1, BLOCK)
        return 2 ** int(math.log2(fitting))

    def traced_estimate(self, theta: Any, observed: Any, size: int, key: Any) -> Any:
        """Return an estimate of the log-likelihood of all times, as part of a larger JAX program."""
        steps = Steps(self.dynamics, self.dtype, theta)
        data = jnp.reshape(observed, (len(observed), -1))
        twist = self._twist(steps, data)
        states = jnp.zeros((self.dynamics.dim, size), steps.real)
        unborn = SweepState(states, log_weights=jnp.zeros(size), ahead=jnp.zeros(size), log_likelihood=jnp.zeros(()))
        return sweep(steps, twist, data, unborn, 0, len(data), key).log_likelihood

    def advance(self, thetas: Any, twists: Any, data: Any, block: FilterBlock, span: Any, keys: Any) -> FilterBlock:
        """Take a block on by a ``span``, which is the first time, the stop, and the lanes in use. JAX traces this."""
        start, stop, count = span

        def one_filter(theta: Any, twist: Any, own: FilterBlock, key: Any) -> FilterBlock:
            steps = Steps(self.dynamics, self.dtype, theta)
            rows = jnp.where(start > 0, own.carried, 0).reshape(self.dynamics.dim + 1, -1)
            state = SweepState(rows[:-1].astype(steps.real), rows[-1], own.ahead, own.log_likelihoods)
            state = sweep(steps, twist, data, state, start, stop, jax.random.wrap_key_data(key))
            return FilterBlock(jnp.append(state.states, state.log_weights), state.ahead, state.log_likelihood)

        advanced: FilterBlock = _for_each(one_filter, count, thetas, twists, block, keys)
        return advanced

    @cached_property
    def _compiled_advance(self) -> Any:
        # XLA would keep to half the width of AVX-512.
        options = {} if jax_sweep.is_wide() else {"xla_cpu_prefer_vector_width": 512}
        return jax.jit(self.advance, compiler_options=options)

    def blank(self, size: int) -> FilterBlock:
        """Return a block before its first time."""
        if size not in self._blank:
            self._blank.clear()
            lanes = self.lanes(size)
            zeros = FilterBlock(np.zeros((lanes, self.carried_width(size))), np.zeros((lanes, size)), np.zeros(lanes))
            self._blank[size] = jax.device_put(zeros)
        return self._blank[size]

    def _times_a_call(self, particles: int) -> int:
        """Return over how many times so many particles go before the host looks at the clock."""
        grid = self.dynamics.grid
        steps = _STEPS_WHEN_WIDE if jax_sweep.is_wide() else _STEPS_ON_A_CPU
        return max(1, steps * len(grid.ends) // (particles * len(grid.times)))

    def run_block(
        self, thetas: np.ndarray, data: np.ndarray, size: int, times: range, carried: Any, deadline: float, rng: Any
    ) -> tuple[np.ndarray, Any]:
        """Filter at up to ``lanes`` thetas, from what they ``carried`` unless that is None.

        Return their log-likelihoods, and on the device what all lanes now carry.
        """
        dynamics = self.dynamics
        lanes = self.lanes(size)
        count = len(thetas)
        # The data and the thetas are repeated up to one shape for all calls, so that one compilation serves them.
        data = np.resize(data, (len(dynamics.grid.ends), dynamics.seen))
        thetas = thetas[np.arange(lanes) % count, : dynamics.parameters]
        twists = self._twists(thetas, data, count)
        block = self.blank(size)
        if carried is not None:
            block = block._replace(carried=carried)
        keys = rng.integers(2**32, size=(lanes, 2), dtype=np.uint32)

        stride = self._times_a_call(count * size)
        for first in times[::stride]:
            jax.block_until_ready(block)
            if current_clock().now() > deadline:
                return np.full(count, -math.inf), block.carried
            span = np.array([first, min(first + stride, times.stop), count])
            block = self._compiled_advance(thetas, twists, data, block, span, keys)
        return np.asarray(block.log_likelihoods)[:count], block.carried

    def run(self, call: FilterCall) -> float:
        """Run one filter, in the first lane of a block."""
        given = np.tile(call.carried, (self.lanes(call.size), 1)) if call.start > 0 else None
        times = range(call.start, call.stop)
        values, carried = self.run_block(call.theta[None], call.data, call.size, times, given, call.deadline, call.rng)
        if len(call.carried) > 0:
            call.carried[:] = np.asarray(carried)[0]
        return float(values[0])

    def estimate_all(self, thetas: Sequence[np.ndarray], data: np.ndarray, size: int, rng: Any) -> np.ndarray:
        """Return an estimate of the log-likelihood at each theta, a block at a time."""
        lanes = self.lanes(size)
        estimates = np.empty(len(thetas))
        for first in range(0, len(thetas), lanes):
            own = slice(first, first + lanes)
            estimates[own], _ = self.run_block(np.array(thetas[own]), data, size, range(len(data)), None, math.inf, rng)
        return estimates

    def warm_up(self, theta: np.ndarray, data: np.ndarray, size: int) -> None:
        """Compile for a number of particles, and note how long that takes."""
        began = time.perf_counter()
        self.estimate(theta, data if self.needs_all_times else data[:1], size, np.random.default_rng(0))
        seconds = min(time.perf_counter() - began, _LONGEST_RESIZING)
        self.resizing_time = max(self.resizing_time, seconds)


class JaxBootstrapFilter(JaxFilter):
    """The bootstrap filter under JAX."""

    method = "bootstrap"
    label = "bootstrap"
    resumable = True


class JaxTwistedFilter(Twisted, JaxFilter):
    """The twisted filter under JAX. It follows one most probable path."""

    needs_all_times = True

    def _twist(self, steps: Steps, data: Any) -> JaxTwist:
        return find_twist(steps, data)

    def search(self, thetas: Any, data: Any, count: Any) -> Any:
        """Return the twists of a block. JAX traces this."""
        return _for_each(lambda theta: find_twist(Steps(self.dynamics, self.dtype, theta), data), count, thetas)

    @cached_property
    def _compiled_search(self) -> Any:
        return jax.jit(self.search)

    def _twists(self, thetas: np.ndarray, data: np.ndarray, count: int) -> JaxTwist:
        twists: JaxTwist = self._compiled_search(thetas, data, count)
        return twists

    def _numbers(self, size: int) -> int:
        return super()._numbers(size) + twist_entries(self.dynamics)


# The counterpart of ``kinds.KINDS`` under JAX.
JAX_KINDS: list[type[Filter]] = [JaxBootstrapFilter, JaxTwistedFilter]
