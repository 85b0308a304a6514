"""Early answers, tolerance, and going on from a finished run."""

import signal
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import assert_evidence, assert_normal_model, assert_same, boxed_model, fit, normal_model, stop_after

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock
from pymc_anytime.engines.smc.engine import SMC
from pymc_anytime.passes.allowance import next_pass
from pymc_anytime.passes.evaluator import Evaluator

MINUTE = {"anytime_budget": 60, "ticks": 30_000}


@pytest.mark.parametrize("growth", [2, 2**0.5])
def test_passes_grow_and_fill_the_time(growth):
    for seconds in np.geomspace(0.1, 1e6, 50):
        plans = [next_pass(seconds, 0, 0.1, growth)]
        while plans[-1].later:
            plans.append(next_pass(seconds - sum(plan.seconds for plan in plans), plans[-1].seconds, 0.1, growth))
        lengths = [plan.seconds for plan in plans]
        assert sum(lengths) == pytest.approx(seconds) and lengths == sorted(lengths) and lengths[0] < 0.31
        assert len(plans) == 1 + plans[0].later


def test_ctrl_c_after_a_tenth_returns_every_chain(monkeypatch):
    clock, report = VirtualClock(tick=1 / 30_000), Evaluator.report

    def interrupting(self, **status):
        if clock.glance() > 6 and not self.signalled():
            signal.raise_signal(signal.SIGINT)
        report(self, **status)

    monkeypatch.setattr(Evaluator, "report", interrupting)
    with pytest.warns(pma.SamplingWarning, match="interrupted"):
        idata = fit(normal_model(), clock=clock, anytime_budget=60)
    assert idata.posterior.sizes == {"chain": 2, "draw": 1000, "side": 2} and idata.attrs["sampling_time"] < 6.2
    assert_normal_model(idata)


def test_a_run_of_several_passes_is_on_time_and_is_replayed(capsys):
    idata = fit(normal_model(), progressbar=True, **MINUTE)
    assert_normal_model(idata, largest_error=0.002)
    assert idata.attrs["sampling_time"] == pytest.approx(60, abs=0.3)
    assert "log evidence" in capsys.readouterr().out
    assert_same(idata, fit(normal_model(), replay=idata))


def test_passes_that_disagree_warn(monkeypatch):
    run = SMC.run

    def losing_mass(self, reference, allowance, saved):
        sample = run(self, reference, allowance, saved)
        lower = sample.summary.log_evidence - 0.3 * allowance.last
        return replace(sample, summary=replace(sample.summary, log_evidence=lower))

    monkeypatch.setattr(SMC, "run", losing_mass)
    with pytest.warns(pma.SamplingWarning, match="passes disagree"):
        fit(normal_model(), anytime_budget=20, ticks=10_000, chains=1)


@pytest.mark.parametrize("cores", [1, 2])
def test_a_tolerance_ends_the_run(cores, tmp_path):
    options = {"anytime_budget": "1h", "tolerance": 0.01, "cores": cores, "checkpoint": tmp_path}
    idata = fit(normal_model(), **options)
    assert_normal_model(idata, largest_error=0.01)
    assert idata.posterior.sizes["draw"] == 1000 and idata.attrs["sampling_time"] < 5 and not idata.attrs["interrupted"]
    assert_same(idata, fit(normal_model(), replay=idata))
    assert_normal_model(fit(normal_model(), **options | {"tolerance": 0.001}), largest_error=0.001)


def expensive(clock):
    return boxed_model(lambda x: clock.spend(0.01) or stats.norm.logpdf(x, 1, 0.5).sum())


EXPENSIVE_EVIDENCE = 2 * stats.norm.logpdf(1, 0, 9.25**0.5)


def test_a_tolerance_ends_importance_sampling():
    clock = VirtualClock()
    idata = fit(expensive(clock), clock=clock, anytime_budget=50, tolerance=0.05, draws=300, chains=1)
    assert_evidence(idata, EXPENSIVE_EVIDENCE, 0.05)
    assert idata.sample_stats["evaluations"] < 2500


@pytest.mark.parametrize("options", [{"tolerance": 0}, {"tolerance": "0.1"}, {"tolerance": 0.1, "moves": 3}])
def test_a_bad_tolerance(options):
    with pytest.raises(ValueError, match="tolerance"):
        fit(normal_model(), **options)


def error_of(idata):
    return float(idata.sample_stats["log_marginal_likelihood_se"].mean())


@pytest.mark.slow
def test_a_larger_budget_goes_on_for_the_difference(tmp_path):
    with pytest.warns(pma.SamplingWarning, match="larger anytime_budget"):
        fit(normal_model(), ticks=500, checkpoint=tmp_path)
    idata = fit(normal_model(), ticks=3000, anytime_budget=10, checkpoint=tmp_path)
    assert_normal_model(idata)
    assert idata.attrs["sampling_time"] == pytest.approx(9, abs=0.1)
    assert_same(idata, fit(normal_model(), anytime_budget=10, checkpoint=tmp_path))
    # A little more loses nothing.
    topped = fit(normal_model(), ticks=3000, anytime_budget=10.5, checkpoint=tmp_path)
    assert error_of(topped) <= error_of(idata) and topped.posterior.sizes == idata.posterior.sizes


@pytest.mark.slow
def test_a_resumed_run_is_nearly_as_precise_as_a_whole_one(tmp_path):
    """A chain's stated error varies by a factor of two, so all chains of several seeds are averaged."""
    resumed = []
    whole = []
    for seed in range(1, 5):
        saving = {"random_seed": seed, "checkpoint": tmp_path / str(seed)}
        with pytest.warns(pma.SamplingWarning, match="larger anytime_budget"):
            fit(normal_model(), ticks=500, **saving)
        resumed.append(error_of(fit(normal_model(), ticks=3000, anytime_budget=10, **saving)))
        whole.append(error_of(fit(normal_model(), ticks=3000, anytime_budget=10, random_seed=seed)))
    assert sum(resumed) < 1.5 * sum(whole)


def test_importance_sampling_keeps_its_evaluations_for_a_larger_budget(tmp_path):
    clock = VirtualClock()
    options = {"clock": clock, "chains": 1, "checkpoint": tmp_path}
    first = fit(expensive(clock), anytime_budget=5, **options)
    second = fit(expensive(clock), anytime_budget=10, **options)
    assert second.sample_stats["particles"].max() > 1.8 * first.sample_stats["particles"].max()
    assert second.sample_stats["evaluations"] == pytest.approx(1000, abs=15)
    assert_evidence(second, EXPENSIVE_EVIDENCE)


@pytest.mark.slow
@pytest.mark.parametrize("saves", [2, 4, 6, 9])
def test_a_kill_among_the_passes_resumes(saves, tmp_path):
    options = {"anytime_budget": 20, "ticks": 10_000, "chains": 1, "checkpoint": tmp_path}
    if saves == 6:
        fit(normal_model(), **options | {"anytime_budget": 2})
    with stop_after(saves):
        fit(normal_model(), **options)
    idata = fit(normal_model(), **options)
    assert_normal_model(idata, largest_error=0.01)
    assert idata.attrs["sampling_time"] < 20


def test_the_passes_are_plotted():
    idata = fit(normal_model(), ticks=400_000)
    axis, values = pma.plot_passes(idata), idata["passes"]["log_marginal_likelihood"].to_numpy()
    np.testing.assert_array_equal([bars.lines[0].get_ydata() for bars in axis.containers], values)
    assert axis.get_ylim()[0] < values[0, -1] < axis.get_ylim()[1]
