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
from pymc_anytime.model.editing import with_nodes_replaced
from pymc_anytime.model.functions import evaluate, evaluate_many
from pymc_anytime.model.layout import is_discrete
from pymc_anytime.model.rewriting import stabilised
from pymc_anytime.model.units import MIXED, NONE, unit_labels

_log = logging.getLogger("pymc.anytime")

# A variable with fewer units is moved more cheaply than it is summed. A sum has no more terms than this.
_FEWEST_UNITS, _MOST_TERMS = 5, 2**21
# For each family with a bounded support, its least and greatest value from its parameters.
_SUPPORTS: dict[str, Any] = {
    "BernoulliRV": lambda p: (0, 1),
    "CategoricalRV": lambda p: (0, p.shape[-1] - 1),
    "BinomialRV": lambda n, p: (0, n),
    "BetaBinomialRV": lambda n, alpha, beta: (0, n),
    "DiscreteUniformRV": lambda lower, upper: (lower, upper),
}
_COUNTS = ("PoissonRV", "NegBinomialRV", "GeometricRV", "BinomialRV", "BetaBinomialRV")
# A count is summed up to this multiple of the largest of this many draws of its prior. A vague prior would make that
# endless, so it is also kept to a count of which the data might be a twentieth, and this many more.
_BEYOND_DRAWS, _DRAWS, _BEYOND_DATA, _MORE = 1.25, 256, 20, 100


class Summed(NamedTuple):
    """A variable's ``value``, and the log density of each of its ``candidates`` along a first axis, for each unit."""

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
    if condition.owner and isinstance(condition.owner.op, All | MakeVector | ScalarFromTensor):
        return [part for entry in condition.owner.inputs for part in _conditions(entry)]
    return [condition]


def _checked_by_element(terms: Sequence[Any], value: Any) -> list[Any]:
    """PyMC refuses a whole array for one parameter out of range. Here one unit's candidate must not spoil another's."""

    def rule(node: Any) -> list[Any] | None:
        if not (isinstance(node.op, CheckParameterValue) and _depends(node.outputs[0], [value])):
            return None
        result = node.inputs[0]
        for part in (part for condition in node.inputs[1:] for part in _conditions(condition)):
            of_units = any(is_discrete(x.dtype) for x in graph_inputs([part]) if not isinstance(x, Constant))
            axes = tuple(range(result.ndim * of_units, part.ndim))
            result = pt.switch(part.all(axis=axes) if axes else part, result, -np.inf)
        return [result]

    return with_nodes_replaced(terms, rule)


def _candidates(model: pm.Model, rv: Any, data: Sequence[Any], example: np.ndarray) -> tuple[np.ndarray, bool] | None:
    """Return the values to sum over, and whether there are others."""
    family, parameters = type(rv.owner.op).__name__, rv.owner.inputs[2:]
    bounds = _SUPPORTS[family](*parameters) if family in _SUPPORTS else ()
    bounds = rv.owner.inputs[-2:] if family == "TruncatedRV" else bounds
    graphs = model.replace_rvs_by_values([pt.as_tensor(bound) for bound in bounds]) if bounds else []
    if graphs and (family == "CategoricalRV" or not any(_depends(graph, model.value_vars) for graph in graphs)):
        low, high = evaluate([pt.as_tensor(bound) for bound in bounds], {})
        low = np.maximum(low, 0) if family == "TruncatedRV" and np.isinf(low).all() else low
        if np.max(high) - np.min(low) < _MOST_TERMS:
            return np.arange(int(np.min(low)), int(np.max(high)) + 1), False
    if family not in _COUNTS:
        return None
    counts = [evaluate([model.rvs_to_values[each]], {})[0] for each in data if is_discrete(each.dtype)]
    largest = max(_BEYOND_DATA * max((each.max(initial=0) for each in counts), default=0), 3 * example.max()) + _MORE
    try:
        drawn = evaluate_many(with_exact_draws([rv]), {}, _DRAWS, strict=True)[0].max()
    except (NotImplementedError, ValueError):  # The prior has no draws, or they overflow.
        drawn = np.inf
    return np.arange(int(min(_BEYOND_DRAWS * drawn + _MORE / 10, largest)) + 1), True


def _by_unit(term: Any, labels: np.ndarray, count: int, units: int) -> Any:
    """Add up a term, which has the candidates as its first axis, for each unit."""
    # The switch also keeps the gradient of an impossible candidate, which may be NaN, out of the sum.
    term, labels = pt.switch(term > -np.inf, term, -np.inf), np.where(labels == NONE, 0, labels)
    term = pt.specify_shape(pt.broadcast_to(term, (count, *labels.shape)), (count, *labels.shape))
    shared = tuple(axis for axis in range(labels.ndim) if (labels == labels.take([0], axis)).all())
    if np.array_equal(labels.max(axis=shared).ravel(), np.arange(units)):
        return term.sum(axis=[1 + axis for axis in shared]).reshape((count, units))
    return pt.inc_subtensor(pt.zeros((units, count))[labels.ravel()], term.reshape((count, -1)).T).T


def _sum_out(
    model: pm.Model, rv: Any, terms: dict[Any, Any], point: dict[Any, np.ndarray], all_data: bool
) -> Summed | None:
    """Replace the terms that depend on a variable by their sum over it, if its units are independent."""
    value = model.rvs_to_values[rv]
    keys, units = [key for key, term in terms.items() if _depends(term, [value])], point[value].size
    priors = [key for key in keys if key in model.free_RVs]
    if any(hasattr(terms[key].type, "dims") for key in keys) or any(has_own_transform(model, key) for key in priors):
        return None
    labels = unit_labels(graphs := _checked_by_element([terms[key] for key in keys], value), value, point)
    if any((each == MIXED).any() for each in labels):
        return None
    data = [key for key in keys if key in model.observed_RVs]
    if all_data:
        # A missing count is as large as the counts beside it, although those do not depend on it.
        data += [other for other in model.observed_RVs if type(other.owner.op) is type(rv.owner.op)]
    if not (found := _candidates(model, rv, data, point[value])):
        return None
    if (count := len(found[0])) * sum(each.size for each in labels) > _MOST_TERMS:
        return None
    grid = np.broadcast_to(found[0].reshape(-1, *[1] * value.ndim), (count, *point[value].shape)).astype(value.dtype)
    stand_in = pt.tensor(dtype=value.dtype, shape=grid.shape)
    batches = graph_replace(vectorize_graph(stabilised(graphs), {value: stand_in}), {stand_in: pt.constant(grid)})
    tables = {key: _by_unit(x, own, count, units) for key, x, own in zip(keys, batches, labels, strict=True)}
    table = sum(tables.values())
    # The sum stands for the model only if its terms, at one value of the variable, are the model's own.
    ours, *theirs = evaluate([table, *(terms[key].sum() for key in keys)], point)
    places = np.clip(point[value].ravel() - found[0][0], 0, count - 1)
    if not np.isclose(ours[places, np.arange(units)].sum(), sum(theirs)):
        return None
    zero = pt.constant(0.0, dtype="float64")
    # Its own prior adds up to one. That of a child stays a part of the prior.
    prior = pt.logsumexp(sum(tables[key] for key in priors), axis=0) if priors != [rv] else zero
    terms.update(dict.fromkeys(keys, zero))
    terms[rv], terms[value] = prior, pt.logsumexp(table, axis=0) - prior
    return Summed(rv, value, found[0], table, found[1])


def sum_out(
    model: pm.Model, variables: list[Any], terms: dict[Any, Any], example: dict[str, np.ndarray], all_data: bool
) -> list[Summed]:
    """Sum those ``variables`` that can be summed, and return them, parents first.

    The ``terms`` of the log density change in place. They are keyed by variable, and a new term of the likelihood has
    the summed variable's value as its key. With ``all_data``, the data of a count's own family also set how far it is
    summed.
    """
    point, found = {value: np.asarray(example[value.name]) for value in model.value_vars}, list[Summed]()
    if any(not isinstance(x, Constant) and x not in point for x in graph_inputs(list(terms.values()))):
        return found
    for rv in variables[::-1]:
        wanted = is_discrete(rv.dtype) and point[model.rvs_to_values[rv]].size >= _FEWEST_UNITS
        if not wanted or len(found) + 1 == len(variables):
            continue
        try:
            found[:0] = filter(None, [_sum_out(model, rv, terms, point, all_data)])
        except Exception:  # The variable is then moved as any other, and PyTensor names any fault of the model's.
            _log.debug("%s could not be summed out.", rv.name, exc_info=True)
    return found
