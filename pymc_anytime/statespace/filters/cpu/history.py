"""Runs a bootstrap filter one time after another, and writes down what it believes at each."""

import math
from typing import Any

import numpy as np

from pymc_anytime.compiled.jit import cached, caller
from pymc_anytime.statespace.filters.cpu.block import outlined
from pymc_anytime.statespace.filters.cpu.explanations import FILTER
from pymc_anytime.statespace.filters.cpu.filter import resample

_call_filter = caller(FILTER)


@outlined
def _moments(carried: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """Write the weighted mean and standard deviation of each component, among the particles that are finite."""
    size = len(weights)
    for j in range(out.shape[1]):
        total = mean = square = 0.0
        for i in range(size):
            if weights[i] > 0 and abs(carried[j * size + i]) < math.inf:
                total += weights[i]
                gap = carried[j * size + i] - mean
                mean += weights[i] / total * gap
                square += weights[i] * gap * (carried[j * size + i] - mean)
        out[0, j], out[1, j] = mean, math.sqrt(square / total)


def _history(
    address: int,
    handle: int,
    theta: np.ndarray,
    data: np.ndarray,
    size: int,
    states: np.ndarray,
    scores: np.ndarray,
    rng: Any,
) -> None:
    # `states` gets the predicted and the filtered mean and sd, and `scores` the effective size and the log density. An
    # observation that no particle explains is passed over, as if it were missing.
    dim, nothing, clock = states.shape[3], np.empty(0), np.zeros(3)
    carried, weights, ancestors = np.zeros((dim + 1) * size), np.ones(size), np.zeros(size + 1, np.int32)
    unseen = np.full(len(data), math.nan)
    for time in range(len(states)):
        for given in (data, unseen):
            value = _call_filter(
                address, (handle, theta, given, size, time, time + 1, carried, nothing, clock, math.inf, rng)
            )
            scores[time, 1] = value if given is data else scores[time, 1]
            if value > -math.inf:
                break
        else:
            return
        weights.fill(1.0)
        _moments(carried, weights, states[time, 0])
        squares = 0.0
        for i in range(size):
            weights[i], carried[dim * size + i] = math.exp(carried[dim * size + i]), 0.0
            squares += weights[i] ** 2
        _moments(carried, weights, states[time, 1])
        scores[time, 0] = size**2 / squares if scores[time, 1] > -math.inf else 0.0
        # Resampling at every time makes the effective size a property of that time's observation alone.
        resample(weights, ancestors, size, rng.random())
        for j in range(dim):
            for i in range(size):
                weights[i] = carried[j * size + ancestors[i]]
            for i in range(size):
                carried[j * size + i] = weights[i]


run_history = cached(_history)
