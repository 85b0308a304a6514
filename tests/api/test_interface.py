import pickle
from datetime import datetime, timedelta

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numba.core import event
from scipy import stats
from support import QUIET, Y, assert_normal_model, build_normal_model, fit, normal_model

import pymc_anytime as pma
from pymc_anytime.api.hooks import install_hooks
from pymc_anytime.core.clock import VirtualClock, using_clock


def test_a_call_without_a_budget_goes_to_the_original(monkeypatch):
    monkeypatch.setattr(pm, "sample_smc", lambda *args, **kwargs: (args, kwargs))
    monkeypatch.setattr(pm.smc, "sample_smc", pm.sample_smc)
    monkeypatch.setattr("pymc_anytime.api.hooks.hooked_sample_smc", None)
    monkeypatch.setattr(pm, "sample", pm.sample)
    monkeypatch.setattr(pm.sampling, "sample", pm.sample)
    monkeypatch.setattr("pymc_anytime.api.hooks.hooked_sample", None)
    install_hooks()
    install_hooks()
    assert pm.sample_smc(7, chains=3) == ((7,), {"chains": 3})
    assert pm.sample_smc(7, anytime_budget=None) == ((7,), {})


def test_the_hook_takes_a_budget_and_the_earlier_deadline(capsys):
    with normal_model(), using_clock(VirtualClock(tick=0.04)):
        idata = pm.sample_smc(
            1000, anytime_budget="10h", deadline=datetime.now() + timedelta(seconds=200), cores=1, random_seed=1
        )
    assert 100 < idata.sample_stats.attrs["sampling_time"] < 201
    assert_normal_model(idata)
    shown = capsys.readouterr().out
    assert all(word in shown for word in ("beta", "left", "evidence", "moves", "accepted"))


@pytest.fixture(scope="module")
def result():
    return fit(
        normal_model(), idata_kwargs={"log_likelihood": True, "log_prior": True}, compute_convergence_checks=True
    )


def test_layout(result):
    statistics = result.sample_stats
    assert result.posterior["mu"].dims == ("chain", "draw", "side")
    assert list(result.posterior["side"]) == ["left", "right"]
    np.testing.assert_allclose(result.posterior["gap"], -np.diff(result.posterior["mu"])[..., 0])
    np.testing.assert_array_equal(result.observed_data["y"], Y)
    np.testing.assert_allclose(
        result.log_likelihood["y"], stats.norm.logpdf(Y, result.posterior["mu"].values[:, :, None])
    )
    np.testing.assert_allclose(result.log_prior["mu"], stats.norm.logpdf(result.posterior["mu"], 0, 3))
    assert result.log_likelihood["y"].dims == ("chain", "draw", "trial", "side")
    assert {statistics[name].dims for name in ("log_marginal_likelihood", "log_marginal_likelihood_se")} == {("chain",)}
    assert {statistics[name].dims for name in ("beta", "ess", "moves", "accept_rate")} == {("chain", "stage")}
    assert {statistics[name].dims for name in ("busy_time", "wait_time")} == {("chain", "stage", "worker")}
    assert {"sampling_time", "compile_time"} <= set(statistics.attrs)
    assert statistics.attrs["warnings"] == ""


def test_arviz_and_pymc_accept_a_result_from_netcdf(result, tmp_path):
    result.to_netcdf(tmp_path / "result.nc")
    back = az.from_netcdf(tmp_path / "result.nc")
    for group in ("posterior", "sample_stats", "log_likelihood", "replay"):
        for name, array in result[group].data_vars.items():
            np.testing.assert_array_equal(back[group][name], array)
    assert len(az.summary(back)) == 3
    assert az.plot_trace(back) is not None
    loo = az.loo(back)
    assert -12 < (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) < -6
    predictive = pm.sample_posterior_predictive(back, model=build_normal_model(), progressbar=False)
    assert predictive.posterior_predictive["y"].shape == (2, 1000, 3, 2)


def test_a_multitrace():
    trace = fit(normal_model(), return_inferencedata=False)
    assert trace["mu"].shape == (2000, 2)
    assert trace.report.log_marginal_likelihood.shape == (2,)


def test_a_second_call_follows_the_data_and_compiles_nothing():
    model = build_normal_model(Y + 5)
    assert float(fit(model).posterior["mu"].mean()) > 5
    pm.set_data({"data": Y}, model)
    assert_normal_model(fit(model))
    with event.install_recorder("numba:compile") as compilations:
        assert_normal_model(fit(model))
        fit(build_normal_model(Y + 0.3))
    assert not compilations.buffer


def test_the_hook_pickles():
    assert pickle.loads(pickle.dumps(pm.sample_smc)) is pm.sample_smc


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"anytime_budget": -1}, "anytime_budget must be a positive"),
        ({"anytime_budget": 1, "resamplin": "residual"}, "unknown option 'resamplin'. Did you mean 'resampling'"),
        ({"anytime_budget": 1, "resampling": "best"}, "resampling must be one of"),
        ({"anytime_budget": 1, "extra": None}, "extra must be one of"),
        ({"anytime_budget": 1, "particles": "many"}, "particles must be"),
        ({"anytime_budget": 1, "draws": 0}, "draws must be at least 1"),
        ({"anytime_budget": 1, "threshold": 2}, "threshold must lie between"),
        ({"anytime_budget": 1, "kernel": "NUTS"}, "kernel must be"),
        ({"anytime_budget": 1, "backend": "cuda"}, "backend must be"),
        ({"anytime_budget": 1, "chains": 2, "start": [{}]}, "start has 1 entries"),
        ({"anytime_budget": 1, "chains": 1, "cores": 2, "partition": [1, 1, 1]}, "partition has 3 shares"),
        ({"anytime_budget": 1, "chains": 1, "cores": 3, "particles": 2}, "fewer particles"),
        ({"anytime_budget": 1, "idata_kwargs": {"log_likelihood": ["mu"]}}, r"can hold only \['y'\]"),
        ({"anytime_budget": 1, "moves": 3}, "moves takes the place of a budget"),
        ({"replay": {}}, "replay must be a result"),
        ({}, "needs to know how long"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pma.sample_smc(model=normal_model(), **QUIET | options)
