"""A filter is chosen by its value as well as its variance."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from processes import estimates
from scipy import stats
from scipy.special import logsumexp
from support import assert_evidence, assert_moments, fit

import pymc_anytime as pma
from pymc_anytime.statespace.filters.witnesses import Probe, Trial, shortfall

RNG = np.random.default_rng(1)
GRID = np.linspace(-25, 25, 1001)
DISTANCES = np.hypot(4 + np.cumsum(0.3 + 0.25 * RNG.normal(size=15)), 2) + 0.1 * RNG.normal(size=15)


def mirrored(speed):
    """Only a distance is seen, so each path has a mirror image, which needs the opposite speed."""
    return pma.MarkovProcess(
        pm.Normal.dist(-0.5, 4),
        lambda x, t: pm.Normal.dist(x + speed, 0.25),
        lambda x, t: pm.Normal.dist(pt.sqrt(x**2 + 4), 0.1),
    )


def exact_loglik(speed):
    masses = stats.norm.pdf(GRID, -0.5, 4) * 0.05
    flow = stats.norm.pdf(GRID[:, None], GRID + speed, 0.25) * 0.05
    for time, seen in enumerate(DISTANCES):
        masses = (flow @ masses if time else masses) * stats.norm.pdf(seen, np.hypot(GRID, 2), 0.1)
    return np.log(masses.sum())


@pytest.mark.slow
def test_both_explanations_count_in_the_posterior():
    speeds = np.linspace(-0.7, 0.7, 29)
    terms = np.array([*map(exact_loglik, speeds)]) + stats.norm.logpdf(speeds, 0, 0.5) + np.log(0.05)
    weights = np.exp(terms - logsumexp(terms))
    with pm.Model() as model:
        pma.StateSpace("y", mirrored(pm.Normal("speed", 0, 0.5)), range(15), DISTANCES)
    idata = fit(model, ticks=3_000_000, draws=500)
    mean = weights @ speeds
    assert_moments(idata.posterior["speed"], mean, np.sqrt(weights @ (speeds - mean) ** 2), 0.25)
    assert_evidence(idata, logsumexp(terms))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "twisted"])
def test_both_explanations_count_in_the_likelihood(method):
    speed = pt.dscalar()
    graph = mirrored(speed).loglik(range(15), DISTANCES, 500, method)
    values = estimates(graph, 30, "FAST_COMPILE", [speed], [0.3])
    assert logsumexp(values) - np.log(30) == pytest.approx(exact_loglik(0.3), abs=0.25)


def steered_filter(value):
    return SimpleNamespace(steered=True, trusted=True, estimate=lambda *_: value())


@pytest.mark.parametrize(("lacking", "overtime", "found"), [(0.6, 0, False), (0.6, 8, True), (0.0, 8, False)])
def test_a_short_check_follows_up_a_suspicion(lacking, overtime, found):
    rng = np.random.default_rng(0)
    checked = steered_filter(lambda: rng.normal(-lacking, 0.05))
    witness = steered_filter(lambda: rng.normal(0, 0.05))
    more = iter([True] * overtime)
    trial = Trial(DISTANCES, rng, lambda: False, overtime=lambda: next(more, False))
    gap = shortfall(checked, [witness], [Probe(np.zeros(1))], trial)
    assert gap == pytest.approx(lacking if found else 0, abs=0.1)
    assert next(more, False) == (not lacking)


@pytest.mark.parametrize(("luck", "found"), [(4.0, False), (20.0, True)])
def test_one_high_witness_proves_a_filter_low_only_at_full_odds(luck, found):
    seen = iter([luck, 0.0, 0.0, 0.0])
    more = iter([True] * 3)
    own = steered_filter(lambda: 0.0)
    witness = steered_filter(lambda: next(seen))
    trial = Trial(DISTANCES, RNG, lambda: False, overtime=lambda: next(more, False))
    assert bool(shortfall(own, [witness], [Probe(np.zeros(1))], trial)) == found


@pytest.mark.parametrize("noise", [RNG.normal, np.random.normal, stats.norm.rvs])
def test_noise_from_numpy_is_refused(noise):
    process = pma.MarkovProcess(0.0, lambda x, t: x + noise(), lambda x, t: pm.Normal.dist(x))
    with pytest.raises(ValueError, match=r"pm\.Normal\.dist"):
        process.loglik(range(3), [0, 1, 2])
