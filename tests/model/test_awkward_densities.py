"""Densities that are not what they seem: a right answer, a warning or a refusal, but never a quiet wrong one."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import betaln, gammaln
from support import BlackBox, assert_evidence, assert_moments, black_box_model, fit

from pymc_anytime import SamplingWarning


def test_data_that_only_a_custom_logp_sees():
    with pm.Model() as model:
        offset = pm.Data("offset", 0.0)
        pm.CustomDist("y", pm.Normal("x"), logp=lambda y, x: pm.logp(pm.Normal.dist(x + offset), y), observed=1.0)
    for value in (0.0, 3.0):
        pm.set_data({"offset": value}, model)
        idata = fit(model)
        assert_moments(idata.posterior["x"], (1 - value) / 2, 0.5**0.5)
        assert_evidence(idata, stats.norm.logpdf(1, value, 2**0.5))


@pytest.fixture(scope="module")
def corner():
    """The prior is the unit cube in ten dimensions, and the sum of the first few must be below one."""
    with pm.Model() as model:
        inside = pt.dot(pm.Uniform("x", shape=10), pm.Data("counted", np.ones(10))) < 1
        pm.Potential("p", pt.switch(inside, 0.0, pm.Data("sentinel", -1e300)))
    return model


@pytest.mark.parametrize("sentinel", [-1e300, -1e10])
def test_a_sentinel_is_as_good_as_minus_infinity(corner, sentinel):
    pm.set_data({"sentinel": sentinel, "counted": np.arange(10) < 5}, corner)
    idata = fit(corner, ticks=300_000)
    assert_evidence(idata, -gammaln(6))
    assert_moments(idata.posterior["x"][..., :5], 1 / 6, stats.beta.std(1, 5), 0.25)
    pm.set_data({"counted": np.ones(10)}, corner)
    with pytest.warns(SamplingWarning, match="at every draw, so the result is the prior"):
        fit(corner, ticks=30_000)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Censored("b", pm.Normal.dist(0.6, 1), lower=0, upper=None),
        lambda: pm.Mixture("b", [0.3, 0.7], [pm.DiracDelta.dist(0.0), pm.Normal.dist()]),
        lambda: pm.HurdleGamma("b", psi=0.7, alpha=2, beta=1),
    ],
)
def test_a_point_mass_in_a_prior_is_refused(prior):
    with pm.Model() as model:
        pm.Normal("y", prior(), 1, observed=1)
    with pytest.raises(ValueError, match="'b' has a point mass"):
        fit(model)


def test_mass_that_rounds_to_a_bound():
    with pm.Model() as model:
        pm.Binomial("y", 10, pm.Beta("p", 0.05, 0.05), observed=10)
    assert_evidence(fit(model), betaln(10.05, 0.05) - betaln(0.05, 0.05), 0.02)


@pytest.mark.slow
def test_a_python_likelihood_that_is_infinite_at_a_bound():
    def log_beta(x):
        return 2 * np.log(x) - 0.85 * np.log1p(-x) - betaln(3, 0.15)

    with pm.Model() as model:
        pm.Potential("p", BlackBox(log_beta)(pm.Uniform("x")))
    idata = fit(model, ticks=30_000)
    np.testing.assert_allclose(idata.sample_stats["log_marginal_likelihood"], 0, atol=0.03)
    assert_moments(idata.posterior["x"], 3 / 3.15, stats.beta.std(3, 0.15), 0.25)


def test_minibatches_are_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), observed=pm.Minibatch(np.arange(50.0), batch_size=5), total_size=50)
    with pytest.raises(ValueError, match="Minibatch"):
        fit(model)


@pytest.mark.parametrize("ticks", [20_000, 1000])
def test_a_likelihood_that_is_secretly_random(ticks):
    rng = np.random.default_rng(0)
    with pytest.warns(SamplingWarning, match="not a function of its parameters"):
        fit(black_box_model(lambda x: -x * x + 0.3 * rng.normal()), ticks=ticks, chains=1)


@pytest.mark.slow
def test_a_likelihood_that_sometimes_reads_another_calls_parameters():
    rng = np.random.default_rng(0)
    file = [0.0]

    def through_a_file(x):
        read = file[0] if rng.random() < 0.2 else x
        file[0] = x
        return -10 * read**2

    with pytest.warns(SamplingWarning, match="not a function of its parameters.*cores=1"):
        fit(black_box_model(through_a_file), ticks=20_000, chains=1)


def test_counts_by_group_compile_without_a_logged_error():
    index = np.arange(90) % 3
    counts = np.random.default_rng(0).poisson(4, 90)
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1, shape=3)[index], observed=counts)
    shapes = 2 + np.bincount(index, counts)
    assert_moments(fit(model).posterior["rate"], shapes / 31, shapes**0.5 / 31)


def test_explosive_prior_draws_leave_the_last_stage_its_time():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 2) ** 101, 0.1, observed=1.0)
    stages = fit(model, chains=1).sample_stats
    times = stages["busy_time"].to_numpy()[0, :, 0]
    assert times[-1] > 0.25 * times.sum()
