"""The exact filters, against densities and smoothers that are computed in other ways."""

from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import linalg, stats
from scipy.integrate import trapezoid
from scipy.special import logsumexp
from support import assert_evidence, assert_moments, fit

import pymc_anytime as pma
from pymc_anytime.model.evaluation.functions import evaluate
from pymc_anytime.statespace.filters.kinds import candidates, preferred
from pymc_anytime.statespace.processes.series import read_times

TIMES = np.array([0.0, 0.4, 1.5, 2.0, 3.7])


def exact(process, times=TIMES):
    dynamics, theta = process._trace(read_times(times, None, None))
    return candidates(dynamics, "exact", "float64")[0], evaluate([theta], {})[0]


def paths(exact_filter, theta, y, count=4000):
    out = np.empty((count, *exact_filter.dynamics.shapes[0]))
    rng = np.random.default_rng(0)
    for path in out:
        exact_filter.estimate(theta, y, 1, rng, path)
    return out.reshape(count, -1)


def assert_gaussian(process, y, states, observations):
    """The last two give the states and the data as matrices on a one and on independent normal draws."""
    exact_filter, theta = exact(process)
    present = ~np.isnan(y.ravel())
    seen = observations[present, 1:]
    error = y.ravel()[present] - observations[present, 0]
    value = exact_filter.estimate(theta, y, 1, np.random.default_rng(0))
    assert value == pytest.approx(stats.multivariate_normal(cov=seen @ seen.T).logpdf(error), abs=1e-9)
    gain = states[:, 1:] @ np.linalg.pinv(seen)
    rest = states[:, 1:] - gain @ seen
    draws = paths(exact_filter, theta, y)
    sd = np.linalg.norm(rest, axis=1) + 1e-9
    assert abs((draws.mean(axis=0) - states[:, 0] - gain @ error) / sd).max() < 0.08
    assert abs((np.cov(draws.T) - rest @ rest.T) / np.outer(sd, sd)).max() < 0.1


@pytest.mark.parametrize("seed", range(2))
def test_a_vector_process_with_covariates_gaps_and_correlated_sensors(seed):
    rng = np.random.default_rng(seed)
    push = pma.covariate([0.0, 2.0], [0, 4])
    a, b, h, r = (rng.normal(0, 0.6, shape) for shape in ((3, 3), (3, 2), (2, 3), (2, 2)))
    process = pma.MarkovProcess(
        pm.Normal.dist([1.0, 0, 0], 0.5),
        lambda x, t, dt: pt.cos(t) * (a @ x) + push(t) + pt.sqrt(dt) * (b @ pm.Normal.dist(shape=2)),
        lambda x, t: pm.MvNormal.dist(h @ x + pt.switch(t > 1, 2.0, 0.0), r @ r.T),
    )
    basis = iter(np.eye(40))
    one = next(basis)
    states = []
    observations = []
    x = np.outer([1.0, 0, 0], one) + 0.5 * np.array([next(basis) for _ in range(3)])
    for t, dt in zip(TIMES, np.diff(TIMES, prepend=0), strict=True):
        x = np.cos(t) * a @ x + t / 2 * one + dt**0.5 * b @ [next(basis), next(basis)] if dt else x
        states.append(x)
        observations.append(h @ x + 2 * (t > 1) * one + r @ [next(basis), next(basis)])
    y = rng.normal(size=(5, 2))
    y[1, 0] = np.nan
    y[2] = np.nan
    y[4, 1] = np.nan
    assert_gaussian(process, y, np.vstack(states), np.vstack(observations))


def test_a_linear_sde_with_an_accumulator():
    process = pma.SDE(
        {"level": 1.0, "total": 0.0},
        lambda x, t: {"level": 0.5 - 2 * x["level"], "total": x["level"]},
        {"level": 0.7},
        lambda x, t: pm.Normal.dist(x["total"], 0.2),
        dt=0.5,
        t0=-0.5,
        accumulators=["total"],
    )
    basis = iter(np.eye(40))
    drift = np.array([[-2, 0, 0.5], [1, 0, 0], [0, 0, 0]])
    x = np.outer([1.0, 0, 1], next(basis))
    states = []
    observations = []
    steps = np.union1d(np.arange(-0.5, 3.7, 0.5), TIMES)
    for t, dt in zip(steps[1:], np.diff(steps), strict=True):
        x = linalg.expm(drift * dt) @ x + np.outer([0.7 * dt**0.5, 0, 0], next(basis))
        if t in TIMES:
            states.append(x[:2].copy())
            observations.append(x[1] + 0.2 * next(basis))
            x[1] = 0
    assert_gaussian(process, np.array([0.3, 0.1, np.nan, 0.4, 0.2]), np.vstack(states), np.array(observations))


def assert_hidden_markov(process, first, matrices, count):
    y = np.array([0.3, 1.9, np.nan, 1.2, -0.4])
    exact_filter, theta = exact(process)
    every = np.array([*product(range(count), repeat=5)])
    with np.errstate(divide="ignore"):
        scores = np.log(first)[every[:, 0]] + sum(
            np.log(m)[every[:, i], every[:, i + 1]] for i, m in enumerate(matrices)
        )
    scores += np.nansum(stats.norm.logpdf(y, every, 0.7), axis=1)
    assert exact_filter.estimate(theta, y, 1, np.random.default_rng(0)) == pytest.approx(logsumexp(scores), abs=1e-10)
    weights = np.exp(scores - logsumexp(scores))
    draws = paths(exact_filter, theta, y)
    np.testing.assert_allclose(draws.T @ draws / len(draws), (every.T * weights) @ every, atol=0.08)


def noisy(x, t):
    return pm.Normal.dist(x, 0.7)


def test_regimes_whose_chances_follow_the_time():
    stay = pt.as_tensor([0.9, 0.6])
    process = pma.MarkovProcess(
        pm.Categorical.dist([0.3, 0.7]),
        lambda s, t, dt: pt.switch(pm.Bernoulli.dist(stay[s] ** dt), s, 1 - s),
        noisy,
    )
    matrices = [[[0.9**dt, 1 - 0.9**dt], [1 - 0.6**dt, 0.6**dt]] for dt in np.diff(TIMES)]
    assert_hidden_markov(process, [0.3, 0.7], matrices, 2)


def test_a_few_individuals_who_fall_ill_and_recover():
    def transition(ill, t, dt):
        return pm.Binomial.dist(ill, 0.6) + pm.Binomial.dist(2 - ill, 0.2)

    rows = [
        np.convolve(stats.binom.pmf(range(n + 1), n, 0.6), stats.binom.pmf(range(3 - n), 2 - n, 0.2)) for n in range(3)
    ]
    assert_hidden_markov(
        pma.MarkovProcess(pm.DiscreteUniform.dist(1, 2), transition, noisy), [0, 0.5, 0.5], [rows] * 4, 3
    )


def test_a_process_that_jumps_among_few_states():
    process = pma.JumpProcess(1, lambda x, t: [0.8 * (2 - x), 1.5 * x], [1, -1], noisy)
    rates = np.array([[-1.6, 1.6, 0], [1.5, -2.3, 0.8], [0, 3, -3]])
    assert_hidden_markov(process, [0, 1, 0], [linalg.expm(rates * dt) for dt in np.diff(TIMES)], 3)


@pytest.mark.parametrize(
    ("initial", "transition", "observation", "reason"),
    [
        (0.0, lambda x, t: noisy(x + 1e-12 * x**2, t), noisy, "transition is not linear"),
        (0.0, lambda x, t: noisy(pt.clip(x, -1e9, 1e9), t), noisy, "transition is not linear"),
        (0.0, lambda x, t: pm.StudentT.dist(nu=1e6, mu=x), noisy, "transition is not Gaussian"),
        (0.0, noisy, lambda x, t: pm.Normal.dist(x, 1 + 1e-9 * x), "observation is not linear"),
        (0.0, noisy, lambda x, t: pt.round(noisy(x, t)), "observation is not one of"),
        (pm.HalfNormal.dist(), noisy, noisy, "initial state is not linear"),
        (0, lambda s, t: pm.Bernoulli.dist(0.5) + pm.Poisson.dist(1e-12), noisy, "not all of its draws"),
        (0, lambda s, t: s + pm.Bernoulli.dist(1e-12), noisy, "more than 64 states"),
        (0, lambda s, t: pm.Bernoulli.dist(0.5) * t, noisy, "depend on the parameters, the data or the time"),
    ],
)
def test_a_process_that_is_nearly_linear_or_nearly_finite_has_no_exact_filter(initial, transition, observation, reason):
    process = pma.MarkovProcess(initial, transition, observation)
    with pytest.raises(ValueError, match=reason):
        process.loglik(range(3), np.zeros(3), method="exact")
    assert preferred(process._trace(read_times(range(3), None, None))[0], "auto") == "auto"


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
@pytest.mark.filterwarnings("ignore:The RandomType SharedVariables")
def test_the_likelihood_is_exact_under_each_linker_and_impossible_for_a_negative_scale(mode):
    scale = pt.dscalar()
    process = pma.MarkovProcess(pm.Normal.dist(), lambda x, t: pm.Normal.dist(x, scale), noisy)
    function = pm.compile([scale], process.loglik(range(2), [0.5, 1.0]), mode=mode)
    assert function(2.0) == pytest.approx(stats.multivariate_normal(cov=[[1.49, 1], [1, 5.49]]).logpdf([0.5, 1]))
    assert function(-2.0) == -np.inf


def test_a_panel_is_sampled_as_any_likelihood_and_gives_paths_and_forecasts():
    y = np.random.default_rng(0).normal(size=(12, 3)).cumsum(axis=0) + np.arange(3)
    y[8:, 1] = np.nan
    with pm.Model() as model:
        step = pm.Uniform("step", 0, 3)

        def unit(u):
            return pma.MarkovProcess(pm.Normal.dist(u, 1), lambda x, t: pm.Normal.dist(x, step), noisy)

        pma.StateSpace("y", unit, range(12), y, units=3)
    grid = np.linspace(0, 3, 301)
    walk = np.minimum.outer(range(12), range(12))
    covs = 1 + grid[:, None, None] ** 2 * walk + 0.49 * np.eye(12)
    sizes = enumerate((12, 8, 12))
    density = np.exp(
        sum(np.array([stats.multivariate_normal(cov=c[:n, :n]).logpdf(y[:n, u] - u) for c in covs]) for u, n in sizes)
    )
    idata = fit(model, ticks=40_000)
    mass = trapezoid(density, grid)
    mean = trapezoid(grid * density, grid) / mass
    assert_evidence(idata, np.log(mass / 3))
    assert_moments(idata.posterior["step"], mean, (trapezoid((grid - mean) ** 2 * density, grid) / mass) ** 0.5)
    assert '"y": "Kalman"' in idata.posterior.attrs["filters"] and "n_particles" not in idata.sample_stats
    assert "n_particles" in fit(model, moves=1, draws=300, chains=1).sample_stats
    known = xr.Dataset({"step": (("chain", "draw"), np.ones((1, 2000)))})
    future = pma.forecast(known, 1, model=model, random_seed=0)
    gain = np.linalg.solve(covs[100], 1 + walk[-1])
    assert_moments(future["y_state"][:, :, 0, 0], gain @ y[:, 0], (13 - gain @ (1 + walk[-1])) ** 0.5)
