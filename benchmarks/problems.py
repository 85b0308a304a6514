"""The reference problems as PyMC models, and the measures of error. The data come from --reference."""

import importlib
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import logsumexp

STATIC = ("eight_schools", "ark", "blr", "pima", "two_modes", "sonar")


def load(reference, name):
    return {key: np.array(value) for key, value in json.loads((Path(reference) / f"{name}.json").read_text()).items()}


def reference_module(reference, name):
    """Import one of the reference's Python files."""
    if str(reference) not in sys.path:
        sys.path.append(str(reference))
    return importlib.import_module(name)


def answers(reference, name):
    return json.loads((Path(reference) / "answers.json").read_text())[name]


def classification_data(reference, name):
    table = pd.read_csv(Path(reference) / f"{name}.csv", header=None)
    columns = table.iloc[:, :-1].to_numpy(float)
    design = np.column_stack([np.ones(len(table)), (columns - columns.mean(0)) / columns.std(0)])
    return design, table.iloc[:, -1].isin([1, "M"]).to_numpy(int)


def autoregression_data(reference):
    y = load(reference, "ark")["y"]
    return np.column_stack([y[5 - lag : -lag] for lag in range(1, 6)]), y[5:]


def static_model(reference, name):
    with pm.Model() as model:
        if name == "eight_schools":
            data = load(reference, name)
            mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
            theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=8))
            pm.Normal("y", theta, data["sigma"], observed=data["y"])
        elif name == "ark":
            lags, y = autoregression_data(reference)
            mean = pm.Normal("alpha", 0, 10) + lags @ pm.Normal("beta", 0, 10, shape=5)
            pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=y)
        elif name == "blr":
            data = load(reference, name)
            pm.Normal(
                "y", data["X"] @ pm.Normal("beta", 0, 10, shape=5), pm.HalfNormal("sigma", 10), observed=data["y"]
            )
        elif name == "two_modes":
            x = pm.Uniform("x", -2, 2, shape=10)
            modes = [np.log(w) + pm.logp(pm.Normal.dist(m, 0.1), x).sum() for w, m in ((0.1, 0.5), (0.9, -0.5))]
            pm.Potential("modes", pt.logaddexp(*modes))
        else:
            design, labels = classification_data(reference, name)
            pm.Bernoulli("y", logit_p=design @ pm.Normal("beta", shape=design.shape[1]), observed=labels)
    return model


def mean_errors(posterior, answer):
    """Each chain's error in each posterior mean, in reference standard deviations."""
    parts = []
    for name, known in answer["posterior"].items():
        means = np.asarray(posterior[name]).mean(axis=1)
        parts.append((means.reshape(len(means), -1) - known["mean"]) / known["sd"])
    return np.hstack(parts)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def log_evidence(reference, name):
    """Return the best known log evidence and its standard error.

    Three models are linear and Gaussian given one scale, so quadrature does better than the reference's sampling.
    """
    if name == "eight_schools":
        data, prior = load(reference, name), stats.halfcauchy(0, 5)
        y, fixed = data["y"], 25 + np.diag(data["sigma"] ** 2.0)
    elif name == "ark":
        (lags, y), prior = autoregression_data(reference), stats.halfcauchy(0, 2.5)
        fixed = 100 * (1 + lags @ lags.T)
    elif name == "blr":
        data, prior = load(reference, name), stats.halfnorm(0, 10)
        y, fixed = data["y"], 100 * data["X"] @ data["X"].T
    else:
        return answers(reference, name)["log_evidence"], 0.0 if name == "two_modes" else 0.003
    (values, vectors), (logs, step) = np.linalg.eigh(fixed), np.linspace(-16, 8, 6001, retstep=True)
    sds = np.sqrt(np.maximum(values, 0) + np.exp(2 * logs)[:, None])
    return logsumexp(stats.norm.logpdf(y @ vectors, 0, sds).sum(axis=1) + prior.logpdf(np.exp(logs)) + logs) + np.log(
        step
    ), 0.0
