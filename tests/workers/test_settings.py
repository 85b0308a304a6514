"""Workers that are not forked compute the caller's model, or the run is refused."""

import importlib
import itertools
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pymc as pm
import pytensor
import pytest
from support import QUIET, assert_evidence, assert_moments, boxed_model, fit

import pymc_anytime as pma
from pymc_anytime.chain.program import UncompiledDensity
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.workers.agreement import require_agreement

pytestmark = pytest.mark.filterwarnings("ignore::pymc_anytime.SamplingWarning")

SD = (2 + 1 / 9) ** -0.5
MODULE = """
import os
import pytensor

SCALE = 1.0

def scaled(x):
    return -SCALE * x @ x

def as_configured(x):
    import jax.numpy as jnp

    assert pytensor.config.traceback__limit == 3 and os.environ["LIKELIHOOD_DATA"] == "here"
    # In single precision the sum swallows the quadratic.
    return float((1e10 - jnp.asarray(x @ x)) - 1e10)
"""


@pytest.fixture
def likelihoods(tmp_path, monkeypatch):
    (tmp_path / "likelihoods.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("LIKELIHOOD_DATA", "here")
    with pytensor.config.change_flags(traceback__limit=3):
        yield importlib.import_module("likelihoods")
    del sys.modules["likelihoods"]


@pytest.fixture
def double_precision():
    """Return a context that turns it on for one thread, while it is off for the others."""
    jax = pytest.importorskip("jax")
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield lambda: jax.enable_x64(True)
    jax.config.update("jax_enable_x64", before)


def test_spawned_workers_get_the_callers_settings(likelihoods, double_precision):
    with double_precision():
        idata = fit(boxed_model(likelihoods.as_configured), moves=3, draws=500, cores=2)
    assert_evidence(idata, -np.log(19), largest_error=0.2)


@pytest.mark.slow
def test_the_workers_of_mcmc_get_them_too(likelihoods, double_precision):
    with double_precision():
        idata = pma.sample(3, model=boxed_model(likelihoods.as_configured), cores=2, tune=100, **QUIET)
    assert_moments(idata.posterior["x"], 0, SD, efficiency=0.1)


def test_a_call_from_a_thread_keeps_that_threads_precision(likelihoods, double_precision):
    def run():
        with double_precision():
            model = boxed_model(likelihoods.as_configured)
            return pma.sample_smc(500, model=model, moves=3, chains=1, cores=1, random_seed=1, **QUIET)

    with ThreadPoolExecutor(1) as pool:
        assert_evidence(pool.submit(run).result(), -np.log(19), largest_error=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [pma.sample_smc, pma.sample])
def test_a_worker_with_another_likelihood_is_refused(sampler, likelihoods):
    likelihoods.SCALE = 5.0
    with pytest.raises(RuntimeError, match="A worker computes another model"):
        sampler(model=boxed_model(likelihoods.scaled), anytime_budget=1, cores=2, mp_ctx="spawn", **QUIET)


@pytest.mark.slow
def test_a_simulator_and_the_compiled_nuts_run_on_spawned_workers():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Simulator("y", lambda rng, x, size: rng.normal(x, 1, size), x, epsilon=1, observed=np.zeros(1))
    assert_moments(fit(model, moves=5, cores=2, mp_ctx="spawn").posterior["x"], 0, (2 / 3) ** 0.5, efficiency=0.2)
    with pm.Model():
        pm.Normal("x")
        assert_moments(pma.sample(1, cores=2, mp_ctx="spawn", **QUIET).posterior["x"], 0, 1, efficiency=0.1)


@pytest.mark.parametrize(
    ("own", "theirs", "repeats"),
    [
        (-1e6, [-1e6 + 0.01], [-1e6]),
        (-np.inf, [-np.inf, None], [-np.inf]),
        (None, [1.0], [2.0]),
        (-3.0, [-4.0], [-3.5]),
        (0.0, [-np.inf], [0.0] * 50 + [-np.inf]),
    ],
    ids=["rounding", "impossible", "stalled", "noise", "noise with two values"],
)
def test_what_is_no_difference_of_models_passes(own, theirs, repeats):
    assert require_agreement(theirs, itertools.chain([own], itertools.cycle(repeats)).__next__) is None


@pytest.mark.parametrize("theirs", [-3.01, np.nan, -np.inf])
def test_one_worker_that_differs_is_enough(theirs):
    with pytest.raises(RuntimeError, match="here it is -3"):
        require_agreement([-3.0, theirs], lambda: -3.0)


def test_workers_are_compared_within_a_narrow_support():
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("wall", pm.math.switch(abs(x) < 0.005, 0.0, -np.inf))
    assert UncompiledDensity(FlatModel(model, False))() == pytest.approx(-0.5 * np.log(2 * np.pi))
