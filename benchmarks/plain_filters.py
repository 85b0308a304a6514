"""Filters as a competent user would write them: one particle after another in Numba, and a scan in JAX."""

import numba
import numpy as np

A = (0.225022458725713, 0.544043312951405, 0.144568243493995, 0.786664342198357, 0.0)
B = (0.0512293066403392, 0.380954825726402, -0.373352596392383, 0.592501285026362, 0.34866717899928)
E = (-0.0859880154628801, 0.189074063397015, -0.144145875232852, -0.0317933915175331, 0.0728532188162504)
DIM = 8


@numba.njit(fastmath=True, error_model="numpy", inline="always")
def _advance(x, forcing, dt, work):
    s, r, e, k = work[0], work[1], work[2], work[3]
    left = h = dt
    while left > 1e-12:
        for d in range(DIM):
            s[d], r[d], e[d] = x[d], x[d], 0.0
        for stage in range(5):
            for d in range(DIM):
                k[d] = s[(d - 1) % DIM] * (s[(d + 1) % DIM] - s[(d - 2) % DIM]) - s[d] + forcing
            for d in range(DIM):
                e[d] += E[stage] * k[d]
                s[d] = r[d] + A[stage] * h * k[d]
                r[d] += B[stage] * h * k[d]
        error = 0.0
        for d in range(DIM):
            error += (h * e[d] / (1e-4 + 1e-6 * max(abs(x[d]), abs(r[d])))) ** 2 / DIM
        if error <= 1:
            left -= h
            for d in range(DIM):
                x[d] = r[d]
        if left > 1e-12:
            h = min(left, h * min(5.0, max(0.2, 0.9 * (error + 1e-30) ** -0.125)))


@numba.njit(fastmath=True, error_model="numpy")
def lorenz_in_numba(forcing, y, size, rng, steps=8, dt=0.05):
    x, log_weights, work, total = 0.01 * rng.standard_normal((size, DIM)), np.zeros(size), np.empty((4, DIM)), 0.0
    for time in range(len(y)):
        for i in range(size):
            for _ in range(steps if time else 0):
                _advance(x[i], forcing, dt, work)
                for d in range(DIM):
                    x[i, d] += 0.01 * np.sqrt(dt) * rng.standard_normal()
            for d in range(y.shape[1]):
                log_weights[i] -= 2 * (y[time, d] - x[i, d]) ** 2 + np.log(0.5 * np.sqrt(2 * np.pi))
        weights = np.exp(log_weights - log_weights.max())
        increment = log_weights.max() + np.log(weights.mean())
        total += increment
        log_weights -= increment
        if weights.sum() ** 2 < 0.5 * size * (weights**2).sum():
            edges = np.cumsum(weights)
            x = x[np.searchsorted(edges, (np.arange(size) + rng.random()) / size * edges[-1])]
            log_weights[:] = 0
    return total


def volatility_in_jax(y, size, mu, rho, sigma):
    """Return a jitted function from a key to the log-likelihood."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def step(carry, inputs):
        (x, log_weights), (value, key) = carry, inputs
        first, second = jax.random.split(key)
        log_weights += jax.scipy.stats.norm.logpdf(value, 0, jnp.exp(x / 2))
        increment = jax.nn.logsumexp(log_weights)
        weights = jnp.exp(log_weights - increment)

        def resample():
            ancestors = jnp.searchsorted(jnp.cumsum(weights), (jnp.arange(size) + jax.random.uniform(first)) / size)
            return x[ancestors], jnp.full(size, -np.log(size))

        x, log_weights = jax.lax.cond(size * weights @ weights > 2, resample, lambda: (x, log_weights - increment))
        return (mu + rho * (x - mu) + sigma * jax.random.normal(second, (size,)), log_weights), increment

    @jax.jit
    def run(key):
        keys = jax.random.split(key, len(y) + 1)
        x = mu + sigma / np.sqrt(1 - rho**2) * jax.random.normal(keys[0], (size,))
        return jax.lax.scan(step, (x, jnp.full(size, -np.log(size))), (jnp.asarray(y), keys[1:]))[1].sum()

    return run
