import signal

import arviz as az
import numpy as np
import pymc as pm
import pytest
from support import MEAN, QUIET, SD, CachingWalk, assert_mixed_model, assert_moments, mixed_model, normal_model

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock, using_clock


def run(model, moves, make=lambda: None, **options):
    with model, using_clock(VirtualClock(tick=10 / moves)):
        return pma.sample(10, make(), **{"chains": 2, "cores": 1, "random_seed": 1} | QUIET | options)


def test_nuts_by_default(tmp_path):
    idata = run(normal_model(), 5000, target_accept=0.9, progressbar=True, idata_kwargs={"log_likelihood": True})
    assert_moments(idata.posterior["mu"], MEAN, SD)
    assert idata.final_states["mu"].dims == ("chain", "draw", "side")
    np.testing.assert_array_equal(idata.final_states["gap"][:, 0], idata.posterior["gap"][:, -1])
    assert {"diverging", "tree_depth", "lp"} <= set(idata.sample_stats.data_vars)
    assert 9.5 < idata.sample_stats.attrs["sampling_time"] < 10.1
    idata.to_netcdf(tmp_path / "result.nc")
    assert az.from_netcdf(tmp_path / "result.nc").log_likelihood["y"].shape[2:] == (3, 2)


def test_assigned_steps_on_several_cores():
    assert_mixed_model(run(mixed_model(), 4000, chains=3, cores=2), worth=0.2)


def test_long_runs_are_thinned(caplog):
    with caplog.at_level("INFO", "pymc"):
        idata = run(normal_model(), 30_000, CachingWalk, max_draws=500)
    assert 250 <= idata.posterior.sizes["draw"] <= 500
    assert idata.sample_stats.attrs["thinning"] > 20
    assert "thinned" in caplog.text
    assert_moments(idata.posterior["mu"], MEAN, SD)


@pytest.mark.parametrize("moves", [900, 3])
def test_tuning_that_does_not_fit(moves):
    with pytest.warns(pma.SamplingWarning) as caught:
        run(normal_model(), moves * 10 if moves < 10 else moves, CachingWalk)
    assert "Tuning did not fit" in str(caught[0].message)


def test_ctrl_c_returns_what_there_is():
    calls = []

    class Interrupted(CachingWalk):
        def astep(self, *arguments):
            calls.append(None)
            if len(calls) == 4000:
                signal.raise_signal(signal.SIGINT)
            return super().astep(*arguments)

    with pytest.warns(pma.SamplingWarning, match="interrupted"):
        idata = run(normal_model(), 30_000, Interrupted)
    assert idata.sample_stats.attrs["interrupted"]
    assert 450 < idata.posterior.sizes["draw"] < 700


@pytest.mark.parametrize(
    ("options", "message"),
    [({}, "how long"), ({"anytime_budget": 1, "draws": 5}, "max_draws"), ({"anytime_budget": 1, "chian": 2}, "chian")],
)
def test_bad_arguments(options, message):
    with pytest.raises(TypeError, match=message):
        pma.sample(model=normal_model(), **options)


def test_a_noisy_likelihood_is_never_recomputed():
    with pm.Model() as model:
        pm.Simulator("y", lambda rng, x, size: rng.normal(x, 1, size), pm.Normal("x"), epsilon=1, observed=[2.0])
        with pytest.raises(ValueError, match="recompute"):
            pma.sample(1, pm.Metropolis())
        with pytest.raises(ValueError, match="recompute"):
            pma.sample_smc(kernel=pm.Metropolis, anytime_budget=1)
    assert_moments(run(model, 20_000).posterior["x"], 2 / 3, (2 / 3) ** 0.5, worth=0.1)
