"""The rules that steer adaptive importance sampling, one at a time and without a model."""

import numpy as np
import pytest
from scipy import stats

from pymc_anytime.core.weights import effective_size
from pymc_anytime.engines.importance.cluster import Cluster
from pymc_anytime.engines.importance.cluster_set import ClusterSet
from pymc_anytime.engines.importance.evaluations import Evaluations
from pymc_anytime.engines.importance.evidence_and_draws import equally_weighted
from pymc_anytime.engines.importance.iteration_plans import IterationPlanner
from pymc_anytime.engines.importance.surrogate import FitEffort, Surrogate, SurrogateRecord
from pymc_anytime.fitted.mixture import Mixture

EFFORT = FitEffort(centres=50, steps=0, candidates=300)
PRIOR_SD = 5.0


def log_prior(points):
    return stats.norm.logpdf(points[:, 0], 0, PRIOR_SD)


def bump(mean):
    return Mixture(np.ones(1), np.full((1, 1), mean), np.ones((1, 1, 1)), 6.0)


def prior_draws(log_likelihood, size=1000):
    points = np.random.default_rng(0).normal(0, PRIOR_SD, (size, 1))
    evaluations = Evaluations(1)
    evaluations.add(np.column_stack([points, log_prior(points), log_likelihood(points[:, 0])]), np.zeros(size, int))
    return evaluations


def two_modes(nats_lower):
    """Return the clusters of a model with a mode at -6 and a lower one at 6. Only the first has a cluster yet."""
    evaluations = prior_draws(lambda x: np.logaddexp(-((x + 6) ** 2) / 2, -((x - 6) ** 2) / 2 - nats_lower))
    clusters = ClusterSet(evaluations, log_prior)
    clusters.members.append(Cluster(bump(-6.0), 1.0, seen=len(evaluations)))
    return clusters


def propose(clusters):
    return clusters.propose(100, EFFORT, False, np.random.default_rng(0))


def test_a_cluster_about_a_new_mode_is_kept_for_a_while_and_then_dropped_if_it_has_no_mass():
    clusters = ClusterSet(prior_draws(lambda x: -50 * (x + 6) ** 2), log_prior)
    clusters.members.append(Cluster(bump(-6.0), 1.0, seen=1000))
    clusters.add_around(bump(6.0))
    counts = []
    for _ in range(6):
        propose(clusters)
        counts.append(len(clusters.members))
    assert counts[1] == 2
    assert counts[-1] == 1


def test_a_light_cluster_gets_more_than_its_share_of_the_draws():
    clusters = two_modes(nats_lower=6)
    clusters.members.append(Cluster(bump(6.0), 1.0, seen=1000))
    mixture = propose(clusters).mixture
    assert mixture.weights[mixture.means[:, 0] > 0].sum() > 0.03


@pytest.mark.parametrize(("beta", "count"), [(1.0, 1), (0.1, 2)])
def test_clusters_in_one_place_join_only_at_one_temperature(beta, count):
    clusters = two_modes(nats_lower=100)
    clusters.members.append(Cluster(bump(-5.8), beta, seen=1000))
    propose(clusters)
    assert len(clusters.members) == count


def test_points_on_a_floor_do_not_hold_back_the_first_beta():
    likelihood = np.append(np.full(900, -1e300), -np.linspace(0, 100, 100))
    cluster = Cluster(bump(0.0))
    cluster.raise_beta(np.zeros(1000), likelihood, wanted=200)
    assert effective_size(cluster.beta * likelihood) == pytest.approx(50, rel=0.1)


def test_a_surrogate_does_not_promise_much_more_than_it_has_seen():
    points = np.linspace(-1, 1, 30)[:, None]
    surrogate = Surrogate(points, points[:, 0], 1.0, points, EFFORT, None, SurrogateRecord())
    assert 0 < surrogate.tempered(np.array([[50.0]])).item() < 2


def test_uneven_weights_give_fewer_draws_and_not_copies():
    evaluations = prior_draws(lambda x: -(x**2) / 2)
    log_weights = np.random.default_rng(1).normal(0, 1.5, 1000)
    rows = equally_weighted(evaluations, log_weights, 1000, np.random.default_rng(0))
    assert len(rows) > 20
    assert len(np.unique(rows[:, 0])) > 0.9 * len(rows)


def test_iterations_grow_only_once_the_proposals_cover_the_posterior():
    planner = IterationPlanner(seconds=1000, dim=3, workers=1)
    learning = planner.plan(30_000, learning=True, noisy=False, rate=100)
    settled = planner.plan(30_000, learning=False, noisy=False, rate=100)
    assert settled.size > 5 * learning.size


def test_a_machine_that_fits_slowly_gets_rougher_fits():
    planner = IterationPlanner(seconds=100, dim=3, workers=1)
    first = planner.plan(1000, learning=True, noisy=False, rate=100)
    planner.learn_fit_time(first.fit_seconds, 9 * first.fit_seconds)
    assert planner.plan(1000, learning=True, noisy=False, rate=100).effort.candidates < first.effort.candidates / 2


def test_a_fit_that_had_nothing_to_do_says_nothing_of_the_machine():
    planner = IterationPlanner(seconds=100, dim=3, workers=1)
    planner.learn_fit_time(1.0, 1e-6)
    assert planner.slowness == 1


def test_quick_evaluations_get_a_fair_part_of_an_iteration():
    rate = 1e5
    plan = IterationPlanner(seconds=2, dim=3, workers=1).plan(1000, learning=True, noisy=False, rate=rate)
    assert plan.size / rate > 0.2 * plan.fit_seconds
