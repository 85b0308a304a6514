"""Multilevel models with simulated data. Each has standard normal hyperparameters x, and a likelihood of x in which the
latent variables are integrated out. Importance sampling of that gives the answer."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import optimize, special, stats

from benchmarks.everyday import ample_and_starved
from benchmarks.harness import on_each_core, print_table

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def _normal(y, covariance):
    root = np.linalg.cholesky(covariance)
    return -(np.linalg.solve(root, y) ** 2).sum() / 2 - np.log(root.diagonal() * np.sqrt(2 * np.pi)).sum()


def item_response(rng):
    """Two parameters for each of six items, and 300 pupils."""
    y = rng.random((300, 6)) < special.expit(rng.normal(size=(300, 1)) * np.linspace(0.6, 2, 6) - np.linspace(-1, 1, 6))
    x = pm.Normal("x", shape=12)
    pm.Bernoulli("y", logit_p=pt.exp(x[:6] / 2) * (pm.Normal("ability", shape=300)[:, None] - x[6:]), observed=y)

    def marginal(x):
        logits = np.exp(x[:6] / 2) * (NODES[:, None] - x[6:])
        return np.log(np.exp(y @ logits.T - np.logaddexp(0, logits).sum(axis=1)) @ WEIGHTS).sum()

    return marginal


def capture_and_recapture(rng):
    """Animals differ in how easily they are caught. The list of those that were seen is filled up to 250."""
    y = np.append(rng.binomial(6, special.expit(rng.normal(-1, 0.8, 120))), np.zeros(130, dtype=int))
    x = pm.Normal("x", shape=3)
    chances = pm.math.sigmoid(pm.Normal("effects", x[0], pt.exp(x[1] / 2), shape=250))
    pm.Binomial("y", 6, pm.Bernoulli("real", logit_p=x[2], shape=250) * chances, observed=y)

    def marginal(x):
        caught = stats.binom.pmf(np.arange(7)[:, None], 6, special.expit(x[0] + np.exp(x[1] / 2) * NODES)) @ WEIGHTS
        return np.log(special.expit(x[2]) * caught[y] + special.expit(-x[2]) * (y == 0)).sum()

    return marginal


def latent_autoregression(rng):
    """A centred AR(1) of 150 times, seen through noise of unknown size."""
    states, lags = np.zeros(150), np.subtract.outer(np.arange(150), np.arange(150))
    for t in range(1, 150):
        states[t] = 0.85 * states[t - 1] + rng.normal(0, 0.3)
    y, x = rng.normal(states, 0.6), pm.Normal("x", shape=3)
    path = pm.AR("path", [pt.tanh(x[0])], pt.exp(x[1] - 1), init_dist=pm.Normal.dist(), shape=150)
    pm.Normal("y", path, pt.exp(x[2] / 2 - 0.5), observed=y)

    def marginal(x):
        root = np.tril(np.tanh(x[0]) ** abs(lags)) * np.append(1, np.full(149, np.exp(x[1] - 1)))
        return _normal(y, root @ root.T + np.exp(x[2] - 1) * np.eye(150))

    return marginal


def crossed_effects(rng):
    """200 ratings by 60 raters of 40 things, which belong to five kinds. All effects are centred."""
    rater, thing, kind = rng.integers(60, size=200), rng.integers(40, size=200), np.arange(40) % 5
    y, x = rng.normal(rng.normal(0, 0.2, 60)[rater] + rng.normal(kind / 3, 0.7)[thing], 0.8), pm.Normal("x", shape=4)
    things = pm.Normal("things", pm.Normal("kinds", 0, pt.exp(x[0] - 1), shape=5)[kind], pt.exp(x[1] - 1))
    pm.Normal("y", things[thing] + pm.Normal("raters", 0, pt.exp(x[2] - 1), shape=60)[rater], pt.exp(x[3]), observed=y)
    shared = np.array([each[:, None] == each for each in (kind[thing], thing, rater, np.arange(200))], dtype=float)
    return lambda x: _normal(y, np.tensordot(np.exp(2 * (x - [1, 1, 1, 0])), shared, 1))


def smooth_trend(rng):
    """A second-order walk, written by hand as a prior on differences."""
    y, x = rng.normal(np.sin(np.arange(80) / 12), 0.3), pm.Normal("x", shape=2)
    trend, second = pm.Normal("trend", 0, 3, shape=80), np.diff(np.eye(80), 2, axis=0)
    pm.Potential("smooth", pm.logp(pm.Normal.dist(0, pt.exp(x[0] - 4)), pt.diff(trend, 2)))
    pm.Normal("y", trend, pt.exp(x[1] - 1), observed=y)

    def marginal(x):
        design, spreads = np.vstack([np.eye(80), second]), np.repeat(np.exp([x[1] - 1, x[0] - 4]), [80, 78])
        return _normal(np.append(y, np.zeros(78)), 9 * design @ design.T + np.diag(spreads**2))

    return marginal


MODELS = {
    build.__name__: build
    for build in (item_response, capture_and_recapture, latent_autoregression, crossed_effects, smooth_trend)
}


def problem(name, draws=8000):
    """Return a model and its answer, whose evidence is good to about 0.01."""
    with pm.Model() as model:
        marginal = MODELS[name](np.random.default_rng(0))

    def log_density(x):
        return marginal(x) + stats.norm.logpdf(x).sum()

    best = optimize.minimize(lambda x: -log_density(x), np.zeros(model["x"].type.shape), method="Powell")
    hessian = optimize.approx_fprime(best.x, lambda x: optimize.approx_fprime(x, log_density, 1e-3), 1e-3)
    mean, covariance = best.x, -np.linalg.inv((hessian + hessian.T) / 2)
    for size in (draws // 4, draws):
        proposal = stats.multivariate_t(mean, 1.2 * covariance, 6, seed=0)
        points = proposal.rvs(size).clip(-7, 7)
        logs = np.array([log_density(x) for x in points]) - proposal.logpdf(points)
        mean, covariance = special.softmax(logs) @ points, np.cov(points.T, aweights=special.softmax(logs))
    moments = {"mean": mean, "sd": np.sqrt(covariance.diagonal())}
    return model, {"log_evidence": special.logsumexp(logs) - np.log(draws), "posterior": {"x": moments}}


def multilevel(options):
    """One chain with defaults, and with too little time."""
    jobs = [(problem, name, (5, 0.3), options.seeds) for name in MODELS]
    print_table([row for rows in on_each_core(ample_and_starved, jobs) for row in rows])
