import inspect
import pickle
import re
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
    idata = run(normal_model(), 25_000, target_accept=0.9, progressbar=True, idata_kwargs={"log_likelihood": True})
    assert_moments(idata.posterior["mu"], MEAN, SD)
    assert idata.final_states["mu"].dims == ("chain", "draw", "side")
    np.testing.assert_array_equal(idata.final_states["gap"][:, 0], idata.posterior["gap"][:, -1])
    assert {"diverging", "tree_depth", "lp"} <= set(idata.sample_stats.data_vars)
    assert 9.5 < idata.sample_stats.attrs["sampling_time"] < 10.1
    idata.to_netcdf(tmp_path / "result.nc")
    assert az.from_netcdf(tmp_path / "result.nc").log_likelihood["y"].shape[2:] == (3, 2)


def test_assigned_steps_on_several_cores():
    assert_mixed_model(run(mixed_model(), 4000, chains=3, cores=2), efficiency=0.2)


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
    [({}, "how long"), ({"anytime_budget": 1, "draws": 0.5}, "draws"), ({"anytime_budget": 1, "chian": 2}, "chian")],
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
    assert_moments(run(model, 20_000).posterior["x"], 2 / 3, (2 / 3) ** 0.5, efficiency=0.1)


def test_pm_sample_takes_a_budget_and_its_own_arguments():
    seen = []

    def callback(trace, draw):
        seen.append(
            (draw.chain, draw.tuning, len(trace) - draw.draw_idx, trace.get_values("mu")[-1] - draw.point["mu"])
        )

    options = {"var_names": ["mu"], "discard_tuned_samples": False, "nuts_sampler": "pymc", "init": "adapt_diag"}
    options |= {"initvals": [{"mu": [30, 30]}, None], "callback": callback, "tune": 300, "quiet": True}
    with normal_model(), using_clock(VirtualClock(tick=1e-3)):
        idata = pm.sample(anytime_budget="2s", chains=2, cores=1, random_seed=1, **options)
    assert list(idata.posterior.data_vars) == ["mu"] and idata.attrs["sampling_time"] < 2.1
    assert_moments(idata.posterior["mu"], MEAN, SD)
    assert idata.warmup_posterior.sizes["draw"] == idata.warmup_sample_stats.sizes["draw"] == 300
    assert idata.warmup_posterior["mu"][0, 0].min() > 10 > idata.warmup_posterior["mu"][1, 0].max()
    chains, tuning, lengths, gaps = zip(*seen, strict=True)
    assert set(chains) == {0, 1} and sum(tuning) == 600 and set(lengths) == {1} and not np.any(gaps)
    assert pickle.loads(pickle.dumps(pm.sample)) is pm.sample


def test_a_callback_ends_the_run_and_a_trace_comes_back():
    def callback(trace, draw):
        if len(trace) == 1300:
            raise KeyboardInterrupt

    with pytest.warns(pma.SamplingWarning, match="interrupted"):
        trace = run(normal_model(), 30_000, CachingWalk, callback=callback, return_inferencedata=False)
    assert trace.nchains == 2 and 300 < len(trace) < 900 and len(trace.get_sampler_stats("moves")) == 2 * len(trace)


def test_each_argument_of_pm_sample_is_taken_or_refused_by_name():
    refused = {"trace": object(), "keep_warning_stat": True, "nuts_sampler": "nutpie"}
    refused["nuts_sampler_kwargs"] = {"a": 1}
    taken = {*inspect.signature(pma.sample).parameters, "init", "n_init", "jitter_max_retries"}
    assert set(inspect.signature(pm.sample).parameters) - taken == {*refused, "kwargs"}
    for name, value in refused.items():
        with pytest.raises((TypeError, ValueError), match=name):
            pm.sample(model=normal_model(), anytime_budget=1, **{name: value})
    with pytest.raises(ValueError, match="initvals has 3 entries"):
        pma.sample(1, model=normal_model(), chains=2, initvals=[None] * 3)


def test_a_move_that_hangs_is_abandoned():
    class Hanging(CachingWalk):
        def astep(self, *arguments):
            clock.spend(1e6 if clock.glance() > 0.9 else 0)
            return super().astep(*arguments)

    clock = VirtualClock(tick=1e-4)
    with normal_model(), using_clock(clock), pytest.warns(pma.SamplingWarning, match=r"too slow .* mu = \["):
        assert pma.sample(1.5, Hanging(), chains=1, cores=1, **QUIET).attrs["sampling_time"] < 1.7


class Marked(CachingWalk):
    """It diverges when it starts from far above zero, and its energy is a slow autoregression."""

    stats_dtypes_shapes = {"diverging": (bool, []), "energy": (float, [])}  # noqa: RUF012
    energy = 0.0

    def astep(self, point, logp):
        self.energy = 0.95 * self.energy + self.rng.standard_normal()
        return point, [{"diverging": bool(point.data[0] > 5), "energy": self.energy}]


def test_a_draw_is_marked_for_its_own_divergence_and_thinning_hides_none():
    starts = [{"mu": [0.0, 0.0]}, {"mu": [9.0, 0.0]}, {"mu": [0.0, 0.0]}]
    with pytest.warns(pma.SamplingWarning) as caught:
        idata = run(normal_model(), 40_000, Marked, chains=3, max_draws=100, initvals=starts)
    far, diverging = idata.posterior["mu"][..., 0].to_numpy() > 5, idata.sample_stats["diverging"].to_numpy()
    assert far.any() and (diverging == far).all()
    assert idata.sample_stats["divergent_moves"].sum() > 50 * far.sum()
    messages = " ".join(str(warning.message) for warning in caught)
    assert re.search(r"BFMI is 0.[01]", messages) and "diverged in chains 0, 1, 2, above all in mu[left]" in messages
    np.testing.assert_allclose(idata.sample_stats.attrs["bfmi"], 0.1, atol=0.03)
