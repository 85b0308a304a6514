"""A process's code as JAX functions. States have a row for each component, and particles along the other axes.

The number of a step is a traced value, so that one compiled loop serves all steps. Where step 0 differs from the
others, JAX's own conditionals therefore take the place of Python's.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from pymc_anytime.statespace.filters.device.jax_functions import FUNCTIONS
from pymc_anytime.statespace.filters.device.jax_variates import normals, samplers
from pymc_anytime.statespace.tracing.dynamics import Dynamics
from pymc_anytime.statespace.tracing.integrator import (
    ABSOLUTE_TOLERANCE,
    LEAST_FACTOR,
    MOST_ATTEMPTS,
    MOST_FACTOR,
    RELATIVE_TOLERANCE,
    SAFETY,
    SHORTEST_STEP,
    STAGES,
)
from pymc_anytime.statespace.tracing.pieces import CENTRE, DRIFT, EMIT, INITIAL, JUMP, OBSERVE, TRANSITION

_JUMP_STREAM = 1 << 20  # any number, folded into a step's key so that its jumps have a random stream of their own


class Steps:
    """The steps of a process at one value of ``theta``."""

    def __init__(self, dynamics: Dynamics, dtype: str, theta: Any) -> None:
        self.dynamics = dynamics
        self.real = jax.dtypes.canonicalize_dtype(dtype)
        self.ends = jnp.asarray(dynamics.grid.ends)
        self._times = jnp.asarray(dynamics.grid.times)
        self._lengths = jnp.asarray(dynamics.grid.lengths)
        self._theta = jnp.asarray(theta)

    def _run(self, piece: int, step: Any, x: Any, key: Any = None, **inputs: Any) -> Any:
        """Return the results of a piece of code, a row for each. ``inputs`` add to what it reads, or replace it."""
        code = self.dynamics.codes[piece]
        # Densities and data are in double precision.
        real = jnp.result_type(float) if piece in (OBSERVE, EMIT) else self.real
        names = {"theta": self._theta, "x": x.astype(real), "t": self._times[step], "dt": self._lengths[step]}
        names |= FUNCTIONS | samplers(key, x.shape[1:]) | inputs
        names |= {function.name: function.in_jax() for function in code.foreign}
        names |= {"cast": partial(jnp.asarray, dtype=real), "wide": partial(jnp.asarray, dtype=float)}
        return jnp.stack([jnp.broadcast_to(result, x.shape[1:]).astype(real) for result in code.evaluate(**names)])

    def _attempt(self, step: Any, x: Any, elapsed: Any, h: Any) -> tuple[Any, Any]:
        """Return the state a time ``h`` later and its squared error, as ``tracing.integrator.attempt`` does.

        The stages are a loop, since XLA would repeat unrolled ones for each component.
        """

        def one_stage(carry: tuple[Any, ...], coefficients: Any) -> tuple[tuple[Any, ...], None]:
            # ``ahead`` and ``reached`` are the times of the stage and of the result, as shares of ``h``.
            stage, result, error, ahead, reached = carry
            a, b, e = coefficients
            slope = self._run(DRIFT, step, stage, t=self._times[step - 1] + (elapsed + ahead * h))
            result += b * h * slope
            stage = result + (a - b) * h * slope
            return (stage, result, error + e * slope, reached + a, reached + b), None

        zero = jnp.zeros((), self.real)
        start = (x, x, jnp.zeros_like(x), zero, zero)
        (_, result, error, _, _), _ = jax.lax.scan(one_stage, start, jnp.array(STAGES, self.real))
        tolerance = ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * jnp.maximum(abs(x), abs(result))
        scaled = h * error / tolerance
        return result, jax.lax.stop_gradient(sum(row * row for row in scaled) / len(x))

    def follow_drift(self, step: Any, x: Any) -> Any:
        """Reset any accumulators, and integrate any drift. A particle that blows up or stalls becomes NaN."""
        accumulators = self.dynamics.accumulators
        if len(accumulators) > 0:
            resets = jnp.asarray(self.dynamics.resets)[step]
            x = x.at[accumulators].set(jnp.where(resets, 0, x[accumulators]))
        if DRIFT not in self.dynamics.codes:
            return x
        length = self._lengths[step].astype(self.real)

        def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            x, elapsed, h, attempts = carry
            result, error = self._attempt(step, x, elapsed, h)
            done = jnp.where(error <= 1, h, 0)
            # The squared error grows as the eighth power of the step.
            factor = SAFETY * jax.lax.rsqrt(jnp.sqrt(jnp.sqrt(error)))
            wanted = h * jnp.minimum(jnp.fmax(factor, LEAST_FACTOR), MOST_FACTOR)
            moving = (h > 0) & (done < length - elapsed)
            lost = moving & ((wanted < SHORTEST_STEP * length) | (attempts == MOST_ATTEMPTS))
            h = jnp.where(moving & ~lost, jnp.minimum(wanted, length - (elapsed + done)), 0)
            x = jnp.where(lost, math.nan, jnp.where(done > 0, result, x))
            return x, elapsed + done, h, attempts + 1

        def any_moving(carry: tuple[Any, ...]) -> Any:
            _, _, h, _ = carry
            return (h > 0).any()

        # The first attempt is the whole step. A particle that was lost earlier makes none.
        h = jnp.where(jnp.isnan(x[0]), 0, length)
        x, _, _, _ = jax.lax.while_loop(any_moving, attempt, (x, jnp.zeros_like(h), h, 1))
        return x

    def _follow_jumps(self, step: Any, x: Any, key: Any) -> Any:
        """Let each particle make its events until the end of a step. One that explodes becomes NaN."""
        length = self._lengths[step]

        def jump(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            x, elapsed, jumps = carry
            rows = self._run(JUMP, step, x, jax.random.fold_in(key, jumps), t=self._times[step - 1], elapsed=elapsed)
            return rows[:-1], rows[-1], jumps + 1

        def any_moving(carry: tuple[Any, ...]) -> Any:
            _, elapsed, jumps = carry
            return (elapsed < length).any() & (jumps < self.dynamics.most_jumps)

        # A particle that was lost earlier counts as arrived.
        elapsed = jnp.where(jnp.isnan(x[0]), length, 0.0)
        x, elapsed, _ = jax.lax.while_loop(any_moving, jump, (x, elapsed, 0))
        return jnp.where(elapsed < length, math.nan, x)

    def centre(self, step: Any, x: Any) -> Any:
        """Return where the rest of a step leads without noise. The first step has no previous state."""
        return jnp.where(step > 0, self._run(CENTRE, step, x), 0)

    def add_noise(self, step: Any, x: Any, z: Any, key: Any = None) -> Any:
        """Finish a step with the normal draws ``z``. Step 0 draws the initial state."""
        transition = partial(self._run, TRANSITION, step, x, key, z=z)
        initial = partial(self._run, INITIAL, step, x, key, z=z)
        return jax.lax.cond(step > 0, transition, initial)

    def observe(self, step: Any, x: Any, y: Any) -> Any:
        """Return the log density of the data. It is -inf for a state that is not finite, observed or not."""
        density = self._run(OBSERVE, step, x, y=y)[0]
        return jnp.where(jnp.isfinite(x).all(axis=0) & ~jnp.isnan(density), density, -math.inf)

    def steps_to(self, time: Any) -> tuple[Any, Any]:
        """Return the start and the stop of the steps that lead to a time from the one before."""
        return jnp.where(time > 0, self.ends[time - 1] + 1, 0), self.ends[time] + 1

    def random_step(self, step: Any, x: Any, key: Any) -> Any:
        """Make one step of the process itself."""
        normal_key, other_key = jax.random.split(jax.random.fold_in(key, step))
        z = normals(normal_key, (self.dynamics.noises, *x.shape[1:]), self.real)
        x = self.follow_drift(step, x)
        if JUMP in self.dynamics.codes:
            x = self._follow_jumps(step, x, jax.random.fold_in(other_key, _JUMP_STREAM))
        return self.add_noise(step, x, z, other_key)

    def simulate(self, key: Any) -> tuple[Any, Any]:
        """Return the states and observations of one run, each flat at each time."""
        step_key, normal_key, other_key = jax.random.split(key, 3)

        def one_time(x: Any, time: Any) -> tuple[Any, Any]:
            start, stop = self.steps_to(time)
            x = jax.lax.fori_loop(start, stop, partial(self.random_step, key=step_key), x)
            z = jax.random.normal(jax.random.fold_in(normal_key, time), (self.dynamics.normals[EMIT],))
            y = self._run(EMIT, self.ends[time], x, jax.random.fold_in(other_key, time), z=z)
            return x, (x.astype(float), y)

        unborn = jnp.zeros(self.dynamics.dim, self.real)
        _, (states, observations) = jax.lax.scan(one_time, unborn, jnp.arange(len(self.ends)))
        return states, observations
