"""The Kalman filter, which takes in one number of the data at a time (Koopman and Durbin, 2000).

A path is drawn by the simulation smoother of Durbin and Koopman (2002): a draw of the process without its constants,
plus the smoothed mean given the data less that draw's. It inverts no covariance, so parts may be without noise.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import cached, inlined, source_digest
from pymc_anytime.compiled.pointers import loader
from pymc_anytime.statespace.exact.exponential import exponential, product
from pymc_anytime.statespace.exact.tables import EXAMPLE, Part, fill, update

# Variances are multiplied while their product stays within this range, which saves most logarithms.
_LEAST, _MOST = 1e-100, 1e100


class System(NamedTuple):
    """The matrices of ``exact.linear``, and the steps of the process."""

    address: int  # of the function that fills them
    initial: Part
    transition: Part
    observation: Part
    drift: Part
    entries: np.ndarray  # the row and column of each entry that a step's matrix may have for the state
    noise_varies: bool  # whether the transition's noise follows the time
    correlated: bool  # whether the numbers of an observation share their noise
    lengths: np.ndarray
    ends: np.ndarray
    resets: np.ndarray
    accumulators: np.ndarray


_WHOLE = np.empty(0, np.int64)
_PARTS, _STEPS = (EXAMPLE, EXAMPLE, EXAMPLE, EXAMPLE), (np.empty(0), _WHOLE, _WHOLE > 0, _WHOLE)
_load = loader(System(0, *_PARTS, np.empty((0, 2), np.int64), False, False, *_STEPS))


@inlined
def _noise(matrix: np.ndarray, dim: int, out: np.ndarray) -> None:
    """Write the covariance of a matrix's noise."""
    for i in range(len(out)):
        for j in range(i + 1):
            total = 0.0
            for k in range(dim, matrix.shape[1] - 1):
                total += matrix[i, k] * matrix[j, k]
            out[i, j] = out[j, i] = total


@cached
def _with_flow(transition: np.ndarray, flow: np.ndarray, out: np.ndarray) -> None:
    """Write the matrix of a step that follows the drift first."""
    dim = len(transition)
    both = product(transition, flow[:dim])
    for i in range(dim):
        for j in range(transition.shape[1]):
            out[i, j] = both[i, j] if j < dim else transition[i, j]
        out[i, -1] += both[i, dim]


@inlined
def _predict(
    step: np.ndarray, entries: np.ndarray, noise: np.ndarray, mean: np.ndarray, cov: np.ndarray, work: np.ndarray
) -> None:
    dim = len(mean)
    for i in range(dim):
        work[dim, i] = step[i, step.shape[1] - 1]
        for j in range(dim):
            work[i, j] = 0.0
    for entry in range(len(entries)):
        i, k = entries[entry, 0], entries[entry, 1]
        factor = step[i, k]
        work[dim, i] += factor * mean[k]
        for j in range(dim):
            work[i, j] += factor * cov[k, j]
    for i in range(dim):
        mean[i] = work[dim, i]
        for j in range(dim):
            cov[i, j] = noise[i, j]
    for entry in range(len(entries)):
        i, k = entries[entry, 0], entries[entry, 1]
        factor = step[i, k]
        for j in range(dim):
            cov[i, j] += factor * work[j, k]


@inlined
def _decorrelate(rows: np.ndarray, noise: np.ndarray) -> None:
    """Subtract from each row the earlier ones, so that the noises of those with data are independent."""
    last = rows.shape[1] - 1
    for k in range(len(rows)):
        for i in range(k + 1, len(rows) if noise[k, k] > 0 and not math.isnan(rows[k, last]) else 0):
            factor = noise[i, k] / noise[k, k]
            for j in range(last + 1):
                rows[i, j] -= factor * rows[k, j]
            for j in range(k + 1, len(rows)):
                noise[i, j] -= factor * noise[k, j]


@cached
def _advance_draw(matrix: np.ndarray, draw: np.ndarray, rng: Any) -> None:
    """Take a draw of the state through a matrix, without its constant."""
    inputs = np.empty(matrix.shape[1] - 1)
    for k in range(len(inputs)):
        inputs[k] = draw[k] if k < len(draw) else rng.standard_normal()
    for i in range(len(draw)):
        draw[i] = 0.0
        for k in range(len(inputs)):
            draw[i] += matrix[i, k] * inputs[k]


@cached
def _smooth(system: System, steps: np.ndarray, covs: np.ndarray, gains: np.ndarray, path: np.ndarray) -> None:
    """Add to each predicted state what the data from its time on say of it, by de Jong's backward recursion."""
    dim = covs.shape[1]
    pull, pushed = np.zeros(dim), np.zeros(dim)
    for time in range(len(covs) - 1, -1, -1):
        for k in range(gains.shape[1] - 1, -1, -1):
            weight = gains[time, k, 2 * dim]
            for i in range(dim):
                weight -= gains[time, k, dim + i] * pull[i]
            for i in range(dim):
                pull[i] += gains[time, k, i] * weight
        for i in range(dim):
            for j in range(dim):
                path[time * dim + i] += covs[time, i, j] * pull[j]
        for step in range(system.ends[time], system.ends[time - 1] if time else system.ends[0], -1):
            pushed[:] = 0.0
            for entry in range(len(system.entries)):
                pushed[system.entries[entry, 1]] += steps[step, entry] * pull[system.entries[entry, 0]]
            pull, pushed = pushed, pull
            for i in system.accumulators[: len(system.accumulators) * system.resets[step]]:
                pull[i] = 0.0


@cache
def kalman_for(known_dim: int) -> Any:
    """Return the filter, not yet compiled: for a state of ``known_dim`` and one number a time, or with 0 for any.

    With a path, its value is that of other data, and says only whether the parameters are possible.
    """

    def kalman(
        handle: int,
        theta: np.ndarray,
        data: np.ndarray,
        size: int,
        start: int,
        stop: int,
        carried: np.ndarray,
        path: np.ndarray,
        clock: np.ndarray,
        deadline: float,
        rng: Any,
    ) -> float:
        system = _load(handle)
        entries, ends, lengths, resets = system.entries, system.ends, system.lengths, system.resets
        initial, first = fill(system.address, system.initial, theta, data, 1)
        transition, by_step = fill(system.address, system.transition, theta, data, ends[stop - 1] + 1)
        observation, by_time = fill(system.address, system.observation, theta, data, stop)
        drift = fill(system.address, system.drift, theta, data, 0)[0]
        of_steps, of_times = system.transition.places, system.observation.places
        dim, seen = known_dim or len(initial), 1 if known_dim else len(observation)
        kept = stop if len(path) else 0
        mean, draw, cov, noise = np.empty(dim), np.zeros(dim), np.empty((dim, dim)), np.empty((dim, dim))
        work, rows, sensors = np.empty((dim + 1, dim)), np.empty((seen, dim + 1)), np.empty((seen, seen))
        # For the way back: each step's entries, each predicted covariance, and each number's row, gain and error.
        steps, covs = np.empty((ends[stop - 1] + 1 if kept else 0, len(entries))), np.empty((kept, dim, dim))
        gains, flow, flowed = np.zeros((kept, seen, 2 * dim + 1)), np.empty((0, 0)), math.nan
        matrix = np.empty(transition.shape) if len(drift) else transition

        update(initial, system.initial.places, first, 0)
        _noise(initial, dim, cov)
        _noise(transition, dim, noise)
        for i in range(dim):
            mean[i] = initial[i, initial.shape[1] - 1]
        if kept:
            _advance_draw(initial, draw, rng)
        total, variances, step = 0.0, 1.0, 0
        for time in range(stop):
            while step < ends[time]:
                step += 1
                for place in range(len(system.accumulators) if resets[step] else 0):
                    i = system.accumulators[place]
                    mean[i] = draw[i] = 0.0
                    for j in range(dim):
                        cov[i, j] = cov[j, i] = 0.0
                update(transition, of_steps, by_step, step)
                if system.noise_varies:
                    _noise(transition, dim, noise)
                if len(drift) and (len(of_steps) or lengths[step] != flowed):
                    if lengths[step] != flowed:
                        flow, flowed = exponential(drift, lengths[step]), lengths[step]
                    _with_flow(transition, flow, matrix)
                _predict(matrix, entries, noise, mean, cov, work)
                if kept:
                    _advance_draw(matrix, draw, rng)
                    for entry in range(len(entries)):
                        steps[step, entry] = matrix[entries[entry, 0], entries[entry, 1]]
            for i in range(dim if kept else 0):
                path[time * dim + i] = mean[i] + draw[i]
                for j in range(dim):
                    covs[time, i, j] = cov[i, j]

            update(observation, of_times, by_time, time)
            for k in range(seen):
                for i in range(dim):
                    rows[k, i] = observation[k, i]
                rows[k, dim] = data[time * seen + k] - observation[k, observation.shape[1] - 1]
                if math.isnan(rows[k, dim]) and not math.isnan(data[time * seen + k]):
                    return -math.inf
            if len(of_times) or system.correlated or not time:
                _noise(observation, dim, sensors)
            if system.correlated:
                _decorrelate(rows, sensors)
            for k in range(seen):
                if math.isnan(data[time * seen + k]):
                    continue
                error, variance = rows[k, dim], sensors[k, k]
                if kept:
                    error -= math.sqrt(max(variance, 0.0)) * rng.standard_normal()
                for i in range(dim):
                    error -= rows[k, i] * (mean[i] + draw[i])
                    work[0, i] = 0.0
                for i in range(dim):
                    for j in range(dim if rows[k, i] != 0 else 0):
                        work[0, j] += rows[k, i] * cov[i, j]
                for i in range(dim):
                    variance += rows[k, i] * work[0, i]
                if not variance > 0:
                    return -math.inf
                inverse = 1 / variance
                for i in range(dim):
                    mean[i] += work[0, i] * inverse * error
                    for j in range(dim):
                        cov[i, j] -= work[0, i] * work[0, j] * inverse
                for i in range(dim if kept else 0):
                    gains[time, k, i], gains[time, k, dim + i] = rows[k, i], work[0, i] * inverse
                    gains[time, k, 2 * dim] = error * inverse
                total, variances = total + error * error * inverse, variances * 2 * math.pi * variance
                if not _LEAST < variances < _MOST:
                    total, variances = total + math.log(variances), 1.0
        if kept:
            _smooth(system, steps, covs, gains, path)
        total += math.log(variances)
        return -total / 2 if abs(total) < math.inf else -math.inf

    return cached(kalman, f"{known_dim}{source_digest(__name__)}")
