import numpy as np
import pymc as pm
import pytest
import xarray as xr
from processes import build_drifting_model, drifting_answer, drifting_data
from scipy import stats
from support import (
    EVIDENCE,
    MEAN,
    MIXED_EVIDENCE,
    SD,
    Y,
    assert_evidence,
    assert_mixed_model,
    assert_moments,
    assert_normal_model,
    assert_same,
    boxed_model,
    build_normal_model,
    fit,
    mixed_model,
    normal_model,
)

import pymc_anytime as pma
from pymc_anytime.core.clock import VirtualClock
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.fitted.reference import Reference
from pymc_anytime.kernels.evaluation import Evaluation
from pymc_anytime.kernels.from_reference import FromReference
from pymc_anytime.model.density import Density


def earlier(**draws):
    """A result of any sampler."""
    arrays = {
        name: (("chain", "draw", *[f"{name}_{i}" for i in range(x.ndim - 1)]), x[None]) for name, x in draws.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(arrays)})


def normal_draws(mean, sd, size=1000):
    return np.random.default_rng(0).normal(mean, sd, (size, *np.shape(mean)))


def test_a_reference_has_the_right_density_and_gradient():
    class Bowl(Density):
        dim = 3

        def differentiate(self, row, gradient, beta):
            row[3:], gradient[:] = (-(row[:3] @ row[:3]), row[0]), [beta, 0, 0] - 2 * row[:3]

    rng, inner = np.random.default_rng(0), Bowl()
    inner.link()
    mixture = Mixture(
        np.array([0.3, 0.7]), rng.normal(size=(2, 3)), np.tril(0.3 * rng.random((2, 3, 3))) + np.eye(3), 5.0
    )
    points, density = (
        rng.normal(size=3) + 1e-6 * np.vstack([np.zeros(3), np.eye(3)]),
        FromReference(inner, Reference(None, mixture, 0.0)),
    )
    evaluation = Evaluation(density, points, VirtualClock(), beta=0.3)
    evaluation.rotate(np.array([0, 0, np.nan, 0]), 1.0, 4.0)
    np.testing.assert_allclose(evaluation.parts.base, mixture.log_density(points))
    np.testing.assert_allclose(evaluation.parts.target(), points[:, 0] - (points**2).sum(axis=1))
    targets = evaluation.parts.target(0.3)
    np.testing.assert_allclose(evaluation.gradients[0], (targets[1:] - targets[0]) / 1e-6, atol=1e-4)


def test_an_update_is_accurate_with_few_evaluations_and_is_replayed(tmp_path):
    fit(build_normal_model(Y + 0.1)).to_netcdf(tmp_path / "before.nc")
    warm = fit(normal_model(), ticks=20_000, warm_start=tmp_path / "before.nc")
    assert_normal_model(warm, efficiency=1, largest_error=0.006)
    assert not warm["passes"]["from_prior"].isel({"pass": -1}).any() and warm.posterior.sizes["draw"] == 1000
    assert_same(warm, fit(normal_model(), replay=warm))


@pytest.mark.parametrize(("mean", "sd"), [([40, -40], 0.01), (MEAN, 1e-3 * SD), (MEAN, 30 * SD)])
def test_a_start_that_is_far_off(mean, sd):
    assert_normal_model(fit(normal_model(), warm_start=earlier(mu=normal_draws(mean, sd))))


@pytest.mark.parametrize("cost", [2e-5, 0.01])
def test_a_start_that_has_missed_a_mode(cost):
    def log_likelihood(x):
        clock.spend(cost)
        return np.logaddexp(*(-8 * ((x - centre) ** 2).sum() for centre in (2, -2))) - np.log(np.pi / 8)

    clock, start = VirtualClock(), earlier(x=normal_draws([2, 2], 0.25))
    idata = fit(
        boxed_model(log_likelihood), clock=clock, anytime_budget=max(0.8, 2000 * cost), chains=1, warm_start=start
    )
    assert_moments(idata.posterior["x"][..., 0] > 0, 0.5, 0.5, efficiency=0.3)
    assert_evidence(idata, np.log(2) + 2 * stats.norm.logpdf(2, 0, (9 + 1 / 16) ** 0.5))


def test_flat_priors_and_variables_that_are_new_or_have_grown(caplog):
    with pm.Model() as model:
        level, scale, effects = pm.Flat("level"), pm.HalfNormal("scale"), pm.Normal("effects", shape=3)
        pm.Normal("y", level, 1, observed=[1.0, 2.0])
        pm.Normal("z", effects, 1, observed=[1.0, 0.0, -2.0])
    start = earlier(level=normal_draws(1.0, 1.0), effects=normal_draws([0.5, 0], 0.7), gone=normal_draws(0, 1))
    with caplog.at_level("INFO", "pymc"):
        idata = fit(model, warm_start=start)
    assert "scale, effects" in caplog.text and scale.name in idata.posterior
    assert_moments(idata.posterior["level"], 1.5, 0.5**0.5)
    assert_moments(idata.posterior["effects"], [0.5, 0, -1], 0.5**0.5)
    assert_evidence(idata, stats.norm.logpdf([1, 1, 0, -2], 0, 2**0.5).sum())
    with pytest.warns(pma.SamplingWarning, match="may be wrong"):
        assert "improper" in pma.compare({"flat": idata})["warnings"].item()
    with pytest.raises(ValueError, match="no draws of 'level'"):
        fit(model, warm_start=earlier(scale=abs(normal_draws(0, 1))))


def test_discrete_variables():
    idata = fit(mixed_model(), warm_start=fit(mixed_model(), return_inferencedata=False))
    assert_mixed_model(idata, efficiency=0.5)
    assert_evidence(idata, MIXED_EVIDENCE)


@pytest.mark.slow
@pytest.mark.parametrize("ticks", [20_000, 1_000_000])
def test_a_state_space_model_with_more_data(ticks):
    y = drifting_data()
    start = earlier(shift=normal_draws(*drifting_answer(y[:18])[:2]))
    idata = fit(build_drifting_model(y, method="bootstrap"), ticks=ticks, chains=1, warm_start=start)
    mean, sd, evidence = drifting_answer(y)
    assert_moments(idata.posterior["shift"], mean, sd, 0.25)
    assert_evidence(idata, evidence)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"warm_start": 3}, TypeError, "posterior group"),
        ({"warm_start": "absent.nc"}, FileNotFoundError, "absent.nc"),
        ({"warm_start": earlier(nu=np.zeros(20))}, ValueError, "none of the model's"),
        ({"warm_start": earlier(mu=np.zeros((3, 2)))}, ValueError, "3 draws"),
        ({"warm_start": earlier(mu=np.zeros((20, 2))), "start": {}}, ValueError, "one of them"),
        ({"warm_start": earlier(mu=np.zeros((20, 2))), "kernel": pm.NUTS}, ValueError, "default kernel"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        fit(normal_model(), **options)


def test_compare():
    with pm.Model() as narrow:
        pm.Normal("y", pm.Normal("mu", 0, 1, shape=2), 1, observed=Y)
    exact = stats.multivariate_normal(np.zeros(3), 1 + np.eye(3)).logpdf(Y.T).sum()
    table = pma.compare({"wide": (wide := fit(normal_model())), "narrow": fit(narrow)})
    assert list(table.index) == ["narrow", "wide"] and list(table["warnings"]) == ["", ""]
    factor, error = table.loc["wide", ["log_bayes_factor", "log_bayes_factor_se"]]
    assert abs(factor - (EVIDENCE - exact)) < 4.5 * error < 0.05
    assert table["probability"].tolist() == pytest.approx([1 / (1 + np.exp(factor)), 1 / (1 + np.exp(-factor))])
    with pytest.warns(pma.SamplingWarning, match="same data"):
        pma.compare({"first": wide, "second": fit(build_normal_model(Y + 1))})
    with pytest.raises(ValueError, match="warm_start"):
        pma.compare({"nuts": earlier(mu=np.zeros(3))})
