"""A process's code as JAX functions. States have a row for each component, and particles along the other axes.

The number of a step is a traced value, so that one compiled loop serves all steps. Where step 0 differs from the
others, JAX's own conditionals therefore take the place of Python's.
"""

import math
from functools import partial
from typing import Any, NamedTuple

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


class Underway(NamedTuple):
    """Particles within a step, which each covers at its own pace by attempts of the integrator, or by jumps."""

    x: Any
    elapsed: Any  # the time that each has covered
    h: Any  # the length of its next attempt of the integrator, which is zero once it has arrived or is lost


def _streams(key: Any, step: Any) -> tuple[Any, Any]:
    """Return the keys of a step's normal draws, and of its other ones."""
    normal_key, other_key = jax.random.split(jax.random.fold_in(key, step))
    return normal_key, other_key


class Steps:
    """The steps of a process at one value of ``theta``."""

    def __init__(self, dynamics: Dynamics, dtype: str, theta: Any) -> None:
        self.dynamics = dynamics
        self.real = jax.dtypes.canonicalize_dtype(dtype)
        self._jumps = JUMP in dynamics.codes
        self.is_adaptive = self._jumps or DRIFT in dynamics.codes  # whether a step takes several attempts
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

    def set_out(self, step: Any, x: Any) -> Underway:
        """Begin a step, and reset any accumulators."""
        accumulators = self.dynamics.accumulators
        if len(accumulators) > 0:
            resets = jnp.asarray(self.dynamics.resets)[step]
            # Unless it is told that the places differ, XLA makes a loop of this for the sake of determinism.
            x = x.at[accumulators].set(jnp.where(resets, 0, x[accumulators]), unique_indices=True)
        length = self._lengths[step].astype(self.real)
        # A particle that was lost earlier counts as arrived.
        lost = jnp.isnan(x[0])
        if self._jumps:
            return Underway(x, jnp.where(lost, length, 0), None)
        # The first attempt is the whole step.
        h = jnp.where(lost, 0, length)
        return Underway(x, jnp.zeros_like(h), h)

    def _integrate(self, step: Any, underway: Underway, attempts: Any) -> Underway:
        """Make an attempt of the integrator. A particle that blows up or stalls becomes NaN."""
        x, elapsed, h = underway
        length = self._lengths[step].astype(self.real)
        result, error = self._attempt(step, x, elapsed, h)
        done = jnp.where(error <= 1, h, 0)
        # The squared error grows as the eighth power of the step.
        factor = SAFETY * jax.lax.rsqrt(jnp.sqrt(jnp.sqrt(error)))
        wanted = h * jnp.minimum(jnp.fmax(factor, LEAST_FACTOR), MOST_FACTOR)
        moving = (h > 0) & (done < length - elapsed)
        lost = moving & ((wanted < SHORTEST_STEP * length) | (attempts + 1 == MOST_ATTEMPTS))
        h = jnp.where(moving & ~lost, jnp.minimum(wanted, length - (elapsed + done)), 0)
        x = jnp.where(lost, math.nan, jnp.where(done > 0, result, x))
        return Underway(x, elapsed + done, h)

    def _jump(self, step: Any, underway: Underway, attempts: Any, key: Any) -> Underway:
        """Let each particle make its next event within the step."""
        _, other_key = _streams(key, step)
        own_key = jax.random.fold_in(jax.random.fold_in(other_key, _JUMP_STREAM), attempts)
        rows = self._run(JUMP, step, underway.x, own_key, t=self._times[step - 1], elapsed=underway.elapsed)
        return Underway(rows[:-1], rows[-1], None)

    def go_on(self, step: Any, underway: Underway, attempts: Any, key: Any) -> Underway:
        """Make one more attempt at a step that is adaptive, after so many. It leaves arrived particles as they are."""
        if self._jumps:
            return self._jump(step, underway, attempts, key)
        return self._integrate(step, underway, attempts)

    def needs_more(self, step: Any, underway: Underway, attempts: Any) -> Any:
        """Return whether any particle needs a further attempt at a step that is adaptive."""
        if self._jumps:
            return (underway.elapsed < self._lengths[step]).any() & (attempts < self.dynamics.most_jumps)
        return (underway.h > 0).any()

    def arrived(self, step: Any, underway: Underway) -> Any:
        """Return the states after the last attempt. One that has not arrived by all its jumps becomes NaN."""
        if self._jumps:
            return jnp.where(underway.elapsed < self._lengths[step], math.nan, underway.x)
        return underway.x

    def follow_drift(self, step: Any, x: Any, key: Any = None) -> Any:
        """Make the part of a step that comes before its normal noise: any drift, or any jumps, which need a key."""
        underway = self.set_out(step, x)
        if not self.is_adaptive:
            return underway.x

        def attempt(carry: tuple[Underway, Any]) -> tuple[Underway, Any]:
            underway, attempts = carry
            return self.go_on(step, underway, attempts, key), attempts + 1

        underway, _ = jax.lax.while_loop(lambda carry: self.needs_more(step, *carry), attempt, (underway, 0))
        return self.arrived(step, underway)

    def centre(self, step: Any, x: Any) -> Any:
        """Return where the rest of a step leads without noise. The first step has no previous state."""
        return jnp.where(step > 0, self._run(CENTRE, step, x), 0)

    def add_noise(self, step: Any, x: Any, z: Any, key: Any = None, piece: int | None = None) -> Any:
        """Finish a step with the normal draws ``z``. Step 0 draws the initial state.

        A caller that knows whether the ``piece`` is the initial draw or the transition spares the conditional.
        """
        if piece is not None:
            return self._run(piece, step, x, key, z=z)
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

    def add_random_noise(self, step: Any, x: Any, key: Any, piece: int | None = None) -> Any:
        """Finish a step with the noise of the process itself."""
        normal_key, other_key = _streams(key, step)
        z = normals(normal_key, (self.dynamics.noises, *x.shape[1:]), self.real)
        return self.add_noise(step, x, z, other_key, piece)

    def simulate(self, key: Any) -> tuple[Any, Any]:
        """Return the states and observations of one run, each flat at each time."""
        step_key, normal_key, other_key = jax.random.split(key, 3)

        def one_step(step: Any, x: Any) -> Any:
            return self.add_random_noise(step, self.follow_drift(step, x, step_key), step_key)

        def one_time(x: Any, time: Any) -> tuple[Any, Any]:
            start, stop = self.steps_to(time)
            x = jax.lax.fori_loop(start, stop, one_step, x)
            z = jax.random.normal(jax.random.fold_in(normal_key, time), (self.dynamics.normals[EMIT],))
            y = self._run(EMIT, self.ends[time], x, jax.random.fold_in(other_key, time), z=z)
            return x, (x.astype(float), y)

        unborn = jnp.zeros(self.dynamics.dim, self.real)
        _, (states, observations) = jax.lax.scan(one_time, unborn, jnp.arange(len(self.ends)))
        return states, observations
