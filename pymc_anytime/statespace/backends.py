"""Chooses between the filters of Numba and of JAX for a model's density."""

from typing import Any

from pymc_anytime.model.evaluation.functions import uses_jax
from pymc_anytime.model.graph_density import GraphDensity
from pymc_anytime.model.structure.flat_model import FlatModel
from pymc_anytime.statespace.density import FilteredDensity, host_keywords
from pymc_anytime.statespace.variable import state_spaces


def with_filters(flat: FlatModel, static: GraphDensity, compile_kwargs: dict[str, Any], free: bool) -> FilteredDensity:
    """Return the density of a model with filters, for the backend that the keywords name.

    Under JAX, an exact filter is taken only where it is named. It runs on the host.
    """
    if not uses_jax(compile_kwargs) or all(
        rv.owner.op.specification.method == "exact" for rv in state_spaces(flat.model)
    ):
        return FilteredDensity(flat, static, host_keywords(flat.model, compile_kwargs), free)
    # JAX is optional, and slow to import.
    from pymc_anytime.statespace.device_density import DeviceDensity

    return DeviceDensity(flat, static, host_keywords(flat.model, compile_kwargs))
