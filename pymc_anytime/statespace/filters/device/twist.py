"""Finds the twist of ``cpu.steering`` on the device, with automatic derivatives.

Gauss-Newton steps refine the most probable path over a window that takes in one observation after another.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pymc_anytime.statespace.filters.cpu.linearised import MOST_ITERATIONS, STEP_LENGTHS, TOLERANCE
from pymc_anytime.statespace.filters.cpu.twist import GUARDED_PRECISION, WINDOW
from pymc_anytime.statespace.filters.device.steps import Steps


class Twist(NamedTuple):
    """As ``cpu.steering.Twist``, with all arrays by step."""

    path: Any
    centres: Any
    gains: Any
    roots: Any
    futures: Any


def _linearise(steps: Steps, step: Any, previous: Any, x: Any, noise: Any, y: Any) -> tuple[Any, ...]:
    def centre(state: Any) -> tuple[Any, Any]:
        drifted = steps.follow_drift(step, state)
        value = steps.centre(step, drifted)
        return value, (value, drifted)

    flow, (value, drifted) = jax.jacfwd(centre, has_aux=True)(previous)
    loading = jax.jacfwd(steps.add_noise, 2)(step, drifted, noise)
    slope, curvature = (
        jnp.nan_to_num(derivative(step, x, y), posinf=0, neginf=0)
        for derivative in (jax.jacfwd(steps.observe, 1), jax.jacfwd(jax.jacfwd(steps.observe, 1), 1))
    )
    values, vectors = jnp.linalg.eigh(-curvature)
    return value, jnp.where(step > 0, flow, 0), loading, slope, vectors * jnp.maximum(values, 0) @ vectors.T


def _solve(path: Any, noise: Any, linearised: tuple[Any, ...], precision: Any) -> tuple[Twist, Any]:
    """Return the twist of the linearised model, and by how much it expects to improve the path."""
    dim, noises = path.shape[1], noise.shape[1]

    def back(later: tuple[Any, Any], inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        z, flow, loading, slope, curvature = inputs
        future = jnp.block([[later[1], -later[0][:, None]], [-later[0][None], jnp.zeros((1, 1))]])
        curvature = later[1] + precision * curvature
        slope = later[0] + slope + curvature @ (loading @ z)
        lower = jnp.linalg.cholesky(jnp.eye(noises) + loading.T @ curvature @ loading)
        root = jax.scipy.linalg.solve_triangular(lower, jnp.eye(noises), lower=True).T
        whitened = root.T @ loading.T @ jnp.column_stack([-curvature, slope])
        gain = root @ whitened
        slope, curvature = (
            slope + whitened[:, :dim].T @ whitened[:, dim],
            curvature - whitened[:, :dim].T @ whitened[:, :dim],
        )
        curvature = flow.T @ curvature @ flow
        rise = 0.5 * ((lower.T @ (gain[:, dim] - z)) ** 2).sum()
        return (flow.T @ slope, (curvature + curvature.T) / 2), (gain, root, future, rise)

    start = jnp.zeros(dim), jnp.zeros((dim, dim))
    gains, roots, futures, rises = jax.lax.scan(back, start, (noise, *linearised[1:]), reverse=True)[1]
    return Twist(path, linearised[0], gains, roots, futures), rises.sum()


def steered_mean(steps: Steps, step: Any, drifted: Any, centre: Any, gain: Any) -> Any:
    """Return the mean of the normal draws for particles that have followed the drift."""
    return gain[:, :-1] @ (steps.centre(step, drifted) - centre[:, None]) + gain[:, -1:]


def _refine(
    steps: Steps, indices: Any, before: Any, path: Any, noise: Any, data: Any, tolerance: float
) -> tuple[Any, ...]:
    """Improve a stretch of the path that follows the state ``before``. Return it, its noise and its derivatives."""
    lengths = jnp.array(STEP_LENGTHS)

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        path, noise, _, _, count = carry
        previous = jnp.vstack([before, path[:-1]])
        linearised = jax.vmap(_linearise, (None, 0, 0, 0, 0, 0))(steps, indices, previous, path, noise, data)
        twist, rise = _solve(path, noise, linearised, 1.0)

        def forward(x: Any, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
            step, z, y, centre, gain = inputs
            x = steps.follow_drift(step, x)
            z = steered_mean(steps, step, x, centre, gain) + jnp.outer(gain[:, -1] - z, lengths - 1)
            x = steps.add_noise(step, x, z)
            return x, (x, z, steps.observe(step, x, y) - 0.5 * (z * z).sum(axis=0))

        def search() -> tuple[Any, ...]:
            start = jnp.outer(before, jnp.ones_like(lengths))
            states, noises, terms = jax.lax.scan(forward, start, (indices, noise, data, twist.centres, twist.gains))[1]
            totals = jnp.nan_to_num(terms.sum(axis=0), nan=-math.inf, neginf=-math.inf)
            best = jnp.argmax(totals)
            better = totals[best] > totals[-1]
            return jnp.where(better, states[..., best], path), jnp.where(better, noises[..., best], noise), better

        path, noise, going = jax.lax.cond(
            (rise > tolerance) & (count < MOST_ITERATIONS), search, lambda: (path, noise, False)
        )
        return path, noise, linearised, going, count + 1

    dim, noises = path.shape[1], noise.shape[1]
    empty = tuple(jnp.zeros((len(path), *shape)) for shape in ((dim,), (dim, dim), (dim, noises), (dim,), (dim, dim)))
    return jax.lax.while_loop(lambda carry: carry[3], improve, (path, noise, empty, True, 0))[:3]


def find_twist(steps: Steps, observed: Any) -> Twist:
    """Return the twist for data at all times. Where the search fails, it is that of the bootstrap filter."""
    dynamics = steps.dynamics
    ends, dim, noises = dynamics.grid.ends, dynamics.dim, dynamics.noises
    count = int(ends[-1]) + 1
    width = int((ends - np.append(np.full(WINDOW, -1), ends)[: len(ends)]).max())
    data = jnp.full((count, observed.shape[1]), math.nan).at[ends].set(observed)

    def take_in(time: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        path, noise = carry
        start, stop = steps.steps_to(time)
        indices = jnp.maximum(stop - width, 0) + jnp.arange(width)

        def extend(step: Any, path: Any) -> Any:
            return path.at[step].set(steps.add_noise(step, steps.follow_drift(step, path[step - 1]), jnp.zeros(noises)))

        path = jax.lax.fori_loop(start, indices[-1] + 1, extend, path)
        known = jnp.where((indices < stop)[:, None], data[indices], math.nan)
        before = jnp.where(indices[0] > 0, path[indices[0] - 1], 0)
        stretch, its_noise, _ = _refine(steps, indices, before, path[indices], noise[indices], known, TOLERANCE)
        return path.at[indices].set(stretch), noise.at[indices].set(its_noise)

    path, noise = jax.lax.fori_loop(0, len(ends), take_in, (jnp.zeros((count, dim)), jnp.zeros((count, noises))))
    path, noise, linearised = _refine(steps, jnp.arange(count), jnp.zeros(dim), path, noise, data, TOLERANCE)
    # The tails need guarding where a step is not linear over the range of the path.
    shift, last = path.std(axis=0) * jnp.linspace(1, 2, dim), count - 1
    error = steps.centre(last, steps.follow_drift(last, path[last - 1] + shift)) - linearised[0][last]
    curved = (abs(error - linearised[1][last] @ shift) > 1e-3 * shift).any()
    twist, rise = _solve(path, noise, linearised, jnp.where(curved, GUARDED_PRECISION, 1.0))
    plain = Twist(0, 0, 0, jnp.eye(noises), 0)
    return Twist(
        *(jnp.where(jnp.isfinite(rise), found, fallback) for found, fallback in zip(twist, plain, strict=True))
    )
