"""Linear Gaussian state-space models, whose exact answers come from the Kalman filter."""

from functools import cache

import numpy as np
import pymc as pm
from scipy import stats
from scipy.special import logsumexp

import pymc_anytime as pma

FLOW = np.array([[0.8, 0.3], [-0.2, 0.7]])
NOISE = np.array([[0.3, 0.1], [0.1, 0.2]])
SENSORS = np.array([[1.0, 0.0], [0.5, 1.0]])


def kalman(y, first_mean, first_cov, flows, shifts, noises, sensors, error_cov):
    """Return the log-likelihood and the last state's moments. NaN is missing."""
    mean, cov, total = np.atleast_1d(first_mean).astype(float), np.atleast_2d(first_cov), 0.0
    for time, row in enumerate(np.reshape(y, (len(y), -1))):
        if time:
            flow = np.atleast_2d(flows(time))
            mean, cov = flow @ mean + shifts(time), flow @ cov @ flow.T + noises(time)
        if (seen := ~np.isnan(row)).any():
            rows = np.atleast_2d(sensors)[seen]
            spread = rows @ cov @ rows.T + np.atleast_2d(error_cov)[np.ix_(seen, seen)]
            error, gain = row[seen] - rows @ mean, cov @ rows.T @ np.linalg.inv(spread)
            total -= 0.5 * (error @ np.linalg.solve(spread, error) + np.linalg.slogdet(2 * np.pi * spread)[1])
            mean, cov = mean + gain @ error, cov - gain @ rows @ cov
    return total, mean, cov


def planar_process(error_cov=None):
    def observation(x, t):
        return pm.Normal.dist(SENSORS @ x, 0.7) if error_cov is None else pm.MvNormal.dist(SENSORS @ x, error_cov)

    return pma.MarkovProcess(pm.Normal.dist(1, 1, shape=2), lambda x, t: pm.MvNormal.dist(FLOW @ x, NOISE), observation)


def planar_loglik(y, error_cov=None):
    error_cov = 0.49 * np.eye(2) if error_cov is None else error_cov
    return kalman(y, [1, 1], np.eye(2), lambda _: FLOW, lambda _: 0, lambda _: NOISE, SENSORS, error_cov)[0]


def drifting_process(shift):
    """x starts from N(0, 1), then x' = 0.7 x + shift + N(0, 0.5), and y = x + N(0, 0.8)."""
    return pma.MarkovProcess(
        pm.Normal.dist(0, 1), lambda x, t: pm.Normal.dist(0.7 * x + shift, 0.5), lambda x, t: pm.Normal.dist(x, 0.8)
    )


def drifting_data(size=20, seed=0):
    rng = np.random.default_rng(seed)
    x = [rng.normal()]
    for _ in range(size - 1):
        x.append(0.7 * x[-1] + 0.6 + 0.5 * rng.normal())
    return x + 0.8 * rng.normal(size=size)


def drifting_loglik(y, shift):
    return kalman(y, 0, 1.0, lambda _: 0.7, lambda _: shift, lambda _: 0.25, 1.0, 0.64)[0]


def drifting_answer(*series, also=lambda shifts: 0):
    """The posterior mean and sd of shift ~ N(0, 1), and the log evidence. Each log-likelihood is a parabola."""
    shifts = np.linspace(-6, 6, 4001)
    terms = stats.norm.logpdf(shifts) + also(shifts)
    for y in series:
        terms += np.polyval(np.polyfit([-1, 0, 1], [drifting_loglik(y, shift) for shift in (-1, 0, 1)], 2), shifts)
    weights = np.exp(terms - logsumexp(terms))
    mean = weights @ shifts
    return mean, np.sqrt(weights @ (shifts - mean) ** 2), logsumexp(terms) + np.log(shifts[1] - shifts[0])


def build_drifting_model(y=None, **options):
    y = drifting_data() if y is None else y
    with pm.Model() as model:
        pma.StateSpace("y", drifting_process(pm.Normal("shift")), times=np.arange(len(y)), observed=y, **options)
    return model


drifting_model = cache(build_drifting_model)


def estimates(graph, size, mode="NUMBA", inputs=(), values=()):
    function = pm.compile(list(inputs), graph, mode=mode, random_seed=1)
    return np.array([function(*values) for _ in range(size)])


def assert_unbiased(log_estimates, exact, largest_error=0.05):
    ratios = np.exp(log_estimates - exact)
    error = ratios.std() / np.sqrt(len(ratios))
    assert error < largest_error
    assert abs(ratios.mean() - 1) < 4.5 * error + 1e-4
