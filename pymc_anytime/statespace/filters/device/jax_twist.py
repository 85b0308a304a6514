"""Finds the twist of ``cpu.steering`` on the device, with automatic derivatives.

Gauss-Newton steps refine the most probable path over a window that takes in one observation after another, and at last
over all times. The window has a fixed number of steps, since JAX compiles for fixed shapes.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pymc_anytime.statespace.filters.cpu.linearised import MOST_ITERATIONS, STAY, STEP_LENGTHS, TOLERANCE
from pymc_anytime.statespace.filters.cpu.twist_search import GUARDED_PRECISION, WINDOW
from pymc_anytime.statespace.filters.device.jax_functions import precise_products
from pymc_anytime.statespace.filters.device.jax_steps import Steps

# A step counts as curved if its linearisation misses by this share of a shift. Rounding alone stays far below it.
_CURVED_FROM = 1e-3
# Numbers that cuSOLVER's Jacobi method takes as its workspace for each small matrix. It counts their total in 32 bits.
JACOBI_WORKSPACE = 2**10


class JaxTwist(NamedTuple):
    """The fields of ``cpu.steering.Twist`` that a sweep needs. Here the ``futures`` too have an entry for each step."""

    path: Any
    centres: Any
    gains: Any
    roots: Any
    futures: Any


class _Derivatives(NamedTuple):
    """A step and its observation, expanded about the path. For several steps, each array has a leading axis."""

    centre: Any  # where the step leads without noise
    flow: Any  # the Jacobian of that by the previous state
    loading: Any  # the Jacobian of the state by the normal draws
    slope: Any  # the gradient of the observation's log density
    curvature: Any  # its negative Hessian, without any part that has the wrong sign


def _finite(array: Any) -> Any:
    """Return an array with zeros for all that is not finite."""
    return jnp.nan_to_num(array, posinf=0, neginf=0)


def _positive_part(matrix: Any) -> Any:
    """Return a symmetric matrix without its negative eigenvalues."""
    # A launch has a matrix for each step of each lane. cuSOLVER's default method refuses some 30,000 of them at once.
    by_jacobi = partial(jax.lax.linalg.eigh, implementation=jax.lax.linalg.EighImplementation.JACOBI)
    vectors, values = jax.lax.platform_dependent(matrix, cuda=by_jacobi, default=jax.lax.linalg.eigh)
    return vectors * jnp.maximum(values, 0) @ vectors.T


def _linearise(steps: Steps, step: Any, previous: Any, x: Any, noise: Any, y: Any) -> _Derivatives:
    """Expand the step that leads from ``previous`` to ``x`` with this noise."""

    def without_noise(state: Any) -> tuple[Any, Any]:
        drifted = steps.follow_drift(step, state)
        centre = steps.centre(step, drifted)
        return centre, (centre, drifted)

    flow, (centre, drifted) = jax.jacfwd(without_noise, has_aux=True)(previous)
    loading = jax.jacfwd(steps.add_noise, argnums=2)(step, drifted, noise)
    gradient = jax.jacfwd(steps.observe, argnums=1)
    slope = _finite(gradient(step, x, y))
    hessian = _finite(jax.jacfwd(gradient, argnums=1)(step, x, y))
    return _Derivatives(centre, jnp.where(step > 0, flow, 0), loading, slope, _positive_part(-hessian))


def _solve(path: Any, noise: Any, derivatives: _Derivatives, precision: Any) -> tuple[JaxTwist, Any]:
    """Return the twist of the linearised model, and by how much it expects to improve the path.

    The observations count with the share ``precision`` of their curvature.
    """
    dim = path.shape[1]
    identity = jnp.eye(noise.shape[1])

    def one_step_back(later: tuple[Any, Any], inputs: tuple[Any, _Derivatives]) -> tuple[Any, Any]:
        later_slope, later_curvature = later
        z, own = inputs
        future = jnp.block([[later_curvature, -later_slope[:, None]], [-later_slope[None], jnp.zeros((1, 1))]])
        # The log density of these and all later data, about where the step would lead without noise.
        curvature = later_curvature + precision * own.curvature
        slope = later_slope + own.slope + curvature @ (own.loading @ z)

        # The distribution of the step's noise, given those data.
        lower = jnp.linalg.cholesky(identity + own.loading.T @ curvature @ own.loading)
        root = jax.scipy.linalg.solve_triangular(lower, identity, lower=True).T
        whitened = root.T @ own.loading.T @ jnp.column_stack([-curvature, slope])
        gain = root @ whitened
        rise = 0.5 * ((lower.T @ (gain[:, dim] - z)) ** 2).sum()

        # The noise is integrated out, and the flow takes the density back to the state before.
        slope = slope + whitened[:, :dim].T @ whitened[:, dim]
        curvature = curvature - whitened[:, :dim].T @ whitened[:, :dim]
        slope = own.flow.T @ slope
        curvature = own.flow.T @ curvature @ own.flow
        # Rounding errors that are not symmetric would grow with each step.
        return (slope, (curvature + curvature.T) / 2), (gain, root, future, rise)

    flat = (jnp.zeros(dim), jnp.zeros((dim, dim)))
    _, (gains, roots, futures, rises) = jax.lax.scan(one_step_back, flat, (noise, derivatives), reverse=True)
    return JaxTwist(path, derivatives.centre, gains, roots, futures), rises.sum()


def steered_mean(steps: Steps, step: Any, drifted: Any, centre: Any, gain: Any) -> Any:
    """Return the mean of the normal draws for particles that have followed the drift."""
    return gain[:, :-1] @ (steps.centre(step, drifted) - centre[:, None]) + gain[:, -1:]


def _try_steps(steps: Steps, indices: Any, before: Any, twist: JaxTwist, noise: Any, data: Any) -> tuple[Any, ...]:
    """Follow a twist by each step length. Return the best path, its noise, and whether it beats the twist's own."""
    lengths = jnp.array(STEP_LENGTHS)

    def one_step(x: Any, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        step, old_z, y, centre, gain = inputs
        x = steps.follow_drift(step, x)
        # The steering makes the whole change of the noise, so a shorter step takes the rest away.
        z = steered_mean(steps, step, x, centre, gain) + jnp.outer(gain[:, -1] - old_z, lengths - 1)
        x = steps.add_noise(step, x, z)
        log_density = steps.observe(step, x, y) - 0.5 * (z * z).sum(axis=0)
        return x, (x, z, log_density)

    start = jnp.outer(before, jnp.ones_like(lengths))
    _, (paths, noises, terms) = jax.lax.scan(one_step, start, (indices, noise, data, twist.centres, twist.gains))
    totals = jnp.nan_to_num(terms.sum(axis=0), nan=-math.inf, neginf=-math.inf)
    best = jnp.argmax(totals)
    better = totals[best] > totals[STAY]
    return jnp.where(better, paths[..., best], twist.path), jnp.where(better, noises[..., best], noise), better


def _refine(steps: Steps, indices: Any, before: Any, path: Any, noise: Any, data: Any) -> tuple[Any, Any, _Derivatives]:
    """Improve the path over the steps ``indices``, after the state ``before``. Return it, its noise and derivatives."""
    linearise_all = jax.vmap(_linearise, in_axes=(None, 0, 0, 0, 0, 0))

    def improve(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        path, noise, _, _, iterations = carry
        previous = jnp.vstack([before, path[:-1]])
        derivatives = linearise_all(steps, indices, previous, path, noise, data)
        twist, rise = _solve(path, noise, derivatives, 1.0)
        worth_a_step = (rise > TOLERANCE) & (iterations < MOST_ITERATIONS)
        new_path, new_noise, moved = jax.lax.cond(
            worth_a_step, lambda: _try_steps(steps, indices, before, twist, noise, data), lambda: (path, noise, False)
        )
        return new_path, new_noise, derivatives, moved, iterations + 1

    def has_moved(carry: tuple[Any, ...]) -> Any:
        _, _, _, moved, _ = carry
        return moved

    length, dim = path.shape
    vectors = jnp.zeros((length, dim))
    squares = jnp.zeros((length, dim, dim))
    blank = _Derivatives(vectors, squares, jnp.zeros((length, dim, noise.shape[1])), vectors, squares)
    path, noise, derivatives, _, _ = jax.lax.while_loop(has_moved, improve, (path, noise, blank, True, 0))
    return path, noise, derivatives


def _first_path(steps: Steps, data: Any) -> tuple[Any, Any]:
    """Return a path and its noise, made by taking in one observation after another. ``data`` are by step."""
    dynamics = steps.dynamics
    ends = dynamics.grid.ends
    # The window has as many steps as the longest stretch of WINDOW times.
    ends_a_window_earlier = np.append(np.full(WINDOW, -1), ends)[: len(ends)]
    width = int((ends - ends_a_window_earlier).max())

    def extend(step: Any, path: Any) -> Any:
        """Make one more step of the path, without noise."""
        drifted = steps.follow_drift(step, path[step - 1])
        return path.at[step].set(steps.add_noise(step, drifted, jnp.zeros(dynamics.noises)))

    def take_in(time: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        path, noise = carry
        start, stop = steps.steps_to(time)
        # The first windows reach beyond their time, and there the data are hidden.
        window = jnp.maximum(stop - width, 0) + jnp.arange(width)
        known = jnp.where((window < stop)[:, None], data[window], math.nan)
        path = jax.lax.fori_loop(start, window[-1] + 1, extend, path)
        before = jnp.where(window[0] > 0, path[window[0] - 1], 0)
        stretch, its_noise, _ = _refine(steps, window, before, path[window], noise[window], known)
        return path.at[window].set(stretch, unique_indices=True), noise.at[window].set(its_noise, unique_indices=True)

    blank = (jnp.zeros((len(data), dynamics.dim)), jnp.zeros((len(data), dynamics.noises)))
    path, noise = jax.lax.fori_loop(0, len(ends), take_in, blank)
    return path, noise


def _is_curved(steps: Steps, path: Any, derivatives: _Derivatives) -> Any:
    """Return whether the last step is other than linear over the range of the path."""
    last = len(path) - 1
    # The components are shifted unequally, so that their effects do not cancel.
    shift = path.std(axis=0) * jnp.linspace(1, 2, path.shape[1])
    change = steps.centre(last, steps.follow_drift(last, path[last - 1] + shift)) - derivatives.centre[last]
    return (abs(change - derivatives.flow[last] @ shift) > _CURVED_FROM * shift).any()


def find_twist(steps: Steps, observed: Any) -> JaxTwist:
    """Return the twist for data at all times. Where the search fails, it is that of the bootstrap filter."""
    dynamics = steps.dynamics
    ends = dynamics.grid.ends
    count = int(ends[-1]) + 1
    data = jnp.full((count, observed.shape[1]), math.nan).at[ends].set(observed, unique_indices=True)
    with precise_products():
        path, noise = _first_path(steps, data)
        path, noise, derivatives = _refine(steps, jnp.arange(count), jnp.zeros(dynamics.dim), path, noise, data)
        precision = jnp.where(_is_curved(steps, path, derivatives), GUARDED_PRECISION, 1.0)
        twist, rise = _solve(path, noise, derivatives, precision)

    bootstrap = JaxTwist(path=0, centres=0, gains=0, roots=jnp.eye(dynamics.noises), futures=0)
    found = jnp.isfinite(rise)
    return JaxTwist(*(jnp.where(found, own, plain) for own, plain in zip(twist, bootstrap, strict=True)))
