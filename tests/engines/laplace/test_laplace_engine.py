"""Tall data are sampled by importance from a Laplace fit, which Newton's method finds in centred coordinates."""

from functools import partial

import numpy as np
import pymc as pm
import pytest
from regressions import assert_regression, regression
from scipy import stats
from scipy.special import logsumexp, softmax
from support import assert_evidence, assert_moments, assert_same, fit, stop_after

from pymc_anytime.fitted.centring import Centring
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.model.structure.hierarchy import Hierarchy

sample = partial(fit, ticks=8000, chains=1)


def engines(idata):
    return list(dict.fromkeys(idata["passes"]["engine"].to_numpy().ravel()))


def test_group_effects_beside_columns_of_unlike_scales():
    model, *_ = regression(50_000)
    idata = sample(model)
    assert engines(idata) == ["laplace"]
    assert idata["posterior"].sizes["draw"] == 1000
    assert_regression(idata, 50_000)
    assert_same(idata, fit(model, chains=1, replay=idata))


@pytest.mark.slow
def test_a_checkpoint_keeps_the_draws(tmp_path):
    model, *_ = regression(50_000)
    with stop_after(4):
        sample(model, checkpoint=tmp_path)
    resumed = sample(model, checkpoint=tmp_path)
    assert engines(resumed) == ["laplace"]
    assert_regression(resumed, 50_000)


@pytest.mark.slow
def test_two_workers_share_a_chain_and_replay_it():
    model, *_ = regression(50_000)
    idata = sample(model, cores=2)
    assert engines(idata) == ["laplace"]
    assert_regression(idata, 50_000)
    assert_same(idata, fit(model, chains=1, cores=2, replay=idata))


@pytest.mark.slow
def test_two_workers_resume_from_the_checkpoint_of_one(tmp_path):
    model, *_ = regression(50_000)
    with stop_after(4):
        sample(model, checkpoint=tmp_path)
    resumed = sample(model, cores=2, checkpoint=tmp_path)
    assert engines(resumed) == ["laplace"]
    assert_regression(resumed, 50_000)


@pytest.mark.slow
def test_it_gives_way_where_the_groups_do_not_differ():
    """The posterior then has a funnel, and no top."""
    model, *_ = regression(5000, spread=0.0)
    idata = sample(model, ticks=150_000)
    assert engines(idata)[0] == "laplace" and engines(idata)[-1] != "laplace"
    assert_regression(idata, 5000, spread=0.0, efficiency=0.1)


@pytest.mark.slow
def test_two_modes_get_their_weights():
    y = np.random.default_rng(0).normal(1, 1, 5000)
    with pm.Model() as model:
        root = pm.Normal("root", 0.3, 1)
        # These make enough dimensions for a gradient to be compiled.
        pm.Normal("zeros", pm.Normal("others", shape=4), 1, observed=np.zeros(4))
        pm.Normal("y", root**2, 1, observed=y)
    grid, step = np.linspace(-1.5, 1.5, 6001, retstep=True)
    terms = stats.norm.logpdf(grid, 0.3) + stats.norm.logpdf(y).sum() + grid**2 * y.sum() - len(y) * grid**4 / 2
    terms += 4 * stats.norm.logpdf(0, 0, np.sqrt(2))
    idata = sample(model, ticks=20_000)
    assert engines(idata) == ["laplace"]
    assert_evidence(idata, logsumexp(terms) + np.log(step))
    share = softmax(terms)[grid > 0].sum()
    assert_moments(idata["posterior"]["root"] > 0, share, np.sqrt(share * (1 - share)))


def test_centring_has_its_inverse_determinant_and_gradient():
    with pm.Model() as model:
        upper = pm.Normal("mean") + pm.HalfNormal("scale") * pm.Normal("z", shape=2)
        lower = pm.Exponential("spread", 1) * pm.Normal("w", shape=3)[[0, 2, 1, 1]]
        pm.Normal("y", upper[[0, 0, 1, 1]] + lower, 1, observed=np.zeros(4))
    hierarchy = Hierarchy(FlatModel(model))
    centring = Centring(hierarchy, hierarchy.example)
    rng = np.random.default_rng(0)
    point, slope = rng.normal(size=(2, len(hierarchy.example)))
    positions, log_volumes = centring.positions(point + np.vstack([0 * point, 1e-6 * np.eye(len(point))]))
    assert (positions[0] != point).sum() == 5

    back, back_volumes = centring.centred(positions)
    np.testing.assert_allclose(back[0], point)
    np.testing.assert_allclose(back_volumes, -log_volumes)
    jacobian = (positions[1:] - positions[0]) / 1e-6
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(log_volumes[0], abs=1e-4)
    # This is the gradient of a log density that is linear in the model's coordinates.
    expected = jacobian @ slope + (log_volumes[1:] - log_volumes[0]) / 1e-6
    np.testing.assert_allclose(centring.pulled_back(positions[:1], slope[None])[0], expected, atol=1e-4)
