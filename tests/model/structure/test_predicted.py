"""What nothing depends on is drawn afterwards, and a hyperprior may allow invalid parameters."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import QUIET, assert_evidence, assert_moments, fit

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock, using_clock
from pymc_anytime.model.evaluation.functions import evaluate_many
from pymc_anytime.model.structure.flat_model import FlatModel

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")

COUNTS = np.random.default_rng(0).poisson(400, 20).astype(float)
SHAPE = 1 + COUNTS.sum()
RATE = 1 + len(COUNTS)


def missing_counts():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 1, 1), observed=np.append(COUNTS, [np.nan] * 6))
    return model


def assert_missing_counts(idata):
    assert_moments(idata.posterior["rate"], SHAPE / RATE, SHAPE**0.5 / RATE)
    assert_moments(idata.posterior["y"][..., -6:], SHAPE / RATE, (SHAPE / RATE + SHAPE / RATE**2) ** 0.5)


def test_large_missing_counts_are_imputed_by_both_samplers():
    idata = fit(missing_counts())
    assert_evidence(idata, special.gammaln(SHAPE) - SHAPE * np.log(RATE) - special.gammaln(COUNTS + 1).sum())
    assert_missing_counts(idata)
    with using_clock(VirtualClock(tick=2e-5)):
        assert_missing_counts(pma.sample(1, model=missing_counts(), chains=2, cores=1, random_seed=1, **QUIET))


def test_a_missing_count_that_something_depends_on_is_summed_as_far_as_its_neighbours_reach():
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Normal("a", 0, 10)), observed=np.append(COUNTS, [np.nan] * 6))
        pm.Normal("z", model["y_unobserved"] / 400, observed=np.ones(6))
    (summed,) = FlatModel(model, sums=True).summed
    assert summed.candidates[-1] > 2 * COUNTS.max()


def test_a_prediction_keeps_its_parameters_valid_and_follows_a_summed_parent():
    with pm.Model() as model:
        scale = pm.Normal("scale", 0.5)
        pm.HalfNormal("next", scale)
        label = pm.Bernoulli("label", 0.5, shape=5)
        pm.Normal("y", label, 0.01, observed=[0, 1, 1, 0, 1])
        pm.Normal("near", label, 0.01)
    assert [rv.name for rv in FlatModel(model, sums=True).drawn_afterwards] == ["label", "next", "near"]
    idata = fit(model)
    assert_evidence(idata, stats.norm.logcdf(0.5) + 5 * np.log(0.5 * stats.norm.pdf(0, 0, 0.01)))
    assert_moments(idata.posterior["next"] / idata.posterior["scale"], stats.halfnorm.mean(), stats.halfnorm.std())
    assert_moments(idata.posterior["near"], [0, 1, 1, 0, 1], 0.01)


def test_a_partly_observed_vector_and_a_model_without_data_keep_their_variables():
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("m"))
    assert not FlatModel(model, sums=True).predicted
    with model:
        pm.MvNormal("y", model["x"] * np.ones(2), 1 + np.eye(2), observed=[[1.0, np.nan], [0, 2]])
    assert not FlatModel(model, sums=True).predicted


@pytest.mark.parametrize(
    "child",
    [
        lambda x: pm.Normal.dist(0, x, shape=2),
        lambda x: pm.Poisson.dist(x, shape=2),
        lambda x: pm.Gamma.dist(x, 1),
        lambda x: pm.Binomial.dist(5, x),
        lambda x: pm.Multinomial.dist(5, pt.stack([x, 1 - x])),
        lambda x: pm.Poisson.dist(pm.Exponential.dist(scale=x)),
    ],
)
def test_invalid_parameters_spoil_only_their_own_draws(child):
    parent = pm.Uniform.dist(-1, 1)
    parents, children = evaluate_many([parent, child(parent)], {}, 200)
    assert np.isfinite(children[parents > 0]).all() and children[parents > 0].any()
    assert not np.nan_to_num(children[parents < 0]).any()


def test_draws_with_invalid_parameters_get_zero_weight():
    successes = np.array([3, 7, 9])
    with pm.Model() as model:
        sd = pm.Uniform("sd", 0.05, 1)
        pm.Binomial("y", 10, pm.Beta("p", mu=0.5, sigma=sd, shape=3), observed=successes)
    grid, step = np.linspace(0.05, 0.4999, 2000, retstep=True)
    shapes = (0.125 / grid**2 - 0.5)[:, None]
    logs = stats.betabinom.logpmf(successes, 10, shapes, shapes).sum(axis=1)
    assert_evidence(fit(model, ticks=300_000), special.logsumexp(logs) + np.log(step / 0.95))
