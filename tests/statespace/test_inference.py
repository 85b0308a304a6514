import json
from functools import cache

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from processes import build_drifting_model, drifting_answer, drifting_data, drifting_model, drifting_process
from scipy import stats
from support import QUIET, BlackBox, assert_evidence, assert_moments, fit

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock, using_clock

Y = drifting_data()


def assert_exact(idata, *series, efficiency=0.25, **also):
    mean, sd, evidence = drifting_answer(*series, **also)
    assert_moments(idata["posterior"]["shift"], mean, sd, efficiency)
    assert_evidence(idata, evidence)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({"method": "twisted"}, {}),
        # With so few seconds, the defaults are SMC² too.
        ({"method": "bootstrap"}, {"anytime_budget": 0.6}),
        ({"method": "twisted"}, {"anytime_budget": 0.6}),
        ({"method": "bootstrap", "n_particles": 20}, {}),
        (
            {"method": "bootstrap", "n_particles": 20},
            {"threshold": 1, "anytime_budget": pma.Budget(1, schedule="linear")},
        ),
        ({"method": "bootstrap", "n_particles": 20}, {"extra": "resume", "kernel": pm.smc.MH}),
        ({"method": "bootstrap", "n_particles": 20}, {"moves": 10}),
        ({"method": "bootstrap", "dtype": "float32"}, {}),
    ],
)
def test_smc_squared_gives_the_exact_posterior_and_evidence(model, options):
    idata = fit(drifting_model(**model), ticks=3_000_000, **options)
    assert_exact(idata, Y)
    if options or "n_particles" in model:
        assert set(idata["passes"]["engine"].to_numpy().ravel()) <= {"smc", ""}
    if options.get("threshold") == 1:
        np.testing.assert_allclose(idata.sample_stats["beta"][0], np.arange(1, 21) / 20)


@cache
def clipped_model():
    """The drifting model with a bound that is never reached. It is not linear, so "auto" tries the particle filters."""
    with pm.Model() as model:
        shift = pm.Normal("shift")
        process = pma.MarkovProcess(
            pm.Normal.dist(0, 1),
            lambda x, t: pm.Normal.dist(0.7 * pt.clip(x, -1e9, 1e9) + shift, 0.5),
            lambda x, t: pm.Normal.dist(x, 0.8),
        )
        pma.StateSpace("y", process, np.arange(len(Y)), Y)
    return model


@pytest.mark.parametrize(
    ("model", "ticks", "label"), [(drifting_model, 40_000, "Kalman"), (clipped_model, 3_000_000, "bootstrap")]
)
def test_auto_takes_an_exact_filter_or_else_the_quickest_that_is_quiet_enough(model, ticks, label):
    idata = fit(model(), ticks=ticks)
    assert_exact(idata, Y)
    assert json.loads(idata.posterior.attrs["filters"]) == {"y": label}


def test_the_stages_alone_give_the_evidence_through_exchange_steps(monkeypatch):
    monkeypatch.setattr("pymc_anytime.engines.smc.algorithm.bridge_estimates", lambda *_: [])
    y = drifting_data(200)
    idata = fit(build_drifting_model(y, method="bootstrap"), moves=3, draws=600)
    sizes = idata.sample_stats["n_particles"]
    assert (sizes.max("stage") > sizes.min("stage")).all()
    mean, sd, evidence = drifting_answer(y)
    assert_moments(idata.posterior["shift"], mean, sd, 0.25)
    assert_evidence(idata, evidence, 0.25)


@pytest.mark.parametrize("y", [Y[:1], Y[:2], np.where(np.isin(np.arange(8), [0, 1, 5, 7]), np.nan, Y[:8])])
def test_few_and_missing_observations(y):
    assert_exact(fit(build_drifting_model(y, method="bootstrap"), ticks=400_000), y)


def test_several_state_spaces_and_other_data():
    first = Y[:8]
    second = drifting_data(5, seed=1)
    third = drifting_data(6, seed=2)
    with pm.Model() as model:
        process = drifting_process(shift := pm.Normal("shift"))
        pma.StateSpace("first", process, np.arange(8), first, method="bootstrap")
        pma.StateSpace("second", process, 0.5 + 3 * np.arange(5), second, 30, "bootstrap")
        pma.StateSpace("third", process, np.arange(6), third, method="twisted")
        pm.Normal("direct", shift, 0.3, observed=0.2)
    idata = fit(model, ticks=3_000_000)
    assert_exact(idata, first, second, third, also=lambda shifts: stats.norm.logpdf(0.2, shifts, 0.3))
    assert (np.diff(idata.sample_stats["beta"][0].dropna("stage")) >= 0).all()


def test_a_proposal_outside_the_prior_is_never_simulated():
    seen = []
    with pm.Model() as model:
        shift = pm.Uniform("shift", 0.5, 0.7, default_transform=None)
        process = drifting_process(BlackBox(lambda value: seen.append(value) or value)(shift))
        pma.StateSpace("y", process, np.arange(20), Y, 20, "bootstrap")
    fit(model, moves=2, draws=300, kernel=pm.smc.MH)
    assert len(seen) > 1000 and 0.5 <= min(seen) < max(seen) <= 0.7


@pytest.mark.parametrize("method", ["bootstrap", "twisted"])
def test_an_impossible_observation_is_named(method):
    with pm.Model() as model:
        width = pm.Uniform("width", 1, 2)
        process = pma.MarkovProcess(
            pm.Normal.dist(), lambda x, t: pm.Normal.dist(x / 2), lambda x, t: pm.Uniform.dist(x - width, x + width)
        )
        y = pd.Series([0, 0.5, 0, 99, 0], pd.date_range("2026-05-01", periods=5))
        pma.StateSpace("y", process, observed=y, method=method, time_unit="D")
    with pytest.raises(ValueError, match="'y' at time 2026-05-04"):
        fit(model, moves=1, draws=100)


def test_parameters_under_which_the_data_are_impossible_are_rejected():
    with pm.Model() as model:
        top = pm.Uniform("top", 0, 4)
        process = pma.MarkovProcess(0.0, lambda x, t: x, lambda x, t: pm.Uniform.dist(0, top))
        pma.StateSpace("y", process, range(3), [1, 3, 2], 8)
    idata = fit(model, ticks=300_000)
    assert idata.posterior["top"].min() > 3
    assert_evidence(idata, np.log((1 / 9 - 1 / 16) / 8))


def test_refusals():
    with pytest.raises(MemoryError, match="n_particles"):
        fit(build_drifting_model(n_particles=10**11))
    with pytest.raises(ValueError, match="noisy likelihood"):
        fit(clipped_model(), kernel=pm.Metropolis)
    with clipped_model(), pytest.raises(ValueError, match="PseudoMarginal"):
        pma.AnytimeStep(pm.Metropolis(), 1)
    with clipped_model(), pytest.raises(ValueError, match="PseudoMarginal"):
        pm.sample(step=pm.Metropolis())


def test_warnings_of_a_short_budget_and_of_noisy_filters():
    # A filter takes twenty ticks, so each chain has time for ten of them, or for seventy-five.
    for ticks, options in ((400, {}), (400, {"kernel": pm.smc.MH}), (3000, {})):
        with pytest.warns(pma.SamplingWarning):
            idata = fit(drifting_model(method="bootstrap"), ticks=ticks, **options)
        assert (idata.sample_stats["beta"].max("stage") == 1).all()
        assert idata.sample_stats.attrs["sampling_time"] < 1.15
    with pytest.warns(pma.SamplingWarning) as caught:
        fit(build_drifting_model(drifting_data(100), method="bootstrap", n_particles=2), moves=1, draws=300)
    assert any("standard deviation of about" in str(warning.message) for warning in caught)


def test_pm_sample_assigns_an_exact_step():
    with pm.Model() as unobserved:
        pma.StateSpace("y", drifting_process(pm.Normal("shift")), range(20), method="bootstrap", n_particles=20)
    model = pm.observe(unobserved, {"y": Y})
    idata = pm.sample(4000, model=model, chains=2, cores=2, random_seed=1, **QUIET)
    assert (idata.sample_stats["n_particles"] == 20).all()
    assert_moments(idata.posterior["shift"], *drifting_answer(Y)[:2], efficiency=0.05)
    # The estimate of a state is kept while the chain stays there.
    stays = np.diff(idata.posterior["shift"]) == 0
    assert (np.diff(idata.sample_stats["lp"])[stays] == 0).all()


def test_anytime_step_and_sample_are_exact():
    with clipped_model(), using_clock(VirtualClock(tick=1e-5)):
        step = pma.AnytimeStep(pma.PseudoMarginal(), 1e-3)
        wrapped = pm.sample(2000, step=step, tune=300, chains=1, random_seed=1, **QUIET)
        budgeted = pma.sample(5, chains=1, cores=1, tune=400, random_seed=1, **QUIET)
    for idata in (wrapped, budgeted):
        assert_moments(idata.posterior["shift"], *drifting_answer(Y)[:2], efficiency=0.1)


@pytest.fixture(scope="module")
def fitted():
    """The drifting model on dates, with a covariate that reaches into the future."""
    dates = pd.date_range("2026-01-01", periods=8)
    with pm.Model() as model:
        shift = pm.Normal("shift")
        push = pm.Data("push", np.r_[np.zeros(8), 5.0, 0.0])
        process = pma.MarkovProcess(
            pm.Normal.dist(),
            lambda x, t: pm.Normal.dist(0.7 * x + shift + push[t], 0.5),
            lambda x, t: pm.Normal.dist(x, 0.8),
        )
        pma.StateSpace("y", process, observed=pd.Series(Y[:8], dates), time_unit="1D", method="bootstrap")
    return model, fit(model, moves=5)


def joint_moments(times):
    """The exact posterior of the states, by conditioning one normal vector."""
    powers = np.tril(0.7 ** np.subtract.outer(np.arange(times), np.arange(times)))
    loading = np.column_stack([powers[:, 1:].sum(axis=1), powers * np.r_[1, [0.5] * (times - 1)]])
    cov = loading @ loading.T
    gain = cov[:, :8] @ np.linalg.inv(cov[:8, :8] + 0.64 * np.eye(8))
    return gain @ Y[:8], np.sqrt(np.diag(cov - gain @ cov[:8]))


def test_smoothed_states(fitted):
    states = pma.sample_states(fitted[1], model=fitted[0], random_seed=1)
    assert states["y_state"].dims == ("chain", "draw", "y_time")
    assert states["y_time"][-1] == np.datetime64("2026-01-08")
    assert_moments(states["y_state"], *joint_moments(8))
    assert pma.plot_states(states)[0].get_xlabel() == "date"
    with pytest.warns(pma.SamplingWarning, match="may be biased"):
        pma.sample_states(fitted[1], model=fitted[0], draws=5, n_particles=1, random_seed=1)


def test_forecast(fitted):
    model, idata = fitted
    future = pma.forecast(idata, pd.date_range("2026-01-09", periods=2), model=model, random_seed=1)
    mean, sd = (moment[8:] for moment in joint_moments(10))
    assert_moments(future["y_state"], mean + np.array([5, 3.5]), sd)
    assert_moments(future["y"], mean + np.array([5, 3.5]), np.hypot(sd, 0.8))
    with pytest.raises(IndexError, match="covariate must cover"):
        pma.forecast(idata, pd.date_range("2026-01-09", periods=3), model=model)
    with pytest.raises(ValueError, match="follow the last observation"):
        pma.forecast(idata, pd.date_range("2026-01-08", periods=3), model=model)


def test_predictive_draws_and_netcdf(fitted, tmp_path):
    model, idata = fitted
    prior = pm.sample_prior_predictive(2000, model=model, random_seed=1).prior_predictive["y"]
    assert_moments(prior[..., :2], 0, np.sqrt([1.64, 0.49 + 1 + 0.25 + 0.64]), efficiency=1)
    idata.to_netcdf(tmp_path / "fit.nc")
    posterior = pm.sample_posterior_predictive(
        az.from_netcdf(tmp_path / "fit.nc"), model=model, random_seed=1, progressbar=False
    )
    mean, sd, _ = drifting_answer(Y[:8])
    assert_moments(posterior.posterior_predictive["y"][..., 1], mean, np.sqrt(sd**2 + 0.49 + 0.25 + 0.64))
    assert len(pma.plot_stages(idata)) == 6


def test_threads_change_no_path_and_a_bar_shows_long_work(monkeypatch, capsys):
    model = drifting_model(method="bootstrap")
    posterior = xr.Dataset({"shift": (("chain", "draw"), np.linspace(0, 1, 60).reshape(2, 30))})
    options = {"model": model, "random_seed": 0, "n_particles": 256}
    alone = pma.forecast(posterior, 3, cores=1, **options)
    assert not capsys.readouterr().out
    monkeypatch.setattr("pymc_anytime.statespace.each_draw._PATIENCE", 0)
    xr.testing.assert_identical(pma.forecast(posterior, 3, cores=3, progressbar=False, **options), alone)
    assert not capsys.readouterr().out and len(np.unique(alone["y"])) == alone["y"].size
    pma.sample_states(posterior, **options)
    assert "Smoothing y" in capsys.readouterr().out
    with pytest.raises(ValueError, match="cores"):
        pma.filter_states(posterior, cores=0, **options)
