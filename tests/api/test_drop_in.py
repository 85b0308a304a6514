"""``pm.sample`` with a budget takes what wrappers pass, has all the safeguards, and tells ArviZ the truth."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hierarchies import groups_answer, groups_model
from support import (
    MEAN,
    QUIET,
    SD,
    CachingWalk,
    Y,
    assert_moments,
    assert_same,
    build_normal_model,
    fit,
    normal_model,
    stop_after,
)

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock, using_clock
from pymc_anytime.model.vector_function import VectorFunction


def sample(model, *draws, ticks=50_000, make=lambda: None, **options):
    options = {"anytime_budget": 1, "chains": 2, "cores": 1, "random_seed": 1} | QUIET | options
    with model, using_clock(VirtualClock(tick=1 / ticks)):
        return pm.sample(*draws, step=make(), **options)


def test_draws_is_the_most_that_a_chain_returns_and_the_whole_time_is_used():
    idata = sample(normal_model(), 300)
    assert idata.posterior.sizes["draw"] == 300 and idata.attrs["sampling_time"] > 0.97
    assert_moments(idata.posterior["mu"], MEAN, SD)
    assert sample(normal_model(), draws=200).posterior.sizes["draw"] == 200
    assert idata.sample_stats["moves"].sum() > 10 * 600


def test_a_result_can_be_indexed_by_draw():
    idata = sample(normal_model())
    for part in (idata.isel(draw=[0, 10]), idata.sel(draw=[0, 10]), idata.isel(draw=slice(20)).isel(draw=[0, 10])):
        np.testing.assert_array_equal(part.posterior["mu"], idata.posterior["mu"][:, [0, 10]])
        np.testing.assert_array_equal(part.final_states["mu"], idata.final_states["mu"])
    assert idata.isel(chain=[1], draw=[3]).final_states["mu"].shape == (1, 1, 2)
    assert fit(groups_model(), ticks=300_000, chains=1).isel(draw=[0, 10]).sample_stats["energy"].shape == (1, 2)


@pytest.mark.parametrize(("make", "ticks"), [(lambda: None, 50_000), (CachingWalk, 4000)])
def test_target_ess_ends_the_run(make, ticks):
    idata = sample(normal_model(), anytime_budget=3600, target_ess=500, make=make, ticks=ticks)
    assert az.ess(idata, var_names=["mu"])["mu"].min() >= 500
    assert idata.attrs["sampling_time"] < 10 and not idata.attrs["interrupted"]
    assert_moments(idata.posterior["mu"], MEAN, SD, 500 / idata.posterior["gap"].size)


@pytest.mark.parametrize(("make", "ticks"), [(lambda: None, 500), (CachingWalk, 100)])
def test_a_checkpoint_resumes_finishes_and_goes_on(make, ticks, tmp_path):
    options = {"anytime_budget": 100, "ticks": ticks, "make": make, "checkpoint": tmp_path, "tune": 300}
    with stop_after(11 if ticks == 500 else 500):
        sample(normal_model(), **options)
    resumed = sample(normal_model(), **options | {"cores": 2, "chains": None})
    assert_moments(resumed.posterior["mu"], MEAN, SD, 0.15)
    assert resumed.posterior.sizes["chain"] == 2 and resumed.attrs["sampling_time"] < 80
    assert_same(resumed, sample(normal_model(), **options))
    longer = sample(normal_model(), **options | {"anytime_budget": 150})
    assert longer.attrs["sampling_time"] < 52
    assert longer.sample_stats["moves"].sum() > 1.3 * resumed.sample_stats["moves"].sum()
    with pytest.raises(ValueError, match="model or data"):
        sample(build_normal_model(Y + 1), **options)
    with pytest.raises(ValueError, match="is of a call of sample,"):
        fit(normal_model(), checkpoint=tmp_path)


@pytest.mark.parametrize("make", [lambda: None, CachingWalk])
def test_a_prior_with_a_point_mass_is_refused(make):
    with pm.Model() as model:
        pm.Normal("y", pm.Censored("x", pm.Normal.dist(), lower=0, upper=None), observed=1.0)
    with pytest.raises(ValueError, match="'x' has a point mass"):
        sample(model, make=make)


def test_the_final_draws_are_compared_with_pytensor(monkeypatch):
    reference = VectorFunction.reference

    def other_near_the_data(self, position):
        return reference(self, position) + np.array([abs(position[0] - 50) < 5, 0])

    monkeypatch.setattr(VectorFunction, "reference", other_near_the_data)
    monkeypatch.setattr(VectorFunction, "distrust_in_future", lambda self: None)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 100), observed=50.0)
    with pytest.warns(pma.SamplingWarning, match="is not PyTensor's"):
        sample(model)


def two_signs(dim):
    with pm.Model(coords={"place": np.arange(dim) + 100}) as model:
        x = pm.Normal("x", dims="place")
        pm.Potential("modes", pt.logaddexp(*(pm.logp(pm.Normal.dist(side, 0.05), x[7]) for side in (-1, 1))))
    return model


def test_r_hat_is_always_checked_and_names_the_variable():
    starts = [{"x": np.full(300, side)} for side in (-2.0, 2.0)]
    with pytest.warns(pma.SamplingWarning, match=r"R-hat is [\d.]+ for x\[107\]"):
        idata = sample(two_signs(300), initvals=starts)
    assert (idata["checks"]["status"].sel(check="r_hat") == "failed").all()


def test_nuts_inside_sample_smc_keeps_its_draws_in_order(monkeypatch):
    # Without the search for modes, the chains settle in both modes and never mix.
    monkeypatch.setattr("pymc_anytime.chain.loop.Chain._exploration", lambda *_: None)
    with pytest.warns(pma.SamplingWarning) as caught:
        idata = fit(two_signs(300), chains=1, random_seed=2)
    assert any(
        "above all in x[107]" in str(each.message) and "time will not help" in str(each.message) for each in caught
    )
    assert az.ess(idata.posterior["x"].sel(place=107).to_numpy()) < 40
    assert idata.sample_stats["diverging"].dims == ("chain", "draw") and idata.sample_stats["energy"].std() > 5


def test_both_entry_points_agree():
    for idata in (sample(groups_model(), ticks=100_000), fit(groups_model(), ticks=300_000, chains=1)):
        assert_moments(idata.posterior["tau"], *groups_answer()[1:], 0.2)


def test_bambi():
    bambi = pytest.importorskip("bambi", reason="Bambi is in the test extra only where it supports the installed PyMC.")
    rng = np.random.default_rng(0)
    table = pytest.importorskip("pandas").DataFrame({"x": rng.normal(size=200)})
    table["y"] = 2 * table["x"] + rng.normal(0, 0.1, 200)
    with using_clock(VirtualClock(tick=1e-5)):
        idata = bambi.Model("y ~ x", table).fit(anytime_budget=1, chains=2, cores=1, random_seed=1, progressbar=False)
    assert idata.posterior.sizes["draw"] == 1000
    assert_moments(idata.posterior["x"], np.polyfit(table["x"], table["y"], 1)[0], idata.posterior["x"].std().item())
    assert idata.sample_stats["largest_eigval"].isnull().all() and idata.attrs["thinning"] > 3, "the compiled NUTS ran"
