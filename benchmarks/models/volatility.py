"""Stochastic volatility as a state-space model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import signal, stats

import pymc_anytime as pma
from benchmarks.models.filters import grid_filters
from benchmarks.models.integration import midpoints
from benchmarks.models.problem import ProblemWithRealData

# The parameters at which the filters are compared, and from which the data are simulated.
VOLATILITY = {"mu": -1.5, "rho": 0.9, "sigma": 0.2}


def read_returns(folder):
    """Return 750 daily changes of the pound against the dollar, in per cent."""
    rates = np.loadtxt(folder / "gbp_usd.txt", skiprows=2, usecols=3, comments="(C)")
    return 100 * np.diff(np.log(rates))


def volatility(mu, rho, sigma):
    return pma.MarkovProcess(
        pm.Normal.dist(mu, sigma / pt.sqrt(1 - rho**2)),
        lambda x, t: pm.Normal.dist(mu + rho * (x - mu), sigma),
        lambda x, t: pm.Normal.dist(0, pt.exp(x / 2)),
    )


class Volatility(ProblemWithRealData):
    """The log variance is an autoregression. The answer is the log-likelihood at ``VOLATILITY``."""

    def simulate(self, rng):
        shocks = rng.normal(0, VOLATILITY["sigma"], 750)
        log_variances = VOLATILITY["mu"] + signal.lfilter([1], [1, -VOLATILITY["rho"]], shocks)
        return {"y": rng.normal(0, np.exp(log_variances / 2))}

    def read(self, folder):
        return {"y": read_returns(folder)}

    def read_answer(self, folder):
        return self.solve(**self.read(folder))

    def define(self, y, **filter_options):
        process = volatility(pm.Normal("mu", 0, 2), pm.Beta("rho", 9, 1), pm.HalfNormal("sigma", 0.5))
        pma.StateSpace("y", process, range(len(y)), y, **filter_options)

    def solve(self, y):
        return {"log_likelihood": _log_likelihood(y, **VOLATILITY)}


def _log_likelihood(y, mu, rho, sigma):
    states, cell = midpoints(mu - 5, mu + 5, 200)
    first = cell * stats.norm.pdf(states, mu, sigma / np.sqrt(1 - rho**2))
    moves = cell * stats.norm.pdf(states, mu + rho * (states[:, None] - mu), sigma)
    return grid_filters(first, lambda beliefs, _: beliefs @ moves, stats.norm.pdf(y[:, None], 0, np.exp(states / 2)))


class Heston(ProblemWithRealData):
    """Heston's model of daily returns, simulated at pypomp's estimates for the S&P 500.

    Its answer is empty. Its section checks a fit by importance sampling.
    """

    drift = 3.68e-4
    first_variance = 7.66e-3**2
    least_variance = 1e-32
    bounds = (("kappa", 0, 0.2), ("theta", 5e-5, 3e-4), ("xi", 5e-4, 4e-3), ("rho", -0.95, 0))  # of uniform priors

    def simulate(self, rng, kappa=3.14e-2, theta=1.12e-4, xi=2.27e-3, rho=-0.738):
        variance = self.first_variance
        returns = [0.0]
        for _ in range(3523):
            surprise = (returns[-1] - self.drift + variance / 2) / np.sqrt(variance)
            shock = rho * surprise + np.sqrt(1 - rho**2) * rng.normal()
            variance += kappa * (theta - variance) + xi * np.sqrt(variance) * shock
            variance = max(variance, self.least_variance)
            returns.append(rng.normal(self.drift - variance / 2, np.sqrt(variance)))
        return {"returns": np.array(returns[1:])}

    def read(self, folder):
        return {"returns": pd.read_csv(folder / "spx.csv")["ret"].to_numpy()}

    def state_space(self, returns, kappa, theta, xi, rho):
        """Return the process, the times and the observations."""
        previous = pt.as_tensor(np.concatenate([[0, 0], returns[:-1]]))

        def transition(v, t):
            shock = rho * (previous[t] - self.drift + v / 2) / pt.sqrt(v) + pt.sqrt(1 - rho**2) * pm.Normal.dist()
            return pt.maximum(v + kappa * (theta - v) + xi * pt.sqrt(v) * shock, self.least_variance)

        def observation(v, t):
            return pm.Normal.dist(self.drift - v / 2, pt.sqrt(v))

        process = pma.MarkovProcess(pt.as_tensor(self.first_variance, dtype="float64"), transition, observation)
        return process, np.arange(len(returns) + 1), np.append(np.nan, returns)

    def define(self, returns):
        parameters = {name: pm.Uniform(name, lower, upper) for name, lower, upper in self.bounds}
        pma.StateSpace("y", *self.state_space(returns, **parameters))

    def solve(self, returns):
        return {}


PROBLEMS = (Volatility("volatility"), Heston("heston"))
