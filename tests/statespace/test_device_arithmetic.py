"""The draws and the functions that the code of a process calls under JAX."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from pymc_anytime.statespace.filters.device import jax_counts
from pymc_anytime.statespace.filters.device.jax_functions import FUNCTIONS
from pymc_anytime.statespace.filters.device.jax_variates import normals

DRAWS = 50_000
# The keys are made in the calls. One made on import would start JAX's threads for all other tests.
draw_poisson = jax.jit(lambda rate: jax_counts.poisson(jax.random.key(1), rate, shape=(DRAWS,)))
draw_binomial = jax.jit(lambda n, p: jax_counts.binomial(jax.random.key(2), n, p, shape=(DRAWS,)))


def follows(draws, distribution):
    """Make a chi-squared test, in bins of a quarter of a standard deviation. Huge counts are normal."""
    mean, sd = distribution.mean(), distribution.std()
    edges = np.unique(np.floor(mean + sd * np.arange(-3, 3.1, 0.25)).clip(0, distribution.support()[1] - 1))
    below = stats.norm.cdf(edges, mean, sd) if sd > 1e4 else distribution.cdf(edges)
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(edges) + 1)
    return stats.chisquare(counts, len(draws) * np.diff(below, prepend=0, append=1)).pvalue > 1e-3


@pytest.mark.parametrize("rate", [0.2, 9.99, 10.0, 60.0, 1e7, 1e8, 1e17])
def test_poisson_draws_are_right_at_any_rate(rate):
    assert follows(draw_poisson(rate), stats.poisson(rate))


def test_the_poisson_draws_of_jax_would_not_do():
    assert not follows(jax.random.poisson(jax.random.key(1), 1e8, (DRAWS,)), stats.poisson(1e8))


@pytest.mark.parametrize(("n", "p"), [(20, 0.49), (20, 0.5), (300, 0.99), (1000, 0.9), (1e8, 0.3), (1e17, 0.3)])
def test_binomial_draws_are_right_for_any_number_of_trials(n, p):
    assert follows(draw_binomial(float(n), p), stats.binom(n, p))


@pytest.mark.parametrize("mean", [2.0, 20.0])
def test_rare_successes_among_very_many_trials_are_poisson(mean):
    assert follows(draw_binomial(1e17, mean / 1e17), stats.poisson(mean))


def test_counts_that_are_certain():
    assert not draw_poisson(0.0).any()
    for n, p in [(0.0, 0.5), (70.0, 0.0), (70.0, 1.0)]:
        assert (draw_binomial(n, p) == n * p).all()


def test_the_normal_draws_are_normal_and_independent():
    draws = np.asarray(jax.jit(normals, static_argnums=(1, 2))(jax.random.key(1), (2, 100_001), float))
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef([*draws, *draws**2]) - np.eye(4)).max() < 0.015


@pytest.mark.parametrize("real", [np.float32, np.float64])
def test_whole_powers_are_exact_where_the_device_misses_their_last_digit(real, monkeypatch):
    power = jnp.power
    monkeypatch.setattr(jnp, "power", lambda *given: jnp.nextafter(power(*given), 0))
    exponents = np.arange(-5, 7, dtype=real)
    tens = np.array([f"1e{exponent:.0f}" for exponent in exponents], real)
    np.testing.assert_array_equal(FUNCTIONS["librarypower"](10.0, exponents), tens, strict=True)
    np.testing.assert_array_equal(FUNCTIONS["exp2"](exponents), 2**exponents, strict=True)
    np.testing.assert_array_equal(FUNCTIONS["log10"](tens), exponents, strict=True)


def test_other_powers_and_all_their_slopes_are_unchanged():
    bases = np.array([0.0, 0.0, -2.0, 2.5, 2.0, 10.0, np.inf, np.nan])
    exponents = np.array([-1.0, 0.0, 3.0, 2.0, 0.5, -300.0, -1.0, 2.0])
    np.testing.assert_array_equal(FUNCTIONS["librarypower"](bases, exponents), jnp.power(bases, exponents))
    assert jax.jacfwd(FUNCTIONS["librarypower"])(3.0, 2.0) == 6


def test_a_quotient_is_not_taken_in_single_precision_where_a_gpu_only_approximates_it():
    single = np.float32(3163.328613)
    quotient = jax.jit(FUNCTIONS["quotient"])
    assert re.findall(r"stablehlo.divide.*<(\w+)>", quotient.lower(single, single).as_text()) == ["f64"]
    np.testing.assert_array_equal(quotient(single, single), np.float32(1), strict=True)
