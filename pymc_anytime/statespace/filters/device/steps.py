"""A process's code as JAX functions. States have a row for each component, and particles along the rest."""

import math
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytensor.link.jax.dispatch  # noqa: F401  It turns on double precision, as PyTensor's configuration asks.

from pymc_anytime.compiled.normals import COSINE, SINE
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
from pymc_anytime.statespace.tracing.scalars import array_functions


def _exact_at_powers(logarithm: Any, base: float, x: Any) -> Any:
    whole = jnp.rint(value := logarithm(x))
    return jnp.where(jnp.power(base, whole) == x, value + jax.lax.stop_gradient(whole - value), value)


_FUNCTIONS = array_functions(jnp, jax.scipy.special)
# JAX computes these through the natural logarithm, and so misses whole numbers.
_FUNCTIONS["exp2"] = lambda x: jnp.where((x == jnp.rint(x)) & (abs(x) < 64), jnp.power(2.0, x), jnp.exp2(x))
for _name, _base in (("log2", 2.0), ("log10", 10.0)):
    _FUNCTIONS[_name] = partial(_exact_at_powers, getattr(jnp, _name), _base)
# XLA would turn a division by a constant into a product.
_FUNCTIONS["quotient"] = lambda a, b: jnp.divide(*jax.lax.optimization_barrier(tuple(jnp.broadcast_arrays(a, b))))


def normals(key: Any, shape: tuple[int, ...], real: Any) -> Any:
    """Return the single-precision draws of ``compiled.normals``. On a CPU, JAX's own take four times as long."""
    if not jax.config.read("jax_enable_x64"):
        return jax.random.normal(key, shape, real)
    words, single = jax.random.bits(key, ((math.prod(shape) + 1) // 2,), jnp.uint64), np.float32
    first, second = words.astype(jnp.uint32).view(jnp.int32), (words >> 32).astype(jnp.uint32).view(jnp.int32)
    radius = jnp.sqrt(-2 * jnp.log(((first & (2**31 - 1)).astype(single) + 0.5) * 2.0**-31))
    radius, angle = jnp.where(first < 0, -radius, radius), second.astype(single) * (math.pi * 2.0**-32)
    sine, cosine = (reduce(lambda sum, term: sum * angle**2 + single(term), row[::-1], 0) for row in (SINE, COSINE))
    return jnp.append(radius * angle * sine, radius * cosine)[: math.prod(shape)].reshape(shape).astype(real)


def _samplers(key: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    def draw(sampler: Any, valid: Any, *parameters: Any) -> Any:
        nonlocal key
        key, fresh = jax.random.split(key)
        safe = (jnp.where(valid, jnp.asarray(parameter, float), 1.0) for parameter in parameters)
        return jnp.where(valid, sampler(fresh, *safe, shape=shape), math.nan)

    return {
        "uniform": lambda: draw(jax.random.uniform, True),
        "gamma": lambda a: draw(jax.random.gamma, (a > 0) & (a < math.inf), a),
        "poisson": lambda rate: draw(jax.random.poisson, (rate >= 0) & (rate < 1e18), rate),
        "binomial": lambda n, p: draw(jax.random.binomial, (n >= 0) & (n < 1e18) & (p >= 0) & (p <= 1), n, p),
    }


class Steps:
    """The steps of a process at one value of ``theta``."""

    def __init__(self, dynamics: Dynamics, dtype: str, theta: Any) -> None:
        self.dynamics, self._theta = dynamics, jnp.asarray(theta)
        self.real = jax.dtypes.canonicalize_dtype(dtype)
        self._times, self._lengths, self.ends = map(jnp.asarray, dynamics.grid)

    def _run(self, piece: int, step: Any, x: Any, key: Any = None, **inputs: Any) -> Any:
        real = jnp.result_type(float) if piece in (OBSERVE, EMIT) else self.real
        names = _FUNCTIONS | _samplers(key, x.shape[1:]) | inputs
        names |= {function.name: function.in_jax() for function in self.dynamics.codes[piece].foreign}
        names |= {"cast": partial(jnp.asarray, dtype=real), "wide": partial(jnp.asarray, dtype=float)}
        names = {"theta": self._theta, "x": x.astype(real), "t": self._times[step], "dt": self._lengths[step]} | names
        results = self.dynamics.codes[piece].evaluate(**names)
        return jnp.stack([jnp.broadcast_to(result, x.shape[1:]).astype(real) for result in results])

    def _attempt(self, step: Any, x: Any, elapsed: Any, h: Any) -> tuple[Any, Any]:
        """Do as ``tracing.integrator.attempt``, in a loop: XLA would repeat unrolled stages for each component."""

        def one_stage(carry: tuple[Any, ...], row: Any) -> tuple[tuple[Any, ...], None]:
            (stage, result, error, ahead, reached), (a, b, e) = carry, row
            slope = self._run(DRIFT, step, stage, t=self._times[step - 1] + (elapsed + ahead * h))
            result += b * h * slope
            return (result + (a - b) * h * slope, result, error + e * slope, reached + a, reached + b), None

        zero = jnp.zeros((), self.real)
        result, error = jax.lax.scan(one_stage, (x, x, jnp.zeros_like(x), zero, zero), jnp.array(STAGES, self.real))[0][
            1:3
        ]
        scaled = h * error / (ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * jnp.maximum(abs(x), abs(result)))
        return result, jax.lax.stop_gradient(sum(row * row for row in scaled) / len(x))

    def follow_drift(self, step: Any, x: Any) -> Any:
        """Reset any accumulators, and integrate any drift. A particle that blows up or stalls becomes NaN."""
        if len(places := self.dynamics.accumulators):
            x = x.at[places].set(jnp.where(jnp.asarray(self.dynamics.resets)[step], 0, x[places]))
        if DRIFT not in self.dynamics.codes:
            return x
        length = self._lengths[step].astype(self.real)

        def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            x, elapsed, h, count = carry
            result, error = self._attempt(step, x, elapsed, h)
            done = jnp.where(error <= 1, h, 0)
            wanted = h * jnp.minimum(
                jnp.fmax(SAFETY * jax.lax.rsqrt(jnp.sqrt(jnp.sqrt(error))), LEAST_FACTOR), MOST_FACTOR
            )
            moving = (h > 0) & (done < length - elapsed)
            lost = moving & ((wanted < SHORTEST_STEP * length) | (count == MOST_ATTEMPTS))
            h = jnp.where(moving & ~lost, jnp.minimum(wanted, length - (elapsed + done)), 0)
            return jnp.where(lost, math.nan, jnp.where(done > 0, result, x)), elapsed + done, h, count + 1

        first = jnp.where(jnp.isnan(x[0]), 0, length)
        return jax.lax.while_loop(lambda carry: (carry[2] > 0).any(), attempt, (x, jnp.zeros_like(first), first, 1))[0]

    def _follow_jumps(self, step: Any, x: Any, key: Any) -> Any:
        """Let each particle make its events until the end of a step. One that explodes becomes NaN."""
        length = self._lengths[step]

        def jump(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            x, elapsed, count = carry
            rows = self._run(JUMP, step, x, jax.random.fold_in(key, count), t=self._times[step - 1], elapsed=elapsed)
            return rows[:-1], rows[-1], count + 1

        def going(carry: tuple[Any, ...]) -> Any:
            return (carry[1] < length).any() & (carry[2] < self.dynamics.most_jumps)

        x, elapsed, _ = jax.lax.while_loop(going, jump, (x, jnp.where(jnp.isnan(x[0]), length, 0.0), 0))
        return jnp.where(elapsed < length, math.nan, x)

    def centre(self, step: Any, x: Any) -> Any:
        """Return where the rest of a step leads without noise. The first step has no previous state."""
        return jnp.where(step > 0, self._run(CENTRE, step, x), 0)

    def add_noise(self, step: Any, x: Any, z: Any, key: Any = None) -> Any:
        """Finish a step with the normal draws ``z``."""
        return jax.lax.cond(
            step > 0, *(partial(self._run, piece, step, x, key, z=z) for piece in (TRANSITION, INITIAL))
        )

    def observe(self, step: Any, x: Any, y: Any) -> Any:
        """Return the log density of the data. It is -inf for a state that is not finite, observed or not."""
        density = self._run(OBSERVE, step, x, y=y)[0]
        return jnp.where(jnp.isfinite(x).all(axis=0) & ~jnp.isnan(density), density, -math.inf)

    def steps_to(self, time: Any) -> tuple[Any, Any]:
        """Return the range of the steps that lead to a time from the one before."""
        return jnp.where(time > 0, self.ends[time - 1] + 1, 0), self.ends[time] + 1

    def random_step(self, step: Any, x: Any, key: Any) -> Any:
        """Make one step of the process itself."""
        first, second = jax.random.split(jax.random.fold_in(key, step))
        z = normals(first, (self.dynamics.noises, *x.shape[1:]), self.real)
        x = self.follow_drift(step, x)
        x = self._follow_jumps(step, x, jax.random.fold_in(second, 1 << 20)) if JUMP in self.dynamics.codes else x
        return self.add_noise(step, x, z, second)

    def simulate(self, key: Any) -> tuple[Any, Any]:
        """Return the states and observations of one run, each flat at each time."""
        keys = jax.random.split(key, 3)

        def one_time(x: Any, time: Any) -> tuple[Any, Any]:
            x = jax.lax.fori_loop(*self.steps_to(time), partial(self.random_step, key=keys[0]), x)
            z = jax.random.normal(jax.random.fold_in(keys[1], time), (self.dynamics.normals[EMIT],))
            return x, (x.astype(float), self._run(EMIT, self.ends[time], x, jax.random.fold_in(keys[2], time), z=z))

        return jax.lax.scan(one_time, jnp.zeros(self.dynamics.dim, self.real), jnp.arange(len(self.ends)))[1]
