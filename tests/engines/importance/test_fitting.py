"""The parts from which an iteration's proposal is made."""

import json

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from pymc_anytime.core.weights import effective_size
from pymc_anytime.diagnostics.importance_weights import drift, truncated
from pymc_anytime.engines.importance.candidates import draw_candidates
from pymc_anytime.engines.importance.network import Network
from pymc_anytime.engines.importance.proposal import Proposal, blend
from pymc_anytime.engines.importance.surrogate import FitEffort, Surrogate, SurrogateRecord
from pymc_anytime.fitted.copula import fit_copula
from pymc_anytime.fitted.mixture import Mixture


def ball(dim, width=1.0):
    return Mixture(np.ones(1), np.zeros((1, dim)), width * np.eye(dim)[None], 8.0)


@pytest.mark.parametrize("seed", range(5))
def test_a_proposal_with_copulas_draws_from_its_own_density_and_is_stored(seed):
    rng, dim = np.random.default_rng(seed), 1 + seed
    points = rng.gamma(2, size=(300, dim)) @ rng.normal(size=(dim, dim)) + 5 * rng.integers(2, size=(300, 1))
    parts = [Proposal(ball(dim, 4), (fit_copula(sign * points, rng.random(300), 6.0)[0],), (0.7,)) for sign in (1, -1)]
    proposal = blend(parts, [1, 3])
    draws = proposal.draw(40_000, rng)
    # The ratio of any part's density to the whole has the mean one, and so has it in each half of the draws.
    for part in (*proposal.copulas, proposal.mixture):
        ratios = np.exp(part.log_density(draws) - proposal.log_density(draws)).reshape(2, -1)
        np.testing.assert_array_less(abs(ratios.mean(axis=1) - 1), 4.5 * ratios.std() / 20_000**0.5)
    stored = Proposal.from_plain(json.loads(json.dumps(proposal.plain())))
    np.testing.assert_array_equal(stored.log_density(draws), proposal.log_density(draws))


def test_a_copula_evens_out_the_weights_of_many_skewed_margins():
    rng = np.random.default_rng(0)
    copula, _ = fit_copula(rng.gumbel(size=(3000, 25)), np.ones(3000), 25.0)
    draws = copula.draw(20_000, rng)
    log_weights = stats.gumbel_r.logpdf(draws).sum(axis=1) - copula.log_density(draws)
    assert effective_size(log_weights) > 5000
    assert logsumexp(log_weights) == pytest.approx(np.log(20_000), abs=0.05)


def test_there_is_no_copula_for_a_coordinate_that_does_not_vary():
    assert fit_copula(np.column_stack([np.arange(9.0), np.zeros(9)]), np.ones(9), 6.0) is None


@pytest.mark.parametrize(("dim", "size"), [(9, 500), (24, 900)])
def test_a_surrogate_finds_a_few_higher_terms_among_too_many(dim, size):
    def function(x):
        return -((x[:, 3] - x[:, 0] ** 2) ** 2) - (x[:, 5] - x[:, 1]) ** 2 - (x**2).sum(axis=1) / 2

    points, fresh = np.random.default_rng(0).normal(0, 0.8, (2, size, dim))
    surrogate = Surrogate(points, function(points), 1.0, fresh, FitEffort(size, 0, 0), None, SurrogateRecord())
    assert min(surrogate.record_after(fresh, function(fresh)).mean_errors) < 1e-3


def decay_fit(x):
    """A sum of squares with a thin, bent valley and an unknown noise."""
    times = np.linspace(0, 1, 12)
    residuals = np.exp(0.3 * x[:, :1] - (1 + 0.4 * x[:, 1:2]) * times) + 0.3 * x[:, 2:3] - np.exp(-times)
    return -((residuals / 0.05) ** 2).sum(axis=1) * np.exp(-0.4 * x[:, 3]) / 2 - 2.4 * x[:, 3]


def test_the_network_is_chosen_where_it_follows_a_valley_best():
    draws = np.random.default_rng(0).normal(size=(8000, 4))
    points, fresh = np.array_split(draws[decay_fit(draws) > -40], 2)
    points = points[:400]
    surrogate = None
    record = SurrogateRecord()
    for _ in range(4):
        surrogate = Surrogate(points, decay_fit(points), 1.0, fresh, FitEffort(200, 15, 0), surrogate, record)
        record = surrogate.record_after(fresh, decay_fit(fresh))
    *radial, network = record.mean_errors
    assert network < 0.1 and network < min(radial) / 2
    near = fresh[decay_fit(fresh) > -3]
    assert np.median(abs(surrogate.tempered(near) + decay_fit(points).max() - decay_fit(near))) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_a_network_keeps_its_function_in_other_coordinates(seed):
    rng = np.random.default_rng(seed)
    network, points = Network.first(rng.normal(size=3), rng.normal(size=(3, 3)), rng), rng.normal(size=(50, 3))
    network = network.fitted(points, (points**4).sum(axis=1), 7.0, 1e-3, 3)
    moved = network.moved(rng.normal(size=3), rng.normal(size=(3, 3)) + 2 * np.eye(3), 2.5, -1.0)
    np.testing.assert_allclose(moved.depths(points), 2.5 * network.depths(points) - 1, rtol=2e-3, atol=2e-3)


def test_a_truncated_proposal_draws_from_its_own_density_and_is_stored():
    rng = np.random.default_rng(0)
    proposal = Proposal(ball(2, 2.0)).truncated(np.array([1.0, np.inf]), 200_000, rng)
    draws = proposal.draw(40_000, rng)
    assert abs(draws[:, 0]).max() <= 1 and proposal.log_density(np.array([[1.1, 0]])) == -np.inf
    assert np.exp(stats.norm.logpdf(draws[:, 1]) - proposal.log_density(draws)).mean() == pytest.approx(2, rel=0.02)
    stored = Proposal.from_plain(json.loads(json.dumps(proposal.plain(), allow_nan=False)))
    np.testing.assert_array_equal(stored.log_density(draws), proposal.log_density(draws))


def test_truncation_cuts_one_lucky_weight_and_leaves_even_ones():
    even = np.random.default_rng(0).normal(size=2000)
    np.testing.assert_array_equal(truncated(even), even)
    assert effective_size(lucky := np.append(even, 8.0)) < 5 and effective_size(truncated(lucky)) > 400


def test_candidates_follow_a_valley_that_the_proposal_has_lost():
    def valley(x):
        return -((x[:, 0] - 3) ** 2) / 2 - ((x[:, 1] - x[:, 0] ** 2 / 4) / 0.02) ** 2 / 2

    lost = Proposal(Mixture(np.ones(1), np.zeros((1, 2)), np.diag([0.3, 0.03])[None], 8.0))
    reached = []
    for noisy in (True, False):
        points, weights = draw_candidates(valley, lost, 4000, noisy, np.random.default_rng(0))
        assert weights.sum() == pytest.approx(1) and len(points) == 4000
        reached.append(weights @ points[:, 0])
    assert reached[0] < 1 and reached[1] > 1.5 * reached[0]


def test_under_noise_a_far_peak_of_the_surrogate_gets_a_small_share():
    def spiked(x):
        return np.where(abs(x[:, 0]) > 2.2, 8.0, -(x[:, 0] ** 2) / 2)

    points, weights = draw_candidates(spiked, Proposal(ball(1)), 20_000, True, np.random.default_rng(0))
    assert weights @ (abs(points[:, 0]) > 2.2) == pytest.approx(0.02)


def test_only_a_rise_beyond_chance_is_a_drift():
    assert drift([(-9.0, 1.0), (-1.3, 0.002), (-1.1, 0.0015), (-1.0, 0.001)]) == pytest.approx(0.3, abs=0.01)
    assert drift([(-1.02, 0.002), (-1.0, 0.001)]) == drift([(-0.7, 0.002), (-1.0, 0.001)]) == drift([(1.0, 0.1)]) == 0
