"""The compiled NUTS keeps its target, also when it is stopped on the clock."""

import math
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hierarchies import groups_answer, groups_model
from support import QUIET, assert_moments

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock, using_clock
from pymc_anytime.core.schedule import COMPLETED, new_rota
from pymc_anytime.kernels.nuts.chains import NUTSChains, NUTSSettings, RecordedMoves
from pymc_anytime.kernels.nuts.transport import Transported
from pymc_anytime.model.graph_density import GraphDensity
from pymc_anytime.model.prior import origin
from pymc_anytime.model.structure.flat_model import FlatModel


def unmapped(model):
    flat = FlatModel(model)
    density = GraphDensity(flat, origin(flat, drawn=False), True, {})
    density.link()
    return Transported(density)


@cache
def funnel():
    """Trajectories are longer where v is higher."""
    with pm.Model() as model:
        pm.Normal("x", 0, 3 * pt.exp(pm.Normal("v", 0, 0.7)), shape=4)
    return unmapped(model)


def states_at_deadlines(size, queries=3000):
    """Return v of the chain that was moved last, at deadlines that are 1,500 gradients apart."""
    rng = np.random.default_rng(0)
    states = []
    chains = NUTSChains(np.ones((size, 5)), 0.2)
    chains.density = funnel()
    with using_clock(VirtualClock(tick=1)) as clock:
        for _ in range(queries):
            end = clock.now() + 1500
            rota = np.array(new_rota(clock.glance(), chains.active))
            chains.start(NUTSSettings(), 0, end, rng).rotate(rota, end, math.inf)
            chains.take(int(rota[COMPLETED]))
            states.append(chains.positions[chains.active - 1, 0])
            chains.drop_active()
    return np.array(states)


def test_the_extra_chain_removes_the_length_bias():
    assert_moments(states_at_deadlines(2)[None], 0, 0.7)
    assert states_at_deadlines(1).mean() > 10 * 0.7 / math.sqrt(3000)


def many_moves(chains, settings, spells=8):
    rng = np.random.default_rng(0)
    parts = []
    for _ in range(spells):
        chains.start(settings, 0, math.inf, rng).rotate(np.array(new_rota(0.0, chains.active)), math.inf, math.inf)
        parts.append([array.copy() for array in chains.take(chains.made)])
    return RecordedMoves(*map(np.vstack, zip(*parts, strict=True)))


def test_divided_steps_reach_into_a_neck_and_keep_the_target():
    """The chains' own step is stable only where x has a scale above a half."""
    with pm.Model() as model:
        pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 1.2)), shape=2)
    chains = NUTSChains(np.ones((2, 3)), 1.0)
    chains.density = unmapped(model)
    moves = many_moves(chains, NUTSSettings(), spells=30)
    v = moves.rows[:, 0] / 1.2
    assert_moments(np.column_stack([v, moves.rows[:, 1] / np.exp(1.2 * v)])[None], 0, 1, 0.005)
    assert np.mean(v < -2) == pytest.approx(0.0228, abs=0.004)
    assert moves["diverging"].mean() < 0.002 and (moves["n_steps"] > 2 ** moves["tree_depth"]).any()


@pytest.mark.parametrize("depth", [2, 10])
def test_moves_keep_the_target(depth):
    chains = NUTSChains(np.ones((2, 5)), 0.4)
    chains.density = funnel()
    moves = many_moves(chains, NUTSSettings(0.8, depth))
    v = moves.rows[:, 0]
    x = moves.rows[:, 1]
    assert_moments(np.column_stack([v / 0.7, x / np.exp(v) / 3])[None], 0, 1, 0.1 if depth > 2 else 0.002)
    assert moves["tree_depth"].max() <= depth and moves["reached_max_treedepth"].any() == (depth == 2)
    assert (abs(moves["index_in_trajectory"]) <= moves["n_steps"]).all()


def sample(model, ticks=100_000, **options):
    with using_clock(VirtualClock(tick=1 / ticks)):
        return pma.sample(1, model=model, **{"chains": 2, "cores": 1, "random_seed": 1} | QUIET | options)


@pytest.mark.parametrize("centred", [True, False])
def test_sample_takes_the_funnel_out_of_either_form(centred):
    idata = sample(groups_model(centred), target_accept=0.9)
    assert_moments(idata.posterior["tau"], *groups_answer()[1:], 0.3)
    assert not idata.sample_stats["diverging"].any() and idata.sample_stats["n_steps"].mean() < 16
    assert 0.85 < idata.sample_stats["acceptance_rate"].mean() < 0.97


def test_sample_reports_what_pymc_does_and_tunes_only_the_chains_that_it_returns():
    model = groups_model()
    idata = sample(model, tune=200, discard_tuned_samples=False, idata_kwargs={"include_transformed": True})
    assert idata.warmup_posterior.sizes["draw"] == idata.attrs["tuning_steps"] == 200
    renamed = {"depth", "mean_tree_accept", "model_logp", "tree_size", "tune", "warning", "divergences"}
    assert set(pm.NUTS.stats_dtypes_shapes) - renamed <= set(idata.sample_stats.data_vars)
    point = {value.name: idata.posterior[value.name][1, 7].to_numpy() for value in model.value_vars}
    np.testing.assert_allclose(idata.sample_stats["lp"][1, 7], model.compile_logp(mode="FAST_COMPILE")(point))


def test_divergences_are_reported(caplog):
    with pm.Model() as model:
        pm.Potential("wall", pt.switch(pm.Normal("x", shape=2).sum() < 1, 0, -np.inf))
    with caplog.at_level("WARNING", "pymc"), pytest.warns(pma.SamplingWarning, match="diverged.* in x"):
        idata = sample(model, max_draws=500, compute_convergence_checks=True)
    assert idata.sample_stats["diverging"].any() and "divergence" in caplog.text


def test_sample_sums_out_discrete_units():
    y = np.array([-2.0, -1.0, 0.0, 1.0, 3.0])
    with pm.Model() as model:
        pm.Normal("other")
        pm.Normal("y", pm.Bernoulli("z", 0.5, shape=5), 1, observed=y)
    chances = 1 / (1 + np.exp(0.5 - y))
    idata = sample(model)
    assert "tree_depth" in idata.sample_stats
    np.testing.assert_allclose(idata.posterior["z"].mean(("chain", "draw")), chances, atol=0.03)


@pytest.mark.parametrize("prior", [lambda: pm.Normal("top", 0, 1e4), lambda: pm.Flat("top")])
def test_a_start_is_found_far_from_an_impossible_initial_point(prior):
    with pm.Model() as model:
        top = prior()
        pm.Potential("data", pt.switch(top > 5000, -0.5 * ((top - 6000) / 10) ** 2, -np.inf))
    idata = sample(model, chains=1)
    assert "tree_depth" in idata.sample_stats
    assert_moments(idata.posterior["top"], 6000, 10, 0.1)


def test_cheap_moves_are_not_thinned():
    statistics = sample(groups_model(), ticks=200_000, chains=1).sample_stats
    assert statistics["moves"].mean() < 1.1 and statistics.sizes["draw"] > 10_000
