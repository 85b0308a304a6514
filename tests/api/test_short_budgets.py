"""Budgets that are too short to temper from the prior, or to absorb a pause of the host."""

import itertools
from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op
from scipy import stats
from support import assert_evidence, assert_moments, assert_normal_model, assert_same, boxed_model, fit, normal_model

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock
from pymc_anytime.kernels.evaluation import Evaluation
from pymc_anytime.model.outputs import Outputs


class Opaque(Op):
    """The identity, in Python and without a gradient."""

    __props__ = ()

    def make_node(self, x):
        return Apply(self, [pt.as_tensor(x)], [x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0].copy()


@cache
def black_box_regression(dim=24):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(60, dim)) + rng.normal(size=(60, 1))
    y = design @ rng.normal(size=dim) + rng.normal(size=60)
    with pm.Model() as model:
        pm.Normal("y", design @ Opaque()(pm.Normal("x", shape=dim)), 1, observed=y)
    covariance = np.linalg.inv(np.eye(dim) + design.T @ design)
    evidence = stats.multivariate_normal(cov=np.eye(60) + design @ design.T).logpdf(y)
    return model, evidence, covariance @ design.T @ y, np.sqrt(covariance.diagonal())


@pytest.mark.slow
@pytest.mark.parametrize(("ticks", "cores"), [(40_000, 1), (40_000, 2), (160_000, 1)])
def test_a_black_box_needs_few_evaluations_and_gains_from_more(ticks, cores):
    model, evidence, mean, sd = black_box_regression()
    idata = fit(model, ticks=ticks, chains=1, draws=300, cores=cores)
    assert_evidence(idata, evidence, largest_error=0.005)
    assert_moments(idata.posterior["x"], mean, sd)
    if (ticks, cores) == (40_000, 1):
        assert_same(idata, fit(model, replay=idata))


@pytest.mark.parametrize("call", range(6))
@pytest.mark.parametrize(("owner", "method", "usual"), [(Evaluation, "rotate", 0), (Outputs, "draws", 5e-4)])
def test_a_pause_while_a_cost_is_measured_does_no_harm(owner, method, usual, call, monkeypatch):
    clock, original, calls = VirtualClock(tick=1e-5), getattr(owner, method), itertools.count()

    def paused(*arguments):
        clock.spend(usual + 0.004 * (next(calls) == call))
        return original(*arguments)

    monkeypatch.setattr(owner, method, paused)
    idata = fit(normal_model(), clock=clock, chains=1, anytime_budget=0.3)
    assert (idata["passes"]["engine"] == "smc").all()
    assert idata.posterior.sizes["draw"] == 1000
    assert_normal_model(idata)


@pytest.mark.parametrize("ticks", [1, 10])
def test_a_chain_whose_time_has_passed_before_it_begins_warns(ticks):
    with pytest.warns(pma.SamplingWarning):
        idata = fit(normal_model(), ticks=ticks)
    assert idata.posterior.sizes["chain"] == 2 and "too short" in idata.attrs["warnings"]


class StoppedHost(VirtualClock):
    """A clock that leaps past the whole budget at one of its readings."""

    def __init__(self, tick, reading):
        super().__init__(tick)
        self._before = itertools.count(reading, -1)

    def now(self):
        self.spend(2.0 * (next(self._before) == 0))
        return super().now()


@pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")
def test_a_host_that_stops_before_the_first_draws_leaves_an_answer_and_a_warning():
    model, engines = boxed_model(lambda x: -x @ x), set()
    for reading in range(6, 40, 3):
        idata = fit(model, clock=StoppedHost(1 / 300, reading), chains=1)
        assert np.isfinite(idata.posterior["x"]).all() and "anytime_budget" in idata.attrs["warnings"]
        assert_same(idata, fit(model, replay=idata))
        engines.add(idata["passes"]["engine"].to_numpy().ravel()[-1])
    assert engines == {"smc", "importance"}
