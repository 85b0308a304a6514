"""The entry to all filters, and the twisted filter that holds several explanations of the data.

A twist follows one most probable path. Where the states have several, each gets a twist, and a bootstrap filter
stands for all paths that are near none. Weights that sum to one share every path among these filters, by its distance
from their paths. A filter's estimate, times its own weight at one path that it draws, is unbiased for its share of the
likelihood, so the sum is unbiased whatever paths were found.
"""

import math
from typing import Any

import numba
import numpy as np

from pymc_anytime.compiled.jit import FAST_MATH, cached
from pymc_anytime.statespace.filters.cpu.block import Plan, allocating, copy, load_plan, outlined
from pymc_anytime.statespace.filters.cpu.filter import SWEEP, call_sweep
from pymc_anytime.statespace.filters.cpu.steering import Twist, new_twist
from pymc_anytime.statespace.filters.cpu.twist import call_find_twist

# The arguments of a sweep, without its twist.
FILTER = numba.float64(*SWEEP.args[1:])

# In the twist's standard deviations: paths that never part by more are one explanation, and a path that
# strays so far from all of them is the bootstrap filter's.
_SAME, _ASTRAY = 2.0, 8.0
# A standard deviation this small beside the state is rounding: the component has no noise.
_NO_NOISE = 1e-9


@outlined
def _distance(plan: Plan, states: np.ndarray, at_steps: bool, path: np.ndarray, scales: np.ndarray) -> float:
    """Return how far some ``states``, at each time or at all steps, ever are from a twist's path."""
    farthest = 0.0
    for time in range(len(plan.ends)):
        step = plan.ends[time]
        for j in range(plan.dim if step < len(path) else 0):
            if scales[step, j] > _NO_NOISE * abs(path[step, j]):
                gap = abs(states[step if at_steps else time, j] - path[step, j]) / scales[step, j]
                farthest = max(farthest, gap)
    return farthest


@allocating
def _nth(twists: Twist, place: int, steps: int, times: int) -> Twist:
    own = slice(place * steps, (place + 1) * steps)
    by_step = twists.path[own], twists.scales[own], twists.centres[own], twists.gains[own], twists.roots[own]
    return Twist(*by_step, twists.futures[place * times : (place + 1) * times])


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
    plan = load_plan(handle)
    steps, found = plan.ends[stop - 1] + 1, 0
    twists = new_twist(plan, plan.starts * steps, plan.starts * stop)
    # The first search follows the process without noise, and the others opposite pairs of draws of it.
    scatter = np.zeros((steps if plan.starts else 0, plan.noises))
    for attempt in range(plan.starts):
        for step in range(steps if attempt else 0):
            for j in range(plan.noises):
                scatter[step, j] = rng.standard_normal() if attempt % 2 else -scatter[step, j]
        twist = _nth(twists, found, steps, stop)
        new = call_find_twist(plan.find_twist, (handle, theta, data, twist, scatter, clock, deadline, rng))
        for other in range(found):
            known = _nth(twists, other, steps, stop)
            new = new and _distance(plan, twist.path, True, known.path, known.scales) > _SAME
        found += new

    shared = plan.starts > 1 and found > 0
    drawn, total = np.empty(stop * plan.dim) if shared else path, -math.inf
    for place in range(found + 1 if shared else 1):
        twist = _nth(twists, place, steps, stop) if place < found else _nth(twists, 0, 0, 0)
        value = call_sweep(
            plan.sweep, (twist, handle, theta, data, size, start, stop, carried, drawn, clock, deadline, rng)
        )
        if not shared:
            return value
        if value > -math.inf:
            own = claims = -(_ASTRAY**2) / 2
            for other in range(found):
                known = _nth(twists, other, steps, stop)
                claim = -(_distance(plan, drawn.reshape(stop, plan.dim), False, known.path, known.scales) ** 2) / 2
                own, claims = claim if other == place else own, np.logaddexp(claims, claim)
            value += own - claims
            total = np.logaddexp(total, value)
            if rng.random() < math.exp(value - total):
                copy(path, drawn, len(path))
    return total


run_filter = cached(_filter, fastmath=FAST_MATH)
