"""An index that is out of range gives an error that names it, and leaves no trace on later calls."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from support import QUIET, assert_evidence, fit

import pymc_anytime as pma
from pymc_anytime.model import vector_function
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.model.vector_function import VectorFunction

CODES = np.tile([1, 2, 3, 4], 5)
Y = np.random.default_rng(0).normal(size=20)


def in_a_loop(effects, codes):
    def step(code, level, effects):
        return level / 2 + effects[code]

    levels = pytensor.scan(step, [pt.as_tensor(codes)], [pt.zeros((), "float64")], [effects], return_updates=False)
    pm.Normal("reader", levels, observed=Y)


def in_a_density(effects, codes):
    def logp(value, effects):
        return pm.logp(pm.Normal.dist(effects[CODES].sum()), value)

    pm.CustomDist("reader", effects, logp=logp, observed=Y[:4])


def by_an_observed_variable(effects, codes):
    pm.Normal("reader", effects[pm.Poisson("seen", 2, observed=codes)], observed=Y)


READERS = {
    "likelihood": lambda effects, codes: pm.Normal("reader", effects[codes], observed=Y),
    "prior": lambda effects, codes: pm.Normal("reader", effects[codes]),
    "Deterministic": lambda effects, codes: pm.Deterministic("reader", pt.exp(effects)[codes]),
    "Potential": lambda effects, codes: pm.Potential("reader", -(effects[codes] ** 2)),
    "second axis": lambda effects, codes: pm.Normal("reader", (Y[:, None] * effects)[np.arange(20), codes], observed=Y),
    "update": lambda effects, codes: pm.Normal("reader", pt.inc_subtensor(effects[codes], 1.0)),
    "beside a latent index": lambda effects, codes: pm.Normal(
        "reader", pt.stack([effects, -effects])[pm.Bernoulli("side", 0.5), codes], observed=Y
    ),
    "loop": in_a_loop,
    "density": in_a_density,
    "observed index": by_an_observed_variable,
}


def sample_with_mcmc(model):
    with model:
        return pm.sample(anytime_budget=1, chains=1, cores=1, **QUIET)


@pytest.mark.parametrize("sample", [fit, sample_with_mcmc])
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("place", READERS)
def test_codes_from_one_are_refused(place, shared, sample):
    with pm.Model(coords={"group": list("abcd")}) as model:
        effects = pm.Normal("effects", dims="group") if shared else pm.Normal("effects", shape=4)
        READERS[place](effects, pm.Data("codes", CODES) if shared else CODES)
    with pytest.raises(IndexError, match=r"'reader' reads .* at the index 4.*length 4"):
        sample(model)


def test_a_negative_index_beyond_the_start_is_refused():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effects", shape=4)[pm.Data("codes", CODES - 6)], observed=Y)
    with pytest.raises(IndexError, match="'y' reads 'effects' at the index -5, which comes from 'codes'"):
        fit(model)


def test_variables_with_named_dimensions():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"group": list("abcd"), "row": range(20)}) as model:
        mean = dims.Normal("effects", dims="group")[dims.Data("codes", CODES, dims="row")]
        dims.Normal("y", mean, observed=dims.as_xtensor(Y, dims=("row",)))
    with pytest.raises(IndexError, match=r"'y' reads .* at the index 4"):
        fit(model)


def test_good_data_after_bad_ones_run_in_generated_code(caplog):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effects", shape=4)[pm.Data("codes", CODES)], observed=Y)
        with pytest.raises(IndexError, match="'codes'"):
            fit(model)
        pm.set_data({"codes": CODES - 1})
        with caplog.at_level("DEBUG", "pymc"):
            result = fit(model)
        pm.set_data({"codes": CODES})
        with pytest.raises(IndexError, match="'codes'"):
            fit(model)
    assert "linker" not in caplog.text
    assert_evidence(result, stats.multivariate_normal(cov=np.eye(20) + (CODES[:, None] == CODES)).logpdf(Y))


def lookup_function(codes):
    with pm.Model() as model:
        pm.Normal("effects", shape=4)
    return VectorFunction(FlatModel(model), [model.value_vars[0][codes]], {}, "a test")


def test_generated_code_raises_for_bad_data_and_serves_good_ones():
    with pytest.raises(IndexError):
        lookup_function(CODES).link()
    function = lookup_function(CODES - 1)
    function.link()
    assert function.generated


def test_a_mismatch_is_remembered_only_for_its_data(monkeypatch, tmp_path):
    monkeypatch.setattr(vector_function, "cache_folder", lambda: tmp_path)
    lookup_function(CODES - 1).distrust_in_future()
    same = lookup_function(CODES - 1)
    other = lookup_function(4 - CODES)
    same.link()
    other.link()
    assert not same.generated
    assert other.generated


@pytest.mark.parametrize("generated", [True, False])
def test_an_index_that_depends_on_the_position_is_checked(generated):
    with pm.Model() as model:
        pm.Normal("effects", shape=4)
    (effects,) = model.value_vars
    function = VectorFunction(FlatModel(model), [pt.exp(effects[effects.astype("int64")])], {}, "a test")
    function.link() if generated else function.distrust()
    out = np.empty(4)
    function.fill(np.array([3.0, -4, 0, 1, 0, 0]), out)
    np.testing.assert_allclose(out, np.exp([1, 3, 3, -4]))
    with pytest.raises(IndexError, match="out of range"):
        function.fill(np.array([4.0, 0, 0, 0, 0, 0]), out)


def seasonal_process(codes):
    effects = pm.Normal("effects", shape=4)
    return pma.MarkovProcess(
        initial=pm.Normal.dist(),
        transition=lambda x, t: pm.Normal.dist(x / 2),
        observation=lambda x, t: pm.Normal.dist(x + effects[codes[t]]),
    )


def test_codes_that_a_process_reads_by_time():
    with pm.Model(), pytest.raises(IndexError, match="The observation reads 'effects' at the index 4"):
        pma.StateSpace("y", seasonal_process(pt.as_tensor(CODES)), np.arange(20), observed=Y)


def test_codes_of_a_process_that_are_set_later():
    with pm.Model() as model:
        pma.StateSpace("y", seasonal_process(pm.Data("codes", CODES - 1)), np.arange(20), observed=Y)
        FlatModel(model)
        pm.set_data({"codes": CODES})
    with pytest.raises(IndexError, match="'y' reads 'effects' at the index 4, which comes from 'codes'"):
        fit(model)


def test_codes_of_the_units_of_a_panel():
    def process(unit):
        return pma.MarkovProcess(
            initial=pm.Normal.dist(),
            transition=lambda x, t: pm.Normal.dist(x + effects[pt.as_tensor(CODES[:4])[unit]]),
            observation=lambda x, t: pm.Normal.dist(x),
        )

    with pm.Model():
        effects = pm.Normal("effects", shape=4)
        with pytest.raises(IndexError, match="The transition reads 'effects' at the index 4"):
            pma.StateSpace("y", process, np.arange(5), observed=Y.reshape(5, 4), units=4)


def test_codes_into_the_state_of_a_process():
    with pm.Model(), pytest.raises(IndexError, match=r"The observation reads 'x' at the index 4"):
        process = pma.MarkovProcess(
            initial=pm.Normal.dist(shape=4),
            transition=lambda x, t: pm.Normal.dist(x),
            observation=lambda x, t: pm.Normal.dist(x[CODES[:4]]),
        )
        pma.StateSpace("y", process, np.arange(5), observed=Y.reshape(5, 4))
