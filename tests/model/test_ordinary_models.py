"""Small models as people write them, whose arithmetic or whose density in PyMC has a trap."""

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from scipy import special, stats
from support import assert_evidence, assert_moments, black_box_model, fit

import pymc_anytime as pma
from pymc_anytime import SamplingWarning
from pymc_anytime.model import vector_function
from pymc_anytime.model.evaluation import numpy_rules
from pymc_anytime.model.evaluation.codegen import routine, scalar_rules


def integral(log_density, low, high):
    grid = np.linspace(low, high, 20_001)
    return special.logsumexp(log_density(grid)) + np.log(grid[1] - grid[0])


def test_stable_forms_of_repeated_arrays_and_of_data():
    x = np.array([-1.0, 0.5, 2, -900])
    with pm.Model() as model:
        b = pm.HalfNormal("b")
        pm.Potential("p", pt.log(1 - pt.exp(b * x) / (1 + pt.exp(b * x)))[:3].sum())
        pm.Potential("q", pt.log(pt.exp(-b * x) / (1 + pt.exp(-b * x)))[3])
        offset = pt.log(1 + pt.exp(pm.Data("u", 750.0)))
        pm.Normal("y", pm.Deterministic("shifted", pm.Normal("m", offset) + offset), observed=1500.0)
    idata = fit(model)
    fitted = integral(lambda b: special.log_expit(-np.outer(b, x)).sum(1) + stats.halfnorm.logpdf(b), 0, 8)
    assert_evidence(idata, fitted + stats.norm.logpdf(0, 0, 2**0.5))
    assert_moments(idata.posterior["shifted"], 1500, 0.5**0.5)


def test_a_running_count_and_a_mask_that_varies():
    with pm.Model() as model:
        v = pm.Normal("v", shape=3)
        pm.Normal("y", pm.Deterministic("count", pt.cumsum(v > 0))[-1], 0.1, observed=2.0)
        pm.Deterministic("gains", v[v > 0].sum())
    idata = fit(model)
    assert_evidence(idata, np.log(3 / 8) + stats.norm.logpdf(0, 0, 0.1))
    assert (idata.posterior["count"][..., -1] == 2).all()
    np.testing.assert_allclose(idata.posterior["gains"], idata.posterior["v"].clip(0).sum("v_dim_0"))


def test_a_deterministic_whose_shape_varies_is_refused_at_once():
    with pm.Model() as model:
        v = pm.Normal("v", shape=3)
        pm.Deterministic("gains", v[v > 0])
    with pytest.raises(ValueError, match="shape of a Deterministic"):
        fit(model)


@pytest.fixture
def faulty_code(monkeypatch, tmp_path):
    """Generated code, and the interpreter, double the arctangent of numbers above a limit."""

    def install(limit):
        monkeypatch.setitem(scalar_rules._LIBRARY, ps.ArcTan, numba.njit(lambda x: np.arctan(x) * (1 + (x > limit))))
        monkeypatch.setattr(routine, "source_digest", lambda _: f"doubled above {limit}")
        monkeypatch.setattr(vector_function, "cache_folder", lambda: tmp_path)

    return install


def arctangent_model(observed):
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", x + pt.arctan(x), 0.1, observed=observed)
    return model, integral(
        lambda x: stats.norm.logpdf([x, (observed - x - np.arctan(x)) / 0.1]).sum(0), -5, 50
    ) + np.log(10)


def test_code_that_is_wrong_in_a_tail_of_the_prior_is_not_used(faulty_code, caplog):
    faulty_code(2.5)
    model, exact = arctangent_model(4.0)
    with caplog.at_level("INFO", "pymc"):
        assert_evidence(fit(model), exact)
    assert "A slower compiler is needed for the likelihood" in caplog.text


def test_code_that_is_wrong_at_the_final_draws_is_named_and_not_used_again(faulty_code):
    faulty_code(20)
    model, exact = arctangent_model(30.0)
    with pytest.warns(SamplingWarning) as caught:
        fit(model, ticks=500_000)
    assert any("result for the likelihood is not PyTensor's" in str(warning.message) for warning in caught)
    assert_evidence(fit(model, ticks=500_000), exact)


def test_an_output_that_the_interpreter_gets_wrong_is_compiled(monkeypatch, caplog):
    monkeypatch.setitem(numpy_rules._FUNCTIONS, ps.Cosh, np.cos)
    with pm.Model() as model:
        pm.Deterministic("d", pt.cosh(pm.Normal("x")))
    with caplog.at_level("INFO", "pymc"):
        posterior = fit(model).posterior
    assert "A slower compiler is needed for the outputs" in caplog.text
    np.testing.assert_allclose(posterior["d"], np.cosh(posterior["x"]))


def test_an_overflow_far_from_the_posterior_is_left_out(caplog):
    times = np.array([3.0, 11, 20, 31])
    with pm.Model() as model:
        ratios = times / pt.exp(pm.Normal("log_scale", 0, 500))
        # A Weibull with the shape 1/2, in which the logarithm of an underflow is +inf.
        pm.Potential(
            "t",
            (
                np.log(0.5)
                - pt.log(abs(pt.tanh(ratios / 1e9))) / 2
                - np.log(1e9) / 2
                - model["log_scale"]
                - ratios**0.5
            ).sum(),
        )
    with caplog.at_level("INFO", "pymc"):
        idata = fit(model, ticks=300_000)
    fitted = integral(lambda u: stats.weibull_min.logpdf(times[:, None], 0.5, scale=np.exp(u)).sum(0), -5, 30)
    assert_evidence(idata, fitted + stats.norm.logpdf(0, 0, 500))
    assert "overflows to +inf at log_scale" in caplog.text


@pytest.mark.parametrize("pole", [lambda x: np.exp(np.exp(3 * x)), lambda x: np.inf if x > 2 else -x * x])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_real_pole_is_still_refused(pole):
    with pytest.raises(ValueError, match=r"\+inf.*bound it"):
        fit(black_box_model(pole), ticks=20_000)


def test_rounding_noise_is_left_out(caplog):
    y = stats.t.ppf((np.arange(40) + 0.5) / 40, 8)
    with pm.Model() as model:
        pm.StudentT("y", nu=pt.exp(pm.Normal("log_nu", 0, pm.Data("width", 10.0))), observed=y)

    def exact(width):
        def log_density(u):
            return stats.t.logpdf(y[:, None], np.exp(np.minimum(u, 15))).sum(0) + stats.norm.logpdf(u, 0, width)

        return integral(log_density, -3, 6 * width)

    with caplog.at_level("INFO", "pymc"):
        assert_evidence(fit(model), exact(10))
    assert "rounding noise on 0." in caplog.text
    pm.set_data({"width": 20.0}, model)
    with pytest.warns(SamplingWarning, match="of the posterior lies where .* it is rounding noise"):
        assert_evidence(fit(model), exact(20), largest_error=0.3)


@pytest.mark.slow
def test_priors_that_pymc_does_not_normalise_from_a_cold_and_a_warm_start():
    chain = np.eye(3, k=1) + np.eye(3, k=-1)
    y = np.array([1.0, -1, 2])
    with pm.Model() as model:
        pm.LKJCholeskyCov("factor", n=2, eta=1.0, sd_dist=pm.HalfNormal.dist(shape=2))
        pm.LKJCorr("correlation", n=2, eta=2.0)
        pm.Normal("y", pm.CAR("field", mu=np.zeros(3), W=chain, alpha=0.7, tau=0.3), observed=y)
        pm.CAR("seen", mu=np.zeros(3), W=chain, alpha=0.7, tau=0.3, observed=y)
    covariance = np.linalg.inv(0.3 * (np.diag(chain.sum(0)) - 0.7 * chain))
    exact = sum(stats.multivariate_normal(cov=covariance + noise * np.eye(3)).logpdf(y) for noise in (0, 1))
    assert_evidence(first := fit(model, ticks=300_000), exact)
    assert_evidence(fit(model, ticks=300_000, warm_start=first), exact)


def test_the_evidence_is_withheld_for_a_density_that_cannot_be_normalised():
    with pm.Model() as model:
        pm.ICAR("field", W=np.eye(3, k=1) + np.eye(3, k=-1), sigma=pm.HalfNormal("scale"), observed=[1.0, 0, -1])
    with pytest.warns(SamplingWarning, match="no log evidence, because PyMC's log density of 'field'"):
        idata = fit(model)
    assert np.isnan(idata.sample_stats["log_marginal_likelihood"]).all()
    with pytest.raises(ValueError, match=r"cannot be compared.*'field'"):
        pma.compare({"spatial": idata})


def test_a_sparse_simplex_has_no_undefined_draws():
    counts = np.array([7, 0, 0, 1])
    weights = np.full(4, 0.04)
    with pm.Model() as model:
        pm.Multinomial("y", 8, pm.Dirichlet("p", weights), observed=counts)
    assert_evidence(fit(model, ticks=300_000), stats.dirichlet_multinomial.logpmf(counts, weights, 8))


def test_the_labels_of_a_multiindex_become_text(tmp_path):
    with pm.Model(coords={"cell": pd.MultiIndex.from_product([["a", "b"], [1, 2]])}) as model:
        pm.Normal("y", pm.Normal("x", dims="cell"), observed=np.arange(4.0), dims="cell")
    idata = fit(model)
    assert_moments(idata.posterior["x"].sel(cell="b, 1"), 1, 0.5**0.5)
    idata.to_netcdf(tmp_path / "result.nc")
