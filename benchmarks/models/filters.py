"""Likelihoods of time series, by filters that share no code with pymc-anytime."""

import math

import numba
import numpy as np
from scipy import special


@numba.njit
def forward_algorithm(first, moves, likelihoods):
    """Return the log-likelihood of a hidden Markov chain. ``moves[i, j]`` is the chance of going from i to j."""
    total = 0.0
    predicted = first
    for likelihood in likelihoods:
        belief = predicted * likelihood
        mass = belief.sum()
        if not mass > 0:
            return -math.inf
        total += math.log(mass)
        predicted = (belief / mass) @ moves
    return total


@numba.njit
def local_level(y, mean, sd, level_sd, noise_sd):
    """Return the Kalman filter's log-likelihood of a random walk that starts at N(mean, sd). NaN is a gap."""
    total = 0.0
    variance = sd**2
    for value in y:
        if not math.isnan(value):
            spread = variance + noise_sd**2
            total -= (math.log(2 * math.pi * spread) + (value - mean) ** 2 / spread) / 2
            gain = variance / spread
            mean += gain * (value - mean)
            variance *= 1 - gain
        variance += level_sd**2
    return total


def grid_filters(first, predict, likelihoods):
    """Return the log-likelihoods of several filters on one grid of states.

    Beliefs have a row for each filter. ``predict(beliefs, step)`` moves them to the step, and ``likelihoods`` yields
    that of each observation.
    """
    totals = 0.0
    beliefs = first
    for step, likelihood in enumerate(likelihoods):
        if step > 0:
            beliefs = predict(beliefs, step)
        beliefs = beliefs * likelihood
        masses = beliefs.sum(axis=-1, keepdims=True)
        totals = totals + np.log(masses[..., 0])
        beliefs = beliefs / masses
    return totals


def resample(log_weights, rng):
    """Return the indices that systematic resampling chooses, and the log of the mean weight."""
    count = len(log_weights)
    largest = log_weights.max()
    edges = np.cumsum(np.exp(log_weights - largest))
    chosen = np.searchsorted(edges, (np.arange(count) + rng.random()) / count * edges[-1])
    return chosen, largest + np.log(edges[-1] / count)


def bootstrap_filter(start, advance, log_likelihood, y, particles, rng):
    """Return the log of an unbiased estimate of the likelihood.

    States have a column for each particle. ``advance(states, step)`` moves them to the observation ``y[step]``, and
    ``log_likelihood(value, states)`` weighs them.
    """
    total = 0.0
    states = np.repeat(np.array(start)[:, None], particles, axis=1)
    for step, value in enumerate(y):
        states = advance(states, step)
        log_weights = log_likelihood(value, states)
        if not np.isfinite(log_weights.max()):
            return -np.inf
        chosen, log_mean_weight = resample(log_weights, rng)
        states = states[:, chosen]
        total += log_mean_weight
    return total


def hidden_path(start, advance, steps):
    """Return one simulated path of the states of ``bootstrap_filter``, with a column for each step."""
    states = np.array(start)[:, None]
    path = []
    for step in range(steps):
        states = advance(states, step)
        path.append(states)
    return np.hstack(path)


def pooled(estimates):
    """Return the log of the mean of some estimates of a likelihood, from their logs, with its standard error."""
    ratios = special.softmax(estimates) * len(estimates)
    return {
        "log_likelihood": special.logsumexp(estimates) - np.log(len(estimates)),
        "log_likelihood_se": ratios.std(ddof=1) / np.sqrt(len(estimates)),
    }


def two_regimes(stay, length, rng):
    """Return a simulated Markov chain of zeros and ones, which stays in regime i with the chance ``stay[i]``."""
    regimes = [0]
    while len(regimes) < length:
        last = regimes[-1]
        regimes.append(last if rng.random() < stay[last] else 1 - last)
    return np.array(regimes)


def regime_moves(stay):
    return np.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
