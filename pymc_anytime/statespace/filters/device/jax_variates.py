"""The random draws of a process under JAX."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pymc_anytime.compiled.normals import COSINE, SINE
from pymc_anytime.statespace.filters.device import jax_counts

_LARGEST_COUNT = 1e18  # a rate or a number of trials beyond which a draw might overflow an integer of 64 bits


def key_from(words: Any) -> Any:
    """Return the random key that two words of 32 bits stand for, whatever generator is JAX's default.

    Its other generators need longer keys, and would draw for all lanes from the first one's key.
    """
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _polynomial(coefficients: Sequence[float], x: Any) -> Any:
    """Evaluate a polynomial in single precision. The constant term comes first."""
    total = 0
    for coefficient in coefficients[::-1]:
        total = total * x + np.float32(coefficient)
    return total


def normals(key: Any, shape: tuple[int, ...], real: Any) -> Any:
    """Return standard normal draws in single precision, by the Box-Muller transform of ``compiled.normals``.

    On a CPU, JAX's own take four times as long.
    """
    if not jax.config.read("jax_enable_x64"):
        return jax.random.normal(key, shape, real)
    count = math.prod(shape)
    words = jax.random.bits(key, ((count + 1) // 2,), jnp.uint64)
    low = words.astype(jnp.uint32).view(jnp.int32)
    high = (words >> 32).astype(jnp.uint32).view(jnp.int32)
    # The angle covers half of the circle, and the sign of the radius chooses the half.
    uniform = ((low & (2**31 - 1)).astype(np.float32) + 0.5) * 2.0**-31
    radius = jnp.sqrt(-2 * jnp.log(uniform))
    radius = jnp.where(low < 0, -radius, radius)
    angle = high.astype(np.float32) * (math.pi * 2.0**-32)
    sine_over_angle = _polynomial(SINE, angle**2)
    cosine = _polynomial(COSINE, angle**2)
    draws = jnp.append(radius * angle * sine_over_angle, radius * cosine)
    return draws[:count].reshape(shape).astype(real)


def samplers(key: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return the other draws that a process's code may call, by name. Invalid parameters give NaN."""

    def draw(sampler: Any, valid: Any, *parameters: Any) -> Any:
        nonlocal key
        key, fresh = jax.random.split(key)
        # A sampler might never end on an invalid parameter.
        safe = [jnp.where(valid, jnp.asarray(parameter, float), 1.0) for parameter in parameters]
        return jnp.where(valid, sampler(fresh, *safe, shape=shape), math.nan)

    def uniform() -> Any:
        return draw(jax.random.uniform, True)

    def gamma(alpha: Any) -> Any:
        return draw(jax.random.gamma, (alpha > 0) & (alpha < math.inf), alpha)

    def poisson(rate: Any) -> Any:
        return draw(jax_counts.poisson, (rate >= 0) & (rate < _LARGEST_COUNT), rate)

    def binomial(n: Any, p: Any) -> Any:
        return draw(jax_counts.binomial, (n >= 0) & (n < _LARGEST_COUNT) & (p >= 0) & (p <= 1), n, p)

    return {"uniform": uniform, "gamma": gamma, "poisson": poisson, "binomial": binomial}
