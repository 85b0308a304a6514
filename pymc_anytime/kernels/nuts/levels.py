"""Takes the funnel out of one level of a hierarchical model, whether its data say much or little.

Each element's data are summed up by a normal *site*, as in expectation propagation. Given the parents, prior and sites
make a normal, and the level is written in that normal's standard scores (Osmundsen, Kleppe and Liesenfeld, 2021). This
is the non-centred form where the scale is small, and the centred form where it is large. For a series it is a
backward information filter, followed by a forward draw.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_anytime.compiled import vector_math
from pymc_anytime.compiled.jit import inlined
from pymc_anytime.compiled.pointers import loader
from pymc_anytime.model.hierarchy import Conditional


class Sites(NamedTuple):
    """The log-likelihood of each element x is taken to be ``shifts * x - precisions * x**2 / 2``."""

    precisions: np.ndarray
    shifts: np.ndarray


class Level(NamedTuple):
    """A ``Conditional`` and its ``Sites``, with the slopes stored by parent, and room to work."""

    members: np.ndarray
    serial: bool
    standardised: bool
    offsets: np.ndarray
    parents: np.ndarray
    starts: np.ndarray
    children: np.ndarray
    slopes: np.ndarray
    sites: np.ndarray
    parameters: np.ndarray
    adjoints: np.ndarray
    work: np.ndarray


def level_of(conditional: Conditional, sites: Sites) -> Level:
    """Lay out a level for compiled code."""
    slopes, size = conditional.slopes, len(conditional.members)
    (parents,) = np.nonzero(np.diff(slopes.indptr))
    return Level(
        members=conditional.members.astype(np.uint64),
        serial=conditional.serial,
        standardised=conditional.standardised,
        offsets=np.array(conditional.offsets),
        parents=parents.astype(np.uint64),
        starts=np.append(slopes.indptr[parents], slopes.nnz).astype(np.uint64),
        children=slopes.indices.astype(np.uint64),
        slopes=slopes.data.astype(float),
        sites=np.array(sites),
        parameters=np.zeros(3 * size),
        adjoints=np.zeros(3 * size),
        work=np.zeros((9, size)),
    )


_EXAMPLE = Conditional(np.zeros(0, dtype=int), False, False, np.zeros(0), sparse.csc_array((0, 0)))
load_level = loader(level_of(_EXAMPLE, Sites(np.zeros(0), np.zeros(0))))
# The rows of ``work``: the prior's variance; the precision and shift of all later data; the prior's weight; the
# conditional sd; the score; the element; the gradient with respect to that; and the standardised element.
_VARIANCE, _PRECISION, _SHIFT, _WEIGHT, _SD, _SCORE, _VALUE, _SLOPE, _STANDARD = range(9)


@inlined
def _condition(level: Level, vector: np.ndarray) -> float:
    """Combine the prior at the parents in ``vector`` with the sites, and return the log of the map's determinant."""
    size, parameters, work = len(level.members), level.parameters, level.work
    for j in range(3 * size):
        parameters[j] = level.offsets[j]
    for place in range(len(level.parents)):
        value = vector[level.parents[place]]
        for entry in range(level.starts[place], level.starts[place + 1]):
            parameters[level.children[entry]] += level.slopes[entry] * value
    locations, log_scales, lags = parameters[:size], parameters[size : 2 * size], parameters[2 * size :]
    variances, precisions, shifts, weights, sds = (
        work[_VARIANCE],
        work[_PRECISION],
        work[_SHIFT],
        work[_WEIGHT],
        work[_SD],
    )
    for t in range(size):
        variances[t] = vector_math.exp(2 * log_scales[t])
    for t in range(size):
        precisions[t], shifts[t] = level.sites[0, t], level.sites[1, t]
    for t in range(size - 1 if level.serial else 0, 0, -1):
        passed = lags[t] / (1 + variances[t] * precisions[t])
        precisions[t - 1] += passed * (lags[t] * precisions[t])
        shifts[t - 1] += passed * (shifts[t] - precisions[t] * locations[t])
    total = 0.0
    for t in range(size):
        weights[t] = 1 / (1 + variances[t] * precisions[t])
        sds[t] = math.sqrt(variances[t] * weights[t])
    for t in range(size):
        total += vector_math.log(sds[t])
    return total


@inlined
def to_values(level: Level, vector: np.ndarray) -> float:
    """Replace the level's scores in ``vector`` by its values, and return the log of the map's determinant."""
    total, size, work = _condition(level, vector), len(level.members), level.work
    scores, values, weights, lags = work[_SCORE], work[_VALUE], work[_WEIGHT], level.parameters[2 * size :]
    for t in range(size):
        scores[t] = vector[level.members[t]]
    for t in range(size):
        values[t] = weights[t] * (level.parameters[t] + work[_VARIANCE, t] * work[_SHIFT, t]) + work[_SD, t] * scores[t]
    for t in range(1, size if level.serial else 0):
        values[t] += (weights[t] * lags[t]) * values[t - 1]
    if level.standardised:
        values, log_scales = work[_STANDARD], level.parameters[size:]
        for t in range(size):
            pull = work[_SHIFT, t] - work[_PRECISION, t] * level.parameters[t]
            values[t] = math.sqrt(weights[t]) * (work[_SD, t] * pull + scores[t])
            total -= log_scales[t]
    for t in range(size):
        vector[level.members[t]] = values[t]
    return total


@inlined
def to_scores(level: Level, vector: np.ndarray) -> None:
    """Undo ``to_values``."""
    _condition(level, vector)
    size, work, previous = len(level.members), level.work, 0.0
    for t in range(size):
        mean = level.parameters[t] + level.parameters[2 * size + t] * previous + work[_VARIANCE, t] * work[_SHIFT, t]
        previous = vector[level.members[t]]
        if level.standardised:
            previous = level.parameters[t] + math.sqrt(work[_VARIANCE, t]) * previous
        vector[level.members[t]] = (previous - work[_WEIGHT, t] * mean) / work[_SD, t]


@inlined
def _through_the_filter(level: Level) -> None:
    """Add to the adjoints what a series' parameters do through the messages that pass backward."""
    size, work, adjoints = len(level.members), level.work, level.adjoints
    of_precision = of_shift = 0.0  # the adjoints of the element before
    for t in range(size):
        variance, precision, weight = work[_VARIANCE, t], work[_PRECISION, t], work[_WEIGHT, t]
        location, lag, slope = level.parameters[t], level.parameters[2 * size + t], work[_SLOPE, t]
        shift = work[_SHIFT, t] - precision * location
        # The adjoint of the weight's logarithm: what it does to this element, and then to the message.
        moved = work[_SD, t] * work[_SCORE, t]
        own = slope * (work[_VALUE, t] - moved / 2) + 1 / 2
        passed = of_precision * (lag * lag * weight * precision) + of_shift * (lag * weight * shift)
        adjoints[t] -= of_shift * lag * weight * precision
        adjoints[size + t] -= 2 * passed * weight * variance * precision
        adjoints[2 * size + t] = weight * (
            slope * work[_VALUE, max(t - 1, 0)] + 2 * of_precision * lag * precision + of_shift * shift
        )
        of_precision = weight * (lag * (of_precision * lag - of_shift * location) - (own + passed) * variance)
        of_shift = weight * (slope * variance + of_shift * lag)


@inlined
def pull_back(level: Level, gradient: np.ndarray) -> None:
    """Turn a gradient at the last ``to_values`` into one with respect to the scores, and add the determinant's."""
    size, work, adjoints = len(level.members), level.work, level.adjoints
    slopes, weights, lags, of_scales = work[_SLOPE], work[_WEIGHT], level.parameters[2 * size :], adjoints[size:]
    for t in range(size):
        slopes[t] = gradient[level.members[t]]
    for t in range(size if level.standardised else 0):
        slopes[t] /= math.sqrt(work[_VARIANCE, t])
    for t in range(size - 1 if level.serial else 0, 0, -1):
        slopes[t - 1] += (weights[t] * lags[t]) * slopes[t]
    for t in range(size):
        adjoints[t] = slopes[t] * weights[t]
    for t in range(size):
        weight, moved = weights[t], work[_SD, t] * work[_SCORE, t]
        pulled = weight * work[_VARIANCE, t] * (work[_SHIFT, t] - work[_PRECISION, t] * (work[_VALUE, t] - moved))
        of_scales[t] = slopes[t] * (weight * moved + 2 * pulled) + weight
    for t in range(size if level.standardised else 0):
        adjoints[t] -= slopes[t]
        of_scales[t] -= slopes[t] * math.sqrt(work[_VARIANCE, t]) * work[_STANDARD, t] + 1
    if level.serial:
        _through_the_filter(level)
    for t in range(size):
        gradient[level.members[t]] = slopes[t] * work[_SD, t]
    for place in range(len(level.parents)):
        total = 0.0
        for entry in range(level.starts[place], level.starts[place + 1]):
            total += level.slopes[entry] * adjoints[level.children[entry]]
        gradient[level.parents[place]] += total
