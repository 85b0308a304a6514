"""A tall regression with group effects, and its exact answer."""

from functools import cache

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import logsumexp, softmax
from support import assert_evidence, assert_moments

GROUPS = 7  # so few that the posterior of their scale is plainly not normal


def design(rows):
    """Columns of unlike scales, which lie far from zero, and the group of each row."""
    rng = np.random.default_rng(0)
    return (3 + rng.normal(size=(rows, 3))) * [0.01, 1, 300], rng.integers(GROUPS, size=rows)


@cache
def regression(rows, spread=0.5):
    """Return a normal regression with group effects, its log evidence, and the mean and sd of their log scale."""
    x, group = design(rows)
    rng = np.random.default_rng(1)
    y = x @ [5, -1, 0.002] + spread * rng.normal(size=GROUPS)[group] + rng.normal(size=rows)
    with pm.Model() as model:
        effects = pm.HalfNormal("scale", 1) * pm.Normal("z", shape=GROUPS)[group]
        pm.Normal("y", pm.Normal("a", 0, 10) + x @ pm.Normal("b", 0, 10, shape=3) + effects, 1, observed=y)

    # Given the scale, the model is linear and Gaussian.
    columns = np.column_stack([np.ones(rows), x, group[:, None] == np.arange(GROUPS)])
    log_scales, step = np.linspace(-12, 3, 1500, retstep=True)
    gram = columns.T @ columns
    products = columns.T @ y
    terms = stats.halfnorm.logpdf(np.exp(log_scales)) + log_scales + stats.norm.logpdf(y).sum()
    for place, log_scale in enumerate(log_scales):
        sds = np.append(np.full(4, 10), np.full(GROUPS, np.exp(log_scale)))
        precision = np.eye(len(sds)) + sds[:, None] * gram * sds
        shifts = sds * products
        terms[place] += (shifts @ np.linalg.solve(precision, shifts) - np.linalg.slogdet(precision)[1]) / 2
    weights = softmax(terms)
    mean = weights @ log_scales
    return model, logsumexp(terms) + np.log(step), mean, np.sqrt(weights @ (log_scales - mean) ** 2)


def assert_regression(idata, rows, spread=0.5, efficiency=0.5):
    _, evidence, mean, sd = regression(rows, spread)
    assert_evidence(idata, evidence)
    assert_moments(np.log(idata["posterior"]["scale"]), mean, sd, efficiency)
