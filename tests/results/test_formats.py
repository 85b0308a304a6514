"""What a release stored must keep opening. The stored files are never made again."""

import shutil
from functools import partial
from pathlib import Path

import arviz as az
import numpy as np
import pytest
from hierarchies import assert_groups_model, groups_model
from online import streams
from processes import drifting_answer, drifting_data, drifting_model
from regressions import assert_regression, regression
from scipy import stats
from support import (
    MEAN,
    QUIET,
    SD,
    CachingWalk,
    Y,
    assert_evidence,
    assert_moments,
    assert_normal_model,
    assert_same,
    boxed_model,
    build_normal_model,
    fit,
    normal_model,
)

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock, using_clock
from pymc_anytime.passes.options import Options

FIRST = Path(__file__).with_name("format_1")
SECOND = Path(__file__).with_name("format_2")
THIRD = Path(__file__).with_name("format_3")
FOURTH = Path(__file__).with_name("format_4")


@pytest.fixture
def checkpoint(tmp_path):
    """Chain 0 has finished, and chain 1 has not."""
    return shutil.copytree(FIRST / "checkpoint", tmp_path / "checkpoint")


def test_a_stored_checkpoint_resumes(checkpoint):
    idata = fit(normal_model(), ticks=20_000, draws=200, checkpoint=checkpoint)
    assert_normal_model(idata)
    np.testing.assert_array_equal(idata.posterior["mu"][0], az.from_netcdf(FIRST / "result.nc").posterior["mu"][0])
    assert_same(idata, fit(normal_model(), draws=200, checkpoint=checkpoint))


def test_a_stored_result_opens():
    idata = az.from_netcdf(FIRST / "result.nc")
    assert_normal_model(idata)
    assert idata.sample_stats.attrs["anytime_format"] == 1
    assert len(pma.plot_stages(idata)) == 4
    assert pma.plot_profile(idata).get_xlabel() == "time (s)"


def assert_drifting_model(idata):
    mean, sd, evidence = drifting_answer(drifting_data())
    assert_moments(idata.posterior["shift"], mean, sd, 0.25)
    assert_evidence(idata, evidence, 0.2)


@pytest.mark.parametrize("method", ["bootstrap", "twisted"])
def test_an_unfinished_state_space_checkpoint_resumes(method, tmp_path, caplog):
    folder = shutil.copytree(FIRST / f"state_space_unfinished_{method}", tmp_path / "checkpoint")
    assert_drifting_model(fit(drifting_model(method=method), ticks=1_000_000, draws=200, chains=1, checkpoint=folder))
    assert "could not be checked" in caplog.text


def test_a_finished_state_space_checkpoint_gives_its_result(tmp_path):
    folder = shutil.copytree(FIRST / "state_space_finished", tmp_path / "checkpoint")
    idata = fit(drifting_model(), draws=200, checkpoint=folder)
    stored = az.from_netcdf(FIRST / "state_space_result.nc")
    np.testing.assert_array_equal(idata.posterior["shift"], stored.posterior["shift"])
    assert_drifting_model(idata)


def test_a_stored_checkpoint_of_other_data_is_refused(checkpoint):
    with pytest.raises(ValueError, match="model or"):
        fit(build_normal_model(Y + 1), ticks=20_000, draws=200, checkpoint=checkpoint)


def test_format_2_opens_and_resumes(tmp_path):
    """Chain 0 has finished, and chain 1 has not."""
    stored = az.from_netcdf(SECOND / "result.nc")
    assert stored.sample_stats.attrs["anytime_format"] == 2 and len(pma.plot_stages(stored)) == 4
    assert_normal_model(stored)
    idata = fit(
        normal_model(), ticks=20_000, draws=200, checkpoint=shutil.copytree(SECOND / "static", tmp_path / "own")
    )
    assert_normal_model(idata)
    np.testing.assert_array_equal(idata.posterior["mu"][0], stored.posterior["mu"][0])


@pytest.mark.parametrize("method", ["bootstrap", "twisted"])
def test_an_unfinished_state_space_checkpoint_of_format_2_resumes(method, tmp_path):
    folder = shutil.copytree(SECOND / method, tmp_path / "own")
    assert_drifting_model(
        fit(drifting_model(method=method, n_particles=20), ticks=150_000, draws=200, chains=1, checkpoint=folder)
    )


def skewed_fit(checkpoint):
    """Return the result of 1,200 expensive evaluations, and how many of them this call made."""
    clock = VirtualClock()
    calls = []

    def loglik(x):
        clock.spend(0.1)
        calls.append(x)
        return (3 * x - np.exp(3 * x)).sum()

    model = boxed_model(loglik, dim=3)
    return fit(model, clock=clock, anytime_budget=120, chains=1, checkpoint=checkpoint), len(calls)


def test_a_stored_importance_sample_with_copulas_resumes(tmp_path):
    idata, calls = skewed_fit(shutil.copytree(SECOND / "archive", tmp_path / "own"))
    assert_evidence(idata, 3 * np.log(stats.norm(0, 3).expect(lambda x: np.exp(3 * x - np.exp(3 * x)), lb=-9, ub=3)))
    assert calls < 1100 < idata.sample_stats["evaluations"].item()


# For each engine, and for each with a particle filter: the model, the call, and the check of its result.
CALLS = {
    "smc": (normal_model, {"ticks": 60_000}, assert_normal_model),
    "importance": (normal_model, {"ticks": 1400, "anytime_budget": 2, "chains": 1}, assert_normal_model),
    "annealing": (groups_model, {"ticks": 300_000, "chains": 1}, assert_groups_model),
    "smc_squared": (
        partial(drifting_model, method="bootstrap", n_particles=20),
        {"ticks": 150_000, "chains": 1},
        assert_drifting_model,
    ),
    "importance_with_filters": (
        partial(drifting_model, method="bootstrap"),
        {"ticks": 100_000, "chains": 1},
        assert_drifting_model,
    ),
}


@pytest.mark.parametrize(("number", "folder"), [(3, THIRD), (4, FOURTH)], ids=["3", "4"])
def test_a_result_and_a_finished_checkpoint_open(number, folder, tmp_path):
    stored = az.from_netcdf(folder / "result.nc")
    assert stored.sample_stats.attrs["anytime_format"] == number and len(pma.plot_stages(stored)) == 4
    assert (stored["checks"]["status"].sel(check="mixing") == "passed").all()
    assert stored["passes"].sizes["pass"] > 1
    assert_normal_model(stored)
    finished = shutil.copytree(folder / "finished", tmp_path / "own")
    idata = fit(normal_model(), ticks=60_000, draws=200, checkpoint=finished)
    np.testing.assert_array_equal(idata.posterior["mu"], stored.posterior["mu"])


def test_a_checkpoint_of_format_3_goes_on_with_an_option_that_its_engine_ignores(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(Options, "named", {"shuffle"})
    model, options, check = CALLS["annealing"]
    check(fit(model(), draws=200, checkpoint=shutil.copytree(THIRD / "annealing", tmp_path / "own"), **options))
    assert "'annealing', on which shuffle has no effect" in caplog.text


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("folder", [THIRD, pytest.param(FOURTH, marks=pytest.mark.slow)], ids=["3", "4"])
def test_an_unfinished_checkpoint_of_each_engine_resumes(folder, name, tmp_path):
    model, options, check = CALLS[name]
    idata = fit(model(), draws=200, checkpoint=shutil.copytree(folder / name, tmp_path / "own"), **options)
    check(idata)
    assert name.startswith(idata["passes"]["engine"].values[0, 0])
    assert 0 < idata.attrs["sampling_time"] < 0.9 * options.get("anytime_budget", 1)


@pytest.mark.slow
def test_an_unfinished_checkpoint_of_tall_data_resumes(tmp_path):
    model, *_ = regression(50_000)
    idata = fit(model, ticks=8000, chains=1, checkpoint=shutil.copytree(FOURTH / "laplace", tmp_path / "own"))
    assert_regression(idata, 50_000)
    assert idata["passes"]["engine"].values[0, -1] == "laplace"
    assert 0 < idata.attrs["sampling_time"] < 0.9


def sample(name, checkpoint):
    """Call ``sample`` with the compiled NUTS, or with a step of the user's."""
    with normal_model(), using_clock(VirtualClock(tick=5e-3)):
        step = CachingWalk() if name == "step" else None
        options = {"chains": 2, "cores": 1, "tune": 300, "max_draws": 500, "random_seed": 1} | QUIET
        return pma.sample(100, step, checkpoint=checkpoint, **options)


@pytest.mark.parametrize("name", ["nuts", "step"])
def test_an_unfinished_checkpoint_of_markov_chains_resumes(name, tmp_path):
    idata = sample(name, shutil.copytree(FOURTH / name, tmp_path / "own"))
    assert_moments(idata.posterior["mu"], MEAN, SD)
    assert 0 < idata.attrs["sampling_time"] < 80


def test_stored_results_of_markov_chains_and_of_an_update_open():
    assert_moments(az.from_netcdf(FOURTH / "nuts_result.nc").posterior["mu"], MEAN, SD)
    update = az.from_netcdf(FOURTH / "update_result.nc")
    answer = streams.exact(streams.Y[:31])
    streams.assert_right(update, answer)
    streams.assert_scores(update, answer, first=30)
