"""Hierarchical models with exact answers."""

from functools import cache

import numpy as np
import pymc as pm
from scipy import special, stats
from support import assert_evidence, assert_moments

GROUPS = 50
# The groups' data say anything from very much to nearly nothing, so neither usual form is free of a funnel.
NOISE = np.geomspace(0.1, 10, GROUPS)
MEANS = 1 + np.random.default_rng(0).normal(0, np.hypot(0.15, NOISE))


@cache
def groups_model(centred=True):
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", 0, 2), pm.HalfNormal("tau")
        effects = pm.Normal("effects", mu, tau, shape=GROUPS) if centred else mu + tau * pm.Normal("z", shape=GROUPS)
        pm.Normal("y", effects, NOISE, observed=MEANS)
    return model


@cache
def groups_answer():
    """Return the log evidence, and the mean and sd of tau."""
    taus = (np.arange(400) + 0.5) / 200
    covariances = (4 + np.diag(NOISE**2 + tau**2) for tau in taus)
    logs = stats.halfnorm.logpdf(taus) + [stats.multivariate_normal(cov=each).logpdf(MEANS) for each in covariances]
    mean = special.softmax(logs) @ taus
    return special.logsumexp(logs) - np.log(200), mean, np.sqrt(special.softmax(logs) @ (taus - mean) ** 2)


def assert_groups_model(idata, largest_error=0.03):
    evidence, mean, sd = groups_answer()
    assert_evidence(idata, evidence, largest_error)
    assert_moments(idata.posterior["tau"], mean, sd, 0.2)
