"""Chooses between the filters of Numba and of JAX for a model's density."""

from typing import Any

from pymc_anytime.model.functions import uses_jax
from pymc_anytime.model.graph_density import GraphDensity
from pymc_anytime.model.graphs import FlatModel
from pymc_anytime.statespace.density import FilteredDensity, host_keywords


def with_filters(flat: FlatModel, static: GraphDensity, compile_kwargs: dict[str, Any]) -> FilteredDensity:
    """Return the density of a model with filters, for the backend that the keywords name."""
    if not uses_jax(compile_kwargs):
        return FilteredDensity(flat, static, compile_kwargs)
    # JAX is optional, and slow to import.
    from pymc_anytime.statespace.device_density import DeviceDensity

    return DeviceDensity(flat, static, host_keywords(flat.model, compile_kwargs))
