"""In single precision, too, rounding noise is left out, and ordinary models keep their mass."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

from pymc_anytime.model.evaluation.functions import evaluate
from pymc_anytime.model.guards.rounding import mass_left_out
from pymc_anytime.model.prior import origin
from pymc_anytime.model.structure.flat_model import FlatModel


@pytest.fixture(autouse=True)
def single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        yield


def likelihoods_and_errors(observe, parameters):
    with pm.Model() as model:
        observe(pt.exp(pm.Normal("x", 0, 10)))
    flat = FlatModel(model, True)
    start = origin(flat, drawn=False)
    points = [{flat.values[0]: np.array(np.log(each), "float32")} for each in parameters]
    return np.array([evaluate([start.unboxed, start.errors[1]], point) for point in points]).T


def test_a_student_t_is_right_or_left_out():
    y = np.random.default_rng(0).normal(size=50)
    degrees = 10.0 ** np.arange(1, 10)
    values, _ = likelihoods_and_errors(lambda nu: pm.StudentT("y", nu=nu, observed=y), degrees)
    kept = values > -np.inf
    assert kept[degrees <= 1e4].all()
    np.testing.assert_allclose(values[kept], stats.t.logpdf(y[:, None], degrees[kept]).sum(axis=0), atol=1)


def test_many_large_counts_lose_no_mass():
    y = np.random.default_rng(0).negative_binomial(20, 20 / 10_020, 5000)
    values, errors = likelihoods_and_errors(
        lambda alpha: pm.NegativeBinomial("y", mu=10_000, alpha=alpha, observed=y), [5, 20, 100]
    )
    assert np.isfinite(values).all()
    assert mass_left_out(errors, errors) == 0
