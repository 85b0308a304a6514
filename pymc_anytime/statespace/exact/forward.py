"""The forward algorithm of a hidden Markov model (Rabiner, 1989). A path is then drawn backward (Chib, 1996)."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import cached, inlined
from pymc_anytime.compiled.pointers import loader
from pymc_anytime.statespace.exact.exponential import exponential
from pymc_anytime.statespace.exact.tables import EXAMPLE, Part, fill, update

# Sums are multiplied while their product stays within this range, which saves most logarithms.
_LEAST, _MOST = 1e-100, 1e100


class Chain(NamedTuple):
    """The states and matrices of ``exact.finite``, and the steps of the process."""

    address: int  # of the function that fills them
    initial: Part
    transition: Part
    observation: Part
    states: np.ndarray
    jumps: bool
    lengths: np.ndarray
    ends: np.ndarray


_load = loader(Chain(0, EXAMPLE, EXAMPLE, EXAMPLE, np.empty((0, 0)), False, np.empty(0), np.empty(0, np.int64)))


@inlined
def _pick(weights: np.ndarray, rng: Any) -> int:
    total, chosen = 0.0, 0
    for state in range(len(weights)):
        total += weights[state]
        chosen = state if weights[state] > total * rng.random() else chosen
    return chosen


@cached
def _draw_path(
    chain: Chain, matrix: np.ndarray, by_step: np.ndarray, beliefs: np.ndarray, path: np.ndarray, rng: Any
) -> None:
    """Write a path, from the ``beliefs`` after each step."""
    dim, weights, state = chain.states.shape[1], np.empty(len(matrix)), _pick(beliefs[-1], rng)
    transition, length, time = matrix, math.nan, len(path) // dim - 1
    for step in range(len(beliefs) - 1, chain.ends[0] - 1, -1):
        if step == chain.ends[time]:
            for i in range(dim):
                path[time * dim + i] = chain.states[state, i]
            if (time := time - 1) < 0:
                return
        update(matrix, chain.transition.places, by_step, step)
        if chain.jumps and chain.lengths[step] != length:
            transition, length = exponential(matrix, chain.lengths[step]), chain.lengths[step]
        for before in range(len(weights)):
            weights[before] = beliefs[step - 1, before] * transition[before, state]
        state = _pick(weights, rng)


def _filter(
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
    chain = _load(handle)
    ends, lengths, of_steps, of_times = chain.ends, chain.lengths, chain.transition.places, chain.observation.places
    initial, first = fill(chain.address, chain.initial, theta, data, 1)
    matrix, by_step = fill(chain.address, chain.transition, theta, data, ends[stop - 1] + 1)
    densities, by_time = fill(chain.address, chain.observation, theta, data, stop)
    update(initial, chain.initial.places, first, 0)
    count, belief, following = len(matrix), initial[0], np.empty(len(matrix))
    beliefs = np.empty((ends[stop - 1] + 1 if len(path) else 0, count))
    for i in range(count if chain.jumps else 0):
        matrix[i, i] = 0.0
        matrix[i, i] = -matrix[i].sum()
    transition, length, total, sums, step = matrix, math.nan, 0.0, 1.0, 0
    for time in range(stop):
        while step < ends[time]:
            step += 1
            update(matrix, of_steps, by_step, step)
            if chain.jumps and lengths[step] != length:
                transition, length = exponential(matrix, lengths[step]), lengths[step]
            for j in range(count):
                following[j] = 0.0
            for i in range(count):
                for j in range(count if belief[i] > 0 else 0):
                    # A row of NaN has invalid parameters, and loses its share as a particle filter would.
                    following[j] += belief[i] * transition[i, j] if transition[i, j] > 0 else 0.0
            for j in range(count):
                belief[j] = following[j]
            for j in range(count if len(beliefs) else 0):
                beliefs[step, j] = belief[j]
        update(densities, of_times, by_time, time)
        top, mass = -math.inf, 0.0
        for i in range(count):
            top = densities[0, i] if belief[i] > 0 and densities[0, i] > top else top
        for i in range(count):
            gap = densities[0, i] - top
            belief[i] = belief[i] * (math.exp(gap) if gap else 1.0) if belief[i] > 0 and gap <= 0 else 0.0
            mass += belief[i]
        if not mass > 0:
            return -math.inf
        for i in range(count):
            belief[i] /= mass
        for i in range(count if len(beliefs) else 0):
            beliefs[step, i] = belief[i]
        total, sums = (total + top, sums * mass) if mass > _LEAST else (total + top + math.log(mass), sums)
        if not _LEAST < sums < _MOST:
            total, sums = total + math.log(sums), 1.0
    if len(path):
        _draw_path(chain, matrix, by_step, beliefs, path, rng)
    return total + math.log(sums)


run_forward = cached(_filter)
