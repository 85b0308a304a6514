"""Builds what PyMC returns, from arrays and without compiling."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends import NDArray
from pymc.backends.base import MultiTrace
from pymc.util import get_default_varnames

from pymc_anytime.core.checks import SamplingWarning
from pymc_anytime.core.clock import current_clock
from pymc_anytime.storage.versions import RESULT_FORMAT, VERSION
from pymc_anytime.target.compat import (
    check_convergence,
    coords_and_dims_for_inferencedata,
    draws_dataset,
    few_draws_allowed,
    set_group,
)
from pymc_anytime.target.outputs import DENSITY_GROUPS, Outputs
from pymc_anytime.trust.evidence import evidence
from pymc_anytime.trust.ledger import Ledger

# A result is rehearsed with at least so many draws and about so many numbers, and given this multiple of that time.
_FEW_DRAWS, _REHEARSED_NUMBERS, _MARGIN = 100, 2e6, 1.1
# Convergence checks may take so many seconds, and this share of the budget.
_CHECKING_SECONDS, _CHECKING_SHARE = 0.1, 0.25
# Whether results with checks, and without, have been built in this process. The first imports much of ArviZ.
_rehearsed: set[bool] = set()


def padded(rows: Sequence[Any]) -> np.ndarray:
    """Stack nested lists of unequal lengths, padding with NaN."""
    if not any(isinstance(row, list | np.ndarray) for row in rows):
        return np.array(rows, dtype=float)
    arrays = [row if isinstance(row, np.ndarray) else padded(row) for row in rows]
    out = np.full((len(arrays), *np.max([array.shape for array in arrays], axis=0)), np.nan)
    for index, array in enumerate(arrays):
        out[index][tuple(map(slice, array.shape))] = array
    return out


def stage_statistics(ledgers: Sequence[Ledger], from_prior: bool) -> xr.Dataset:
    """Return the ``sample_stats`` of SMC."""
    estimates, errors = np.array([evidence(ledger, from_prior) for ledger in ledgers]).T
    variables: dict[str, Any] = {
        "log_marginal_likelihood": ("chain", estimates),
        "log_marginal_likelihood_se": ("chain", errors),
        "evaluations": ("chain", [ledger.evaluations for ledger in ledgers]),
    }
    for name in ledgers[0].stages[0]:
        values = padded([[stage[name] for stage in ledger.stages] for ledger in ledgers])
        variables[name] = (("chain", "stage", "worker")[: values.ndim], values)
    sizes = zip(*variables["busy_time"][:1], variables["busy_time"][1].shape, strict=True)
    return xr.Dataset(variables, coords={dim: np.arange(size) for dim, size in sizes})


class Assembler:
    """Turns the outputs of the draws into a result, and knows how long that takes."""

    def __init__(self, model: pm.Model, outputs: Outputs, idata_kwargs: Mapping[str, Any], checks: bool) -> None:
        self._model, self._outputs = model, outputs
        self._kwargs = {name: value for name, value in idata_kwargs.items() if name not in DENSITY_GROUPS}
        self._variables = model.unobserved_value_vars
        self.checks = checks

    def trace(self, values: np.ndarray) -> MultiTrace:
        """Return the trace of outputs with the axes chain and draw."""
        arrays = self._outputs.groups(values)["posterior"]
        shapes = {name: array.shape[2:] for name, array in arrays.items()}
        dtypes = {name: array.dtype for name, array in arrays.items()}
        traces = []
        for chain in range(len(values)):
            trace = NDArray(
                self._model.name, self._model, self._variables, fn=tuple, var_shapes=shapes, var_dtypes=dtypes
            )
            trace.setup(0, chain)
            trace.samples = {name: array[chain] for name, array in arrays.items()}
            trace.draws = trace.draw_idx = values.shape[1]
            traces.append(trace)
        return MultiTrace(traces)

    def dataset(self, arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
        """Label arrays of the model's variables, whose first axes are chain and draw."""
        coords, dims = coords_and_dims_for_inferencedata(self._model)
        dims = {name: list(names) for name, names in (dims | (self._kwargs.get("dims") or {})).items()}
        for name, array in arrays.items():
            # The log density of a multivariate variable has fewer axes than the variable.
            dims[name] = dims.get(name, [])[: array.ndim - 2]
        return draws_dataset(arrays, coords | (self._kwargs.get("coords") or {}), dims)

    def states(self, values: np.ndarray) -> xr.Dataset:
        """Label the outputs of one state for each chain."""
        arrays = self._outputs.groups(values[:, None])["posterior"]
        names = get_default_varnames(arrays, self._kwargs.get("include_transformed", False))
        return self.dataset({name: arrays[name] for name in names})

    def idata(self, values: np.ndarray, groups: Mapping[str, xr.Dataset], quiet: bool = False) -> Any:
        """Return the ArviZ result of outputs with the axes chain and draw, with further ``groups``."""
        with few_draws_allowed():
            idata = pm.to_inference_data(
                self.trace(values), **{"model": self._model, "save_warmup": False} | self._kwargs
            )
            for name, arrays in self._outputs.groups(values).items():
                if name != "posterior":
                    set_group(idata, name, self.dataset(arrays))
        for name, dataset in groups.items():
            set_group(idata, name, dataset)
        if self.checks:
            check_convergence(idata, self._model, quiet)
        return idata

    def rehearse(self, chains: int, draws: int, budget: float) -> float:
        """Build a result of noise, which loads and checks all that it needs, and return the seconds to keep for it.

        The convergence checks are left out where they would take much of the budget.
        """
        clock, rng = current_clock(), np.random.default_rng(0)

        def seconds_for(size: int) -> float:
            values = rng.random((chains, size, self._outputs.layout.size))
            began = clock.now()
            with warnings.catch_warnings(action="ignore"):
                self.idata(values, {}, quiet=True)
            return clock.now() - began

        if self.checks not in _rehearsed:
            seconds_for(_FEW_DRAWS)
            _rehearsed.add(self.checks)
        size = int(np.clip(_REHEARSED_NUMBERS / (chains * self._outputs.layout.size), min(draws, _FEW_DRAWS), draws))
        seconds = seconds_for(size) * draws / size
        if self.checks and seconds > _CHECKING_SECONDS + _CHECKING_SHARE * budget:
            self.checks = False
            return self.rehearse(chains, draws, budget)
        return _MARGIN * seconds


def annotate(idata: Any, attributes: Mapping[str, Any], messages: Sequence[str]) -> None:
    """Keep a run's attributes and warnings with its result, in types that NetCDF can hold."""
    attributes = {
        **attributes,
        "warnings": "\n".join(messages),
        "anytime_format": RESULT_FORMAT,
        "anytime_version": VERSION,
    }
    for holder in (idata, idata["posterior"], idata["sample_stats"]):
        holder.attrs.update(attributes)


def warn(messages: Sequence[str]) -> None:
    """Raise each message as a warning at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("pymc_anytime."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(message, SamplingWarning, stacklevel=level)
