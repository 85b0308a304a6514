"""Reads ``warm_start``: the draws of any earlier result, as positions of the model as it is now."""

import logging
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.backends.base import MultiTrace

from pymc_anytime.compat.versions import get_group
from pymc_anytime.model.batches import BatchFunction
from pymc_anytime.model.distributions import with_exact_draws
from pymc_anytime.model.functions import evaluate
from pymc_anytime.model.graphs import FlatModel, frozen, substitute
from pymc_anytime.model.layout import Layout, as_plain_tensor
from pymc_anytime.model.prior import unconstrained, why_no_draws
from pymc_anytime.model.rewriting import stabilised
from pymc_anytime.storage.result_files import opened

_log = logging.getLogger("pymc.anytime")

_MOST_DRAWS = 20_000
# Fewer draws say nothing of a shape.
FEWEST_DRAWS = 10
# NUTS starts from this many, which a result keeps for its replay. With their gradients they show its scales.
WARM_DRAWS = 48


def read_draws(warm_start: Any, model: pm.Model) -> dict[str, np.ndarray]:
    """Return the earlier draws of the model's free variables, with the draws of all chains along the first axis."""
    result, names = opened(warm_start, "warm_start"), [rv.name for rv in model.free_RVs]
    if isinstance(result, MultiTrace):
        held, draws = result.varnames, {name: result[name] for name in names if name in result.varnames}
    else:
        posterior = result if isinstance(result, xr.Dataset) else get_group(result, "posterior")
        if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
            raise TypeError("warm_start must be a result with a posterior group of chains and draws, or its path.")
        held = list(posterior.data_vars)
        arrays = {name: posterior[name].transpose("chain", "draw", ...).to_numpy() for name in names if name in held}
        draws = {name: array.reshape(-1, *array.shape[2:]) for name, array in arrays.items()}
    if not draws:
        raise ValueError(f"warm_start holds {held}, and none of the model's free variables, {names}.")
    if (size := len(next(iter(draws.values())))) < FEWEST_DRAWS:
        raise ValueError(f"warm_start holds {size} draws, and needs at least {FEWEST_DRAWS}.")
    return {name: np.asarray(array[:: 1 + size // _MOST_DRAWS], dtype=float) for name, array in draws.items()}


def _shapes(flat: FlatModel) -> dict[Any, tuple[int, ...]]:
    model = flat.model
    graphs = [as_plain_tensor(graph) for graph in model.replace_rvs_by_values(model.free_RVs)]
    with np.errstate(all="ignore"):
        values = evaluate(graphs, {value: flat.example[value.name] for value in model.value_vars})
    return {rv: np.shape(value) for rv, value in zip(model.free_RVs, values, strict=True)}


def _given(graph: Any, values: dict[Any, Any]) -> Any:
    """Replace children before their parents, as PyTensor 2 cannot replace both at once."""
    for rv, value in reversed(values.items()):
        (graph,) = substitute([graph], {rv: value})
    return graph


def positions_of(draws: dict[str, np.ndarray], flat: FlatModel) -> np.ndarray:
    """Return positions, some of which may not be finite. What the draws lack comes from the prior, given the rest."""
    model, shapes, vector = flat.model, _shapes(flat), pt.dvector()
    layout, values, drawn = Layout({name: array[0] for name, array in draws.items()}), dict[Any, Any](), []
    for rv in model.free_RVs:
        shape, earlier = shapes[rv], draws[rv.name].shape[1:] if rv.name in draws else None
        if earlier == shape:
            value = layout.symbolic(vector, rv.name)
        else:
            value = _given(as_plain_tensor(rv), values)
            drawn.append(rv.name)
            # Only an elementwise variable stays valid if a part is overwritten, as when data add a group or a time.
            if earlier is not None and len(earlier) == len(shape) and not getattr(rv.owner.op, "ndim_supp", 1):
                common = tuple(slice(min(pair)) for pair in zip(earlier, shape, strict=True))
                value = pt.set_subtensor(value[common], layout.symbolic(vector, rv.name)[common].astype(rv.dtype))
            if why_no_draws(frozen(substitute([value], {vector: np.zeros(layout.size)}))):
                raise ValueError(f"warm_start has no draws of {rv.name!r} with shape {shape}, and its prior has none.")
        values[rv] = pt.specify_shape(value, shape).astype(rv.dtype)
    if drawn:
        _log.info("warm_start lacks all or part of %s, which starts from the prior.", ", ".join(drawn))
    coordinates = [_given(flat.position([unconstrained(model, rv, rv) for rv in flat.free]), values)]
    (graph,) = frozen(stabilised(with_exact_draws(coordinates)))
    function, size = BatchFunction(vector, graph, {}), len(next(iter(draws.values())))
    function.link((rows := layout.join(draws, (size,)))[0])
    return function(rows, np.random.default_rng(0))
