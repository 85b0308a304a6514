"""The rules that steer a pass of SMC, one at a time and without a model."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from pymc_anytime.core.budget import Budget
from pymc_anytime.core.group import Group
from pymc_anytime.diagnostics.finding import Context
from pymc_anytime.engines.smc.checks import check_pass
from pymc_anytime.engines.smc.mixing import MixingMonitor
from pymc_anytime.engines.smc.population import Population
from pymc_anytime.engines.smc.stage_history import StageHistory
from pymc_anytime.engines.smc.stage_plans import Outlook, StagePlanner, moves_to_decorrelate, stage_size
from pymc_anytime.engines.smc.summary import Bridge
from pymc_anytime.engines.smc.tempering import Tempering
from pymc_anytime.passes.allowance import Allowance
from pymc_anytime.passes.products import new_stage

DENSITY = SimpleNamespace(dim=2, width=4, launch_sizes=[1])


def population_of(positions, likelihood=0.0):
    rows = np.zeros((len(positions), positions.shape[1] + 2))
    population = Population(rows, positions.shape[1], Group())
    population.positions[:] = positions
    population.likelihood[:] = likelihood
    return population


def normal_draws(size, dim=2, seed=0):
    return np.random.default_rng(seed).normal(size=(size, dim))


def tempering():
    return Tempering(DENSITY, SimpleNamespace(mixture=None), 0.5, np.random.default_rng(0))


def planner(cost):
    """Plans one second, on a clock that stands at zero."""
    options = SimpleNamespace(budget=Budget(1), particles=None, unconstrained=True)
    allowance = Allowance(seconds=1, end=1, draws=1000, room=1e9)
    evaluator = SimpleNamespace(allowance=allowance, cost=cost, group=Group(), now=lambda: 0.0)
    return StagePlanner(options, evaluator, DENSITY.dim)


def test_a_population_grows_by_steps_however_cheap_the_moves_seem():
    assert 100 < stage_size(1e9, 4, size=100) < 1000


def test_a_population_is_not_shrunk_until_it_cannot_choose_a_temperature():
    assert stage_size(3, 4, size=100) >= 10


@pytest.mark.parametrize(("correlation", "aim"), [(0.0, 0.1), (1.0, 0.1), (0.5, 0.0), (0.5, 1.0)])
def test_extreme_correlations_ask_for_a_finite_number_of_moves(correlation, aim):
    assert 1 < moves_to_decorrelate(10, correlation, aim) < 1000


def test_draws_that_were_weighted_straight_to_the_posterior_are_kept_without_time_to_move_them():
    last_stage = Outlook(np.ones(1), 0.0)
    assert planner(cost=0.01).plan(0, last_stage, 1000, 600.0, DENSITY).size == 600
    assert planner(cost=0.01).plan(3, last_stage, 1000, 600.0, DENSITY).size < 100


def test_the_last_stage_keeps_time_to_return_a_large_population():
    plan = planner(cost=1e-8).plan(3, Outlook(np.ones(1), 0.0), 10**6, 5e5, DENSITY)
    assert 0.5 < plan.end < 0.95


def test_folds_are_assigned_anew_only_once_one_has_lost_its_weight():
    population = population_of(normal_draws(320))
    population.folds[:] = np.arange(320) < 150
    population.balance_folds()
    assert population.folds.sum() == 150
    population.weigh(-5.0 * population.folds)
    population.balance_folds()
    assert population.weights @ population.folds == pytest.approx(0.5, abs=0.1)


def test_the_rotation_starts_at_a_random_particle():
    options = SimpleNamespace(resampling="systematic", shuffle=False, extra="resample")
    starts = set()
    for seed in range(20):
        population = population_of(normal_draws(100))
        population.resample_for_moves(100, np.ones(1), 1, options, np.random.default_rng(seed))
        starts.add(population.next_row)
    assert len(starts) > 10


def test_one_stranded_particle_does_not_decide_the_correlation():
    population = population_of(normal_draws(2000))
    population.positions[0] = 300
    monitor = MixingMonitor(population)
    population.positions[1:] = normal_draws(1999, seed=1)
    assert monitor.correlation(dropped=range(0)) < 0.1


def test_chance_correlations_in_many_dimensions_are_discounted():
    population = population_of(normal_draws(50, dim=100))
    monitor = MixingMonitor(population)
    population.positions[:] = normal_draws(50, dim=100, seed=1)
    assert monitor.correlation(dropped=range(0)) < 0.15


def test_beta_is_chosen_from_the_few_particles_above_a_floor():
    likelihood = np.full(100_000, -1e300)
    likelihood[1::500] = -1000 * np.random.default_rng(0).exponential(size=200)
    population = population_of(normal_draws(100_000), likelihood)
    log_weights = tempering().advance(population, 0.5, hurried=False)
    assert population.effective_size(log_weights) == pytest.approx(100, rel=0.05)


def test_absurd_draws_of_the_prior_do_not_forecast_endless_stages():
    likelihood = -np.append(np.linspace(0, 10, 200), np.logspace(1, 25, 800))
    targets = tempering()
    targets.advance(population_of(normal_draws(1000), likelihood), 0.5, hurried=False)
    assert targets.beta < 1e-8
    assert len(targets.outlook().costs) < 10


def summary_of(product):
    """Sum up a pass whose bridge gives a log evidence of zero. Both estimates have a standard error of 0.1."""
    bridge = Bridge(log_evidence=0.0, variance=0.01, shortfall=0.0, overlap=1.0)
    stages = [new_stage({"beta": 1.0}, 500.0, 1000, 1)]
    return StageHistory(stages, log_evidence=product, evidence_variance=0.01, bridge=bridge).summary(known_start=True)


def test_two_estimates_of_the_evidence_that_agree_are_averaged():
    summary = summary_of(0.2)
    assert summary.log_evidence == pytest.approx(0.1)
    assert summary.error == pytest.approx(0.1 / math.sqrt(2))


def test_a_product_far_below_the_bridge_is_ignored_and_one_far_above_is_a_fault():
    lagging = summary_of(-3.0)
    assert lagging.log_evidence == 0
    assert lagging.measures["gap"] == 0
    assert summary_of(3.0).measures["gap"] == 3


@pytest.mark.parametrize(("correlation", "status"), [(0.1, "passed"), (1.0, "failed")])
def test_copies_that_were_not_moved_do_not_count_for_a_product_without_a_bridge(correlation, status):
    history = StageHistory()
    for stage in range(6):
        history.add_weights(-1.0, ess=250.0, size=1000)
        history.stages.append(new_stage({"beta": stage / 5}, 250.0, 1000, 1))
        history.add_moves(5.0, accepted=0.5, correlation=correlation if stage < 5 else 0.0, size=1000)
    findings = check_pass(history.summary(known_start=True), Context(dim=2))
    assert findings["mixing"].status == status


def test_a_population_is_not_shrunk_below_the_narrowest_launch_of_a_device():
    on_a_device = SimpleNamespace(dim=2, width=4, launch_sizes=[64, 1024])
    assert planner(cost=0.1).plan(3, Outlook(np.ones(5), 0.0), 1000, 600.0, on_a_device).size == 64


def test_each_block_gets_its_share_of_every_family():
    options = SimpleNamespace(resampling="systematic", shuffle=False, extra="resample")
    population = population_of(np.repeat([[-1.0], [1.0]], 50, axis=0))
    population.resample_for_moves(100, np.ones(1), 100, options, np.random.default_rng(0))
    assert population.positions.reshape(2, 100).mean(axis=1).tolist() == [0, 0]
