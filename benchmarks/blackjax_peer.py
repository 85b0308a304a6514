"""BlackJAX's adaptive tempered SMC with HMC, on the graphs of a PyMC model."""

import time

import numpy as np
import pymc as pm

PARTICLES, MOVES, LEAPS = 2000, 5, 10


def _on_one_vector(model):
    """Return a vector of the unconstrained variables, the log prior and log-likelihood of it, and a prior draw."""
    densities = [model.varlogp, model.datalogp]
    densities, vector = pm.pytensorf.join_nonshared_inputs(model.initial_point(), densities, model.value_vars)
    parts = []
    for variable in model.free_RVs:
        transform = model.rvs_to_transforms[variable]
        unconstrained = variable if transform is None else transform.forward(variable, *variable.owner.inputs)
        parts.append(unconstrained.ravel())
    return vector, densities, pm.math.concatenate(parts)


def blackjax_runs(model, seeds):
    """Return the log evidence and the seconds of each run, and the seconds of compiling.

    The metric is the particles' covariance, and the step size follows the acceptance rate.
    """
    import blackjax
    import jax
    import jax.numpy as jnp
    from pymc.sampling.jax import get_jaxified_graph

    vector, densities, prior_draw = _on_one_vector(model)
    prior, likelihood = (get_jaxified_graph([vector], [graph]) for graph in densities)

    def build(particles, step_size):
        parameters = {"step_size": step_size[None], "inverse_mass_matrix": jnp.cov(particles.T)[None]}
        kernel = blackjax.hmc.build_kernel()
        return blackjax.adaptive_tempered_smc(
            lambda x: prior(x)[0],
            lambda x: likelihood(x)[0],
            lambda *arguments, **keywords: kernel(*arguments, num_integration_steps=LEAPS, **keywords),
            blackjax.hmc.init,
            parameters,
            blackjax.smc.resampling.systematic,
            0.5,
            num_mcmc_steps=MOVES,
        )

    @jax.jit
    def stage(key, state, step_size):
        state, info = build(state.particles, step_size).step(key, state)
        acceptance = jnp.nan_to_num(info.update_info.acceptance_rate).mean()
        return state, info.log_likelihood_increment, jnp.minimum(step_size * jnp.exp(2 * (acceptance - 0.8)), 0.5)

    runs, draw = [], pm.compile([], prior_draw, random_seed=0)
    for seed in range(1 + seeds):
        particles, step_size, total = jnp.array([draw() for _ in range(PARTICLES)]), jnp.asarray(np.float64(0.1)), 0.0
        state, began = build(particles, step_size).init(particles), time.perf_counter()
        for key in jax.random.split(jax.random.key(seed), 200):
            state, increment, step_size = stage(key, state, step_size)
            total += float(increment)
            if not state[2] < 1:
                break
        runs.append([total, time.perf_counter() - began])
    return runs[1:], runs[0][1] - runs[1][1]
