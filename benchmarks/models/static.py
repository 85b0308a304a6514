"""Six small models: three that are linear given one scale, two logistic regressions, and two modes."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import signal, special, stats

from benchmarks.models.integration import Effort, ImportanceSampler, grid_answer, log_normal, midpoints, moments
from benchmarks.models.problem import Problem, ProblemWithRealData, read_json

# The quadrature over the logarithm of a scale. Its ends are far beyond the mass of each posterior here.
LOG_SCALES, LOG_SCALE_CELL = midpoints(-16, 8, 6000)
SCALES = np.exp(LOG_SCALES)


def _log_prior_masses(prior):
    return prior.logpdf(SCALES) + LOG_SCALES + np.log(LOG_SCALE_CELL)


def _solve_regression(design, y, coefficient_sd, noise_prior):
    """Return the answer for the noise ``sigma`` and the coefficients ``beta``, which are normal given the noise."""
    left, singular, right = np.linalg.svd(design)
    rank = len(singular)
    rotated = y @ left
    signal_variances = np.pad((coefficient_sd * singular) ** 2, (0, len(y) - rank))
    variances = signal_variances + SCALES[:, None] ** 2
    log_masses = log_normal(rotated, 0, np.sqrt(variances)).sum(axis=1) + _log_prior_masses(noise_prior)
    gains = coefficient_sd**2 / variances[:, :rank]
    means = (gains * singular * rotated[:rank]) @ right
    spreads = (gains * SCALES[:, None] ** 2) @ right**2
    answer = grid_answer(log_masses, {"sigma": SCALES})
    answer["posterior"]["beta"] = moments(log_masses, means, spreads)
    return answer


class LinearGivenScale(ProblemWithRealData):
    def read_answer(self, folder):
        """Quadrature gives a better evidence than the folder's, which is from sampling."""
        return super().read_answer(folder) | {"log_evidence": self.solve(**self.read(folder))["log_evidence"]}


class EightSchools(LinearGivenScale):
    """Eight effects with known errors, written without centring."""

    def simulate(self, rng):
        sigma = rng.integers(9, 19, 8)
        return {"y": rng.normal(rng.normal(5, 4, 8), sigma), "sigma": sigma}

    def read(self, folder):
        fields = read_json(folder, self.name)
        return {"y": fields["y"], "sigma": fields["sigma"]}

    def define(self, y, sigma):
        mu = pm.Normal("mu", 0, 5)
        tau = pm.HalfCauchy("tau", 5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=8))
        pm.Normal("y", theta, sigma, observed=y)

    def solve(self, y, sigma):
        variances = SCALES[:, None] ** 2 + sigma**2
        mu_variance = 1 / (1 / 5**2 + (1 / variances).sum(axis=1, keepdims=True))
        mu = mu_variance * (y / variances).sum(axis=1, keepdims=True)
        # By Bayes' rule at mu's posterior mean: p(y) = p(y | mu) p(mu) / p(mu | y).
        log_likelihoods = log_normal(y, mu, np.sqrt(variances)).sum(axis=1)
        log_likelihoods += (log_normal(mu, 0, 5) - log_normal(0, 0, np.sqrt(mu_variance)))[:, 0]
        log_masses = log_likelihoods + _log_prior_masses(stats.halfcauchy(0, 5))
        pooling = sigma**2 / variances
        theta = pooling * mu + (1 - pooling) * y
        theta_variance = (1 - pooling) * sigma**2 + pooling**2 * mu_variance
        answer = grid_answer(log_masses, {"tau": SCALES})
        answer["posterior"]["mu"] = moments(log_masses, mu, mu_variance)
        answer["posterior"]["theta"] = moments(log_masses, theta, theta_variance)
        return answer


class Autoregression(LinearGivenScale):
    """Five lags of a series of 200, with priors that are a hundred times as wide as the posterior."""

    @staticmethod
    def _lagged(series):
        lags = np.column_stack([series[5 - lag : -lag] for lag in range(1, 6)])
        return {"lags": lags, "y": series[5:]}

    def simulate(self, rng):
        beta = np.array([0.69, 0.44, 0.1, -0.04, -0.3])
        return self._lagged(signal.lfilter([1], np.append(1, -beta), rng.normal(0, 0.15, 200)))

    def read(self, folder):
        return self._lagged(read_json(folder, self.name)["y"])

    def define(self, lags, y):
        mean = pm.Normal("alpha", 0, 10) + lags @ pm.Normal("beta", 0, 10, shape=5)
        pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=y)

    def solve(self, lags, y):
        answer = _solve_regression(np.column_stack([np.ones(len(y)), lags]), y, 10, stats.halfcauchy(0, 2.5))
        coefficients = answer["posterior"]["beta"]
        answer["posterior"]["alpha"] = {key: values[:1] for key, values in coefficients.items()}
        answer["posterior"]["beta"] = {key: values[1:] for key, values in coefficients.items()}
        return answer


class LinearRegression(LinearGivenScale):
    """Five large and correlated columns, so that the priors are 10,000 times as wide as the posterior."""

    def simulate(self, rng):
        columns = rng.normal(size=(100, 5))
        design = 220 * (columns - 0.8 * columns.mean(axis=1, keepdims=True))
        return {"design": design, "y": rng.normal(design.sum(axis=1), 1)}

    def read(self, folder):
        fields = read_json(folder, self.name)
        return {"design": fields["X"], "y": fields["y"]}

    def define(self, design, y):
        mean = design @ pm.Normal("beta", 0, 10, shape=5)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 10), observed=y)

    def solve(self, design, y):
        return _solve_regression(design, y, 10, stats.halfnorm(0, 10))


class LogisticRegression(ProblemWithRealData):
    """An intercept and standardised columns. In simulated data, neighbouring columns are correlated."""

    def __init__(self, name, rows, columns, correlation):
        super().__init__(name)
        self.shape = (rows, columns)
        self.correlation = correlation

    @staticmethod
    def _design(columns):
        standardised = (columns - columns.mean(axis=0)) / columns.std(axis=0)
        return np.column_stack([np.ones(len(columns)), standardised])

    def simulate(self, rng):
        design = self._design(signal.lfilter([1], [1, -self.correlation], rng.normal(size=self.shape)))
        beta = rng.normal(0, 0.5, design.shape[1])
        return {"design": design, "y": rng.binomial(1, special.expit(design @ beta))}

    def read(self, folder):
        table = pd.read_csv(folder / f"{self.name}.csv", header=None)
        labels = table.iloc[:, -1].isin([1, "M"]).to_numpy(int)
        return {"design": self._design(table.iloc[:, :-1].to_numpy(float)), "y": labels}

    def read_answer(self, folder):
        return super().read_answer(folder) | {"log_evidence_se": 0.003}

    def define(self, design, y):
        pm.Bernoulli("y", logit_p=design @ pm.Normal("beta", shape=design.shape[1]), observed=y)

    def solve(self, design, y):
        signed = design * (2 * y[:, None] - 1)
        priors = {"beta": stats.norm(np.zeros(design.shape[1]))}
        sampler = ImportanceSampler(priors, Effort(draws=500_000, rounds=16, draws_a_round=500 * design.shape[1]))
        return sampler.answer(lambda beta: special.log_expit(signed @ beta).sum())


class TwoModes(Problem):
    """Two narrow normal modes of unequal weight in a box of ten dimensions. There are no data."""

    weights = (0.1, 0.9)
    centres = (0.5, -0.5)
    sd = 0.1
    dim = 10

    def define(self):
        x = pm.Uniform("x", -2, 2, shape=self.dim)
        modes = [
            np.log(weight) + pm.logp(pm.Normal.dist(centre, self.sd), x).sum()
            for weight, centre in zip(self.weights, self.centres, strict=True)
        ]
        pm.Potential("modes", pt.logaddexp(*modes))

    def solve(self):
        x = moments(np.log(self.weights), np.outer(self.centres, np.ones(self.dim)), self.sd**2)
        return {"log_evidence": -self.dim * np.log(4), "posterior": {"x": x}}


PROBLEMS = (
    EightSchools("eight_schools"),
    Autoregression("ark"),
    LinearRegression("blr"),
    LogisticRegression("pima", rows=768, columns=8, correlation=0.3),
    TwoModes("two_modes"),
    LogisticRegression("sonar", rows=208, columns=60, correlation=0.8),
)
