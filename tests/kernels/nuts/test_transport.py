"""The coordinates of NUTS: a bijection with the right determinant and gradient, that makes simple models normal."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_anytime.engines.mcmc.possible_start import gradients_off_the_clock
from pymc_anytime.fitted.low_rank import fit_whitening
from pymc_anytime.fitted.warps import fit_warps
from pymc_anytime.kernels.nuts.chains import NUTSChains
from pymc_anytime.kernels.nuts.tuning import Tuner
from pymc_anytime.model.graph_density import GraphDensity
from pymc_anytime.model.prior import origin
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.model.structure.hierarchy import Hierarchy

START = pm.Normal.dist(1, 2)
LEVELS = {
    "centred": lambda mu, sd: pm.Normal("x", mu, sd, shape=6),
    "non-centred": lambda mu, sd: mu + sd * pm.Normal("x", shape=6),
    "walk": lambda mu, sd: pm.GaussianRandomWalk("x", mu, sd, init_dist=START, shape=6),
    "autoregression": lambda mu, sd: pm.AR("x", [0.3, mu], sd, constant=True, init_dist=START, shape=6),
    "nested": lambda mu, sd: pm.StudentT("x", 4, pm.Normal("top", mu, sd, shape=3)[[0, 0, 1, 1, 2, 2]], sigma=sd),
    "zero sum": lambda mu, sd: mu + pm.ZeroSumNormal("x", sd, shape=6),
}


@cache
def tuned(name):
    with pm.Model() as model:
        pm.Normal("y", LEVELS[name](pm.Normal("mu"), pm.HalfNormal("sd")), np.geomspace(0.1, 5, 6), observed=range(6))
    flat = FlatModel(model)
    density = GraphDensity(flat, origin(flat, drawn=False), True, {})
    density.link()
    draws = np.random.default_rng(0).normal(0, 0.5, (100, density.dim))
    chains = NUTSChains(draws, 1.0)
    Tuner(density, Hierarchy(flat), chains, gradients_off_the_clock).refit(draws)
    return density, chains.density


@pytest.mark.parametrize("name", LEVELS)
def test_the_map_has_its_inverse_determinant_and_gradient(name):
    density, mapped = tuned(name)
    dim = density.dim
    points = np.random.default_rng(1).normal(size=dim) + 1e-6 * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])
    positions, log_volumes = mapped.positions(points)
    values, gradients = gradients_off_the_clock(mapped, points)
    np.testing.assert_allclose(mapped.coordinates(positions), points, atol=1e-9)
    jacobian = (positions[1 : 1 + dim] - positions[1 + dim :]) / 2e-6
    np.testing.assert_allclose(np.linalg.slogdet(jacobian)[1], log_volumes[0], atol=1e-5)
    np.testing.assert_allclose(values, gradients_off_the_clock(density, positions)[0] + log_volumes)
    np.testing.assert_allclose((values[1 : 1 + dim] - values[1 + dim :]) / 2e-6, gradients[0], atol=1e-5)


@pytest.mark.parametrize("name", ["centred", "non-centred", "walk", "autoregression"])
def test_a_normal_level_is_a_standard_normal_at_any_scale(name):
    density, mapped = tuned(name)
    scored = type(mapped)(density, mapped.levels)
    points = np.random.default_rng(2).normal(size=(5, density.dim))
    points[:, 1] = np.linspace(-6, 3, 5)
    np.testing.assert_allclose(gradients_off_the_clock(scored, points)[1][:, 2:], -points[:, 2:], atol=1e-4)


def test_fewer_draws_than_dimensions_find_a_low_rank():
    rng = np.random.default_rng(0)
    dim = 300
    scales = np.exp(rng.normal(0, 3, dim))
    directions = np.linalg.qr(rng.normal(size=(dim, 2)))[0]
    root = scales[:, None] * (np.eye(dim) + directions * [20, -0.9] @ directions.T)
    noise = rng.normal(size=(150, dim))
    fit, _ = fit_whitening(5 + noise @ root.T, -noise @ np.linalg.inv(root))
    spreads = np.linalg.svd(fit.whitened(root.T), compute_uv=False)
    assert spreads.min() > 0.5 and spreads.max() < 2 and stats.iqr(spreads) < 0.2


def test_warps_have_their_inverse_determinant_and_gradient():
    density, mapped = tuned("centred")
    dim = density.dim
    warps = fit_warps(np.log(np.random.default_rng(0).gamma(np.resize([0.5, 1e4], dim), size=(300, dim))))
    assert 0 < len(warps.members) < dim
    warped = type(mapped)(density, warps=warps)
    points = np.random.default_rng(1).normal(size=dim) + 1e-6 * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])
    positions, log_volumes = warped.positions(points)
    values, gradients = gradients_off_the_clock(warped, points)
    np.testing.assert_allclose(warped.coordinates(positions), points, atol=1e-9)
    slopes = np.diagonal(positions[1 : 1 + dim] - positions[1 + dim :]) / 2e-6
    np.testing.assert_allclose(np.log(slopes).sum(), log_volumes[0], atol=1e-5)
    np.testing.assert_allclose((values[1 : 1 + dim] - values[1 + dim :]) / 2e-6, gradients[0], rtol=1e-5, atol=1e-4)
    np.testing.assert_allclose(warps.pulled_back(points, gradients_off_the_clock(density, positions)[1]), gradients)


def test_an_excursion_does_not_replace_good_coordinates_but_a_lasting_move_does():
    with pm.Model() as model:
        pm.StudentT("x", 30, shape=3)
    flat = FlatModel(model)
    density = GraphDensity(flat, origin(flat, drawn=False), True, {})
    density.link()
    rng = np.random.default_rng(0)
    chains = NUTSChains(np.zeros((1, 3)), 1.0)
    tuner = Tuner(density, Hierarchy(flat), chains, gradients_off_the_clock)
    tuner.refit(rng.standard_t(30, (300, 3)))
    good = chains.density
    far = rng.normal(0, 6, (200, 3)).clip(-7, 7)
    tuner.refit(np.vstack([rng.standard_t(30, (100, 3)), far]))
    assert chains.density is good
    tuner.refit(far)
    assert chains.density is not good
