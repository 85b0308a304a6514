"""Models of many shapes on simulated data, each with its exact evidence and the moments of one variable."""

from itertools import product
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from scipy import stats
from scipy.special import gammaln, logsumexp


class Shape(NamedTuple):
    model: pm.Model
    log_evidence: float
    mean: np.ndarray  # of the variable "x"
    sd: np.ndarray


def _mixed(model, log_masses, means, variances):
    """Combine the conditional answers of the cells of a grid."""
    total = logsumexp(log_masses)
    weights, means = np.exp(log_masses - total), np.asarray(means)
    mean = weights @ means
    return Shape(model, total, mean, np.sqrt(weights @ (variances + (means - mean) ** 2)))


def _normal(prior, design, noise, y):
    """Return the log evidence, and the posterior means and variances, of a linear model with this prior covariance."""
    cross = design @ prior
    marginal = cross @ design.T + np.eye(len(y)) * noise**2
    gain = np.linalg.solve(marginal, np.column_stack([y, cross]))
    evidence = -0.5 * (y @ gain[:, 0] + np.linalg.slogdet(2 * np.pi * marginal)[1])
    return evidence, cross.T @ gain[:, 0], prior.diagonal() - (cross * gain[:, 1:]).sum(axis=0)


def _scales(prior, low=-10, high=5, size=600):
    logs, step = np.linspace(low, high, size, retstep=True)
    return np.exp(logs), prior.logpdf(np.exp(logs)) + logs + np.log(step)


def _over_scale(model, prior, conditional):
    scales, log_masses = _scales(prior)
    evidences, means, variances = map(np.array, zip(*map(conditional, scales), strict=True))
    return _mixed(model, log_masses + evidences, means, variances)


def _groups(size, spread, noise):
    y = np.random.default_rng(1).normal(1, np.hypot(spread, noise), size)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 3), shape=size), noise, observed=y)
    return _over_scale(
        model, stats.halfnorm(0, 3), lambda tau: _normal(25 + tau**2 * np.eye(size), np.eye(size), noise, y)
    )


def funnel():
    """Eight centred group effects that the data hardly tell apart."""
    return _groups(8, 0.5, 2.0)


def groups():
    """Sixty centred group effects."""
    return _groups(60, 1.0, 0.7)


def random_walk(size=100):
    """A latent walk with an unknown step size."""
    rng = np.random.default_rng(2)
    y = 0.3 * rng.normal(size=size).cumsum() + 0.5 * rng.normal(size=size)
    with pm.Model() as model:
        x = pm.GaussianRandomWalk("x", sigma=pm.HalfNormal("step", 1), init_dist=pm.Normal.dist(0, 2), shape=size)
        pm.Normal("y", x, 0.5, observed=y)
    shared = np.minimum.outer(np.arange(size), np.arange(size))
    return _over_scale(model, stats.halfnorm(), lambda step: _normal(4 + step**2 * shared, np.eye(size), 0.5, y))


def horseshoe():
    """Ten normal means under a horseshoe prior, not centred."""
    y = np.array([0.1, -0.5, 0.8, 6.0, -0.2, 1.5, -4.0, 0.3, 2.8, -1.1])
    with pm.Model() as model:
        x = pm.Deterministic("x", pm.Normal("z", shape=10) * pm.HalfCauchy("scale", 0.5, shape=10))
        pm.Normal("y", x, 1, observed=y)
    scales, log_masses = _scales(stats.halfcauchy(0, 0.5), -14, 12)
    kept = scales**2 / (1 + scales**2)
    parts = [_mixed(model, log_masses + stats.norm.logpdf(one, 0, np.hypot(1, scales)), kept * one, kept) for one in y]
    evidences, means, sds = np.array([part[1:] for part in parts]).T
    return Shape(model, evidences.sum(), means, sds)


def bananas():
    """Three pairs, each confined to a parabola."""
    with pm.Model() as model:
        x, other = pm.Normal("x", 0.5, 2, shape=3), pm.Normal("other", 0, 3, shape=3)
        pm.Normal("y", other - x**2, 0.1, observed=np.full(3, -1.0))
    grid, step = np.linspace(-8, 8, 4001, retstep=True)
    log_masses = stats.norm.logpdf(grid, 0.5, 2) + stats.norm.logpdf(grid**2 - 1, 0, np.hypot(3, 0.1)) + np.log(step)
    one = _mixed(model, log_masses, grid, 0)
    return one._replace(log_evidence=3 * one.log_evidence)


def labels():
    """A mixture of three normals, whose labels give six modes."""
    centres = np.array([-3.0, 0.5, 4.0])
    y = np.random.default_rng(3).normal(np.repeat(centres, 40), 0.7)
    with pm.Model() as model:
        pm.NormalMixture("y", np.full(3, 1 / 3), pm.Normal("x", 0, 5, shape=3), sigma=0.7, observed=y)
    offsets, step = np.linspace(-0.9, 0.9, 31, retstep=True)
    grid = centres + np.array(list(product(offsets, repeat=3)))
    terms = np.log(stats.norm.pdf(y[:, None, None], grid, 0.7).mean(axis=2)).sum(axis=0)
    log_masses = terms + stats.norm.logpdf(grid, 0, 5).sum(axis=1) + np.log(6 * step**3)
    return _mixed(model, log_masses, grid.mean(axis=1), grid.var(axis=1))


def shells():
    """Two thin spheres in five dimensions."""
    centre = 3.5 * np.eye(5)[0]
    with pm.Model() as model:
        x = pm.Uniform("x", -7, 7, shape=5)
        radii = [pt.sqrt(((x - side * centre) ** 2).sum()) for side in (-1, 1)]
        pm.Potential("shells", pt.logaddexp(*(pm.logp(pm.Normal.dist(2, 0.1), radius) for radius in radii)))
    radius = stats.norm(2, 0.1)
    evidence = np.log(2 * 8 * np.pi**2 / 3 * radius.moment(4) / 14**5)
    return Shape(model, evidence, np.zeros(5), np.sqrt(centre**2 + radius.moment(6) / radius.moment(4) / 5))


def _poisson_gamma(shape, rate, count, exposure):
    """Return the log evidence of counts, without their factorials, and the rate's posterior mean and variance."""
    after, later = shape + count, rate + exposure
    evidence = shape * np.log(rate) - after * np.log(later) + gammaln(after) - gammaln(shape)
    return evidence, after / later, after / later**2


def change_point(size=100):
    """Counts whose rate changes at an unknown, discrete time."""
    y = np.random.default_rng(4).poisson(np.where(np.arange(size) < 37, 3.0, 1.6))
    with pm.Model() as model:
        x, change = pm.Exponential("x", 0.5, shape=2), pm.DiscreteUniform("change", 1, size - 1)
        pm.Poisson("y", pt.switch(np.arange(size) < change, x[0], x[1]), observed=y)
    times, early = np.arange(1, size), y.cumsum()[:-1]
    counts, exposures = np.column_stack([early, y.sum() - early]), np.column_stack([times, size - times])
    evidences, means, variances = _poisson_gamma(1, 0.5, counts, exposures)
    return _mixed(model, evidences.sum(axis=1) - gammaln(y + 1).sum() - np.log(size - 1), means, variances)


def rates(size=30):
    """Poisson rates under a shared gamma prior, many with no event."""
    rng = np.random.default_rng(5)
    y = rng.poisson(rng.gamma(0.7, 4, size))
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("x", pm.Exponential("shape", 1), 0.25, shape=size), observed=y)

    def conditional(shape):
        evidences, means, variances = _poisson_gamma(shape, 0.25, y, 1)
        return (evidences - gammaln(y + 1)).sum(), means, variances

    return _over_scale(model, stats.expon(), conditional)


def simplex(size=25):
    """A Dirichlet vector with sparse counts."""
    rng = np.random.default_rng(6)
    alpha = np.full(size, 0.5)
    y = rng.multinomial(300, rng.dirichlet(alpha))
    with pm.Model() as model:
        pm.Multinomial("y", 300, pm.Dirichlet("x", alpha), observed=y)
    posterior = stats.dirichlet(alpha + y)
    return Shape(model, stats.dirichlet_multinomial.logpmf(y, alpha, 300), posterior.mean(), posterior.var() ** 0.5)


def _regression_data(dim, size, coefficients):
    rng = np.random.default_rng(7)
    design = rng.normal(size=(size, dim)) + 0.7 * rng.normal(size=(size, 1))
    return design, design @ coefficients + rng.normal(size=size)


def selection():
    """A regression with a binary switch for each of ten predictors."""
    design, y = _regression_data(10, 60, np.array([1.5, 0, 0, -0.5, 0, 0.3, 0, 0, 0.8, 0]))
    with pm.Model() as model:
        x = pm.Deterministic("x", pm.Bernoulli("used", 0.5, shape=10) * pm.Normal("size", shape=10))
        pm.Normal("y", design @ x, 1, observed=y)
    parts = [_normal(np.diag(used), design, 1, y) for used in product((0.0, 1.0), repeat=10)]
    evidences, means, variances = map(np.array, zip(*parts, strict=True))
    return _mixed(model, evidences - 10 * np.log(2), means, variances)


def gaussian_process(size=50):
    """The length scale and noise of a Gaussian process."""
    rng = np.random.default_rng(8)
    times = np.sort(rng.uniform(0, 10, size))
    y, gaps = np.sin(times) + 0.3 * rng.normal(size=size), np.subtract.outer(times, times) ** 2
    with pm.Model() as model:
        x = pm.LogNormal("x", shape=2)
        pm.MvNormal("y", np.zeros(size), pt.exp(-0.5 * gaps / x[0] ** 2) + x[1] ** 2 * np.eye(size), observed=y)
    cells = np.array(list(product(np.column_stack(_scales(stats.lognorm(1), -3, 2, 100)), repeat=2)))
    grid = cells[:, :, 0]
    terms = [_normal(np.exp(-0.5 * gaps / length**2), np.eye(size), noise, y)[0] for length, noise in grid]
    return _mixed(model, cells[:, :, 1].sum(axis=1) + terms, grid, 0)


class Predict(Op):
    """A product with a matrix, in Python and without a gradient."""

    def __init__(self, design):
        self.design = design

    def make_node(self, x):
        return Apply(self, [x], [pt.dvector()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = self.design @ inputs[0]


def black_box(dim=30):
    """A regression that PyTensor can neither compile nor differentiate."""
    design, y = _regression_data(dim, 100, np.linspace(-1.5, 1.5, dim))
    with pm.Model() as model:
        pm.Normal("y", Predict(design)(pm.Normal("x", shape=dim)), 1, observed=y)
    evidence, mean, variance = _normal(np.eye(dim), design, 1, y)
    return Shape(model, evidence, mean, np.sqrt(variance))


SHAPES = {
    build.__name__: build
    for build in (
        *(funnel, groups, random_walk, horseshoe, bananas, labels, shells),
        *(change_point, rates, simplex, selection, gaussian_process, black_box),
    )
}
