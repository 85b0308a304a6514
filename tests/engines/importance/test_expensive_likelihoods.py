"""Adaptive importance sampling, against exact answers. Each evaluation is charged to the virtual clock."""

import time

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import logsumexp
from support import QUIET, assert_evidence, assert_moments, assert_same, fit, stop_after

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock
from pymc_anytime.storage.checkpoint import Checkpoint

COST = 0.01
CENTRE, SDS = np.array([1.0, -2.0, 0.5]), np.array([0.05, 0.2, 0.5])
EVIDENCE = stats.norm.logpdf(CENTRE, 0, np.hypot(3, SDS)).sum()
VARIANCES = 1 / (SDS**-2 + 1 / 9)


def peak(x):
    return -((((x - CENTRE) / SDS) ** 2).sum(axis=-1) + 3 * np.log(2 * np.pi)) / 2 - np.log(SDS).sum()


def assert_peak(idata):
    assert_moments(idata.posterior["x"], VARIANCES * CENTRE / SDS**2, VARIANCES**0.5)
    assert_evidence(idata, EVIDENCE, 0.05)


def expensive_fit(function, evaluations, cost=COST, vectorized=False, **options):
    """Fit x ~ N(0, 3)^3. Return the result, and the number of points in each call of the function."""
    clock, calls = VirtualClock(), []

    def charged(x):
        calls.append(len(x) if vectorized else 1)
        clock.spend(cost * calls[-1])
        return function(x)

    with pm.Model() as model:
        pma.BlackBox("fit", charged, pm.Normal("x", 0, 3, shape=3), vectorized=vectorized)
    return fit(model, clock=clock, anytime_budget=evaluations * cost, **{"chains": 1} | options), calls


def test_a_few_hundred_evaluations_give_the_answer_in_time():
    idata, calls = expensive_fit(peak, 700)
    assert_peak(idata)
    assert idata.posterior.sizes["draw"] > 200
    assert len(calls) - idata.sample_stats["evaluations"].item() in (1, 2)  # made before the budget starts
    assert 0.97 * 700 < len(calls) <= 702


def test_a_vectorized_function_gets_many_points_at_once():
    idata, calls = expensive_fit(peak, 3000, vectorized=True)
    assert_peak(idata)
    assert sum(calls) - idata.sample_stats["evaluations"].item() in (1, 2)
    assert sum(calls) > 5 * len(calls)


def test_naming_the_particles_gives_the_papers_algorithm():
    idata, _ = expensive_fit(peak, 8000, particles=200, draws=200)
    assert (idata.sample_stats["particles"] == 200).all()
    assert_moments(idata.posterior["x"], VARIANCES * CENTRE / SDS**2, VARIANCES**0.5, 0.25)


def test_too_few_evaluations_are_named():
    with pytest.warns(pma.SamplingWarning, match="too few to trust"):
        expensive_fit(peak, 100)


@pytest.mark.parametrize(("evaluations", "cost"), [(4000, COST), (60_000, 1e-5)])
def test_a_narrow_mode_keeps_its_weight(evaluations, cost):
    weights, centres, sds = np.array([0.7, 0.3]), np.array([2.0, -3.0]), np.array([0.4, 0.12])

    def modes(x):
        return np.logaddexp(*(np.log(weights / sds**3) - ((x[:, None] - centres) ** 2).sum(axis=0) / (2 * sds**2)))

    masses = np.log(weights) + 3 * stats.norm.logpdf(centres, 0, np.hypot(3, sds)) + 1.5 * np.log(2 * np.pi)
    share, (idata, _) = np.exp(masses[1] - logsumexp(masses)), expensive_fit(modes, evaluations, cost)
    assert_evidence(idata, logsumexp(masses))
    assert_moments(idata.posterior["x"][..., 0] < 0, share, np.sqrt(share * (1 - share)))


@pytest.mark.parametrize("outside", [-np.inf, -1e300])
def test_a_wall_through_the_peak(outside):
    idata, _ = expensive_fit(lambda x: peak(x) if x[2] > VARIANCES[2] * CENTRE[2] / SDS[2] ** 2 else outside, 1200)
    assert_evidence(idata, EVIDENCE - np.log(2))


def test_a_simulator_stays_exact():
    clock = VirtualClock()

    def simulate(rng, x, size):
        clock.spend(COST)
        return rng.normal(x, 0.3, size)

    with pm.Model() as model:
        pm.Simulator("y", simulate, pm.Normal("x", 0, 3), epsilon=0.4, observed=[2.0])
    idata = fit(model, clock=clock, anytime_budget=2000 * COST, chains=1)
    assert idata.posterior.sizes["draw"] > 400
    assert_moments(idata.posterior["x"], 2 * 9 / 9.25, (9 * 0.25 / 9.25) ** 0.5)
    assert_evidence(idata, stats.norm.logpdf(2, 0, 9.25**0.5) + np.log(0.4 * np.sqrt(2 * np.pi)))


def test_a_kill_loses_at_most_twenty_seconds_of_evaluations(tmp_path, monkeypatch):
    sizes, save = [], Checkpoint.save
    monkeypatch.setattr(
        Checkpoint, "save", lambda *given: (given[1] == 0 and sizes.append(len(given[3]))) or save(*given)
    )
    with stop_after(70):
        expensive_fit(peak, 700, cost=3.0, checkpoint=tmp_path)
    assert np.diff(sizes).max() == np.ceil(20 / 3.0)
    kept = sizes[-1]
    idata, calls = expensive_fit(peak, 700, cost=3.0, checkpoint=tmp_path)
    assert_peak(idata)
    assert len(calls) < 700 - kept + 30 < 500
    assert idata.sample_stats["particles"][0, -1] > 700 - kept


@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
@pytest.mark.parametrize("cores", [1, 2])
def test_a_run_on_the_real_clock_is_replayed(cores):
    def slow(x):
        time.sleep(0.002)
        return peak(x)

    with pm.Model():
        pma.BlackBox("fit", slow, pm.Normal("x", 0, 3, shape=3))
        first = pma.sample_smc(anytime_budget=1.5, chains=1, cores=cores, **QUIET)
        assert_same(first, pma.sample_smc(replay=first, **QUIET))


@pytest.mark.parametrize(
    ("function", "vectorized", "error", "message"),
    [
        (lambda x: None, False, TypeError, "must return the log-likelihood as a number"),
        (lambda x: -(x**2), False, ValueError, r"one value, but returned shape \(3,\)"),
        (lambda x: -(x**2).sum(), True, ValueError, "one value for each of its"),
        (lambda x: 1 / 0, False, ZeroDivisionError, "division by zero"),
    ],
)
def test_a_function_that_fails_is_named(function, vectorized, error, message):
    with pytest.raises(error, match=message):
        expensive_fit(function, 500, vectorized=vectorized)


def test_a_black_box_is_an_ordinary_term_of_the_model():
    def overwriting(a, b):
        a *= b
        return -a.sum()

    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pma.BlackBox("fit", overwriting, x, 3.0)
        with pytest.raises(TypeError, match="no inputs"):
            pma.BlackBox("other", overwriting)
    value = model.compile_logp(mode="FAST_COMPILE")({"x": np.array([1.0, 2.0])})
    assert value == pytest.approx(stats.norm.logpdf([1, 2]).sum() - 9)
