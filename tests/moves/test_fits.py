"""Proposals fitted to a target's values, and fits under a short budget."""

from functools import cache

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import Apply, Op
from scipy import stats
from support import assert_evidence, assert_moments, assert_same, fit

from pymc_anytime.core.clock import VirtualClock
from pymc_anytime.core.group import Group
from pymc_anytime.moves.fitting import FoldFits
from pymc_anytime.moves.mixture import Mixture
from pymc_anytime.moves.quadratic import Probe, ValueFit, terms_in


def unit(dim):
    return Mixture(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None], 8.0)


def probe_of(log_density, usual, once, rng, calls):
    def evaluate(points):
        calls.append(len(points))
        return np.column_stack([points, np.zeros(len(points)), log_density(points)])

    return Probe(evaluate, 1.0, usual, once, rng)


@pytest.mark.parametrize("dim", [5, 12, 40])
def test_values_give_a_normal_target_back(dim):
    rng = np.random.default_rng(dim)
    target = stats.multivariate_normal(rng.normal(size=dim), stats.wishart(2 * dim, np.eye(dim) / dim).rvs(1, rng))
    values, last = ValueFit(Group()), unit(dim)
    for _ in range(5):
        last, error = values.update(last, probe_of(target.logpdf, terms_in(dim), 1e6, rng, []))
    scores = last.inverse_roots[0] @ np.column_stack([target.mean - last.means[0], np.linalg.cholesky(target.cov)])
    divergence = ((scores**2).sum() - dim) / 2 - np.linalg.slogdet(scores[:, 1:])[1]
    assert divergence < 0.05
    assert error < 0.05


def test_values_own_up_to_a_target_with_two_modes():
    probe = probe_of(lambda x: -50 * (abs(x[:, 0]) - 1) ** 2, 1e3, 0, np.random.default_rng(0), [])
    assert ValueFit(Group()).update(unit(10), probe)[1] > 10


def test_a_target_that_is_mostly_zero_costs_no_more_than_is_allowed():
    values, calls = ValueFit(Group()), []
    probe = probe_of(lambda x: np.where(x[:, 0] > 3, 0, -np.inf), 10, 300, np.random.default_rng(0), calls)
    assert all(values.update(unit(10), probe) is None for _ in range(20))
    assert 0 < sum(calls) <= 300 + 11 * len(calls)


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


@pytest.mark.parametrize("options", [{}, {"moves": 4, "cores": 2}], ids=str)
def test_a_black_box_needs_few_evaluations(options):
    model, evidence, mean, sd = black_box_regression()
    idata = fit(model, ticks=40_000, chains=1, draws=300, **options)
    assert_evidence(idata, evidence, largest_error=0.05)
    assert_moments(idata.posterior["x"], mean, sd)
    if not options:
        assert_same(idata, fit(model, replay=idata))


def test_slow_fits_serve_two_stages(monkeypatch):
    model, evidence, mean, sd = black_box_regression()
    clock, update, calls = VirtualClock(tick=1e-5), FoldFits.update, []

    def slow(*arguments):
        calls.append(clock.spend(0.035))
        return update(*arguments)

    monkeypatch.setattr(FoldFits, "update", slow)
    idata = fit(model, clock=clock, chains=1, draws=300)
    assert len(calls) < 0.7 * idata.sample_stats.sizes["stage"]
    assert_evidence(idata, evidence, largest_error=0.05)
    assert_moments(idata.posterior["x"], mean, sd)
