"""The steps of an iterated extended Kalman filter, which gives the search for a twist its first path.

The filter's mean is the path of a ``LinearisedModel``. Its covariance has a last row and column of zeros, so that it
has the shape of the model's matrices.
"""

import math

import numpy as np

from pymc_anytime.compiled.normals import LANES
from pymc_anytime.compiled.pointers import keep, refer
from pymc_anytime.statespace.filters.cpu.block import allocating, copy, outlined, row, run
from pymc_anytime.statespace.filters.cpu.derivatives import broadcast, expand_observation
from pymc_anytime.statespace.filters.cpu.drift import follow_drift
from pymc_anytime.statespace.filters.cpu.linearised import (
    NEGLIGIBLE_SHARE,
    STAY,
    STEP_LENGTHS,
    TOLERANCE,
    TRIALS,
    LinearisedModel,
    best_lane,
    condition,
    expected_rise,
    new_scratch,
    shift_density,
    steps_of,
)
from pymc_anytime.statespace.filters.cpu.small_matrices import add_product, factorise, product, transpose
from pymc_anytime.statespace.tracing.pieces import CENTRE, OBSERVE


@outlined
def predict(model: LinearisedModel, step: int, covariance: np.ndarray) -> None:
    """Take a covariance through a linearised step: it becomes flow @ covariance @ flow.T + loading @ loading.T."""
    transpose(model.other_square, model.flows[step])
    product(model.square, covariance, model.other_square, False)
    product(covariance, model.flows[step], model.square, False)
    transpose(model.scratch.pulled, model.loadings[step])
    add_product(covariance, model.loadings[step], model.scratch.pulled, False, 1.0)


@allocating
def update(model: LinearisedModel, time: int, covariance: np.ndarray, iterations: int) -> None:
    """Shrink a covariance by an observation. With ``iterations``, first move the path at that time to its mode.

    The state is written as its prediction plus ``loading @ scores``, for standard normal scores.
    """
    block = model.block
    dim = block.plan.dim
    step = block.plan.ends[time]
    y = model.data[time]
    x = model.twist.path[step]
    density = model.square
    totals = model.totals
    own_scratch = new_scratch(dim, dim)
    scratch = refer(own_scratch)
    loading = np.zeros((dim + 1, dim))
    gain = np.zeros((dim, dim + 1))
    root = np.zeros((dim, dim))
    scores = np.zeros(dim)
    to_prediction = np.zeros(dim)  # from x
    factorise(covariance)
    transpose(loading, covariance)

    for iteration in range(iterations + 1):
        if iterations > 0:
            expand_observation(block, step, y, x, model.twist.scales[step], model.observations[time])
        # The matrix is symmetric, so this copies it.
        transpose(density, model.observations[time])
        shift_density(density, to_prediction)
        condition(density, loading, gain, root, scratch)
        if iteration == iterations:
            break
        if iteration > 0 and expected_rise(gain, scores, scratch.precision) < NEGLIGIBLE_SHARE * TOLERANCE:
            break

        # Each lane tries a step of another length toward the mode of this expansion.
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
        best = best_lane(totals)
        if best == STAY:
            break
        for i in range(dim):
            to_prediction[i] += x[i] - row(block, i)[best]
            x[i] = row(block, i)[best]
            scores[i] += STEP_LENGTHS[best] * (gain[i, dim] - scores[i])

    # The covariance still holds its own factor, and ``root`` that of the scores.
    product(scratch.pulled, root, covariance[:dim], True)
    product(covariance, scratch.pulled, scratch.pulled, True)
    keep(own_scratch)


@outlined
def note_scales(model: LinearisedModel, step: int, covariance: np.ndarray) -> None:
    """Keep the standard deviations of the state after a step."""
    for i in range(model.block.plan.dim):
        model.twist.scales[step, i] = math.sqrt(covariance[i, i])


@outlined
def linearisation_error(model: LinearisedModel, time: int, shift: np.ndarray, covariance: np.ndarray) -> float:
    """Return the squared error, in standard deviations, of linearising the next steps over a ``shift`` of the path.

    Lane 0 follows the path, and lanes 1 and 2 the path shifted either way. Linear steps would keep the first halfway
    between the others. ``shift`` is overwritten.
    """
    block = model.block
    dim = block.plan.dim
    start, stop = steps_of(model, time + 1, time + 1)
    broadcast(block, 0, model.twist.path[start - 1], TRIALS)
    for i in range(dim):
        row(block, i)[1] += shift[i]
        row(block, i)[2] -= shift[i]
    for step in range(start, stop):
        follow_drift(block, TRIALS, step, True)
        run(block, CENTRE, TRIALS, step, block.theta)
        copy(row(block, 0), row(block, dim), dim * LANES)

    # Forward substitution with the covariance's factor turns the errors into standard scores.
    upper = model.square
    transpose(upper, covariance)
    factorise(upper)
    scores = shift
    total = 0.0
    for i in range(dim):
        lanes = row(block, i)
        error = (lanes[1] + lanes[2]) / 2 - lanes[0]
        for k in range(i):
            error -= upper[k, i] * scores[k]
        scores[i] = error / upper[i, i] if upper[i, i] != 0 else 0.0
        total += scores[i] ** 2
    return total
