"""Takes the funnel out of one level of a hierarchical model, whether its data say much or little.

Each element's data are summed up by a normal *site*, as in expectation propagation. Given the parents, prior and sites
make a normal, and the level is written in that normal's standard scores (Osmundsen, Kleppe and Liesenfeld, 2021). This
is the non-centred form where the scale is small, and the centred form where it is large. For a series it is a
backward information filter, followed by a forward draw.

An element's prior is normal, with the mean ``location + lag * previous element`` and a ``variance``. Its own site, and
in a series those of all later elements, give it a ``precision`` and a ``shift``. Then::

    weight = 1 / (1 + variance * precision)
    sd = sqrt(variance * weight)
    value = weight * (location + lag * previous + variance * shift) + sd * score

The gradient is taken back through these lines by hand. The *adjoint* of a quantity is the derivative with respect to it
of the log density and the log of the map's determinant. The loops are short and apart, so that they are vectorised.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_anytime.compiled import vector_math
from pymc_anytime.compiled.jit import inlined
from pymc_anytime.compiled.pointers import loader
from pymc_anytime.model.structure.hierarchy import Conditional

# The rows of a level's table, which has a column for each element.
_VARIANCE = 0  # of the prior
_PRECISION = 1  # of the element's site and all later ones
_SHIFT = 2  # of the same
_WEIGHT = 3  # of the prior, beside those sites
_SD = 4  # of the element, given the previous one and the sites
_SCORE = 5  # the coordinate before the map
_VALUE = 6  # the element
_VALUE_ADJOINT = 7  # the element's adjoint
_STANDARDISED = 8  # the element less its location, over its scale; the model's coordinate in a non-centred level
_TABLE_ROWS = 9  # their number


class Sites(NamedTuple):
    """The log-likelihood of each element x is taken to be ``shifts * x - precisions * x**2 / 2``."""

    precisions: np.ndarray
    shifts: np.ndarray

    @classmethod
    def without_data(cls, size: int) -> "Sites":
        """Return sites that say nothing, which give the non-centred form."""
        return cls(np.zeros(size), np.zeros(size))


class LevelMap(NamedTuple):
    """A ``Conditional`` and its ``Sites``, laid out for compiled code, with room to work."""

    members: np.ndarray  # the coordinates of the elements
    serial: bool  # whether the elements are a series
    standardised: bool  # whether the model has the level in the non-centred form

    # The parameters are the offsets plus a sparse matrix times the position. That matrix is stored by columns.
    offsets: np.ndarray
    parents: np.ndarray  # the coordinates whose columns have entries
    first_entries: np.ndarray  # of each parent, and then the number of all entries
    entry_rows: np.ndarray  # the parameter that each entry adds to
    entry_slopes: np.ndarray

    sites: np.ndarray  # the precisions in one row, and the shifts in another
    parameters: np.ndarray  # the locations, log scales and lags, end to end
    adjoints: np.ndarray  # of the parameters
    table: np.ndarray


def level_of(conditional: Conditional, sites: Sites) -> LevelMap:
    """Lay out a level for compiled code. Its indices are unsigned, which spares the tests for negative ones."""
    size = len(conditional.members)
    slopes = conditional.slopes
    parents = np.flatnonzero(np.diff(slopes.indptr))
    return LevelMap(
        members=conditional.members.astype(np.uint64),
        serial=conditional.serial,
        standardised=conditional.standardised,
        offsets=np.array(conditional.offsets),
        parents=parents.astype(np.uint64),
        first_entries=np.append(slopes.indptr[parents], slopes.nnz).astype(np.uint64),
        entry_rows=slopes.indices.astype(np.uint64),
        entry_slopes=slopes.data.astype(float),
        sites=np.array(sites),
        parameters=np.zeros(3 * size),
        adjoints=np.zeros(3 * size),
        table=np.zeros((_TABLE_ROWS, size)),
    )


# Only the types of this example's fields matter.
_EXAMPLE = Conditional(
    members=np.zeros(0, dtype=int),
    serial=False,
    standardised=False,
    offsets=np.zeros(0),
    slopes=sparse.csc_array((0, 0)),
)
load_level = loader(level_of(_EXAMPLE, Sites.without_data(0)))


@inlined
def _condition(level: LevelMap, vector: np.ndarray) -> float:
    """Combine the prior at the parents in ``vector`` with the sites, and return the sum of the log sds."""
    size = len(level.members)
    parameters = level.parameters
    for j in range(3 * size):
        parameters[j] = level.offsets[j]
    for place in range(len(level.parents)):
        parent = vector[level.parents[place]]
        for entry in range(level.first_entries[place], level.first_entries[place + 1]):
            parameters[level.entry_rows[entry]] += level.entry_slopes[entry] * parent
    locations = parameters[:size]
    log_scales = parameters[size : 2 * size]
    lags = parameters[2 * size :]

    variances = level.table[_VARIANCE]
    precisions = level.table[_PRECISION]
    shifts = level.table[_SHIFT]
    for t in range(size):
        variances[t] = vector_math.exp(2 * log_scales[t])
    for t in range(size):
        precisions[t] = level.sites[0, t]
        shifts[t] = level.sites[1, t]
    if level.serial:
        # The backward filter: each element tells the one before what the later data say of that one.
        for t in range(size - 1, 0, -1):
            weighted_lag = lags[t] / (1 + variances[t] * precisions[t])
            precisions[t - 1] += weighted_lag * (lags[t] * precisions[t])
            shifts[t - 1] += weighted_lag * (shifts[t] - precisions[t] * locations[t])

    weights = level.table[_WEIGHT]
    sds = level.table[_SD]
    for t in range(size):
        weights[t] = 1 / (1 + variances[t] * precisions[t])
        sds[t] = math.sqrt(variances[t] * weights[t])
    log_volume = 0.0
    for t in range(size):
        log_volume += vector_math.log(sds[t])
    return log_volume


@inlined
def to_values(level: LevelMap, vector: np.ndarray) -> float:
    """Replace the level's scores in ``vector`` by the model's coordinates, and return the log of the determinant."""
    log_volume = _condition(level, vector)
    size = len(level.members)
    table = level.table
    locations = level.parameters[:size]
    log_scales = level.parameters[size : 2 * size]
    lags = level.parameters[2 * size :]
    scores = table[_SCORE]
    values = table[_VALUE]
    weights = table[_WEIGHT]
    for t in range(size):
        scores[t] = vector[level.members[t]]
    for t in range(size):
        values[t] = weights[t] * (locations[t] + table[_VARIANCE, t] * table[_SHIFT, t]) + table[_SD, t] * scores[t]
    if level.serial:
        for t in range(1, size):
            values[t] += (weights[t] * lags[t]) * values[t - 1]

    coordinates = values
    if level.standardised:
        # This is (value - location) / scale, in a form that loses no digits where the scale is tiny.
        coordinates = table[_STANDARDISED]
        for t in range(size):
            slope_at_location = table[_SHIFT, t] - table[_PRECISION, t] * locations[t]
            coordinates[t] = math.sqrt(weights[t]) * (table[_SD, t] * slope_at_location + scores[t])
            log_volume -= log_scales[t]
    for t in range(size):
        vector[level.members[t]] = coordinates[t]
    return log_volume


@inlined
def to_scores(level: LevelMap, vector: np.ndarray) -> None:
    """Undo ``to_values``."""
    _condition(level, vector)
    size = len(level.members)
    table = level.table
    previous = 0.0
    for t in range(size):
        location = level.parameters[t]
        lag = level.parameters[2 * size + t]
        unweighted_mean = location + lag * previous + table[_VARIANCE, t] * table[_SHIFT, t]
        value = vector[level.members[t]]
        if level.standardised:
            value = location + math.sqrt(table[_VARIANCE, t]) * value
        vector[level.members[t]] = (value - table[_WEIGHT, t] * unweighted_mean) / table[_SD, t]
        previous = value


@inlined
def _pull_back_through_filter(level: LevelMap) -> None:
    """Add to the adjoints what a series' parameters do through the backward filter, and fill those of the lags."""
    size = len(level.members)
    table = level.table
    adjoints = level.adjoints
    # The adjoints of the previous element's precision and shift, to which this element's message was added.
    of_precision = 0.0
    of_shift = 0.0
    for t in range(size):
        variance = table[_VARIANCE, t]
        precision = table[_PRECISION, t]
        weight = table[_WEIGHT, t]
        location = level.parameters[t]
        lag = level.parameters[2 * size + t]
        of_value = table[_VALUE_ADJOINT, t]
        slope_at_location = table[_SHIFT, t] - precision * location
        deviation = table[_SD, t] * table[_SCORE, t]
        previous = table[_VALUE, max(t - 1, 0)]

        # The adjoint of the log of the weight has a part through this element, and one through its message.
        through_element = of_value * (table[_VALUE, t] - deviation / 2) + 1 / 2
        sent_precision = lag * lag * weight * precision
        sent_shift = lag * weight * slope_at_location
        through_message = of_precision * sent_precision + of_shift * sent_shift

        adjoints[t] -= of_shift * lag * weight * precision
        adjoints[size + t] -= 2 * through_message * weight * variance * precision
        adjoints[2 * size + t] = weight * (
            of_value * previous + 2 * of_precision * lag * precision + of_shift * slope_at_location
        )
        of_log_weight = through_element + through_message
        of_precision = weight * (lag * (of_precision * lag - of_shift * location) - of_log_weight * variance)
        of_shift = weight * (of_value * variance + of_shift * lag)


@inlined
def pull_back(level: LevelMap, gradient: np.ndarray) -> None:
    """Turn a gradient at the last ``to_values`` into one with respect to the scores, and add the determinant's."""
    size = len(level.members)
    table = level.table
    weights = table[_WEIGHT]
    lags = level.parameters[2 * size :]

    # The adjoints of the values. In a series, each value also acts through the next.
    of_values = table[_VALUE_ADJOINT]
    for t in range(size):
        of_values[t] = gradient[level.members[t]]
    if level.standardised:
        for t in range(size):
            of_values[t] /= math.sqrt(table[_VARIANCE, t])
    if level.serial:
        for t in range(size - 1, 0, -1):
            of_values[t - 1] += (weights[t] * lags[t]) * of_values[t]

    # The adjoints of the parameters.
    of_locations = level.adjoints[:size]
    of_log_scales = level.adjoints[size : 2 * size]
    for t in range(size):
        of_locations[t] = of_values[t] * weights[t]
    for t in range(size):
        weight = weights[t]
        deviation = table[_SD, t] * table[_SCORE, t]
        slope_at_mean = table[_SHIFT, t] - table[_PRECISION, t] * (table[_VALUE, t] - deviation)
        pull_of_data = weight * table[_VARIANCE, t] * slope_at_mean
        of_log_scales[t] = of_values[t] * (weight * deviation + 2 * pull_of_data) + weight
    if level.standardised:
        for t in range(size):
            of_locations[t] -= of_values[t]
            of_log_scales[t] -= of_values[t] * math.sqrt(table[_VARIANCE, t]) * table[_STANDARDISED, t] + 1
    if level.serial:
        _pull_back_through_filter(level)

    # The adjoints of the scores, and of the parents.
    for t in range(size):
        gradient[level.members[t]] = of_values[t] * table[_SD, t]
    for place in range(len(level.parents)):
        total = 0.0
        for entry in range(level.first_entries[place], level.first_entries[place + 1]):
            total += level.entry_slopes[entry] * level.adjoints[level.entry_rows[entry]]
        gradient[level.parents[place]] += total
