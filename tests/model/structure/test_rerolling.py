"""Variables that are named in a loop give the same density as in PyMC, from a graph that does not grow with them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise
from scipy import stats
from support import assert_evidence, fit

from pymc_anytime.model.evaluation.performing import perform_graph
from pymc_anytime.model.evaluation.rewriting import stabilised
from pymc_anytime.model.prior import origin
from pymc_anytime.model.structure.flat_model import FlatModel, total
from pymc_anytime.model.structure.initial_point import initial_point
from pymc_anytime.model.vector_function import VectorFunction

GROUPS = 14  # just enough like terms to be joined


def centred(rng):
    mean = pm.Normal("mean")
    spread = pm.HalfNormal("spread")
    for g in range(GROUPS):
        pm.Normal(f"y{g}", pm.Normal(f"a{g}", mean, spread), pm.HalfNormal(f"s{g}"), observed=rng.normal(size=2 + g))


def elements_of_a_vector(rng):
    effects = pm.Normal("mean") + pm.HalfNormal("spread") * pm.Normal("z", dims="group")
    for g in range(GROUPS):
        pm.Poisson(f"y{g}", pt.exp(effects[g]), observed=pm.Data(f"counts{g}", rng.poisson(2, size=1 + g % 3)))


def regressions(rng):
    for g in range(GROUPS):
        chance = pm.math.sigmoid(rng.normal(size=(3 + g, 2)) @ pm.Normal(f"b{g}", 0.5 * g, shape=2))
        pm.Bernoulli(f"y{g}", chance, observed=rng.integers(2, size=3 + g))


def matrices(rng):
    shared = pm.Normal("shared", shape=3)
    for g in range(GROUPS):
        rows = pm.Normal(f"a{g}", shape=(2 + g % 2, 1))
        pm.StudentT(f"y{g}", nu=4, mu=rows * shared, observed=rng.normal(size=(2 + g % 2, 3)))


def a_chain(rng):
    level = pm.Normal("start")
    for g in range(GROUPS):
        level = pm.Normal(f"a{g}", level)
        pm.Normal(f"y{g}", level, observed=rng.normal() + 0.1)


def scales_that_may_be_negative(rng):
    for g in range(GROUPS):
        pm.Normal(f"y{g}", 0, 2.2 + pm.Normal(f"a{g}") * np.array([0.1, 1.1]), observed=rng.normal(size=2))


def slopes(rng):
    for g in range(GROUPS):
        line = pm.Normal(f"b{g}", shape=2)
        pm.Normal(f"y{g}", line[0] + line[1] * rng.normal(size=2 + g), observed=rng.normal(size=2 + g))


def shared_coefficients(rng):
    coefficients = pm.Normal("coefficients", shape=3)
    for g in range(GROUPS):
        mean = pm.Normal(f"a{g}") + pm.Data(f"x{g}", rng.normal(size=(2 + g, 3))) @ coefficients
        pm.Normal(f"y{g}", mean, observed=rng.normal(size=2 + g))


def counts(rng):
    for g in range(GROUPS):
        mean = pm.Gamma(f"a{g}", 2, 1)
        size = pm.Exponential(f"b{g}", 1)
        pm.NegativeBinomial(f"y{g}", mu=mean, alpha=size, observed=rng.poisson(2, size=2 + g))
        pm.Binomial(f"z{g}", 9, pm.Beta(f"c{g}", 2, 3), observed=g % 9)
        pm.LogNormal(f"w{g}", pm.Uniform(f"d{g}", -1, 2), observed=rng.random(2))


def equal_data(rng):
    chance = pm.Beta("chance", 2, 2)
    for g in range(GROUPS):
        pm.Binomial(f"y{g}", 5, chance, observed=[2, 2])


def mixtures(rng):
    for g in range(GROUPS):
        pm.NormalMixture(f"y{g}", [0.3, 0.7], pm.Normal(f"a{g}", shape=2), 0.01, observed=rng.normal(size=3))


def categories(rng):
    logits = 1000 * pm.Normal("logits", shape=3)
    for g in range(GROUPS):
        pm.Categorical(f"y{g}", logit_p=logits, observed=rng.integers(3, size=2))


JOINED = [centred, elements_of_a_vector, regressions, slopes, shared_coefficients, matrices, a_chain, counts, mixtures]
JOINED += [scales_that_may_be_negative, equal_data]


def elementwise_nodes(graph):
    return sum(isinstance(node.op, Elemwise) for node in toposort([graph]))


@pytest.mark.parametrize("build", [*JOINED, categories])
def test_the_density_is_the_same(build):
    rng = np.random.default_rng(0)
    with pm.Model(coords={"group": range(GROUPS)}) as model:
        build(rng)
    flat = FlatModel(model)
    terms = [*flat.prior_terms.values(), *flat.data_terms]
    joined = flat.total(terms)
    apart = total(terms)
    if build in JOINED:
        assert elementwise_nodes(joined) < elementwise_nodes(apart) / 4
    graphs = [stabilised([graph])[0] for graph in (joined, apart)]
    for scale in (0.1, 1, 3, 30):
        arrays = flat.layout.split(scale * rng.normal(size=flat.layout.size))
        with np.errstate(all="ignore"):
            ours, theirs = perform_graph(graphs, {value: arrays[value.name] for value in flat.values})
        assert ours == pytest.approx(theirs, rel=1e-8)


def test_the_evidence_of_many_named_groups():
    data = [np.random.default_rng(g).normal(size=1 + g % 4) for g in range(20)]
    with pm.Model() as model:
        for g, observed in enumerate(data):
            pm.Normal(f"y{g}", pm.Normal(f"a{g}"), observed=observed)
    exact = sum(stats.multivariate_normal(cov=1 + np.eye(len(observed))).logpdf(observed) for observed in data)
    assert_evidence(fit(model, chains=1), exact)


@pytest.mark.parametrize("build", [slopes, matrices])
def test_the_gradient_is_that_of_the_density(build):
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        pm.Poisson("count", 3)
        pm.Uniform("share")
        build(rng)
    flat = FlatModel(model, walls=True)
    both = VectorFunction(flat, origin(flat, drawn=False)[:2], {}, "the gradient", gradient=True)
    both.link()
    assert both.generated

    def at(position):
        out = np.empty(2 + len(position))
        both.fill(np.append(position, [0.0, 0.3]), out)
        return out[0] + 0.3 * out[1], out[2:]

    position = np.append(2.0, rng.uniform(-0.5, 0.5, flat.layout.size - 1))
    steps = 1e-6 * np.eye(len(position))
    differences = [(at(position + step)[0] - at(position - step)[0]) / 2e-6 for step in steps]
    np.testing.assert_allclose(at(position)[1], differences, atol=1e-5)


def test_the_initial_point_of_many_variables_is_that_of_pymc():
    with pm.Model() as model:
        spread = pm.HalfNormal("spread", 3, initval=0.7)
        for g in range(70):
            pm.Uniform(f"b{g}", 0, pm.Gamma(f"a{g}", 2, spread), shape=2)
            pm.Poisson(f"c{g}", 1 + g)
    expected = model.initial_point()
    model.initial_point = None
    point = initial_point(model)
    assert point.keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_allclose(point[name], value, strict=True, atol=1e-15)
