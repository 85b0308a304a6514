"""The particle filter of ``cpu.filter`` as one JAX program, and the engine that SMC² calls it through."""

import math
import time
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pymc_anytime.core.clock import current_clock
from pymc_anytime.statespace.cpu.filter import RESAMPLE_BELOW
from pymc_anytime.statespace.device.steps import Steps
from pymc_anytime.statespace.device.twist import Twist, find_twist, steered_mean
from pymc_anytime.statespace.engine import Engine

# The host looks at the clock after about this many steps of a particle.
_STEPS_A_CALL = 2**19


class _Particles(NamedTuple):
    states: Any
    log_weights: Any  # with a mean weight of one
    ahead: Any
    log_likelihood: Any


def _unborn(dim: int, size: int, real: Any) -> _Particles:
    return _Particles(np.zeros((dim, size), real), np.zeros(size), np.zeros(size), np.zeros(()))


def _resample(particles: _Particles, key: Any) -> _Particles:
    size, edges = len(particles.log_weights), jnp.cumsum(jnp.exp(particles.log_weights))
    # Each particle marks where the next one's offspring begin.
    starts = jnp.floor(edges * (size / edges[-1]) + jax.random.uniform(key)).astype(int)
    ancestors = jnp.minimum(jnp.cumsum(jnp.zeros(size, int).at[starts].add(1, mode="drop")), size - 1)
    return _Particles(
        particles.states[:, ancestors], jnp.zeros(size), particles.ahead[ancestors], particles.log_likelihood
    )


def _advance(
    steps: Steps, twist: Twist | None, data: Any, particles: _Particles, start: Any, stop: Any, key: Any
) -> _Particles:
    resampling_key, key = jax.random.split(key)

    def one_step(step: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        x, log_weights = carry
        if twist is None:
            return steps.random_step(step, x, key), log_weights
        x, root = steps.follow_drift(step, x), twist.roots[step]
        noise = jax.random.normal(jax.random.fold_in(key, step), (len(root), x.shape[1]))
        z = steered_mean(steps, step, x, twist.centres[step], twist.gains[step]) + root @ noise
        return steps.add_noise(step, x, z), log_weights + 0.5 * (noise**2 - z**2).sum(axis=0) + jnp.log(
            root.diagonal()
        ).sum()

    def one_time(time: Any, particles: _Particles) -> _Particles:
        uneven = RESAMPLE_BELOW * jnp.exp(2 * particles.log_weights).mean() > 1
        particles = jax.lax.cond(
            uneven, _resample, lambda same, _: same, particles, jax.random.fold_in(resampling_key, time)
        )
        x, log_weights = jax.lax.fori_loop(*steps.steps_to(time), one_step, particles[:2])
        step, ahead = steps.ends[time], particles.ahead
        if twist is not None:
            offsets = jnp.vstack([x - twist.path[step][:, None], jnp.ones(x.shape[1])])
            ahead = -0.5 * (offsets * (twist.futures[step] @ offsets)).sum(axis=0)
        log_weights += steps.observe(step, x, data[time]) + (ahead - particles.ahead)
        log_weights = jnp.where(jnp.isnan(log_weights), -math.inf, log_weights)
        log_mean = jax.nn.logsumexp(log_weights) - math.log(len(log_weights))
        return _Particles(
            x, log_weights - jnp.where(log_mean > -math.inf, log_mean, 0), ahead, particles.log_likelihood + log_mean
        )

    result: _Particles = jax.lax.fori_loop(start, stop, one_time, particles)
    return result


def log_likelihood(engine: Engine, theta: Any, observed: Any, size: int, key: Any) -> Any:
    """Return an estimate of the log-likelihood of all times, as part of a larger JAX program."""
    steps, data = Steps(engine.dynamics, engine.dtype, theta), jnp.reshape(observed, (len(observed), -1))
    twist = find_twist(steps, data) if engine.twisted else None
    return _advance(
        steps, twist, data, _unborn(engine.dynamics.dim, size, steps.real), 0, len(data), key
    ).log_likelihood


class JaxEngine(Engine):
    """The engine that runs on JAX's default device. Particles come to the host only where they are carried."""

    @cached_property
    def _programs(self) -> tuple[Any, Any]:
        steps = partial(Steps, self.dynamics, self.dtype)

        def advance(theta: Any, twist: Any, data: Any, particles: _Particles, start: Any, stop: Any, key: Any) -> Any:
            return _advance(steps(theta), twist, data, particles, start, stop, jax.random.wrap_key_data(key))

        return jax.jit(lambda theta, data: find_twist(steps(theta), data)), jax.jit(advance)

    def warm_up(self, theta: np.ndarray, data: np.ndarray, size: int) -> None:
        """Compile for a number of particles."""
        began = time.perf_counter()
        self.estimate(theta, data[: None if self.twisted else 1], size, np.random.default_rng(0))
        self.resizing_time = max(self.resizing_time, min(time.perf_counter() - began, 5.0))

    def run(self, *arguments: Any) -> float:
        """Filter, with the other arguments of ``FILTER``."""
        theta, given, size, start, stop, carried, _, _, deadline, rng = arguments
        dynamics, (search, advance) = self.dynamics, self._programs
        dim, times = dynamics.dim, len(dynamics.grid.ends)
        # One shape for all calls, so that one compilation serves them.
        data = np.resize(given, (times, dynamics.seen))
        theta = np.resize(theta, dynamics.parameters)
        twist = search(theta, data) if self.twisted else None
        particles = _unborn(dim, size, jax.dtypes.canonicalize_dtype(self.dtype))
        if start:
            particles.states[:], particles.log_weights[:] = (
                carried[: dim * size].reshape(dim, size),
                carried[dim * size :],
            )
        stride = max(1, _STEPS_A_CALL * times // (size * len(dynamics.grid.times)))
        for first in range(start, stop, stride):
            if current_clock().now() > deadline:
                return -math.inf
            key = rng.integers(2**32, size=2, dtype=np.uint32)
            particles = advance(theta, twist, data, particles, first, min(first + stride, stop), key)
            if not math.isfinite(particles.log_likelihood):
                break
        if len(carried):
            carried[: dim * size], carried[dim * size :] = np.ravel(particles.states), particles.log_weights
        return float(particles.log_likelihood)
