"""The stochastic Lorenz '96 model of Murray, Singh and Lee.

The likelihood at each forcing is from a guided particle filter in plain NumPy. Each step is drawn from the model's
step times a Gaussian guess of the likelihood of the later data, which comes from linearising around the best path.
"""

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pymc_anytime as pma
from benchmarks.models.filters import pooled, resample
from benchmarks.models.integration import grid_answer, log_normal
from benchmarks.models.problem import ProblemWithRealData, read_table

FORCING = 4.88  # of the paper's data and of the simulated ones
DIM = 8
OBSERVED = 4  # the first components
DT = 0.05  # between Wiener increments
STEPS = 200
STRIDE = 8  # steps between observations
DIFFUSION = 0.01  # and the sd of the first state
NOISE_SD = 0.5
SHOCK_SDS = np.append(DIFFUSION, np.full(STEPS, DIFFUSION * np.sqrt(DT)))  # of the first state, and of each step
FORCINGS = np.round(np.arange(4.78, 5.035, 0.01), 2)  # the likelihood is negligible outside
FILTERS = 10  # for each forcing
PARTICLES = 1000  # in each filter
LINEARISATIONS = 4  # for each forcing, which starts from its neighbour's best path


def _flow(x, forcing):
    """Return the states after a step without noise, by two halves of the classical Runge-Kutta rule."""

    def slope(x):
        return np.roll(x, 1, -1) * (np.roll(x, -1, -1) - np.roll(x, 2, -1)) - x + forcing

    h = DT / 2
    for _ in range(2):
        k1 = slope(x)
        k2 = slope(x + h / 2 * k1)
        k3 = slope(x + h / 2 * k2)
        k4 = slope(x + h * k3)
        x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x


def _look_ahead(path, y, forcing, nudge=1e-6):
    """Return each step's curvature and slope of the log-likelihood of the data from there on, around the path."""
    ahead = _flow(path, forcing)
    jacobians = ((_flow(path[:, None] + nudge * np.eye(DIM), forcing) - ahead[:, None]) / nudge).transpose(0, 2, 1)
    curvatures = np.zeros((STEPS + 1, DIM, DIM))
    slopes = np.zeros((STEPS + 1, DIM))
    for step in reversed(range(STEPS + 1)):
        if step < STEPS:
            blur = np.linalg.inv(np.eye(DIM) + SHOCK_SDS[step + 1] ** 2 * curvatures[step + 1])
            slope_ahead = slopes[step + 1] - curvatures[step + 1] @ (ahead[step] - path[step + 1])
            curvatures[step] = jacobians[step].T @ blur @ curvatures[step + 1] @ jacobians[step]
            slopes[step] = jacobians[step].T @ blur @ slope_ahead
        if step % STRIDE == 0:
            curvatures[step, :OBSERVED, :OBSERVED] += np.eye(OBSERVED) / NOISE_SD**2
            slopes[step, :OBSERVED] += (y[step // STRIDE] - path[step, :OBSERVED]) / NOISE_SD**2
    return curvatures, slopes


def _guided_step(expected, sd, centre, curvature, slope):
    """Return the mean and the Cholesky factor of N(expected, sd) times the guess around ``centre``."""
    covariance = np.linalg.inv(np.eye(DIM) / sd**2 + curvature)
    pull = slope - (expected - centre) @ curvature
    return expected + pull @ covariance, np.linalg.cholesky(covariance)


def _better_path(path, y, forcing):
    """Take a Gauss-Newton step towards the most probable path."""
    curvatures, slopes = _look_ahead(path, y, forcing)
    expected = np.zeros(DIM)
    better = np.empty_like(path)
    for step, sd in enumerate(SHOCK_SDS):
        better[step], _ = _guided_step(expected, sd, path[step], curvatures[step], slopes[step])
        expected = _flow(better[step], forcing)
    return better


def _guided_filter(path, y, forcing, rng):
    """Return the log of an unbiased estimate of the likelihood."""
    curvatures, slopes = _look_ahead(path, y, forcing)
    expected = np.zeros((PARTICLES, DIM))
    log_weights = np.zeros(PARTICLES)
    for step, sd in enumerate(SHOCK_SDS):
        mean, root = _guided_step(expected, sd, path[step], curvatures[step], slopes[step])
        scores = rng.normal(size=mean.shape)
        x = mean + scores @ root.T
        log_weights += (log_normal(x, expected, sd) - log_normal(scores, 0, 1)).sum(axis=1)
        log_weights += np.log(root.diagonal()).sum()
        if step % STRIDE == 0:
            # Resample by the weight times the guess, and then take the guess out again.
            offsets = x - path[step]
            log_guesses = offsets @ slopes[step] - (offsets @ curvatures[step] * offsets).sum(axis=1) / 2
            chosen, log_mean_weight = resample(log_weights + log_guesses, rng)
            x = x[chosen]
            log_weights = log_mean_weight - log_guesses[chosen]
            log_weights += log_normal(y[step // STRIDE], x[:, :OBSERVED], NOISE_SD).sum(axis=1)
        expected = _flow(x, forcing)
    return special.logsumexp(log_weights) - np.log(PARTICLES)


def _likelihoods(y, path, forcings, rng):
    """Yield an estimate at each forcing, going outwards from a path that fits the data near the first."""
    for forcing in forcings:
        for _ in range(LINEARISATIONS):
            path = _better_path(path, y, forcing)
        yield pooled([_guided_filter(path, y, forcing, rng) for _ in range(FILTERS)])


class Lorenz96(ProblemWithRealData):
    """The forcing F, from 26 observations of four of eight components. The answer has a ``curve`` of the likelihood."""

    seed = 2  # its observations' errors are of the usual size

    def simulate(self, rng):
        path = [rng.normal(0, SHOCK_SDS[0], DIM)]
        for sd in SHOCK_SDS[1:]:
            path.append(rng.normal(_flow(path[-1], FORCING), sd))
        states = np.array(path[::STRIDE])
        times = np.round(DT * STRIDE * np.arange(len(states)), 1)
        return {"y": pd.DataFrame(rng.normal(states[:, :OBSERVED], NOISE_SD), times), "states": states}

    def read(self, folder):
        return {"y": read_table(folder, "lorenz96_observed"), "states": read_table(folder, "lorenz96_states")}

    def read_answer(self, folder):
        curve = pd.read_csv(folder / "lorenz96_loglik.csv")
        return super().read_answer(folder) | {"curve": curve.to_dict("list")}

    def define(self, y, states):
        pma.StateSpace("y", pma.lorenz96(pm.Uniform("F", 0, 7)), observed=y)

    def solve(self, y, states):
        """The true states at the observations give the first path."""
        rng = np.random.default_rng(2)
        path = []
        for step in range(STEPS + 1):
            path.append(np.asarray(states)[step // STRIDE] if step % STRIDE == 0 else _flow(path[-1], FORCING))
        below = _likelihoods(y.to_numpy(), np.array(path), FORCINGS[FORCINGS < FORCING][::-1], rng)
        above = _likelihoods(y.to_numpy(), np.array(path), FORCINGS[FORCINGS >= FORCING], rng)
        estimates = [*reversed(list(below)), *above]
        log_likelihoods = np.array([estimate["log_likelihood"] for estimate in estimates])
        errors = np.array([estimate["log_likelihood_se"] for estimate in estimates])
        log_masses = log_likelihoods + np.log((FORCINGS[1] - FORCINGS[0]) / 7)
        return grid_answer(log_masses, {"F": FORCINGS}) | {
            "log_evidence_se": np.linalg.norm(special.softmax(log_masses) * errors),
            "curve": {"F": FORCINGS, "loglik": log_likelihoods, "se": errors},
        }


PROBLEMS = (Lorenz96("lorenz96"),)
