"""Sums out a discrete variable whose elements are independent given the rest: counts, occupancy, mixture labels.

The samplers then move on a smooth density of few dimensions, and each element is drawn afterwards from its conditional
distribution (Rao-Blackwellisation). Several such variables are eliminated one by one, children first.
"""

import logging
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Constant
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.basic import MakeVector, ScalarFromTensor
from pytensor.tensor.math import All

from pymc_anytime.compat.pymc_model import has_own_transform
from pymc_anytime.model.distributions import with_exact_draws
from pymc_anytime.model.evaluation.editing import with_nodes_replaced
from pymc_anytime.model.evaluation.functions import evaluate, evaluate_many
from pymc_anytime.model.evaluation.op_kinds import op_name
from pymc_anytime.model.evaluation.rewriting import stabilised
from pymc_anytime.model.layout import is_discrete
from pymc_anytime.model.structure.units import MIXED, NONE, unit_labels

_log = logging.getLogger("pymc.anytime")

_FEWEST_UNITS = 5  # a variable with fewer elements is moved more cheaply than it is summed
_MOST_TERMS = 2**21  # in one sum, over all candidates and units; a table of them takes 16 MB
# For each family with a bounded support, its least and greatest value from its parameters.
_SUPPORTS: dict[str, Any] = {
    "BernoulliRV": lambda p: (0, 1),
    "CategoricalRV": lambda p: (0, p.shape[-1] - 1),
    "BinomialRV": lambda n, p: (0, n),
    "BetaBinomialRV": lambda n, alpha, beta: (0, n),
    "DiscreteUniformRV": lambda lower, upper: (lower, upper),
}
# The families of counts. Where their support has no fixed end, the sum is cut.
_COUNTS = ("PoissonRV", "NegBinomialRV", "GeometricRV", "BinomialRV", "BetaBinomialRV")
# The families without negative values. Truncated from above alone, any other has no known least value.
_NEVER_NEGATIVE = (*_COUNTS, "BernoulliRV", "CategoricalRV", "DiscreteWeibullRV", "HyperGeometricRV")

# A count is summed up to a little beyond the largest of some draws of its prior.
_PRIOR_DRAWS = 256  # of each element; the largest of them lies far in the tail
_BEYOND_DRAWS = 1.25  # the multiple of that draw, since the tail goes on
_MARGIN_OVER_DRAWS = 10  # further candidates, since a multiple of a small count is no margin
# A vague prior would make that sum endless, so the data and the initial value also limit it.
_BEYOND_DATA = 20  # the multiple of the largest observed count, which allows for a chance of detection of 5%
_BEYOND_INITIAL_VALUE = 3  # the multiple of the count's largest initial value, which is about its prior's mean
_MARGIN_OVER_DATA = 100  # further candidates, since all observed counts may be zero


class Summed(NamedTuple):
    """A variable that is summed over some ``candidates``, the values that each of its elements, or *units*, may take.

    ``value`` is its value variable. ``table`` is a graph of log densities, with a row for each candidate and a column
    for each unit.
    """

    rv: Any
    value: Any
    candidates: np.ndarray
    table: Any
    cut: bool  # whether its support goes on beyond the candidates

    def distribution_function(self) -> Any:
        """Return the graph of the conditional probabilities of each candidate or less, up to a factor for each unit."""
        return pt.cumsum(pt.exp(self.table - self.table.max(axis=0)), axis=0)


def _depends(graph: Any, variables: Sequence[Any]) -> bool:
    return not set(variables).isdisjoint(graph_inputs([graph]))


def _conditions(condition: Any) -> list[Any]:
    """Return the arrays whose elements must all be true for a condition to hold."""
    if condition.owner and isinstance(condition.owner.op, All | MakeVector | ScalarFromTensor):
        return [part for entry in condition.owner.inputs for part in _conditions(entry)]
    return [condition]


def _checked_by_element(terms: Sequence[Any], value: Any) -> list[Any]:
    """Return terms that are -inf only in those elements whose parameters are out of range.

    PyMC refuses a whole array for one such parameter, but one unit's candidate must not spoil another's.
    """

    def rule(node: Any) -> list[Any] | None:
        if not (isinstance(node.op, CheckParameterValue) and _depends(node.outputs[0], [value])):
            return None
        result = node.inputs[0]
        for part in (part for condition in node.inputs[1:] for part in _conditions(condition)):
            sources = [source for source in graph_inputs([part]) if not isinstance(source, Constant)]
            differs_by_unit = any(is_discrete(source.dtype) for source in sources)
            kept_axes = result.ndim if differs_by_unit else 0
            axes = tuple(range(kept_axes, part.ndim))
            result = pt.switch(part.all(axis=axes) if axes else part, result, -np.inf)
        return [result]

    return with_nodes_replaced(terms, rule)


class _Candidates(NamedTuple):
    """The ``values`` that a variable is summed over."""

    values: np.ndarray
    cut: bool  # whether its support goes on beyond them


def _whole_support(model: pm.Model, rv: Any) -> np.ndarray | None:
    """Return all values that a variable can take, if they are few enough and depend on no other variable."""
    family = op_name(rv.owner)
    if family == "TruncatedRV":
        bounds = rv.owner.inputs[-2:]
    elif family in _SUPPORTS:
        bounds = _SUPPORTS[family](*rv.owner.inputs[2:])
    else:
        return None
    bounds = [pt.as_tensor(bound) for bound in bounds]
    is_fixed = not any(_depends(graph, model.value_vars) for graph in model.replace_rvs_by_values(bounds))
    # The number of categories reads only the shape of their probabilities.
    if not (is_fixed or family == "CategoricalRV"):
        return None
    low, high = evaluate(bounds, {})
    if family == "TruncatedRV" and type(rv.owner.op.base_rv_op).__name__ in _NEVER_NEGATIVE:
        low = np.where(np.isinf(low), 0, low)
    if np.max(high) - np.min(low) < _MOST_TERMS:
        return np.arange(int(np.min(low)), int(np.max(high)) + 1)
    return None


def _largest_count(model: pm.Model, rv: Any, data: Sequence[Any], example: np.ndarray) -> int:
    """Return the count at which a sum is cut. ``data`` are observed variables that show how large it may be."""
    counts = [evaluate([model.rvs_to_values[each]], {})[0] for each in data if is_discrete(each.dtype)]
    largest_observed = max((each.max(initial=0) for each in counts), default=0)
    by_data = max(_BEYOND_DATA * largest_observed, _BEYOND_INITIAL_VALUE * example.max()) + _MARGIN_OVER_DATA
    try:
        largest_drawn = evaluate_many(with_exact_draws([rv]), {}, _PRIOR_DRAWS, strict=True)[0].max()
    except (NotImplementedError, ValueError):  # The prior has no draws, or they overflow.
        largest_drawn = np.inf
    return int(min(_BEYOND_DRAWS * largest_drawn + _MARGIN_OVER_DRAWS, by_data))


def _candidates(model: pm.Model, rv: Any, data: Sequence[Any], example: np.ndarray) -> _Candidates | None:
    """Return the values to sum over, or None for a variable that is neither bounded nor a count."""
    support = _whole_support(model, rv)
    if support is not None:
        return _Candidates(support, cut=False)
    if op_name(rv.owner) in _COUNTS:
        return _Candidates(np.arange(_largest_count(model, rv, data, example) + 1), cut=True)
    return None


def _by_unit(term: Any, labels: np.ndarray, count: int, units: int) -> Any:
    """Add up a term, which has ``count`` candidates as its first axis, for each unit."""
    # The switch also keeps the gradient of an impossible candidate, which may be NaN, out of the sum.
    term = pt.switch(term > -np.inf, term, -np.inf)
    shape = (count, *labels.shape)
    term = pt.specify_shape(pt.broadcast_to(term, shape), shape)
    # An element that depends on no unit may count for any one.
    labels = np.where(labels == NONE, 0, labels)
    axes_within_units = tuple(axis for axis in range(labels.ndim) if (labels == labels.take([0], axis)).all())
    units_are_in_order = np.array_equal(labels.max(axis=axes_within_units).ravel(), np.arange(units))
    if units_are_in_order:
        return term.sum(axis=[1 + axis for axis in axes_within_units]).reshape((count, units))
    return pt.inc_subtensor(pt.zeros((units, count))[labels.ravel()], term.reshape((count, -1)).T).T


def _at_all_candidates(graphs: Sequence[Any], value: Any, shape: tuple[int, ...], candidates: np.ndarray) -> list[Any]:
    """Return graphs with a first axis of candidates, along which all elements of a variable take each in turn."""
    column = candidates.reshape(-1, *[1] * value.ndim)
    grid = np.broadcast_to(column, (len(candidates), *shape)).astype(value.dtype)
    stand_in = pt.tensor(dtype=value.dtype, shape=grid.shape)
    batches = vectorize_graph(stabilised(graphs), {value: stand_in})
    return list(graph_replace(batches, {stand_in: pt.constant(grid)}))


def _reproduces(summed: Summed, terms: Sequence[Any], point: dict[Any, np.ndarray]) -> bool:
    """Whether a table's entries, at the point's own value of the variable, add up to the model's terms."""
    table, *totals = evaluate([summed.table, *(term.sum() for term in terms)], point)
    places = np.clip(point[summed.value].ravel() - summed.candidates[0], 0, len(summed.candidates) - 1)
    return bool(np.isclose(table[places, np.arange(len(places))].sum(), sum(totals)))


def _sum_out(
    model: pm.Model, rv: Any, terms: dict[Any, Any], point: dict[Any, np.ndarray], all_data: bool
) -> Summed | None:
    """Replace the terms that depend on a variable by their sum over it, if its units are independent."""
    value = model.rvs_to_values[rv]
    example = point[value]
    keys = [key for key, term in terms.items() if _depends(term, [value])]
    dependent = [terms[key] for key in keys]
    priors = [key for key in keys if key in model.free_RVs]
    if any(hasattr(term.type, "dims") for term in dependent) or any(has_own_transform(model, key) for key in priors):
        return None
    graphs = _checked_by_element(dependent, value)
    labels = unit_labels(graphs, value, point)
    if any((each == MIXED).any() for each in labels):
        return None

    data = [key for key in keys if key in model.observed_RVs]
    if all_data:
        # A missing count is as large as the counts beside it, although those do not depend on it.
        data += [other for other in model.observed_RVs if type(other.owner.op) is type(rv.owner.op)]
    candidates = _candidates(model, rv, data, example)
    if candidates is None:
        return None
    count = len(candidates.values)
    if count * sum(each.size for each in labels) > _MOST_TERMS:
        return None

    batches = _at_all_candidates(graphs, value, example.shape, candidates.values)
    tables = {}
    for key, batch, own_labels in zip(keys, batches, labels, strict=True):
        tables[key] = _by_unit(batch, own_labels, count, example.size)
    summed = Summed(rv, value, candidates.values, sum(tables.values()), candidates.cut)
    if not _reproduces(summed, dependent, point):
        return None

    zero = pt.constant(0.0, dtype="float64")
    # The variable's own prior sums to one. If free variables depend on it, their summed priors stay in the prior.
    prior = zero if priors == [rv] else pt.logsumexp(sum(tables[key] for key in priors), axis=0)
    terms.update(dict.fromkeys(keys, zero))
    terms[rv] = prior
    terms[value] = pt.logsumexp(summed.table, axis=0) - prior
    return summed


def sum_out(
    model: pm.Model, variables: list[Any], terms: dict[Any, Any], example: dict[str, np.ndarray], all_data: bool
) -> list[Summed]:
    """Sum those ``variables`` that can be summed, and return them, parents first.

    The ``terms`` of the log density change in place. They are keyed by variable, and a new term of the likelihood has
    the summed variable's value as its key. With ``all_data``, the data of a count's own family also set how far it is
    summed.
    """
    point = {value: np.asarray(example[value.name]) for value in model.value_vars}
    sources = graph_inputs(list(terms.values()))
    # Any other input is a random generator, and a noisy density cannot be summed.
    if not all(isinstance(source, Constant) or source in point for source in sources):
        return []
    found: list[Summed] = []
    for rv in reversed(variables):
        is_worthwhile = is_discrete(rv.dtype) and point[model.rvs_to_values[rv]].size >= _FEWEST_UNITS
        # The samplers need at least one variable to move.
        is_the_last = len(found) + 1 == len(variables)
        if not is_worthwhile or is_the_last:
            continue
        try:
            summed = _sum_out(model, rv, terms, point, all_data)
        except Exception:  # The variable is then moved as any other, and PyTensor names any fault of the model's.
            _log.debug("%s could not be summed out.", rv.name, exc_info=True)
            continue
        if summed is not None:
            found.insert(0, summed)
    return found
