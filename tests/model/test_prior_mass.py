"""The evidence is that of the normalised prior, also where a transform cuts it."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions import transforms
from scipy import special, stats
from support import assert_evidence, fit

import pymc_anytime as pma
from pymc_anytime.model.prior_mass import prior_mass

ordered = transforms.ordered
LOG_6 = np.log(6)


def log_chance_of_order(means, sd=1.0):
    gaps = np.diff(np.eye(len(means)), axis=0)
    return stats.multivariate_normal(-gaps @ means, sd**2 * gaps @ gaps.T, seed=0).logcdf(np.zeros(len(gaps)))


def mass_of(build):
    with pm.Model() as model:
        build()
    return prior_mass(model)


@pytest.mark.parametrize(
    ("build", "exact"),
    [
        (lambda: pm.Normal("x"), 0),
        (lambda: pm.Normal("x", pm.Normal("m"), pm.HalfNormal("s"), shape=(7, 3), transform=ordered), -7 * LOG_6),
        (lambda: pm.Gamma("x", 0.5, 1e-6, shape=12, transform=ordered), -special.gammaln(13)),
        (lambda: pm.MvNormal("x", np.zeros(3), 1 + np.eye(3), transform=ordered), -LOG_6),
        (lambda: pm.Normal("x", shape=1, transform=ordered), 0),
    ],
)
def test_exchangeable_values_have_an_exact_mass(build, exact):
    mass = mass_of(build)
    assert mass.log == pytest.approx(exact, abs=1e-12) and mass.error == 0


@pytest.mark.parametrize(
    ("build", "exact"),
    [
        (lambda: pm.Normal("x", [-1, 0, 0.5, 2], transform=ordered), log_chance_of_order([-1, 0, 0.5, 2])),
        (lambda: pm.Normal("x", [2e-9, -2e-9], 1e-9, transform=ordered), stats.norm.logcdf(-4 / 2**0.5)),
        (lambda: pm.LogNormal("x", [0, 1, 3], transform=ordered), log_chance_of_order([0, 1, 3])),
        (lambda: pm.Normal("x", [1, 0], transform=transforms.Ordered(ascending=False)), log_chance_of_order([0, 1])),
        (lambda: pm.Normal("x", shape=3, transform=transforms.Ordered(positive=True)), -3 * np.log(2) - LOG_6),
        (lambda: pm.StudentT("x", 3, 1, shape=500, transform=transforms.log), 500 * stats.t.logcdf(1, 3)),
        (lambda: pm.Normal("x", transform=transforms.Interval(1, 2)), np.log(np.diff(stats.norm.cdf([1, 2]))[0])),
        (lambda: pm.Beta("x", 0.05, 0.05, default_transform=None, transform=transforms.logodds), 0),
    ],
)
def test_independent_elements_are_integrated(build, exact):
    mass = mass_of(build)
    assert mass.log == pytest.approx(exact, abs=0.003) and mass.error == 0


@pytest.mark.parametrize(
    ("build", "exact"),
    [
        (lambda: pm.MvNormal("x", [0, 1, 1.5], np.eye(3), transform=ordered), log_chance_of_order([0, 1, 1.5])),
        (lambda: pm.Dirichlet("x", np.ones(4), transform=ordered), -LOG_6),
        (lambda: pm.Normal("x", pm.Normal("m", [0, 1]), transform=ordered), log_chance_of_order([0, 1], 2**0.5)),
        # Two gaps with a correlation of the root of a half are both positive with a chance of 3 in 8.
        (lambda: pm.Normal("x", pm.Normal("m", shape=2, transform=ordered), transform=ordered), np.log(3 / 8)),
    ],
)
def test_other_masses_are_estimated_with_their_error(build, exact):
    mass = mass_of(build)
    assert abs(mass.log - exact) < 4 * mass.error < 0.05


def test_ordering_exchangeable_means_leaves_the_evidence_as_it_is():
    clusters = np.random.default_rng(0).normal([[-9], [0], [9]], 0.5, (3, 5))
    with pm.Model() as model:
        means = pm.Normal("means", 0, 10, shape=3, transform=ordered, initval=[-1, 0, 1])
        pm.NormalMixture("y", np.ones(3) / 3, means, 0.5, observed=clusters.ravel())
    each = stats.multivariate_normal(np.zeros(5), 0.25 * np.eye(5) + 100).logpdf(clusters).sum()
    exact = each - clusters.size * np.log(3) + LOG_6
    idata = fit(model)
    assert_evidence(idata, exact)
    np.testing.assert_allclose(idata.sample_stats["log_prior_mass"], -LOG_6)
    np.testing.assert_allclose(idata["passes"]["log_marginal_likelihood"][:, -1], exact, atol=0.3)


def test_a_mass_that_cannot_be_found_warns():
    with pm.Model() as model:
        pm.Normal("x", shape=3, transform=transforms.ZeroSumTransform([-1]))
    with pytest.warns(pma.SamplingWarning, match="mass within the transform of 'x' could not be found"):
        idata = fit(model, chains=1)
    assert np.isnan(idata.sample_stats["log_prior_mass"]).all()
    assert_evidence(idata, stats.norm.logpdf(0))
