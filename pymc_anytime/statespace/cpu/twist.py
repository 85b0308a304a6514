"""Finds a twist: a Gaussian approximation of the states given all the data, about their most probable path.

An extended Kalman filter takes in one observation after another, which keeps a chaotic system in the right
basin. Gauss-Newton steps then refine the path. Each solves the linearised problem backward in time, and
tries several step lengths in one forward run, a lane for each.

A log density -d @ H @ d / 2 + h @ d is held as the matrix [[H, -h], [-h, 0]], which acts on (d, 1).
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, cached, caller, inlined
from pymc_anytime.compiled.normals import LANES
from pymc_anytime.compiled.pins import keep, refer
from pymc_anytime.core.clock import read
from pymc_anytime.statespace.cpu.block import (
    Block,
    add_noise,
    allocating,
    copy,
    follow_drift,
    load_plan,
    new_block,
    noise_start,
    outlined,
    row,
    run,
)
from pymc_anytime.statespace.cpu.derivatives import broadcast, expand_observation, linearise
from pymc_anytime.statespace.cpu.lanes import GENERATOR, VECTOR
from pymc_anytime.statespace.cpu.matrices import add_product, clear, factorise, invert_upper, product, transpose
from pymc_anytime.statespace.cpu.steering import TWIST, Twist, steer
from pymc_anytime.statespace.tracing.pieces import CENTRE, OBSERVE

STEP_LENGTHS = (1.0, 0.7, 0.45, 0.25, 0.12, 0.05, 0.015, 0.0)
MOST_ITERATIONS = 12
# The search ends once the path's log density would rise by less than this.
TOLERANCE = 0.5
_TRIALS = len(STEP_LENGTHS)
# The Kalman filter goes back over its last times once its squared errors of linearisation add up to this.
_MOST_ERROR, WINDOW = 30.0, 16
# Where it had to, the twist gives the observations only this share of their precision, which guards its tails.
GUARDED_PRECISION = 0.7

# (plan, theta, data, twist, the noise of the first guess, clock, deadline, rng), and whether a twist was found.
SIGNATURE = numba.boolean(numba.int64, VECTOR, VECTOR, TWIST, numba.float64[:, ::1], VECTOR, numba.float64, GENERATOR)
call_find_twist = caller(SIGNATURE)


class _Scratch(NamedTuple):
    pulled: np.ndarray
    precision: np.ndarray
    whitened: np.ndarray


@allocating
def _new_scratch(dim: int, noises: int) -> _Scratch:
    wide = (noises, dim + 1)
    return _Scratch(np.zeros(wide), np.zeros((noises, noises)), np.zeros(wide))


class _Search(NamedTuple):
    """The linearised model. Matrices have a last row, and ``flows`` a last column, for the 1 in (d, 1)."""

    block: Block
    twist: Twist
    data: np.ndarray
    noise: np.ndarray  # of the path
    flows: np.ndarray
    loadings: np.ndarray
    gaps: np.ndarray  # where a step leads without noise, less the path
    observations: np.ndarray
    trials: np.ndarray  # the states and noise of each step length
    totals: np.ndarray
    square: np.ndarray
    other_square: np.ndarray
    scratch: _Scratch


@outlined
def _shift(density: np.ndarray, gap: np.ndarray) -> None:
    """Write a log density of d + gap as one of d."""
    dim = len(gap)
    for i in range(dim):
        for j in range(dim):
            density[i, dim] += density[i, j] * gap[j]
        density[dim, i] = density[i, dim]


@outlined
def _condition(density: np.ndarray, loading: np.ndarray, gain: np.ndarray, root: np.ndarray, scratch: _Scratch) -> None:
    """Given a log density of d + loading @ z, write the distribution of a standard normal z, and integrate z out."""
    product(scratch.pulled, loading, density, True)
    clear(scratch.precision, 1.0)
    add_product(scratch.precision, scratch.pulled, loading, False, 1.0)
    factorise(scratch.precision)
    invert_upper(root, scratch.precision)
    product(scratch.whitened, root, scratch.pulled, True)
    clear(gain, 0.0)
    add_product(gain, root, scratch.whitened, False, -1.0)
    add_product(density, scratch.whitened, scratch.whitened, True, -1.0)


@outlined
def _linearise(s: _Search, step: int) -> None:
    before = max(step - 1, 0)
    loading, noise = s.loadings[step], s.noise[step]
    linearise(
        s.block,
        step,
        s.twist.path[before],
        s.twist.scales[before],
        noise,
        s.twist.centres[step],
        s.flows[step],
        loading,
    )
    for i in range(s.block.plan.dim):
        s.gaps[step, i] = row(s.block, i)[0]
        for j in range(len(noise)):
            s.gaps[step, i] -= loading[i, j] * noise[j]


@allocating
def _update(s: _Search, time: int, covariance: np.ndarray, iterations: int) -> None:
    """Shrink a covariance by an observation. With ``iterations``, move the path to its mode first."""
    block, dim, totals = s.block, s.block.plan.dim, s.totals
    step, y = block.plan.ends[time], s.data[time]
    x, density, held = s.twist.path[step], s.square, _new_scratch(dim, dim)
    scratch = refer(held)
    loading, gain, root = np.zeros((dim + 1, dim)), np.zeros((dim, dim + 1)), np.zeros((dim, dim))
    scores, gap = np.zeros(dim), np.zeros(dim)
    factorise(covariance)
    transpose(loading, covariance)
    for iteration in range(iterations + 1):
        if iterations:
            expand_observation(block, step, y, x, s.twist.scales[step], s.observations[time])
        transpose(density, s.observations[time])
        _shift(density, gap)
        _condition(density, loading, gain, root, scratch)
        if iteration == iterations or (iteration and _rise(gain, scores, scratch.precision) < 0.1 * TOLERANCE):
            break
        broadcast(block, 0, x, _TRIALS)
        for lane, length in enumerate(STEP_LENGTHS):
            totals[lane] = 0.0
            for j in range(dim):
                change = length * (gain[j, dim] - scores[j])
                totals[lane] -= 0.5 * (scores[j] + change) ** 2
                for i in range(dim):
                    row(block, i)[lane] += loading[i, j] * change
        run(block, OBSERVE, _TRIALS, step, y)
        for lane in range(_TRIALS):
            totals[lane] += block.out[lane]
        best = _best(totals)
        if best == _TRIALS - 1:
            break
        for i in range(dim):
            gap[i] += x[i] - row(block, i)[best]
            x[i] = row(block, i)[best]
            scores[i] += STEP_LENGTHS[best] * (gain[i, dim] - scores[i])
    product(scratch.pulled, root, covariance[:dim], True)
    product(covariance, scratch.pulled, scratch.pulled, True)
    _note_scales(s, step, covariance)
    keep(held)


@outlined
def _best(totals: np.ndarray) -> int:
    """Return the lane with the largest total, or the last if none is finite."""
    best, top = _TRIALS - 1, -math.inf
    for lane in range(_TRIALS):
        if totals[lane] > top:
            best, top = lane, totals[lane]
    return best


@outlined
def _rise(gain: np.ndarray, noise: np.ndarray, upper: np.ndarray) -> float:
    """Return by how much the log density rises from this noise to the mean of its distribution."""
    total = 0.0
    for i in range(len(noise)):
        score = 0.0
        for j in range(i, len(noise)):
            score += upper[i, j] * (gain[j, -1] - noise[j])
        total += 0.5 * score * score
    return total


@inlined
def _steps_of(s: _Search, first: int, last: int) -> tuple[int, int]:
    """Return the range of the steps that lead to the times from ``first`` to ``last``."""
    ends = s.block.plan.ends
    return ends[first - 1] + 1 if first else 0, ends[last] + 1


@outlined
def _predict(s: _Search, step: int, covariance: np.ndarray) -> None:
    """Take a covariance through a linearised step."""
    transpose(s.other_square, s.flows[step])
    product(s.square, covariance, s.other_square, False)
    product(covariance, s.flows[step], s.square, False)
    transpose(s.scratch.pulled, s.loadings[step])
    add_product(covariance, s.loadings[step], s.scratch.pulled, False, 1.0)
    _note_scales(s, step, covariance)


@outlined
def _note_scales(s: _Search, step: int, covariance: np.ndarray) -> None:
    for i in range(s.block.plan.dim):
        s.twist.scales[step, i] = math.sqrt(covariance[i, i])


@outlined
def _curvature(s: _Search, time: int, shift: np.ndarray, covariance: np.ndarray) -> float:
    """Return the squared error, in standard deviations, of linearising the next steps over a ``shift`` of the path."""
    block, dim, upper = s.block, s.block.plan.dim, s.square
    start, stop = _steps_of(s, time + 1, time + 1)
    broadcast(block, 0, s.twist.path[start - 1], _TRIALS)
    for i in range(dim):
        row(block, i)[1] += shift[i]
        row(block, i)[2] -= shift[i]
    for step in range(start, stop):
        follow_drift(block, _TRIALS, step, True)
        run(block, CENTRE, _TRIALS, step, block.theta)
        copy(row(block, 0), row(block, dim), dim * LANES)
    transpose(upper, covariance)
    factorise(upper)
    total = 0.0
    for i in range(dim):
        error = (row(block, i)[1] + row(block, i)[2]) / 2 - row(block, i)[0]
        for k in range(i):
            error -= upper[k, i] * shift[k]
        shift[i] = error / upper[i, i] if upper[i, i] else 0.0
        total += shift[i] ** 2
    return total


@outlined
def _solve(s: _Search, first: int, last: int) -> float:
    """Make the twist of the linearised model over some times. Return by how much it expects to improve the path."""
    plan, twist, density, scratch = s.block.plan, s.twist, s.square, s.scratch
    dim, time, rise = plan.dim, last, 0.0
    start, stop = _steps_of(s, first, last)
    clear(density, 0.0)
    for step in range(stop - 1, start - 1, -1):
        if step == plan.ends[time]:
            for i in range(dim + 1):
                for j in range(dim + 1):
                    twist.futures[time, i, j] = density[i, j]
                    density[i, j] += s.observations[time, i, j]
            time -= 1
        for i in range(dim):
            s.other_square[0, i] = s.gaps[step, i] - twist.path[step, i]
        _shift(density, s.other_square[0, :dim])
        _condition(density, s.loadings[step], twist.gains[step], twist.roots[step], scratch)
        rise += _rise(twist.gains[step], s.noise[step], scratch.precision)
        s.flows[step, dim, dim] = 1.0
        product(s.other_square, density, s.flows[step], False)
        product(density, s.flows[step], s.other_square, True)
        # Rounding errors that are not symmetric would grow with each step.
        for i in range(dim + 1):
            for j in range(i):
                density[i, j] = density[j, i]
    return rise


@outlined
def _try_steps(s: _Search, first: int, last: int) -> float:
    """Follow the twist by each step length, move the path to the best, and return its log density."""
    block, plan, twist, totals = s.block, s.block.plan, s.twist, s.totals
    start, stop = _steps_of(s, first, last)
    time = first
    broadcast(block, 0, twist.path[max(start - 1, 0)], _TRIALS)
    for lane in range(_TRIALS):
        totals[lane] = 0.0
    for step in range(start, stop):
        follow_drift(block, _TRIALS, step, False)
        for i in range(plan.noises):
            draws, change = row(block, noise_start(block) + i), twist.gains[step, i, plan.dim] - s.noise[step, i]
            for lane, length in enumerate(STEP_LENGTHS):
                draws[lane] = (length - 1) * change
        steer(block, twist, _TRIALS, step, totals)
        add_noise(block, _TRIALS, step)
        for i in range(plan.noises + plan.dim):
            copy(s.trials[step, i], row(block, i if i < plan.dim else noise_start(block) + i - plan.dim), _TRIALS)
        if step == plan.ends[time]:
            run(block, OBSERVE, _TRIALS, step, s.data[time])
            time += 1
            for lane in range(_TRIALS):
                totals[lane] += block.out[lane]
    best = _best(totals)
    for step in range(start, stop if totals[best] > -math.inf else start):
        for i in range(plan.dim):
            twist.path[step, i] = s.trials[step, i, best]
        for i in range(plan.noises):
            s.noise[step, i] = s.trials[step, plan.dim + i, best]
    return totals[best]


@outlined
def _refine(s: _Search, first: int, last: int, tolerance: float) -> bool:
    """Improve the path over some times by Gauss-Newton steps, and return whether its twist is finite."""
    start, stop = _steps_of(s, first, last)
    rise, reached = _solve(s, first, last), -math.inf
    for _ in range(MOST_ITERATIONS):
        value = _try_steps(s, first, last) if rise < math.inf else -math.inf
        if not value > -math.inf:
            return False
        for step in range(start, stop):
            _linearise(s, step)
        for time in range(first, last + 1):
            step = s.block.plan.ends[time]
            expand_observation(
                s.block, step, s.data[time], s.twist.path[step], s.twist.scales[step], s.observations[time]
            )
        rise = _solve(s, first, last)
        if rise < tolerance or value < reached + 0.1 * tolerance:
            break
        reached = value
    return rise < math.inf


def _find_twist(
    handle: int,
    theta: np.ndarray,
    data: np.ndarray,
    twist: Twist,
    scatter: np.ndarray,
    clock: np.ndarray,
    deadline: float,
    rng: Any,
) -> bool:
    plan = load_plan(handle)
    dim, noises, steps, times = plan.dim, plan.noises, len(twist.path), len(twist.futures)
    square = (dim + 1, dim + 1)
    block, scratch = new_block(plan, theta, np.float64), _new_scratch(dim, noises)
    clear(twist.path, 0.0)
    clear(twist.scales, 0.0)
    held = _Search(
        refer(block),
        refer(twist),
        data[: times * plan.seen].reshape(times, plan.seen),
        np.zeros((steps, noises)),
        np.zeros((steps, *square)),
        np.zeros((steps, dim + 1, noises)),
        np.zeros((steps, dim)),
        np.zeros((times, *square)),
        np.empty((steps, dim + noises, _TRIALS)),
        np.zeros(_TRIALS),
        np.zeros(square),
        np.zeros(square),
        refer(scratch),
    )
    s = refer(held)
    covariance, shift, error, curved = np.zeros(square), np.zeros(dim), 0.0, False
    for time in range(times):
        if read(clock) > deadline:
            return False
        start, stop = _steps_of(s, time, time)
        for step in range(start, stop):
            _linearise(s, step)
            copy(twist.path[step], s.gaps[step], dim)
            for i in range(dim):
                for j in range(noises):
                    twist.path[step, i] += s.loadings[step, i, j] * scatter[step, j]
            _predict(s, step, covariance)
        _update(s, time, covariance, MOST_ITERATIONS)
        for i in range(dim):
            shift[i] = twist.path[stop - 1, i] - s.gaps[stop - 1, i]
        error += _curvature(s, time, shift, covariance) if time + 1 < times else 0.0
        if error > _MOST_ERROR:
            first, error, curved = max(time - WINDOW, 0), 0.0, True
            _refine(s, first, time, 10 * TOLERANCE)
            clear(covariance, 0.0)
            for earlier in range(first, time + 1):
                start, stop = _steps_of(s, earlier, earlier)
                for step in range(start, stop):
                    _predict(s, step, covariance)
                _update(s, earlier, covariance, 0)
    found = _refine(s, 0, times - 1, TOLERANCE)
    if found and curved:
        for time in range(times):
            for i in range(dim):
                for j in range(dim):
                    s.observations[time, i, j] *= GUARDED_PRECISION
        _solve(s, 0, times - 1)
    keep((held, block, scratch, twist))
    return found


find_twist = cached(_find_twist, fastmath=FAST_MATH, no_cpython_wrapper=True)
