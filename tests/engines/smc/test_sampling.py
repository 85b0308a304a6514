import itertools

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import (
    assert_evidence,
    assert_moments,
    assert_normal_model,
    black_box_model,
    boxed_model,
    fit,
    normal_model,
)

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock
from pymc_anytime.core.resampling import SCHEMES
from pymc_anytime.engines.smc.fold_fits import FoldFits
from pymc_anytime.engines.smc.population import Population
from pymc_anytime.fitted.mixture import Mixture


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"resampling": scheme, "extra": extra}
            for scheme, extra in itertools.product(SCHEMES, ("resample", "resume"))
        ),
        {"shuffle": True},
        {"kernel": pm.smc.IMH, "correlation_threshold": 0.01},
        {"kernel": pm.smc.MH, "threshold": 0.8},
        {"particles": 1500},
        {"moves": 8},
        {"moves": 8, "kernel": pm.smc.MH},
        {"anytime_budget": pma.Budget(1, "moves", "linear", offset=1)},
        {"anytime_budget": pma.Budget(1, schedule="constant")},
        {"anytime_budget": pma.Budget(1, schedule=[1, 1, 5])},
    ],
    ids=str,
)
def test_every_option_gives_the_exact_answer_quietly(options):
    assert_normal_model(fit(normal_model(), ticks=200_000, **options))


@pytest.mark.slow
def test_the_standard_error_of_the_evidence_is_calibrated():
    from support import EVIDENCE

    statistics = fit(normal_model(), ticks=1_200_000, chains=60, draws=200).sample_stats
    scores = (statistics["log_marginal_likelihood"] - EVIDENCE) / statistics["log_marginal_likelihood_se"]
    assert abs(float(scores.mean())) < 4 / np.sqrt(60)
    assert abs(float(scores.std()) - 1) < 4 / np.sqrt(120)


def test_fixed_moves_repeat_from_the_seed():
    first, again, other = (
        fit(normal_model(), moves=3, random_seed=seed, ticks=10 * n) for n, seed in ((1, 5), (7, 5), (1, 6))
    )
    np.testing.assert_array_equal(first.posterior["mu"], again.posterior["mu"])
    assert not np.array_equal(first.posterior["mu"], other.posterior["mu"])
    assert (first.sample_stats["moves"].fillna(3) == 3).all()


def test_the_budget_covers_all_chains():
    assert 0.9 < fit(normal_model(), ticks=200_000, chains=3).sample_stats.attrs["sampling_time"] < 1.01


def test_the_population_follows_the_cost():
    small, large = (fit(normal_model(), ticks=ticks, draws=200).sample_stats["particles"].max() for ticks in (3e4, 6e5))
    assert large > 8 * small


def slow_where_positive(clock):
    """x ~ N(0, 1), whose likelihood is flat, but takes thirty times as long for positive x."""

    def likelihood(x):
        clock.spend(0.03 if x > 0 else 0.001)
        return 0.0

    return black_box_model(likelihood)


@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
@pytest.mark.parametrize("dropped", ["the active particle", "the next one"])
def test_the_sampler_drops_the_active_particle(dropped, monkeypatch):
    if dropped == "the next one":
        drop = Population.drop
        monkeypatch.setattr(
            Population, "drop", lambda self, start, count: drop(self, (start + 1) % len(self.rows), count)
        )
    # A random walk with small steps: the time of a move then depends on the state that it starts from.
    unit = Mixture(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)), 50.0)
    monkeypatch.setattr(FoldFits, "_refit", lambda *_: unit)
    monkeypatch.setattr("pymc_anytime.kernels.adaptive.WalkKernel._walk_target", 0.8)
    clock = VirtualClock()
    idata = fit(
        slow_where_positive(clock), clock=clock, anytime_budget=400, chains=400, draws=2, particles=2, kernel=pm.smc.MH
    )
    positive = int((idata.posterior["x"] > 0).sum())
    fair = stats.binomtest(positive, idata.posterior["x"].size).pvalue
    assert fair > 0.001 if dropped == "the active particle" else fair < 1e-5


def costly(clock, sd=0.5):
    """Slow, but not enough for importance sampling."""

    def likelihood(x):
        clock.spend(0.0005)
        return -0.5 * ((x - 1) / sd) ** 2

    return black_box_model(likelihood)


def test_unaffordable_draws_are_not_padded_and_only_logged(caplog):
    clock = VirtualClock()
    with caplog.at_level("INFO", "pymc"):
        draws = fit(costly(clock), clock=clock, anytime_budget=2, draws=2000).posterior["x"].to_numpy()
    assert f"{draws.shape[1]} of the 2000 draws" in caplog.text
    assert 100 < draws.shape[1] < 2000
    assert len(np.unique(draws)) > 0.9 * draws.size
    assert_moments(draws, 0.8, 0.2**0.5)


def test_a_budget_that_is_too_short_says_so():
    clock = VirtualClock()
    with pytest.warns(pma.SamplingWarning) as caught:
        idata = fit(costly(clock, sd=1e-5), clock=clock, anytime_budget=0.05)
    text = " ".join(str(warning.message) for warning in caught)
    assert "too short to reach beta = 1" in text
    assert (idata["checks"]["status"].sel(check="sample_size") == "failed").all()
    assert (idata.sample_stats["beta"].max("stage") == 1).all()
    assert idata.sample_stats.attrs["sampling_time"] < 0.0525


def test_particles_that_do_not_mix_say_so():
    with pytest.warns(pma.SamplingWarning):
        idata = fit(costly(VirtualClock(), sd=1e-4), moves=1, kernel=pm.smc.MH, draws=100, threshold=0.2)
    assert (idata["checks"]["status"].sel(check="mixing") == "failed").any()


def wide_regression(dim=30):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(80, dim)) + rng.normal(size=(80, 1))
    y = design @ rng.normal(size=dim) + rng.normal(size=80)
    with pm.Model() as model:
        pm.Normal("y", design @ pm.Normal("beta", shape=dim), 1, observed=y)
    return model, stats.multivariate_normal(cov=np.eye(80) + design @ design.T).logpdf(y)


def test_few_particles_for_the_dimension_are_right_with_gradients_and_warn_without():
    model, exact = wide_regression()
    assert_evidence(fit(model, moves=4, draws=200), exact)
    with pytest.warns(pma.SamplingWarning) as caught:
        fit(model, kernel=pm.smc.MH, moves=10, draws=200)
    assert any("did not mix" in str(warning.message) for warning in caught)


def test_slow_resampling_does_not_take_the_time_of_the_moves(monkeypatch):
    """On a slow network, it takes longer than the time that a stage has left for its moves."""
    clock = VirtualClock(tick=2e-5)
    resample = Population.resample
    monkeypatch.setattr(Population, "resample", lambda *given: clock.spend(0.1) or resample(*given))
    idata = fit(boxed_model(lambda x: -x @ x, width=100), clock=clock, chains=1, resampling="stratified")
    assert (idata["sample_stats"]["moves"] > 1).all()
    assert_evidence(idata, -np.log(20_001))
