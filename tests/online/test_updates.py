"""Updates against exact answers, on the virtual clock."""

import weakref

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from online.streams import LEVELS, Y, assert_right, assert_scores, build, exact, online, ticking
from scipy import stats

import pymc_anytime as pma
from pymc_anytime.compat.numba_internals import around_each_compilation

FILTERS = {"Kalman": {}, "bootstrap": {"method": "bootstrap"}}


@pytest.mark.parametrize("label", FILTERS)
@pytest.mark.parametrize("settable", [True, False], ids=["set_data", "built anew"])
def test_updates_follow_the_exact_answer_and_compile_nothing(label, settable):
    y = Y[:42].copy()
    y[[33, 37]] = np.nan
    model = build(y[:30], settable=settable, **FILTERS[label])
    compiled = []
    with ticking(label), online() as fit:
        assert_right(fit.update(2, model=model), exact(y[:30]))
        # One observation, several, one that is missing, and none.
        for length in (31, 36, 37, 38, 38, 42):
            if settable:
                pm.set_data({"data": y[:length]}, model=model)
            else:
                model = build(y[:length], **FILTERS[label])
            with around_each_compilation(lambda: compiled.append(True)):
                result = fit.update(0.5, model=model)
            assert_right(result, exact(y[:length]))
            assert 0.4 < result.attrs["sampling_time"] < 0.51
    assert not compiled
    assert_scores(result, exact(y), first=30)
    assert result.attrs["filters"] == f'{{"y": "{label}"}}'
    np.testing.assert_allclose(result["posterior"]["variance"], result["posterior"]["scale"] ** 2)
    np.testing.assert_array_equal(result["observed_data"]["y"], y)
    assert result["updates"]["observations"].to_numpy().tolist() == [30, 31, 36, 37, 37, 37, 42]


@pytest.mark.slow
def test_an_arrival_costs_one_step_of_each_filter_whatever_the_history():
    steps = []

    def step(x, t0, t1, parameters, rng):
        steps.append(t1)
        return 0.7 * x + parameters * rng.standard_normal(x.shape)

    with pm.Model() as model:
        scale = pm.LogNormal("scale", -0.5, 0.3)
        process = pma.SimulatedProcess(pm.Normal.dist(), step, lambda x, t: pm.Normal.dist(1 + x, 1), scale)
        pma.StateSpace("y", process, np.arange(6), pm.Data("data", Y[:6]), n_particles=32)
    with ticking(ticks=20_000), online(particles=400) as fit:
        fit.update(2, model=model)
        pm.set_data({"data": Y[:7]}, model=model)
        steps.clear()
        fit.update(0.3)
    new = np.flatnonzero(np.array(steps) == 6)
    # Apart from a first run that records the series, the earlier times come only afterwards, in the moves.
    assert (np.diff(new[1:401]) == 1).all()


@pytest.mark.slow
def test_the_evidence_and_the_moves_last_through_many_updates():
    model = build(Y[:10], settable=True)
    answer = exact(Y[:160])
    errors = []
    with ticking(), online(draws=400) as fit:
        fit.update(2, model=model)
        for length in range(11, 161):
            pm.set_data({"data": Y[:length]}, model=model)
            result = fit.update(0.2)
            statistics = result["sample_stats"]
            error = statistics["log_marginal_likelihood"].item() - answer.log_evidences[length - 1]
            errors.append(error / statistics["log_marginal_likelihood_se"].item())
    assert_right(result, answer)
    assert 0.4 < np.sqrt(np.mean(np.square(errors))) < 1.7


@pytest.mark.parametrize("label", FILTERS)
def test_revised_data_are_taken_in_rightly(label):
    def reported(length):
        """The last three reports are too low, and are corrected later."""
        return np.r_[Y[: length - 3], Y[length - 3 : length] - 0.4]

    with ticking(label), online() as fit:
        fit.update(2, model=build(reported(30), **FILTERS[label]))
        for length in (31, 32, 33, 34, 35):
            result = fit.update(0.7, model=build(reported(length), **FILTERS[label]))
            assert_right(result, exact(reported(length)))
        assert_scores(result, exact(reported(35)), first=30)

        # A correction far back, and then the withdrawal of the latest data.
        y = Y[:35].copy()
        y[2] += 2
        assert_right(fit.update(1, model=build(y, **FILTERS[label])), exact(y))
        assert_right(fit.update(1, model=build(y[:33], **FILTERS[label])), exact(y[:33]))


def test_a_revision_leaves_the_scores_of_earlier_observations_alone():
    y = np.r_[Y[:33], 7.0, Y[34:36]]
    with ticking(), online() as fit:
        fit.update(2, model=build(y[:30] + (np.arange(30) == 27)))
        before = fit.update(3, model=build(y[:35] + 0.2 * (np.arange(35) == 34)))
        result = fit.update(6, model=build(y))
    np.testing.assert_array_equal(result["one_step"]["y"][0, :34], before["one_step"]["y"][0, :34])
    assert_scores(result, exact(y), first=30, nats=0.2)


def test_a_process_that_changes_with_its_early_data_warns_and_is_taken_as_it_is():
    with ticking(), online() as fit:
        fit.update(2, model=build(Y[:30] + (np.arange(30) == 3), noise=0.6))
        with pytest.warns(pma.SamplingWarning, match="not that of the last update"):
            fit.update(2, model=build(Y[:31]))
        result = fit.update(0.5)
    assert_right(result, exact(Y[:31]))


def test_workers_do_not_keep_the_data_of_an_update_that_failed(monkeypatch):
    with ticking(), online(model=build(Y[:30])) as fit:
        fit.update(2)
        with monkeypatch.context() as patch:
            patch.delattr("pymc_anytime.api.online_updater.result_of")
            with pytest.raises(NameError):
                fit.update(1, model=build(np.r_[Y[:30], 4.0]))
        fit.update(1, model=build(Y[:31]))
        assert_right(fit.update(0.3), exact(Y[:31]))


def test_a_covariate_grows_and_is_revised():
    inputs = np.sin(np.arange(50.0))
    model = build((Y[:50] + inputs)[:30], inputs=inputs[:40], settable=True)
    with ticking(), online() as fit:
        fit.update(2, model=model)
        # Rows that no observation has read yet may change freely.
        pm.set_data({"data": (Y[:50] + inputs)[:32], "inputs": np.r_[inputs[:32], np.zeros(12)]}, model=model)
        result = fit.update(0.5)
        assert_right(result, exact(Y[:32]))

        revised = inputs - 1.5 * (np.arange(50) == 30)
        pm.set_data({"data": (Y[:50] + inputs)[:33], "inputs": revised}, model=model)
        result = fit.update(0.7)
    answer = exact((Y[:50] + inputs - revised)[:33])
    assert_right(result, answer)
    assert_scores(result, answer, first=30)


def test_other_data_of_the_model_may_change():
    def with_a_survey(length, survey):
        with build(Y[:length]) as model:
            pm.Normal("survey", model["level"], 0.3, observed=survey)
        return model

    with ticking(), online() as fit:
        fit.update(2, model=with_a_survey(30, 1.1))
        result = fit.update(1, model=with_a_survey(31, 0.4))
    assert_right(result, exact(Y[:31], stats.norm.logpdf(0.4, LEVELS, 0.3)))


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (2, 3))])
def test_the_moves_fill_a_shoulder_that_had_no_particles_within_two_updates(seed):
    def log_bump(level, height):
        """It lies seven standard deviations above the mean of the level."""
        return np.log1p(height * np.exp(-(((level - 2.4) / 0.1) ** 2) / 2))

    with build(Y[:150], settable=True) as model:
        pm.Potential("bump", log_bump(model["level"], pm.Data("height", 0.0)))
    with ticking(), online(model=model, random_seed=seed) as fit:
        fit.update(1)
        pm.set_data({"height": 1e7}, model=model)
        first = fit.update(1.5)
        result = fit.update(1.5)
    answer = exact(Y[:150], log_bump(LEVELS, 1e7))
    assert answer.log_evidences[-1] > exact(Y[:150]).log_evidences[-1] + 0.2
    # Without the wide component of the proposals, the first update is 0.23 too low.
    assert first["sample_stats"]["log_marginal_likelihood"] > answer.log_evidences[-1] - 0.2
    assert_right(result, answer, nats=0.03, sds=0.1)


def test_a_surprise_is_tempered_in():
    y = np.r_[Y[:30], 12.0]
    with ticking(), online() as fit:
        fit.update(2, model=build(y[:30]))
        result = fit.update(2, model=build(y))
    assert_right(result, exact(y), nats=0.2)
    assert_scores(result, exact(y), first=30, nats=0.3)


def test_an_update_that_is_too_short_is_on_time_and_warns_and_the_next_ones_catch_up():
    y = np.r_[Y[:30], 12.0, Y[31:40] + 3]
    model = build(y)
    with ticking(), online() as fit:
        fit.update(2, model=build(y[:30]))
        with pytest.warns(pma.SamplingWarning) as caught:
            result = fit.update(0.15, model=model)
        assert any("lacks the last 9 of them, from 'y' at 31 on" in str(each.message) for each in caught)
        assert result["sample_stats"]["waiting"].item() == 9
        assert result.attrs["sampling_time"] < 0.155
        with pytest.warns(pma.SamplingWarning):
            for _ in range(40):
                result = fit.update(0.15)
    assert_right(result, exact(y), nats=0.25)


def test_impossible_data_are_refused_and_the_fit_goes_on():
    def bounded(y):
        with pm.Model() as model:
            scale = pm.Uniform("scale", 0.5, 1)
            observation = lambda x, t: pm.Uniform.dist(x - 3, x + 3)  # noqa: E731
            process = pma.MarkovProcess(pm.Normal.dist(), lambda x, t: pm.Normal.dist(0.5 * x, scale), observation)
            pma.StateSpace("y", process, np.arange(len(y)), y, method="bootstrap")
        return model

    with ticking("bootstrap"), online() as fit:
        fit.update(2, model=bounded(Y[:10]))
        with pytest.raises(ValueError, match="zero likelihood by 'y' at 10"):
            fit.update(0.5, model=bounded(np.r_[Y[:10], 999]))
        result = fit.update(0.5, model=bounded(Y[:11]))
    assert np.isfinite(result["one_step"]["y"][0, 10])
    assert result["updates"].sizes["update"] == 2


def renamed(y):
    with build(y) as model:
        pm.Normal("other")
    return model


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (lambda y: build(y, spread=2.1), "the prior of 'level'"),
        (lambda y: build(y, noise=0.51), "the process of 'y'"),
        (lambda y: build(y, inputs=np.ones(40)), "the process of 'y'"),
        (renamed, "the variables 'other'"),
    ],
)
def test_another_model_is_refused_and_nothing_is_lost(other, difference):
    with ticking(), online() as fit:
        fit.update(2, model=build(Y[:30]))
        for _ in range(2):
            with pytest.raises(ValueError, match=f"differs in {difference}"):
                fit.update(0.5, model=other(Y[:31]))
        assert_right(fit.update(0.5, model=build(Y[:32])), exact(Y[:32]))


@pytest.mark.slow
def test_a_panel_and_a_second_series_arrive_in_the_order_of_their_times():
    def two_series(panel_length, length):
        with build(Y[:length]) as model:
            # It says nothing of the parameters, so its scores are known.
            chain = pma.MarkovProcess(
                pm.Bernoulli.dist(0.5), lambda x, t: pm.Bernoulli.dist(0.5), lambda x, t: pm.Bernoulli.dist(0.2 + x / 5)
            )
            pma.StateSpace("z", chain, np.arange(panel_length) + 0.5, np.ones((panel_length, 3)), units=3)
        return model

    with ticking(), online() as fit:
        fit.update(2, model=two_series(25, 30))
        # The panel's new times lie before the other series' last, and so come as a revision.
        fit.update(1, model=two_series(31, 31))
        result = fit.update(0.5, model=two_series(33, 34))
    assert_right(result, exact(Y[:34], 33 * 3 * np.log(0.3)))
    assert_scores(result, exact(Y[:34]), first=30)
    np.testing.assert_allclose(result["one_step"]["z"][0, 25:], 3 * np.log(0.3), atol=1e-9)


@pytest.mark.parametrize("label", FILTERS)
def test_a_forecast_goes_on_from_the_carried_filters(label, monkeypatch):
    y = np.r_[Y[:32], np.nan]
    answer = exact(y)
    with ticking(label), online(chains=2) as fit:
        fit.update(4, model=build(y[:30], **FILTERS[label]))
        result = fit.update(1, model=build(y, **FILTERS[label]))
        monkeypatch.delattr("pymc_anytime.statespace.smoothing.LastStates")
        ahead = fit.forecast(3, random_seed=1)
        assert fit.forecast(1, draws=10).sizes["draw"] == 10
    assert ahead["y_time"].to_numpy().tolist() == [33, 34, 35]
    assert ahead["y"].shape == (2, result["posterior"].sizes["draw"], 3)
    assert ahead["y"][..., 0].mean() == pytest.approx(answer.next_mean, abs=0.08)
    assert ahead["y"][..., 0].std() == pytest.approx(answer.next_sd, rel=0.06)
    # Each state belongs to its own draw: given the data, a higher level leaves less to the state.
    assert xr.corr(ahead["y_state"][..., 0], result["posterior"]["level"]) < -0.08


def test_dates_label_the_scores_and_the_plot_and_the_result_can_be_saved(tmp_path):
    days = pd.date_range("2024-03-01", periods=33, tz="Europe/Oslo")
    with ticking(), online() as fit:
        for length in (30, 31, 33):
            model = build(Y[:length], times=days[:length], time_unit="1D")
            result = fit.update(1, model=model)
    assert result["one_step"]["y"].indexes["y_time"].equals(days)
    axes = pma.plot_updates(result)
    assert [axis.get_ylabel() for axis in axes] == ["level", "scale", "log score of y"]
    assert list(axes[0].lines[0].get_xdata()) == list(days[[29, 30, 32]])
    assert axes[0].lines[0].get_ydata()[-1] == pytest.approx(result["posterior"]["level"].mean().item())
    np.testing.assert_array_equal(axes[2].lines[0].get_ydata(), result["one_step"]["y"][0, 30:])
    result.to_netcdf(tmp_path / "update.nc")
    evidence = pma.compare({"saved": tmp_path / "update.nc"})["log_evidence"].item()
    assert evidence == pytest.approx(result["sample_stats"]["log_marginal_likelihood"].item())


def test_a_loop_with_forecasts_frees_its_results(monkeypatch):
    monkeypatch.setattr("pymc_anytime.runtime.garbage._FREEZES_A_COLLECTION", 2)
    with ticking(), online(model=build(Y[:30])) as fit:
        first = weakref.ref(fit.update(2))
        for _ in range(3):
            fit.update(0.1)
            fit.forecast(1, draws=2)
        assert first() is None


def test_calls_that_make_no_sense_are_refused():
    for keyword, message in [
        ({"moves": 3}, "does not take moves"),
        ({"anytime_budget": 1}, "Give it to each update"),
        ({"drawz": 5}, "'drawz' is none of them"),
    ]:
        with pytest.raises(TypeError, match=message):
            pma.OnlineSMC(**keyword)
    model = build(Y[:30], settable=True)
    with ticking(), online() as fit:
        with pytest.raises(TypeError, match="how long"):
            fit.update(model=model)
        with pytest.raises(ValueError, match="Call update first"):
            fit.forecast(1)
        fit.update(2, model=model)
        pm.set_data({"data": Y[:31]}, model=model)
        with pytest.raises(ValueError, match="changed since the last update"):
            fit.forecast(1)
    with pytest.raises(ValueError, match="closed"):
        fit.update(1)
