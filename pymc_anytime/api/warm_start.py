"""Reads ``warm_start``: the draws of any earlier result, as positions of the model as it is now."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.base import MultiTrace

from pymc_anytime.compat.major_versions import get_group
from pymc_anytime.fitted.mixture import Mixture
from pymc_anytime.model.distributions import with_exact_draws
from pymc_anytime.model.evaluation.batches import BatchFunction
from pymc_anytime.model.evaluation.editing import frozen, substitute
from pymc_anytime.model.evaluation.functions import evaluate
from pymc_anytime.model.evaluation.rewriting import stabilised
from pymc_anytime.model.layout import Layout, as_plain_tensor
from pymc_anytime.model.prior import unconstrained, why_no_draws
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.storage.result_files import opened

_log = logging.getLogger("pymc.anytime")

_MOST_DRAWS = 20_000  # that are read; more would take longer, and hardly improve the fit to them
FEWEST_DRAWS = 10  # fewer say nothing of a posterior's shape
WARM_DRAWS = 48  # draws that start NUTS; enough, with gradients, to show the scales, and few enough to store for replay


@dataclass(frozen=True, kw_only=True)
class WarmStart:
    """A warm start in the forms that a run's engines take, since any of them may come to make a chain's passes."""

    fit: Mixture | None = None  # for an engine that uses a reference
    draws: np.ndarray | None = None  # a few positions, for an engine that uses none

    def plain(self) -> list[Any]:
        """Return it as lists and numbers, for JSON."""
        return [self.fit.plain() if self.fit else None, None if self.draws is None else self.draws.tolist()]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> "WarmStart":
        """Undo ``plain``."""
        fit, draws = plain
        return cls(fit=Mixture.from_plain(fit) if fit else None, draws=np.array(draws) if draws else None)


def read_draws(warm_start: Any, model: pm.Model) -> dict[str, np.ndarray]:
    """Return the earlier draws of the model's free variables, with the draws of all chains along the first axis."""
    wanted = [rv.name for rv in model.free_RVs]
    held, draws = _pooled_draws(opened(warm_start, "warm_start"), wanted)
    if not draws:
        raise ValueError(f"warm_start holds {held}, and none of the model's free variables, {wanted}.")
    size = _number_of(draws)
    if size < FEWEST_DRAWS:
        raise ValueError(f"warm_start holds {size} draws, and needs at least {FEWEST_DRAWS}.")
    stride = 1 + size // _MOST_DRAWS
    return {name: np.asarray(array[::stride], dtype=float) for name, array in draws.items()}


def _pooled_draws(result: Any, wanted: list[str]) -> tuple[list[Any], dict[str, np.ndarray]]:
    """Return the names of all variables in a result, and the draws of those among them that are ``wanted``."""
    if isinstance(result, MultiTrace):
        return result.varnames, {name: result[name] for name in wanted if name in result.varnames}
    posterior = result if isinstance(result, xr.Dataset) else get_group(result, "posterior")
    if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
        raise TypeError("warm_start must be a result with a posterior group of chains and draws, or its path.")
    held = list(posterior.data_vars)
    arrays = {name: posterior[name].transpose("chain", "draw", ...).to_numpy() for name in wanted if name in held}
    return held, {name: array.reshape(-1, *array.shape[2:]) for name, array in arrays.items()}


def _number_of(draws: dict[str, np.ndarray]) -> int:
    return len(next(iter(draws.values())))


def _shapes(flat: FlatModel) -> dict[Any, tuple[int, ...]]:
    """Return the shape that each free variable has with the model's present data."""
    model = flat.model
    graphs = [as_plain_tensor(graph) for graph in model.replace_rvs_by_values(model.free_RVs)]
    with np.errstate(all="ignore"):
        values = evaluate(graphs, {value: flat.example[value.name] for value in model.value_vars})
    return {rv: np.shape(value) for rv, value in zip(model.free_RVs, values, strict=True)}


def _with_values(graph: Any, values: dict[Any, Any]) -> Any:
    """Return a graph with values in place of random variables, which come in the model's order."""
    # Children are replaced before their parents, as PyTensor 2 cannot replace both at once.
    for rv, value in reversed(values.items()):
        (graph,) = substitute([graph], {rv: value})
    return graph


def _can_keep_a_part(rv: Any, shape: tuple[int, ...], earlier_shape: tuple[int, ...]) -> bool:
    """Return whether earlier draws can fill part of a variable that has changed its shape, as when data add a group.

    Only an elementwise variable stays valid if a part of it is overwritten.
    """
    elementwise = getattr(rv.owner.op, "ndim_supp", None) == 0
    return elementwise and len(earlier_shape) == len(shape)


def _values_of_variables(draws: dict[str, np.ndarray], flat: FlatModel, layout: Layout, vector: Any) -> dict[Any, Any]:
    """Return a graph for each free variable, which reads it from the ``vector`` of one earlier draw, or draws it."""
    values: dict[Any, Any] = {}
    from_prior = []
    for rv, shape in _shapes(flat).items():
        earlier_shape = draws[rv.name].shape[1:] if rv.name in draws else None
        if earlier_shape == shape:
            value = layout.symbolic(vector, rv.name)
        else:
            from_prior.append(rv.name)
            value = _with_values(as_plain_tensor(rv), values)
            if earlier_shape is not None and _can_keep_a_part(rv, shape, earlier_shape):
                common = tuple(slice(min(lengths)) for lengths in zip(earlier_shape, shape, strict=True))
                value = pt.set_subtensor(value[common], layout.symbolic(vector, rv.name)[common].astype(rv.dtype))
            if why_no_draws(frozen(substitute([value], {vector: np.zeros(layout.size)}))):
                raise ValueError(f"warm_start has no draws of {rv.name!r} with shape {shape}, and its prior has none.")
        values[rv] = pt.specify_shape(value, shape).astype(rv.dtype)
    if from_prior:
        _log.info("warm_start lacks all or part of %s, which starts from the prior.", ", ".join(from_prior))
    return values


def positions_of(draws: dict[str, np.ndarray], flat: FlatModel) -> np.ndarray:
    """Return positions, some of which may not be finite. What the draws lack comes from the prior, given the rest."""
    layout = Layout({name: array[0] for name, array in draws.items()})
    vector = pt.dvector()
    values = _values_of_variables(draws, flat, layout, vector)
    position = flat.position([unconstrained(flat.model, rv, rv) for rv in flat.free])
    (graph,) = frozen(stabilised(with_exact_draws([_with_values(position, values)])))

    function = BatchFunction(vector, graph, {})
    rows = layout.join(draws, (_number_of(draws),))
    function.link(rows[0])
    return function(rows, np.random.default_rng(0))
