"""The engine that runs a block of filters, each with its own parameters, as one JAX program."""

import math
import time
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pymc_anytime.core.clock import current_clock
from pymc_anytime.statespace.filters.device import filter
from pymc_anytime.statespace.filters.device.steps import Steps
from pymc_anytime.statespace.filters.device.twist import find_twist
from pymc_anytime.statespace.filters.engine import Engine

# Parameter particles that move in lockstep.
BLOCK = 32
# On a CPU and on a wide device: the numbers that one program may hold, and the steps of a particle after which the
# host looks at the clock, which is a fraction of a second.
_NUMBERS, _STEPS_A_CALL = (2**17, 2**26), (2**19, 2**27)


class Block(NamedTuple):
    """Filters on the device. ``carried`` has a row of states and log weights for each."""

    carried: Any
    ahead: Any
    log_likelihoods: Any


def _for_each(function: Callable[..., Any], count: Any, *arrays: Any) -> Any:
    """Map a function over lanes. A wide device takes all at once, and a CPU the first ``count`` in turn."""
    if filter.is_wide():
        return jax.vmap(function)(*arrays)
    lanes, function = len(arrays[0]), jax.jit(function)

    def one_lane(lane: Any, results: Any) -> Any:
        own = function(*jax.tree.map(lambda array: array[lane], arrays))
        return jax.tree.map(lambda whole, part: whole.at[lane].set(part), results, own)

    shapes = jax.eval_shape(function, *jax.tree.map(lambda array: array[0], arrays))
    return jax.lax.fori_loop(0, count, one_lane, jax.tree.map(lambda s: jnp.zeros((lanes, *s.shape), s.dtype), shapes))


class JaxEngine(Engine):
    """The engine that runs on JAX's default device."""

    def lanes(self, size: int) -> int:
        """Return the filters of this size that one program runs."""
        dynamics = self.dynamics
        twist = self.twisted * len(dynamics.grid.times) * (dynamics.dim + dynamics.noises) ** 2
        return 2 ** int(math.log2(np.clip(_NUMBERS[filter.is_wide()] / (self.carried_width(size) + twist), 1, BLOCK)))

    def search(self, thetas: Any, data: Any, count: Any) -> Any:
        """Return the twists of a block. JAX traces this."""
        return _for_each(lambda theta: find_twist(Steps(self.dynamics, self.dtype, theta), data), count, thetas)

    def advance(self, thetas: Any, twists: Any, data: Any, block: Block, span: Any, keys: Any) -> Block:
        """Take a block on by a ``span``, which is the first time, the stop, and the lanes in use. JAX traces this."""

        def one_filter(theta: Any, twist: Any, own: Block, key: Any) -> Block:
            steps = Steps(self.dynamics, self.dtype, theta)
            rows = jnp.where(span[0] > 0, own.carried, 0).reshape(self.dynamics.dim + 1, -1)
            particles = filter.Particles(rows[:-1].astype(steps.real), rows[-1], own.ahead, own.log_likelihoods)
            particles = filter.advance(steps, twist, data, particles, span[0], span[1], jax.random.wrap_key_data(key))
            return Block(jnp.append(particles.states, particles.log_weights), *particles[2:])

        result: Block = _for_each(one_filter, span[2], thetas, twists, block, keys)
        return result

    @cached_property
    def _programs(self) -> tuple[Any, Any]:
        # XLA would keep to half the width of AVX-512.
        options = {} if filter.is_wide() else {"xla_cpu_prefer_vector_width": 512}
        return jax.jit(self.search), jax.jit(self.advance, compiler_options=options)

    @cached_property
    def _blank(self) -> dict[int, Block]:
        return {}

    def blank(self, size: int) -> Block:
        """Return a block before its first time."""
        if size not in self._blank:
            shapes = (self.carried_width(size),), (size,), ()
            self._blank.clear()
            self._blank[size] = jax.device_put(Block(*(np.zeros((self.lanes(size), *shape)) for shape in shapes)))
        return self._blank[size]

    def run_block(
        self, thetas: np.ndarray, data: np.ndarray, size: int, times: range, carried: Any, deadline: float, rng: Any
    ) -> tuple[np.ndarray, Any]:
        """Filter at up to ``lanes`` thetas, from what they ``carried`` unless that is None.

        Return their log-likelihoods, and on the device what all lanes now carry.
        """
        dynamics, (search, advance), lanes, count = self.dynamics, self._programs, self.lanes(size), len(thetas)
        # One shape for all calls, so that one compilation serves them.
        data = np.resize(data, (len(dynamics.grid.ends), dynamics.seen))
        thetas = thetas[np.arange(lanes) % count, : dynamics.parameters]
        twists, block = search(thetas, data, count) if self.twisted else None, self.blank(size)
        block = block if carried is None else block._replace(carried=carried)
        keys = rng.integers(2**32, size=(lanes, 2), dtype=np.uint32)
        stride = max(1, _STEPS_A_CALL[filter.is_wide()] * len(data) // (count * size * len(dynamics.grid.times)))
        for first in times[::stride]:
            jax.block_until_ready(block)
            if current_clock().now() > deadline:
                return np.full(count, -math.inf), block.carried
            block = advance(
                thetas, twists, data, block, np.array([first, min(first + stride, times.stop), count]), keys
            )
        return np.asarray(block.log_likelihoods)[:count], block.carried

    def estimate_all(self, thetas: Sequence[np.ndarray], data: np.ndarray, size: int, rng: Any) -> np.ndarray:
        """Return an estimate of the log-likelihood at each theta."""
        lanes, times = self.lanes(size), range(len(data))
        blocks = (np.array(thetas[first : first + lanes]) for first in range(0, len(thetas), lanes))
        return np.concatenate([[], *(self.run_block(own, data, size, times, None, math.inf, rng)[0] for own in blocks)])

    def warm_up(self, theta: np.ndarray, data: np.ndarray, size: int) -> None:
        """Compile for a number of particles."""
        began = time.perf_counter()
        self.estimate(theta, data[: None if self.twisted else 1], size, np.random.default_rng(0))
        self.resizing_time = max(self.resizing_time, min(time.perf_counter() - began, 5.0))

    def run(self, *arguments: Any) -> float:
        """Run one filter, with the other arguments of ``FILTER``."""
        theta, data, size, start, stop, carried, _, _, deadline, rng = arguments
        given = np.tile(carried, (self.lanes(size), 1)) if start else None
        values, states = self.run_block(theta[None], data, size, range(start, stop), given, deadline, rng)
        if len(carried):
            carried[:] = np.asarray(states)[0]
        return float(values[0])
