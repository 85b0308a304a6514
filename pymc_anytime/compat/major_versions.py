"""What differs between PyMC 5 and PyMC 6: the one has ArviZ 0 and its ``InferenceData``, the other a ``DataTree``."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_anytime.runtime.silence import silenced

PYMC_6 = not pm.__version__.startswith("5.")


def _arviz_statistics() -> Any:
    """Return what holds ArviZ's functions of plain arrays. It is slow to import, so that waits until here."""
    return import_module("arviz_stats.base").array_stats if PYMC_6 else import_module("arviz")


@contextmanager
def few_draws_allowed() -> Iterator[None]:
    """Silence ArviZ's guess that a result with fewer draws than chains has its axes swapped."""
    with silenced("More chains|Found chain dimension"):
        yield


def draws_dataset(values: Mapping[str, np.ndarray], coords: Any, dims: Any) -> xr.Dataset:
    """Label arrays whose first two axes are chain and draw."""
    with few_draws_allowed():
        if PYMC_6:
            arviz_base = import_module("arviz_base")
            return arviz_base.dict_to_dataset(dict(values), coords=coords, dims=dims, inference_library=pm)
        return import_module("arviz").dict_to_dataset(dict(values), coords=coords, dims=dims, library=pm)


def result_of(groups: Mapping[str, xr.Dataset]) -> Any:
    """Return a result with these groups."""
    return xr.DataTree.from_dict(groups) if PYMC_6 else import_module("arviz").InferenceData(**groups)


def get_group(idata: Any, name: str) -> xr.Dataset | None:
    """Return a group of a result, or None where it has no such group."""
    if isinstance(idata, xr.DataTree):
        return idata[name].to_dataset() if name in idata.children else None
    return idata[name] if hasattr(idata, "groups") and name in idata.groups() else None


def set_group(idata: Any, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group of a result."""
    if isinstance(idata, xr.DataTree):
        idata[name] = dataset
    else:
        if name in idata.groups():
            delattr(idata, name)
        idata.extend(type(idata)(**{name: dataset}))


def pareto_shape(log_weights: np.ndarray) -> float:
    """Return ArviZ's Pareto k of some importance weights."""
    # ArviZ 1 takes log-likelihoods, whose negatives are the weights of cross-validation.
    argument = -log_weights if PYMC_6 else log_weights
    with silenced(), np.errstate(all="ignore"):
        _smoothed, shape = _arviz_statistics().psislw(argument)
    return float(shape)


def rank_r_hat(draws: np.ndarray) -> float:
    """Return ArviZ's rank-normalised split R-hat, for the axes chain and draw. One chain counts as its two halves."""
    if len(draws) == 1:
        draws = draws[0, draws.shape[1] % 2 :].reshape(2, -1)
    with silenced(), np.errstate(all="ignore"):
        return float(_arviz_statistics().rhat(draws))


def bulk_ess(draws: np.ndarray) -> float:
    """Return ArviZ's bulk effective sample size of draws with the axes chain and draw."""
    with silenced(), np.errstate(all="ignore"):
        return float(_arviz_statistics().ess(draws))
