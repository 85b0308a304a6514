"""Other data of the same shapes compile nothing, and give their own result."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import assert_evidence, fit

from pymc_anytime.model.evaluation.codegen import routine
from pymc_anytime.model.prior import origin
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.model.vector_function import VectorFunction


def test_the_counts_of_an_ab_test():
    with pm.Model() as model:
        trials = pm.Data("trials", np.array([40, 50]))
        successes = pm.Data("successes", np.array([7, 11]))
        pm.Binomial("y", trials, pm.Beta("rate", 1, 1, shape=2), observed=successes)
        fit(model)
        compiled = len(routine._compiled)
        for trials, successes in [([90, 60], [30, 12]), ([2, 2], [0, 0]), ([1, 3], [1, 3])]:
            pm.set_data({"trials": np.array(trials), "successes": np.array(successes)})
            assert_evidence(fit(model), -np.log1p(trials).sum())
    assert len(routine._compiled) == compiled


def likelihood_and_gradient(model):
    flat = FlatModel(model)
    start = origin(flat, drawn=False)
    return [
        VectorFunction(flat, [start.unboxed], {}, "the likelihood"),
        VectorFunction(flat, start[:2], {}, "the gradient", gradient=True),
    ]


def keys_of(model):
    return [function._separated.key for function in likelihood_and_gradient(model)]


# Each has a likelihood, given three effects and the data, and two values of the data.
CASES = {
    "a count": (lambda effects, data: pm.Poisson("y", pt.exp(effects[0]), observed=data), 5, 0),
    "outcomes": (lambda effects, data: pm.Bernoulli("y", logit_p=effects, observed=data), [0, 1, 1], [1, 1, 1]),
    "categories": (lambda effects, data: pm.Categorical("y", logit_p=effects, observed=data), [0, 2], [1, 1]),
    "totals": (
        lambda effects, data: pm.Multinomial("y", data.sum(), pm.math.softmax(effects), observed=data),
        [4, 0, 9],
        [3, 3, 3],
    ),
    "codes": (lambda effects, data: pm.Normal("y", effects[data], observed=[0.3, 0.7]), [0, 2], [1, 1]),
    "one code": (lambda effects, data: pm.Normal("y", effects[data], observed=0.3), 0, 2),
    "a scale": (lambda effects, data: pm.Normal("y", effects, data, observed=[0.3, 0.7, 0.1]), 1.7, 1.0),
    "many counts": (
        lambda effects, data: pm.Poisson("y", pt.exp(effects[0]), observed=data),
        np.arange(50),
        np.arange(1, 51),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_shared_data_are_no_part_of_the_code(name):
    observe, first, second = CASES[name]
    with pm.Model() as model:
        observe(pm.Normal("effects", shape=3), pm.Data("data", np.array(first)))
        before = keys_of(model)
        pm.set_data({"data": np.array(second)})
    assert keys_of(model) == before


def test_a_new_model_with_other_counts_has_the_same_code():
    def keys(trials, successes):
        with pm.Model() as model:
            pm.Binomial("y", trials, pm.Beta("rate", 1, 1, shape=2), observed=successes)
        return keys_of(model)

    assert keys([40, 50], [7, 11]) == keys([90, 60], [30, 12])


def test_data_that_decide_a_shape_are_part_of_the_code():
    effects = np.array([0.1, 0.2, 0.4])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effects", shape=3)[: pm.Data("count", np.array(1))].sum(), observed=0.0)
        for count in (1, 2):
            pm.set_data({"count": np.array(count)})
            likelihood = likelihood_and_gradient(model)[0]
            likelihood.link()
            out = np.empty(1)
            likelihood.fill(np.append(effects, [0.0, 0.0]), out)
            assert likelihood.generated
            assert out[0] == pytest.approx(stats.norm.logpdf(effects[:count].sum()))
