import threading

import numpy as np
import pymc as pm
import pytest
from pymc.step_methods.compound import BlockedStep
from scipy import stats
from support import (
    MEAN,
    QUIET,
    SD,
    CachingWalk,
    assert_mixed_model,
    assert_moments,
    mixed_model,
    needs_fork,
    normal_model,
)

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock, using_clock


def run(model, make, draws=800, moves=4, waiting=1, **options):
    with model, using_clock(VirtualClock(tick=1)):
        step = pma.AnytimeStep(make(), moves + 0.01, waiting)
        return pm.sample(draws, step=step, **{"tune": 300, "chains": 2, "cores": 1, "random_seed": 1} | QUIET | options)


@pytest.mark.parametrize("make", [pm.NUTS, pm.HamiltonianMC, pm.Slice, pm.Metropolis, pm.DEMetropolisZ, CachingWalk])
def test_each_kernel_recovers_the_posterior(make):
    idata = run(normal_model(), make, moves=3 if make in (pm.NUTS, pm.HamiltonianMC, pm.Slice) else 15)
    assert_moments(idata.posterior["mu"], MEAN, SD, efficiency=0.4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda m: pm.BinaryGibbsMetropolis([m.flag]),
        lambda m: [pm.Slice([m.x]), pm.BinaryMetropolis([m.flag]), pm.CategoricalGibbsMetropolis([m.kind])],
        lambda m: pm.step_methods.CompoundStep([pm.Metropolis([m.x, m.kind]), pm.BinaryGibbsMetropolis([m.flag])]),
    ],
    ids=["completed", "list", "compound"],
)
def test_several_steps(make):
    assert_mixed_model(
        run(mixed_model(), lambda: make(mixed_model()), moves=7, waiting=2, progressbar=True), efficiency=0.2
    )


class SlowGamma(BlockedStep):
    """Draws Gamma(2, 1/2) afresh, in a time proportional to the state that it leaves."""

    def __init__(self, vars, clock):
        self.vars = vars
        self.clock = clock

    def step(self, point):
        self.clock.spend(float(point["x"]))
        return {"x": np.array(self.rng.gamma(2, 0.5))}, [{}]


def gamma_model():
    with pm.Model() as model:
        pm.Gamma("x", 2, 2, default_transform=None)
    return model


@pytest.mark.parametrize("interval", [0.3, 5.0])
def test_draws_have_no_length_bias(interval):
    with gamma_model() as model, using_clock(VirtualClock()) as clock:
        step = pma.AnytimeStep(SlowGamma(model.value_vars, clock), interval)
        # Time that passes between draws must not count either.
        idata = pm.sample(
            int(3000 / min(interval, 1)),
            tune=0,
            step=step,
            chains=1,
            random_seed=1,
            callback=lambda **_: clock.spend(3),
            **QUIET,
        )
    assert_moments(idata.posterior["x"], 1, 0.5**0.5, efficiency=min(interval, 1) / 3)
    # The overrun of a move is charged to the next interval, so moves come at their true rate.
    assert float(idata.sample_stats["moves"].mean()) == pytest.approx(interval, rel=0.05)
    assert float(idata.sample_stats["lag"].mean()) == pytest.approx(0.75, rel=0.1)


def test_tuning_stops_and_divergences_show():
    idata = run(normal_model(), pm.NUTS, draws=50, discard_tuned_samples=False)
    assert len(np.unique(idata.warmup_sample_stats["step_size_bar"][0])) > 100
    assert len(np.unique(idata.sample_stats["step_size_bar"][0, 1:])) <= 2
    reckless = run(normal_model(), lambda: pm.NUTS(step_scale=3, adapt_step_size=False, Emax=5), draws=50, tune=0)
    assert reckless.sample_stats["diverging"].mean() > 0.3
    assert reckless.sample_stats["divergences"][0, -1] > reckless.sample_stats["diverging"][0].sum()


@pytest.mark.parametrize("start_method", [pytest.param("fork", marks=needs_fork), "spawn"])
def test_several_cores(start_method):
    with normal_model():
        step = pma.AnytimeStep(pm.NUTS(), "1ms")
        idata = pm.sample(1000, tune=50, step=step, chains=2, cores=2, mp_ctx=start_method, **QUIET)
    assert idata.sample_stats["moves"].sum() > 0
    assert not np.array_equal(*idata.posterior["mu"].values)


def test_refusals():
    with mixed_model() as model:
        inner = pma.AnytimeStep(pm.Metropolis([model.x]), "1ms")
        with pytest.raises(ValueError, match="hidden chains are stale"):
            pm.sample(50, step=[inner, pm.Metropolis([model.x])], cores=1, **QUIET)
        with pytest.raises(ValueError, match="interleaved already"):
            pma.AnytimeStep(inner, 1)
    with normal_model():
        with pytest.raises(ValueError, match="depend on the other chains"):
            pma.AnytimeStep(pm.DEMetropolis(), 1)
        with pytest.raises(TypeError, match="step must be a step method"):
            pma.AnytimeStep(pm.NUTS, 1)
        with pytest.raises(ValueError, match="interval must be a positive"):
            pma.AnytimeStep([], 0)
        with pytest.raises(ValueError, match="waiting must be at least 1"):
            pma.AnytimeStep([], 1, waiting=0)


def test_snapshots_follow_the_target():
    with gamma_model() as model, using_clock(VirtualClock()) as clock:
        chains = pma.AnytimeChains(SlowGamma(model.value_vars, clock), 3, tune=10, random_seed=1)
    assert chains.tuning
    states = [point["x"] for _ in range(1500) for point in chains.run(10)]
    assert len(states) == 4500
    assert not chains.tuning
    assert stats.kstest(states, stats.gamma(2, scale=0.5).cdf).pvalue > 0.01


def test_a_snapshot_does_not_wait_for_the_move_in_progress():
    entered = threading.Event()
    release = threading.Event()
    calls = []

    class Stuck(BlockedStep):
        def __init__(self):
            self.vars = pm.modelcontext(None).value_vars

        def step(self, point):
            calls.append(None)
            if len(calls) == 8:
                entered.set()
                release.wait(60)
                raise OSError("the solver failed")
            return {"x_log__": np.array(float(len(calls)))}, [{}]

    with pm.Model():
        pm.Exponential("x", 1)
        chains = pma.AnytimeChains(Stuck(), waiting=2)
    chains.start()
    assert entered.wait(60)
    np.testing.assert_allclose([point["x"] for point in chains.snapshot()], np.exp([7, 6]))
    with pytest.raises(RuntimeError, match="running already"):
        chains.run(1)
    release.set()
    chains._thread.join()
    with pytest.raises(OSError, match="the solver failed"):
        chains.stop()


def test_a_step_that_returns_no_statistics():
    class Silent(CachingWalk):
        def step(self, point):
            return super().step(point)[0], []

    assert run(normal_model(), Silent, moves=3).sample_stats["moves"].mean() > 1
