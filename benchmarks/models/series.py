"""State-space models with continuous observations, whose likelihoods are known exactly or by quadrature."""

import math

import numba
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_anytime as pma
from benchmarks.models.filters import forward_algorithm, grid_filters, local_level, regime_moves, two_regimes
from benchmarks.models.integration import Effort, ImportanceSampler, grid_answer, hermite_rule, log_normal, midpoints
from benchmarks.models.problem import Problem, ProblemWithRealData, read_table


def _two_scales_answer(log_likelihoods, first, second, prior_scales):
    """Return the answer for a vector ``p`` of two half-normal scales, from their ``midpoints``."""
    p = np.stack(np.meshgrid(first[0], second[0], indexing="ij"), axis=-1)
    log_priors = stats.halfnorm.logpdf(p, scale=prior_scales).sum(axis=-1) + np.log(first[1] * second[1])
    return grid_answer(np.array(log_likelihoods) + log_priors, {"p": p})


class Nile(ProblemWithRealData):
    """A random walk with noise, for 100 years. ``p`` has the sds of both."""

    def simulate(self, rng):
        level = 1100 + np.cumsum(rng.normal(0, 38, 100))
        return {"years": np.arange(1871, 1971), "y": rng.normal(level, 123)}

    def read(self, folder):
        flow = read_table(folder, self.name)["flow"]
        return {"years": flow.index.to_numpy(), "y": flow.to_numpy()}

    def read_answer(self, folder):
        return {"log_evidence": -644.095, "posterior": {"p": {"mean": [43.87, 122.1], "sd": [15.94, 12.64]}}}

    def define(self, years, y):
        level_sd, noise_sd = pm.HalfNormal("p", [100, 200])
        process = pma.MarkovProcess(
            pm.Normal.dist(1000, 1000),
            lambda x, t: pm.Normal.dist(x, level_sd),
            lambda x, t: pm.Normal.dist(x, noise_sd),
        )
        pma.StateSpace("y", process, years, y)

    def solve(self, years, y):
        levels = midpoints(0, 250, 250)
        noises = midpoints(0, 250, 250)
        y = y.astype(float)
        table = [[local_level(y, 1000.0, 1000.0, level, noise) for noise in noises[0]] for level in levels[0]]
        return _two_scales_answer(table, levels, noises, [100, 200])


class Kitagawa(ProblemWithRealData):
    """Kitagawa's growth model, whose observations hide the state's sign. ``p`` has the sds of the state and noise."""

    @staticmethod
    def _expected(library, x, t):
        return x / 2 + 25 * x / (1 + x**2) + 8 * library.cos(1.2 * (t - 1))

    def simulate(self, rng):
        states = [rng.normal(0, 2)]
        for t in range(1, 100):
            states.append(rng.normal(self._expected(np, states[-1], t), np.sqrt(10)))
        return {"y": rng.normal(np.square(states) / 20, 1)}

    def read(self, folder):
        return {"y": read_table(folder, self.name)["y"].to_numpy()}

    def read_answer(self, folder):
        return {"log_evidence": -255.38, "posterior": {"p": {"mean": [2.826, 0.944], "sd": [0.302, 0.134]}}}

    def define(self, y):
        state_sd, noise_sd = pm.HalfNormal("p", [5, 2])
        process = pma.MarkovProcess(
            pm.Normal.dist(0, 2),
            lambda x, t: pm.Normal.dist(self._expected(pt, x, t), state_sd),
            lambda x, t: pm.Normal.dist(x**2 / 20, noise_sd),
        )
        pma.StateSpace("y", process, np.arange(len(y)), y)

    def solve(self, y):
        states, cell = midpoints(-35, 35, 700)
        state_sds = midpoints(1.5, 5.5, 20)
        noise_sds = midpoints(0.3, 2.3, 25)
        likelihoods = stats.norm.pdf(y[:, None, None], states**2 / 20, noise_sds[0][:, None])

        def for_each_noise(state_sd):
            def predict(beliefs, t):
                return cell * beliefs @ np.exp(log_normal(states, self._expected(np, states[:, None], t), state_sd))

            return grid_filters(cell * stats.norm.pdf(states, 0, 2), predict, likelihoods)

        return _two_scales_answer([for_each_noise(sd) for sd in state_sds[0]], state_sds, noise_sds, [5, 2])


class RangeOnly(Problem):
    """A sensor three units off a line measures the distance to a point on it, so each path has a mirror image."""

    def simulate(self, rng):
        path = -6 + np.cumsum(np.append(0, -0.3 + 0.2 * rng.normal(size=29)))
        return {"y": np.hypot(path, 3) + 0.1 * rng.normal(size=30)}

    def define(self, y):
        (speed,) = pm.Normal("p", 0, 0.5, shape=1)
        process = pma.MarkovProcess(
            pm.Normal.dist(-0.5, 5),
            lambda x, t: pm.Normal.dist(x + speed, 0.2),
            lambda x, t: pm.Normal.dist(pt.sqrt(x**2 + 9), 0.1),
        )
        pma.StateSpace("y", process, np.arange(len(y)), y)

    def solve(self, y):
        states, cell = midpoints(-20, 20, 800)
        speeds, speed_cell = midpoints(-0.8, 0.8, 80)
        likelihoods = stats.norm.pdf(y[:, None], np.hypot(states, 3), 0.1)

        def log_likelihood(speed):
            moves = cell * stats.norm.pdf(states, states[:, None] + speed, 0.2)
            return grid_filters(cell * stats.norm.pdf(states, -0.5, 5), lambda beliefs, _: beliefs @ moves, likelihoods)

        log_priors = log_normal(speeds, 0, 0.5) + np.log(speed_cell)
        return grid_answer(log_priors + [log_likelihood(speed) for speed in speeds], {"p": speeds})


class Nutria(ProblemWithRealData):
    """Theta-logistic growth (Peters et al., 2010): a curved ridge, and an observation noise that may be near zero."""

    def simulate(self, rng):
        states = [-0.6]
        for _ in range(119):
            states.append(rng.normal(states[-1] + 0.15 - 0.11 * np.exp(0.3 * states[-1]), 0.1))
        return {"y": pd.Series(rng.normal(states, 0.01))}

    def read(self, folder):
        return {"y": np.log(read_table(folder, self.name)["thousands"])}

    def define(self, y):
        tau0, tau1, tau2 = (pm.HalfNormal(f"tau{i}", 1) for i in range(3))
        sigma_x = pm.HalfNormal("sigma_x", 0.5)
        sigma_y = pm.HalfNormal("sigma_y", 0.5)
        process = pma.MarkovProcess(
            initial=pm.Normal.dist(0, 1),
            transition=lambda x, t: pm.Normal.dist(x + tau0 - tau1 * pt.exp(tau2 * x), sigma_x),
            observation=lambda x, t: pm.Normal.dist(x, sigma_y),
        )
        pma.StateSpace("y", process, observed=y)

    def solve(self, y):
        y = y.to_numpy()
        nodes, weights = hermite_rule(12)

        def log_likelihood(tau0, tau1, tau2, sigma_x, sigma_y):
            """Quadrature around each observation, which is right while the noise is not much above the shocks."""
            states = y[:, None] + sigma_y * nodes
            expected = states + tau0 - tau1 * np.exp(tau2 * states)
            moves = weights * np.exp(log_normal(states[1:, None, :], expected[:-1, :, None], sigma_x))
            return _log_product(weights * np.exp(log_normal(states[0], 0, 1)), moves)

        priors = dict.fromkeys(["tau0", "tau1", "tau2"], stats.halfnorm())
        priors |= dict.fromkeys(["sigma_x", "sigma_y"], stats.halfnorm(0, 0.5))
        start = {"tau0": 0.15, "tau1": 0.11, "tau2": 0.3, "sigma_x": 0.1, "sigma_y": 0.01}
        effort = Effort(draws=60_000, rounds=14, draws_a_round=5000, components=10)
        return ImportanceSampler(priors, effort, start).answer(log_likelihood)


@numba.njit
def _log_product(first, matrices):
    """Return the log of the sum of a vector times each matrix in turn."""
    total = 0.0
    vector = first
    for matrix in matrices:
        vector = vector @ matrix
        mass = vector.sum()
        if not mass > 0:
            return -math.inf
        total += math.log(mass)
        vector /= mass
    return total


class Growth(ProblemWithRealData):
    """Two Markov regimes of quarterly growth. The labels may be swapped, and the answer has the calm regime first."""

    def simulate(self, rng):
        regimes = two_regimes([0.93, 0.93], 202, rng)
        return {"y": rng.normal(np.array([0.82, 0.73])[regimes], np.array([0.43, 1.15])[regimes])}

    def read(self, folder):
        return {"y": 100 * np.diff(np.log(read_table(folder, "us_gdp")["realgdp"].to_numpy()))}

    def define(self, y):
        mean = pm.Normal("mean", 0.5, 1, shape=2)
        spread = pm.LogNormal("spread", 0, 0.7, shape=2)
        stay = pm.Beta("stay", 8, 2, shape=2)
        moves = pt.stack([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
        process = pma.MarkovProcess(
            initial=pm.Categorical.dist([0.5, 0.5]),
            transition=lambda s, t: pm.Categorical.dist(moves[s]),
            observation=lambda s, t: pm.Normal.dist(mean[s], spread[s]),
        )
        pma.StateSpace("y", process, times=np.arange(len(y)), observed=y)

    def solve(self, y):
        def log_likelihood(mean, spread, stay):
            """One labelling, counted twice."""
            if spread[0] > spread[1]:
                return -np.inf
            likelihoods = np.exp(log_normal(y[:, None], mean, spread))
            return np.log(2) + forward_algorithm(np.full(2, 0.5), regime_moves(stay), likelihoods)

        priors = {"mean": stats.norm([0.5, 0.5]), "spread": stats.lognorm([0.7, 0.7]), "stay": stats.beta([8, 8], 2)}
        start = {"mean": [0.82, 0.73], "spread": [0.43, 1.15], "stay": [0.93, 0.93]}
        return ImportanceSampler(priors, Effort(components=2), start).answer(log_likelihood)


class CarbonDioxide(ProblemWithRealData):
    """2,284 weeks, 59 of them missing: a level with drift, two harmonics and noise. It is linear and Gaussian."""

    @staticmethod
    def _seasons(library, wave, week):
        angle = 2 * np.pi * week * 7 / 365.25
        return (
            wave[0] * library.sin(angle)
            + wave[1] * library.cos(angle)
            + wave[2] * library.sin(2 * angle)
            + wave[3] * library.cos(2 * angle)
        )

    def simulate(self, rng):
        weeks = np.arange(2284)
        level = 315 + np.cumsum(rng.normal(0.025, 0.16, len(weeks)))
        y = rng.normal(level + self._seasons(np, [1.2, 2.5, 0.3, -0.7], weeks), 0.28)
        y[rng.choice(weeks[1:], 59, replace=False)] = np.nan
        return {"y": pd.Series(y, pd.date_range("1958-03-29", periods=len(weeks), freq="7D"))}

    def read(self, folder):
        y = read_table(folder, self.name)["co2"]
        return {"y": y.set_axis(pd.to_datetime(y.index.astype(str)))}

    def define(self, y):
        drift = pm.Normal("drift", 0, 0.1)
        sigma_x = pm.HalfNormal("sigma_x", 0.5)
        sigma_y = pm.HalfNormal("sigma_y", 0.5)
        wave = pm.Normal("wave", 0, 3, shape=4)
        process = pma.MarkovProcess(
            pm.Normal.dist(315, 5),
            lambda x, t: pm.Normal.dist(x + drift, sigma_x),
            lambda x, t: pm.Normal.dist(x + self._seasons(pt, wave, t), sigma_y),
        )
        pma.StateSpace("y", process, observed=y, time_unit="7D")

    def solve(self, y):
        y = y.to_numpy()
        weeks = np.arange(len(y))
        harmonics = self._seasons(np, np.eye(4), weeks[:, None])

        def log_likelihood(drift, sigma_x, sigma_y, wave):
            return local_level(y - drift * weeks - harmonics @ wave, 315.0, 5.0, sigma_x, sigma_y)

        priors = {
            "drift": stats.norm(0, 0.1),
            "sigma_x": stats.halfnorm(0, 0.5),
            "sigma_y": stats.halfnorm(0, 0.5),
            "wave": stats.norm(0, np.full(4, 3)),
        }
        start = {"drift": 0.025, "sigma_x": 0.16, "sigma_y": 0.28, "wave": [1.2, 2.5, 0.3, -0.7]}
        return ImportanceSampler(priors, Effort(draws=50_000), start).answer(log_likelihood)


PROBLEMS = (
    Nile("nile"),
    Kitagawa("kitagawa"),
    RangeOnly("range_only"),
    Nutria("nutria"),
    Growth("gdp"),
    CarbonDioxide("co2"),
)
