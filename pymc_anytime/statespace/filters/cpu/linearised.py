"""A process that is linearised about a path, and the Gauss-Newton step that improves that path.

In the linearised model everything is Gaussian. ``solve`` goes backward in time, and finds the distribution of each
step's noise given the state before it and all later data: that is the twist. ``try_steps`` goes forward through the
true model, and moves the path toward the twist's mode by the best of several step lengths, a lane for each.

A log density -d @ H @ d / 2 + h @ d is held as the matrix [[H, -h], [-h, 0]], which acts on (d, 1). Here d is the
distance of a state from the path.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_anytime.compiled.jit import inlined
from pymc_anytime.statespace.filters.cpu.block import (
    ParticleBlock,
    add_noise,
    allocating,
    copy,
    first_step,
    noise_start,
    outlined,
    row,
    run,
)
from pymc_anytime.statespace.filters.cpu.derivatives import broadcast, linearise
from pymc_anytime.statespace.filters.cpu.drift import follow_drift
from pymc_anytime.statespace.filters.cpu.small_matrices import add_product, clear, factorise, invert_upper, product
from pymc_anytime.statespace.filters.cpu.steering import Twist, steer
from pymc_anytime.statespace.tracing.pieces import OBSERVE

# The shares of a Gauss-Newton step that are tried side by side. Eight fill one vector, and the last is to stay put.
STEP_LENGTHS = (1.0, 0.7, 0.45, 0.25, 0.12, 0.05, 0.015, 0.0)
TRIALS = len(STEP_LENGTHS)
STAY = TRIALS - 1  # the lane whose step has no length
MOST_ITERATIONS = 12  # Gauss-Newton steps in one refinement. A poor twist only adds noise, so more would not pay.
# Nats. A search ends once the path's log density would rise by less, as the mode is then within a standard deviation.
TOLERANCE = 0.5
# The share of a tolerance below which a rise of the log density is not worth another step.
NEGLIGIBLE_SHARE = 0.1


class Scratch(NamedTuple):
    """Room for the matrices of ``condition``."""

    pulled: np.ndarray  # the log density's matrix, pulled back to the noise on one side
    precision: np.ndarray  # the upper Cholesky factor of the noise's precision
    whitened: np.ndarray


@allocating
def new_scratch(dim: int, noises: int) -> Scratch:
    """Return room for conditioning so many normal draws on a log density of the state."""
    return Scratch(np.zeros((noises, dim + 1)), np.zeros((noises, noises)), np.zeros((noises, dim + 1)))


class LinearisedModel(NamedTuple):
    """A process and its data, linearised about ``twist.path``. It is passed by ``refer``.

    Step k leads from a distance d to the state ``intercepts[k] + flows[k] @ d + loadings[k] @ z``, for noise z. The
    matrices have a last row, and ``flows`` a last column, for the 1 in (d, 1).
    """

    block: ParticleBlock
    twist: Twist
    data: np.ndarray  # by time
    noise: np.ndarray  # by step: the normal draws that give the path
    flows: np.ndarray
    loadings: np.ndarray
    intercepts: np.ndarray
    observations: np.ndarray  # by time: the matrix of the observation's log density
    trials: np.ndarray  # by step: the states and then the noise, with a column for each step length
    totals: np.ndarray  # the log density under each step length
    square: np.ndarray  # room for a matrix that acts on (d, 1)
    other_square: np.ndarray  # room for a second such matrix
    scratch: Scratch


@outlined
def shift_density(density: np.ndarray, offset: np.ndarray) -> None:
    """Rewrite a log density of d + offset as one of d."""
    dim = len(offset)
    for i in range(dim):
        for j in range(dim):
            density[i, dim] += density[i, j] * offset[j]
        density[dim, i] = density[i, dim]


@outlined
def condition(density: np.ndarray, loading: np.ndarray, gain: np.ndarray, root: np.ndarray, scratch: Scratch) -> None:
    """Condition a standard normal z on a log density of d + loading @ z, and integrate z out of that density.

    Afterwards z has the mean ``gain @ (d, 1)`` and the covariance ``root @ root.T``.
    """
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
def expected_rise(gain: np.ndarray, noise: np.ndarray, precision: np.ndarray) -> float:
    """Return by how much the log density rises from this noise to its mean, after ``condition`` and at d = 0."""
    total = 0.0
    for i in range(len(noise)):
        score = 0.0
        for j in range(i, len(noise)):
            score += precision[i, j] * (gain[j, -1] - noise[j])
        total += 0.5 * score * score
    return total


@outlined
def best_lane(totals: np.ndarray) -> int:
    """Return the lane with the largest total, or the one that stays put if none is finite."""
    best = STAY
    top = -math.inf
    for lane in range(TRIALS):
        if totals[lane] > top:
            best = lane
            top = totals[lane]
    return best


@inlined
def steps_of(model: LinearisedModel, first: int, last: int) -> tuple[int, int]:
    """Return the start and the stop of the steps that lead to the times from ``first`` to ``last``."""
    plan = model.block.plan
    return first_step(plan, first), plan.ends[last] + 1


@outlined
def linearise_step(model: LinearisedModel, step: int) -> None:
    """Linearise a step about the path."""
    twist = model.twist
    before = max(step - 1, 0)
    loading = model.loadings[step]
    noise = model.noise[step]
    flow = model.flows[step]
    linearise(model.block, step, twist.path[before], twist.scales[before], noise, twist.centres[step], flow, loading)
    for i in range(model.block.plan.dim):
        model.intercepts[step, i] = row(model.block, i)[0]
        for j in range(len(noise)):
            model.intercepts[step, i] -= loading[i, j] * noise[j]


@outlined
def solve(model: LinearisedModel, first: int, last: int) -> float:
    """Make the twist of the linearised model over some times. Return by how much it expects to improve the path."""
    plan = model.block.plan
    dim = plan.dim
    twist = model.twist
    density = model.square  # of the data from the current step on, given the state after it
    clear(density, 0.0)
    time = last
    rise = 0.0
    start, stop = steps_of(model, first, last)
    for step in range(stop - 1, start - 1, -1):
        if step == plan.ends[time]:
            for i in range(dim + 1):
                for j in range(dim + 1):
                    twist.futures[time, i, j] = density[i, j]
                    density[i, j] += model.observations[time, i, j]
            time -= 1

        offset = model.other_square[0, :dim]
        for i in range(dim):
            offset[i] = model.intercepts[step, i] - twist.path[step, i]
        shift_density(density, offset)
        condition(density, model.loadings[step], twist.gains[step], twist.roots[step], model.scratch)
        rise += expected_rise(twist.gains[step], model.noise[step], model.scratch.precision)

        # The flow takes the density back to the state before the step.
        model.flows[step, dim, dim] = 1.0
        product(model.other_square, density, model.flows[step], False)
        product(density, model.flows[step], model.other_square, True)
        # Rounding errors that are not symmetric would grow with each step.
        for i in range(dim + 1):
            for j in range(i):
                density[i, j] = density[j, i]
    return rise


@outlined
def try_steps(model: LinearisedModel, first: int, last: int) -> float:
    """Follow the twist over some times by each step length, move the path to the best, and return its log density."""
    block = model.block
    plan = block.plan
    twist = model.twist
    totals = model.totals
    start, stop = steps_of(model, first, last)
    broadcast(block, 0, twist.path[max(start - 1, 0)], TRIALS)
    for lane in range(TRIALS):
        totals[lane] = 0.0

    time = first
    for step in range(start, stop):
        follow_drift(block, TRIALS, step, False)
        # The steering adds the whole change of the noise, so a shorter step takes the rest away beforehand.
        for i in range(plan.noises):
            draws = row(block, noise_start(block) + i)
            change = twist.gains[step, i, plan.dim] - model.noise[step, i]
            for lane, length in enumerate(STEP_LENGTHS):
                draws[lane] = (length - 1) * change
        steer(block, twist, TRIALS, step, totals)
        add_noise(block, TRIALS, step)
        for i in range(plan.dim):
            copy(model.trials[step, i], row(block, i), TRIALS)
        for i in range(plan.noises):
            copy(model.trials[step, plan.dim + i], row(block, noise_start(block) + i), TRIALS)
        if step == plan.ends[time]:
            run(block, OBSERVE, TRIALS, step, model.data[time])
            for lane in range(TRIALS):
                totals[lane] += block.out[lane]
            time += 1

    best = best_lane(totals)
    if totals[best] > -math.inf:
        for step in range(start, stop):
            for i in range(plan.dim):
                twist.path[step, i] = model.trials[step, i, best]
            for i in range(plan.noises):
                model.noise[step, i] = model.trials[step, plan.dim + i, best]
    return totals[best]
