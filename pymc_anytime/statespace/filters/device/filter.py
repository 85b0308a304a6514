"""The particle filter of ``cpu.filter`` as one JAX program."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pymc_anytime.statespace.filters.cpu.filter import RESAMPLE_BELOW
from pymc_anytime.statespace.filters.device.steps import Steps, normals
from pymc_anytime.statespace.filters.device.twist import Twist, find_twist, steered_mean
from pymc_anytime.statespace.filters.engine import Engine

# This many numbers of the state, and an integrator's copies of them, stay in a CPU's cache from step to step.
_CACHED = 2**10


class Particles(NamedTuple):
    """One filter between two times."""

    states: Any
    log_weights: Any  # with a mean weight of one
    ahead: Any
    log_likelihood: Any


def is_wide() -> bool:
    """Return whether the device is best used on all particles at once. A CPU takes a part at a time."""
    return jax.default_backend() != "cpu"


def _in_parts(move: Any, x: Any, log_weights: Any, key: Any) -> Any:
    """Apply ``move(x, log_weights, key)`` to one part of the particles after another. The last two may overlap."""
    parts = -(-x.size // _CACHED)
    if is_wide() or parts == 1:
        return move(x, log_weights, key)
    width = -(-len(log_weights) // parts)

    def one_part(part: Any, results: Any) -> Any:
        given = (jax.lax.dynamic_slice_in_dim(array, part * width, width, -1) for array in (x, log_weights))
        moved = zip(results, move(*given, jax.random.fold_in(key, part)), strict=True)
        return tuple(jax.lax.dynamic_update_slice_in_dim(whole, own, part * width, -1) for whole, own in moved)

    return jax.lax.fori_loop(0, parts, one_part, (jnp.empty_like(x), jnp.empty_like(log_weights)))


def _resample(particles: Particles, key: Any) -> Particles:
    size, edges = len(particles.log_weights), jnp.cumsum(jnp.exp(particles.log_weights))
    # Each particle marks where the next one's offspring begin.
    starts = jnp.floor(edges * (size / edges[-1]) + jax.random.uniform(key)).astype(int)
    ancestors = jnp.minimum(jnp.cumsum(jnp.zeros(size, int).at[starts].add(1, mode="drop")), size - 1)
    return Particles(
        particles.states[:, ancestors], jnp.zeros(size), particles.ahead[ancestors], particles.log_likelihood
    )


def advance(
    steps: Steps, twist: Twist | None, data: Any, particles: Particles, start: Any, stop: Any, key: Any
) -> Particles:
    """Take a filter through the times from ``start`` up to ``stop``, or until all its particles are lost."""
    resampling_key, moving_key = jax.random.split(key)

    def one_step(step: Any, carry: tuple[Any, Any], key: Any) -> tuple[Any, Any]:
        x, log_weights = carry
        if twist is None:
            return steps.random_step(step, x, key), log_weights
        x, root = steps.follow_drift(step, x), twist.roots[step]
        noise = normals(jax.random.fold_in(key, step), (len(root), x.shape[1]), steps.real)
        z = steered_mean(steps, step, x, twist.centres[step], twist.gains[step]) + root @ noise
        return steps.add_noise(step, x, z), log_weights + 0.5 * (noise**2 - z**2).sum(axis=0) + jnp.log(
            root.diagonal()
        ).sum()

    def one_time(time: Any, particles: Particles) -> Particles:
        uneven = RESAMPLE_BELOW * jnp.exp(2 * particles.log_weights).mean() > 1
        particles = jax.lax.cond(
            uneven, _resample, lambda same, _: same, particles, jax.random.fold_in(resampling_key, time)
        )

        def move(x: Any, log_weights: Any, key: Any) -> Any:
            return jax.lax.fori_loop(*steps.steps_to(time), partial(one_step, key=key), (x, log_weights))

        x, log_weights = _in_parts(move, *particles[:2], moving_key)
        step, ahead = steps.ends[time], particles.ahead
        if twist is not None:
            offsets = jnp.vstack([x - twist.path[step][:, None], jnp.ones(x.shape[1])])
            ahead = -0.5 * (offsets * (twist.futures[step] @ offsets)).sum(axis=0)
        log_weights += steps.observe(step, x, data[time]) + (ahead - particles.ahead)
        log_weights = jnp.where(jnp.isnan(log_weights), -math.inf, log_weights)
        log_mean = jax.nn.logsumexp(log_weights) - math.log(len(log_weights))
        return Particles(
            x, log_weights - jnp.where(log_mean > -math.inf, log_mean, 0), ahead, particles.log_likelihood + log_mean
        )

    result: Particles = jax.lax.while_loop(
        lambda carry: (carry[0] < stop) & (carry[1].log_likelihood > -math.inf),
        lambda carry: (carry[0] + 1, one_time(*carry)),
        (start, particles),
    )[1]
    return result


def log_likelihood(engine: Engine, theta: Any, observed: Any, size: int, key: Any) -> Any:
    """Return an estimate of the log-likelihood of all times, as part of a larger JAX program."""
    steps, data = Steps(engine.dynamics, engine.dtype, theta), jnp.reshape(observed, (len(observed), -1))
    twist = find_twist(steps, data) if engine.twisted else None
    states, zeros = jnp.zeros((engine.dynamics.dim, size), steps.real), jnp.zeros(size)
    unborn = Particles(states, zeros, zeros, jnp.zeros(()))
    return advance(steps, twist, data, unborn, 0, len(data), key).log_likelihood
