"""A process that is linearised about a path, and the steps from which the search for a twist is made.

A log density -d @ H @ d / 2 + h @ d is held as the matrix [[H, -h], [-h, 0]], which acts on (d, 1).
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import inlined
from pymc_anytime.compiled.normals import LANES
from pymc_anytime.compiled.pointers import keep, refer
from pymc_anytime.statespace.filters.cpu.block import (
    Block,
    add_noise,
    allocating,
    copy,
    follow_drift,
    noise_start,
    outlined,
    row,
    run,
)
from pymc_anytime.statespace.filters.cpu.derivatives import broadcast, expand_observation, linearise
from pymc_anytime.statespace.filters.cpu.matrices import add_product, clear, factorise, invert_upper, product, transpose
from pymc_anytime.statespace.filters.cpu.steering import Twist, steer
from pymc_anytime.statespace.tracing.pieces import CENTRE, OBSERVE

STEP_LENGTHS = (1.0, 0.7, 0.45, 0.25, 0.12, 0.05, 0.015, 0.0)
MOST_ITERATIONS = 12
# The search ends once the path's log density would rise by less than this.
TOLERANCE = 0.5
TRIALS = len(STEP_LENGTHS)


class _Scratch(NamedTuple):
    pulled: np.ndarray
    precision: np.ndarray
    whitened: np.ndarray


@allocating
def new_scratch(dim: int, noises: int) -> _Scratch:
    """Return room for the steps' matrices."""
    wide = (noises, dim + 1)
    return _Scratch(np.zeros(wide), np.zeros((noises, noises)), np.zeros(wide))


class Search(NamedTuple):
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
def linearise_step(s: Search, step: int) -> None:
    """Linearise a step about the path."""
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
def update(s: Search, time: int, covariance: np.ndarray, iterations: int) -> None:
    """Shrink a covariance by an observation. With ``iterations``, move the path to its mode first."""
    block, dim, totals = s.block, s.block.plan.dim, s.totals
    step, y = block.plan.ends[time], s.data[time]
    x, density, held = s.twist.path[step], s.square, new_scratch(dim, dim)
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
        broadcast(block, 0, x, TRIALS)
        for lane, length in enumerate(STEP_LENGTHS):
            totals[lane] = 0.0
            for j in range(dim):
                change = length * (gain[j, dim] - scores[j])
                totals[lane] -= 0.5 * (scores[j] + change) ** 2
                for i in range(dim):
                    row(block, i)[lane] += loading[i, j] * change
        run(block, OBSERVE, TRIALS, step, y)
        for lane in range(TRIALS):
            totals[lane] += block.out[lane]
        best = _best(totals)
        if best == TRIALS - 1:
            break
        for i in range(dim):
            gap[i] += x[i] - row(block, i)[best]
            x[i] = row(block, i)[best]
            scores[i] += STEP_LENGTHS[best] * (gain[i, dim] - scores[i])
    product(scratch.pulled, root, covariance[:dim], True)
    product(covariance, scratch.pulled, scratch.pulled, True)
    keep(held)


@outlined
def _best(totals: np.ndarray) -> int:
    """Return the lane with the largest total, or the last if none is finite."""
    best, top = TRIALS - 1, -math.inf
    for lane in range(TRIALS):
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
def steps_of(s: Search, first: int, last: int) -> tuple[int, int]:
    """Return the range of the steps that lead to the times from ``first`` to ``last``."""
    ends = s.block.plan.ends
    return ends[first - 1] + 1 if first else 0, ends[last] + 1


@outlined
def predict(s: Search, step: int, covariance: np.ndarray) -> None:
    """Take a covariance through a linearised step."""
    transpose(s.other_square, s.flows[step])
    product(s.square, covariance, s.other_square, False)
    product(covariance, s.flows[step], s.square, False)
    transpose(s.scratch.pulled, s.loadings[step])
    add_product(covariance, s.loadings[step], s.scratch.pulled, False, 1.0)


@outlined
def note_scales(s: Search, step: int, covariance: np.ndarray) -> None:
    """Keep the standard deviations of the state after a step."""
    for i in range(s.block.plan.dim):
        s.twist.scales[step, i] = math.sqrt(covariance[i, i])


@outlined
def curvature(s: Search, time: int, shift: np.ndarray, covariance: np.ndarray) -> float:
    """Return the squared error, in standard deviations, of linearising the next steps over a ``shift`` of the path."""
    block, dim, upper = s.block, s.block.plan.dim, s.square
    start, stop = steps_of(s, time + 1, time + 1)
    broadcast(block, 0, s.twist.path[start - 1], TRIALS)
    for i in range(dim):
        row(block, i)[1] += shift[i]
        row(block, i)[2] -= shift[i]
    for step in range(start, stop):
        follow_drift(block, TRIALS, step, True)
        run(block, CENTRE, TRIALS, step, block.theta)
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
def solve(s: Search, first: int, last: int) -> float:
    """Make the twist of the linearised model over some times. Return by how much it expects to improve the path."""
    plan, twist, density, scratch = s.block.plan, s.twist, s.square, s.scratch
    dim, time, rise = plan.dim, last, 0.0
    start, stop = steps_of(s, first, last)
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
def try_steps(s: Search, first: int, last: int) -> float:
    """Follow the twist by each step length, move the path to the best, and return its log density."""
    block, plan, twist, totals = s.block, s.block.plan, s.twist, s.totals
    start, stop = steps_of(s, first, last)
    time = first
    broadcast(block, 0, twist.path[max(start - 1, 0)], TRIALS)
    for lane in range(TRIALS):
        totals[lane] = 0.0
    for step in range(start, stop):
        follow_drift(block, TRIALS, step, False)
        for i in range(plan.noises):
            draws, change = row(block, noise_start(block) + i), twist.gains[step, i, plan.dim] - s.noise[step, i]
            for lane, length in enumerate(STEP_LENGTHS):
                draws[lane] = (length - 1) * change
        steer(block, twist, TRIALS, step, totals)
        add_noise(block, TRIALS, step)
        for i in range(plan.noises + plan.dim):
            copy(s.trials[step, i], row(block, i if i < plan.dim else noise_start(block) + i - plan.dim), TRIALS)
        if step == plan.ends[time]:
            run(block, OBSERVE, TRIALS, step, s.data[time])
            time += 1
            for lane in range(TRIALS):
                totals[lane] += block.out[lane]
    best = _best(totals)
    for step in range(start, stop if totals[best] > -math.inf else start):
        for i in range(plan.dim):
            twist.path[step, i] = s.trials[step, i, best]
        for i in range(plan.noises):
            s.noise[step, i] = s.trials[step, plan.dim + i, best]
    return totals[best]
