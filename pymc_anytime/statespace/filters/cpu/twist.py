"""Finds a twist: a Gaussian approximation of the states given all the data, about their most probable path.

An extended Kalman filter takes in one observation after another, which keeps a chaotic system in the right
basin. Gauss-Newton steps then refine the path. Each solves the linearised problem backward in time, and
tries several step lengths in one forward run, a lane for each.
"""

import math
from typing import Any

import numba
import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, cached, caller
from pymc_anytime.compiled.pointers import keep, refer
from pymc_anytime.core.clock import read
from pymc_anytime.statespace.filters.cpu.block import (
    allocating,
    copy,
    load_plan,
    new_block,
    outlined,
)
from pymc_anytime.statespace.filters.cpu.derivatives import expand_observation
from pymc_anytime.statespace.filters.cpu.guide import CURVED, EMPTY, STRAIGHT, WANTED, exchange
from pymc_anytime.statespace.filters.cpu.lanes import GENERATOR, VECTOR
from pymc_anytime.statespace.filters.cpu.linearised import (
    MOST_ITERATIONS,
    TOLERANCE,
    TRIALS,
    Search,
    curvature,
    linearise_step,
    new_scratch,
    note_scales,
    predict,
    solve,
    steps_of,
    try_steps,
    update,
)
from pymc_anytime.statespace.filters.cpu.matrices import clear
from pymc_anytime.statespace.filters.cpu.steering import TWIST, Twist

# The Kalman filter goes back over its last times once its squared errors of linearisation add up to this.
_MOST_ERROR, WINDOW = 30.0, 16
# A search from a guide has this many iterations. In a curved model the guide might hide a better path, so the search
# must end within this many nats of its log density.
_GUIDED_ITERATIONS, _GUIDED_DEPTH = 4, 12.0
# A component without noise may differ by this share of itself.
_ROUNDING = 1e-9
# In a curved model, the twist gives the observations only this share of their precision, which guards its tails.
GUARDED_PRECISION = 0.7

# (plan, theta, data, twist, the noise of the first guess, clock, deadline, rng), and whether a twist was found.
SIGNATURE = numba.boolean(numba.int64, VECTOR, VECTOR, TWIST, numba.float64[:, ::1], VECTOR, numba.float64, GENERATOR)
call_find_twist = caller(SIGNATURE)


@outlined
def _resolve(s: Search, first: int, last: int) -> float:
    """Do as ``solve``, after linearising about the path as it is now."""
    start, stop = steps_of(s, first, last)
    for step in range(start, stop):
        linearise_step(s, step)
    for time in range(first, last + 1):
        step = s.block.plan.ends[time]
        expand_observation(s.block, step, s.data[time], s.twist.path[step], s.twist.scales[step], s.observations[time])
    return solve(s, first, last)


@outlined
def _refine(s: Search, first: int, last: int, rise: float, tolerance: float, iterations: int) -> tuple[float, float]:
    """Improve the path over some times by Gauss-Newton steps, from a twist that expects a ``rise``.

    Return its log density, which is -inf unless its twist is finite, and the rise that is still expected.
    """
    value = -math.inf
    for _ in range(iterations):
        reached, value = value, try_steps(s, first, last) if rise < math.inf else -math.inf
        if not value > -math.inf:
            break
        rise = _resolve(s, first, last)
        if rise < tolerance or value < reached + 0.1 * tolerance:
            break
    return value if rise < math.inf else -math.inf, rise


@outlined
def _near_the_mode(s: Search) -> bool:
    """Whether the path is everywhere within a standard deviation of the linearised model's most probable one.

    The particles spread as far, so a twist about that one would be no better.
    """
    twist, dim = s.twist, s.block.plan.dim
    shift, carried = s.square[0], s.square[1]
    for step in range(len(twist.path)):
        for i in range(dim):
            carried[i] = 0.0
            for j in range(dim if step else 0):
                carried[i] += s.flows[step, i, j] * shift[j]
        for i in range(dim):
            shift[i] = carried[i] + s.gaps[step, i] - twist.path[step, i]
        for k in range(s.block.plan.noises):
            noise = twist.gains[step, k, dim]
            for j in range(dim):
                noise += twist.gains[step, k, j] * carried[j]
            for i in range(dim):
                shift[i] += s.loadings[step, i, k] * noise
        for i in range(dim):
            if not abs(shift[i]) <= twist.scales[step, i] + _ROUNDING * abs(twist.path[step, i]):
                return False
    return True


@outlined
def _adapt(s: Search) -> bool:
    """Make a twist about a guide's path, moved no more often than it must be. Return whether that succeeded."""
    last = len(s.twist.futures) - 1
    for _ in range(_GUIDED_ITERATIONS):
        rise = _resolve(s, 0, last)
        if rise < TOLERANCE or (rise < math.inf and _near_the_mode(s)):
            return True
        if not (rise < math.inf and try_steps(s, 0, last) > -math.inf):
            break
    return False


@allocating
def _go_back(s: Search, first: int, last: int, covariance: np.ndarray) -> None:
    """Refine the path over the latest times, and take the Kalman filter through them again."""
    _refine(s, first, last, solve(s, first, last), 10 * TOLERANCE, MOST_ITERATIONS)
    clear(covariance, 0.0)
    for time in range(first, last + 1):
        start, stop = steps_of(s, time, time)
        for step in range(start, stop):
            predict(s, step, covariance)
        update(s, time, covariance, 0)
        # This filter began with no uncertainty at all, so its earlier scales are too small.
        if time == last:
            note_scales(s, stop - 1, covariance)


@allocating
def _search(s: Search, scatter: np.ndarray, clock: np.ndarray, deadline: float) -> tuple[float, bool]:
    """Find a path from nothing. Return its log density, and whether the model was too curved to do so in one pass."""
    twist, dim, times = s.twist, s.block.plan.dim, len(s.twist.futures)
    covariance, shift, error, curved = np.zeros((dim + 1, dim + 1)), np.zeros(dim), 0.0, False
    clear(twist.path, 0.0)
    clear(twist.scales, 0.0)
    clear(s.noise, 0.0)
    for time in range(times):
        if read(clock) > deadline:
            return -math.inf, curved
        start, stop = steps_of(s, time, time)
        for step in range(start, stop):
            linearise_step(s, step)
            copy(twist.path[step], s.gaps[step], dim)
            for i in range(dim):
                for j in range(scatter.shape[1]):
                    twist.path[step, i] += s.loadings[step, i, j] * scatter[step, j]
            predict(s, step, covariance)
            note_scales(s, step, covariance)
        update(s, time, covariance, MOST_ITERATIONS)
        note_scales(s, stop - 1, covariance)
        for i in range(dim):
            shift[i] = twist.path[stop - 1, i] - s.gaps[stop - 1, i]
        error += curvature(s, time, shift, covariance) if time + 1 < times else 0.0
        if error > _MOST_ERROR:
            error, curved = 0.0, True
            _go_back(s, max(time - WINDOW, 0), time, covariance)
    return _refine(s, 0, times - 1, solve(s, 0, times - 1), TOLERANCE, MOST_ITERATIONS)[0], curved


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
    block, scratch = new_block(plan, theta, np.float64), new_scratch(dim, noises)
    held = Search(
        refer(block),
        refer(twist),
        data[: times * plan.seen].reshape(times, plan.seen),
        np.zeros((steps, noises)),
        np.zeros((steps, *square)),
        np.zeros((steps, dim + 1, noises)),
        np.zeros((steps, dim)),
        np.zeros((times, *square)),
        np.empty((steps, dim + noises, TRIALS)),
        np.zeros(TRIALS),
        np.zeros(square),
        np.zeros(square),
        refer(scratch),
    )
    s = refer(held)
    guide, value = plan.guide, -math.inf
    state = guide[0, 0] if len(guide) == 1 + steps else EMPTY
    state = EMPTY if state != EMPTY and read(clock) > deadline else state
    curved = state == CURVED
    if curved or state == STRAIGHT:
        exchange(guide, twist, s.noise, False)
    if state == STRAIGHT and _adapt(s):
        value = 0.0
    if curved:
        value, rise = _refine(s, 0, times - 1, _resolve(s, 0, times - 1), TOLERANCE, _GUIDED_ITERATIONS)
        value = value if rise < TOLERANCE and value > guide[0, 1] - _GUIDED_DEPTH else -math.inf
    if not value > -math.inf:
        value, curved = _search(s, scatter, clock, deadline)
    found = value > -math.inf
    if state == WANTED and found:
        exchange(guide, twist, s.noise, True)
        guide[0, 0], guide[0, 1] = CURVED if curved else STRAIGHT, value
    if found and curved:
        for time in range(times):
            for i in range(dim):
                for j in range(dim):
                    s.observations[time, i, j] *= GUARDED_PRECISION
        solve(s, 0, times - 1)
    keep((held, block, scratch, twist))
    return found


find_twist = cached(_find_twist, fastmath=FAST_MATH, no_cpython_wrapper=True)
