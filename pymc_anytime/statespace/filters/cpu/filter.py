"""The particle filter, bootstrap or twisted, and simulation.

Each block of particles goes from one observation to the next while it is in the cache. Weights are in
double precision, and particles are resampled systematically when half of their effective number is lost.
"""

import math
from typing import Any

import numba
import numpy as np

from pymc_anytime.compiled import vector_math
from pymc_anytime.compiled.jit import FAST_MATH, cached, caller, inlined, source_digest, use_widest_vectors
from pymc_anytime.compiled.normals import LANES, seed
from pymc_anytime.compiled.pointers import keep, refer
from pymc_anytime.compiled.vector_math import bits_of, exact, float_of, select
from pymc_anytime.core.clock import read
from pymc_anytime.statespace.filters.cpu.ancestry import extended, new_tree, trace_back
from pymc_anytime.statespace.filters.cpu.block import (
    Block,
    add_noise,
    copy,
    draw_normals,
    follow_drift,
    load_plan,
    new_block,
    outlined,
    padded,
    row,
    run,
)
from pymc_anytime.statespace.filters.cpu.lanes import GENERATOR, VECTOR
from pymc_anytime.statespace.filters.cpu.steering import TWIST, Twist, look_ahead, new_twist, spread, steer
from pymc_anytime.statespace.tracing.pieces import EMIT, OBSERVE

_INTEGER = numba.int64
# (twist, plan, theta, data, particles, first time, time after the last, carried, path, clock, deadline, rng).
# It returns the log-likelihood of those times, or -inf if it is abandoned at the deadline. `carried` holds
# the states and log weights from one call to the next; `path` receives a smoothed path. Either may be empty,
# and so is the twist of a bootstrap filter.
SWEEP = numba.float64(
    TWIST, _INTEGER, VECTOR, VECTOR, _INTEGER, _INTEGER, _INTEGER, VECTOR, VECTOR, VECTOR, numba.float64, GENERATOR
)
# (plan, theta, first time, states, observations, rng). A later start goes on from the state before it.
SIMULATION = numba.void(_INTEGER, VECTOR, _INTEGER, VECTOR, VECTOR, GENERATOR)
call_sweep = caller(SWEEP)

RESAMPLE_BELOW = 0.5
# A twist's log density beyond this has no digits left for the differences that make the weights.
_WILDEST_TWIST = 1e10
# Weights further below the largest count as zero. Their squares would be subnormal, which makes a processor stall.
_DEEPEST = -300.0


@inlined
def _ordered(bits: int) -> int:
    """Map the bits of floats to integers in the same order, and back. A maximum of those vectorises."""
    return bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)


@outlined
def _normalise(log_weights: np.ndarray, weights: np.ndarray, size: int) -> tuple[float, float]:
    """Give the weights a mean of one. Return the log of their mean before, and their effective share."""
    use_widest_vectors()
    largest = _ordered(bits_of(-math.inf))
    for i in range(size):
        largest = max(largest, _ordered(bits_of(log_weights[i])))
    top = float_of(_ordered(largest))
    if not abs(top) < math.inf:
        return top, 0.0
    total = squares = 0.0
    for i in range(size):
        depth = log_weights[i] - top
        weights[i] = weight = vector_math.exp(select(depth > _DEEPEST, depth, 0.0)) * (depth > _DEEPEST)
        total += weight
        squares += weight * weight
    log_mean, scale = top + math.log(total / size), size / total
    for i in range(size):
        log_weights[i] -= log_mean
        weights[i] *= scale
    return log_mean, total * total / (squares * size)


@outlined
def resample(weights: np.ndarray, ancestors: np.ndarray, size: int, offset: float) -> None:
    """Choose ancestors without a branch: each particle marks where its offspring begin."""
    last = size - 1
    while last and weights[last] == 0:
        last -= 1
    for i in range(len(ancestors)):
        ancestors[i] = 0
    edge = offset
    for i in range(last + 1):
        ancestors[min(np.uint64(int(edge)), np.uint64(size))] = i
        edge += weights[i]
    latest = ancestors[0]
    for i in range(len(ancestors)):
        ancestors[i] = latest = max(latest, ancestors[i])


@outlined
def _advance(block: Block, twist: Twist, count: int, time: int, log_weights: np.ndarray) -> None:
    """Take a block from the time before to this one."""
    plan = block.plan
    for step in range(plan.ends[time - 1] + 1 if time else 0, plan.ends[time] + 1):
        follow_drift(block, count, step, False)
        draw_normals(block, plan.noises)
        if len(twist.path):
            spread(block, twist, count, step, log_weights)
            steer(block, twist, count, step, log_weights)
        add_noise(block, count, step)


@exact
def _spread_nan(out: np.ndarray, state: np.ndarray, count: int) -> None:
    """Write NaN where the state is not finite."""
    for lane in range(count):
        out[lane] += state[lane] - state[lane]


@outlined
def _weigh(
    block: Block, twist: Twist, count: int, time: int, y: np.ndarray, log_weights: np.ndarray, ahead: np.ndarray
) -> None:
    """Weight a block by an observation. A state that is not finite gets zero weight, observed or not."""
    use_widest_vectors()
    if len(twist.path):
        for lane in range(count):
            log_weights[lane] -= ahead[lane]
        look_ahead(block, twist, count, time, ahead)
        for lane in range(count):
            log_weights[lane] += select(abs(ahead[lane]) < _WILDEST_TWIST, ahead[lane], -math.inf)
    run(block, OBSERVE, count, block.plan.ends[time], y)
    for component in range(block.plan.dim):
        _spread_nan(block.out, row(block, component), count)
    for lane in range(count):
        total = log_weights[lane] + block.out[lane]
        log_weights[lane] = select(total == total, total, -math.inf)


@inlined
def _load(
    target: np.ndarray, source: np.ndarray, ancestors: np.ndarray, first: int, count: int, resampled: bool
) -> None:
    if resampled:
        for lane in range(count):
            target[lane] = source[np.uint64(ancestors[np.uint64(first + lane)])]
    else:
        copy(target, source[first:], count)


def sweep_in(real: Any) -> Any:
    """Return the function of type ``SWEEP`` for particles of one precision, not yet compiled."""

    def sweep(
        given: Twist,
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
        use_widest_vectors()
        plan = load_plan(handle)
        dim, room = plan.dim, (size + 7) // 8 * 8
        held, tree = new_block(plan, theta, real), new_tree(size if len(path) else 0, dim)
        block, twist = refer(held), refer(given)
        seed(block.streams, rng)
        states, moved = np.zeros((dim, room), real), np.empty((dim, room), real)
        log_weights, weights = np.zeros(room), np.empty(room)
        ahead, moved_ahead = np.zeros(room if len(twist.path) else 0), np.empty(room if len(twist.path) else 0)
        ancestors = np.zeros(room + 1, np.int32)
        total, share = 0.0, 1.0
        if start:
            for component in range(dim):
                copy(states[component], carried[component * size :], size)
            copy(log_weights, carried[dim * size :], size)
            _, share = _normalise(log_weights, weights, size)

        for time in range(start, stop):
            resampled = share < RESAMPLE_BELOW
            if resampled:
                resample(weights, ancestors, size, rng.random())
                log_weights.fill(0.0)
            for first in range(0, size, LANES):
                if read(clock) > deadline:
                    return -math.inf
                count = padded(size - first)
                for component in range(dim):
                    _load(row(block, component), states[component], ancestors, first, count, resampled)
                if len(ahead):
                    _load(moved_ahead[first:], ahead, ancestors, first, count, resampled)
                _advance(block, twist, count, time, log_weights[first:])
                _weigh(block, twist, count, time, data[time * plan.seen :], log_weights[first:], moved_ahead[first:])
                for component in range(dim):
                    copy(moved[component, first:], row(block, component), count)
            states, moved, ahead, moved_ahead = moved, states, moved_ahead, ahead
            log_mean, share = _normalise(log_weights, weights, size)
            if not abs(log_mean) < math.inf:
                return log_mean
            total += log_mean
            if len(path):
                for i in range(0 if resampled else size):
                    ancestors[i] = i
                tree = extended(tree, states, ancestors)

        if len(carried):
            for component in range(dim):
                copy(carried[component * size :], states[component], size)
            copy(carried[dim * size :], log_weights, size)
        if len(path):
            resample(weights, ancestors, size, rng.random())
            trace_back(tree, ancestors[int(rng.random() * size)], path)
        keep((held, given))
        return total

    return cached(sweep, real.__name__ + source_digest(__name__), fastmath=FAST_MATH, no_cpython_wrapper=True)


def simulation_in(real: Any) -> Any:
    """Return the function of type ``SIMULATION`` for one precision, not yet compiled."""

    def simulate(
        handle: int, theta: np.ndarray, start: int, states: np.ndarray, observations: np.ndarray, rng: Any
    ) -> None:
        plan = load_plan(handle)
        held, none = new_block(plan, theta, real), new_twist(plan, 0, 0)
        block, twist = refer(held), refer(none)
        seed(block.streams, rng)
        for component in range(plan.dim if start else 0):
            row(block, component)[0] = states[(start - 1) * plan.dim + component]
        for time in range(start, len(plan.ends)):
            _advance(block, twist, 1, time, block.out)
            draw_normals(block, plan.emission_noises)
            run(block, EMIT, 1, plan.ends[time], theta)
            for component in range(plan.dim):
                states[time * plan.dim + component] = row(block, component)[0]
            for component in range(plan.seen):
                observations[time * plan.seen + component] = block.out[component * LANES]
        keep((held, none))

    return cached(simulate, real.__name__ + source_digest(__name__), fastmath=FAST_MATH)
